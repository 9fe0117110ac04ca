//! An ordered set whose copies share their memory until one of them writes.
//!
//! It is a list of short sorted runs. That takes a third of a B-tree's memory, and a copy costs a pointer for each run.

use triomphe::Arc;

const RUN: usize = 512;

#[derive(Clone, Debug)]
pub struct SortedSet<T> {
    /// None is empty.
    runs: Vec<Arc<Vec<T>>>,
}

impl<T> Default for SortedSet<T> {
    fn default() -> Self {
        Self { runs: Vec::new() }
    }
}

impl<T: Copy + Ord> SortedSet<T> {
    /// The last run that starts at or before the value, or else the first.
    fn run_of(&self, value: T) -> usize {
        self.runs.partition_point(|run| run[0] <= value).saturating_sub(1)
    }

    /// True if the value is new.
    pub fn insert(&mut self, value: T) -> bool {
        // Values that come in rising order leave full runs behind.
        if self.runs.last().is_none_or(|run| run.len() == RUN && run[RUN - 1] < value) {
            self.runs.reserve_exact(self.runs.len() / 4 + 1);
            self.runs.push(Arc::new(vec![value]));
            return true;
        }
        let number = self.run_of(value);
        let Err(at) = self.runs[number].binary_search(&value) else { return false };
        let run = Arc::make_mut(&mut self.runs[number]);
        if run.len() < RUN {
            run.insert(at, value);
            return true;
        }
        let upper = run.split_off(RUN / 2);
        self.runs.insert(number + 1, Arc::new(upper));
        self.insert(value)
    }

    /// True if the value was there.
    pub fn remove(&mut self, value: T) -> bool {
        let number = self.run_of(value);
        let Some(at) = self.runs.get(number).and_then(|run| run.binary_search(&value).ok()) else { return false };
        if self.runs[number].len() == 1 {
            self.runs.remove(number);
        } else {
            Arc::make_mut(&mut self.runs[number]).remove(at);
        }
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        self.runs.iter().flat_map(|run| run.iter().copied())
    }

    /// The values that are at least `first`, in order.
    pub fn iter_from(&self, first: T) -> impl Iterator<Item = T> {
        let runs = self.runs[self.run_of(first)..].iter().enumerate();
        runs.flat_map(move |(nth, run)| {
            let skipped = if nth == 0 { run.partition_point(|&value| value < first) } else { 0 };
            run[skipped..].iter().copied()
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn behaves_as_a_set_and_copies_keep_their_values() {
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let (mut set, mut model, mut copies) = (SortedSet::default(), BTreeSet::new(), Vec::new());
        for step in 0..60_000_u32 {
            let value = if step < 2_000 { step } else { rng.random_range(0..5_000) };
            if step < 2_000 || (step < 20_000 && rng.random()) {
                assert_eq!(set.insert(value), model.insert(value));
            } else {
                assert_eq!(set.remove(value), model.remove(&value));
            }
            if step % 3_000 == 0 {
                copies.push((set.clone(), model.clone(), value));
            }
        }
        for (set, model, first) in copies {
            assert!(set.iter().eq(model.iter().copied()));
            assert!(set.iter_from(first).eq(model.range(first..).copied()));
        }
    }
}
