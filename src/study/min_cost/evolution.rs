//! The evolution graph (Definition 1), with the accesses submitted at each of its nodes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use itertools::Itertools;

use super::load::Stretch;
use super::{Access, Consistency, Costs, Error, Millis, Problem};

/// The most intervals times machines, and the most partitions. These bound time and memory.
const MAX_CELLS: usize = 50_000_000;
const MAX_PARTITIONS: usize = 500_000;

/// Intervals, partitions and batches are each numbered in order of time.
pub struct Evolution {
    pub locations: usize,
    pub costs: Costs,
    pub consistency: Consistency,
    pub intervals: Vec<Interval>,
    pub partitions: Vec<Partition>,
    pub batches: Vec<Batch>,
    /// Accesses whose client reached no location. They are in no batch.
    pub stranded: u64,
}

pub struct Interval {
    pub during: Range<Millis>,
    pub partitions: Range<usize>,
    /// Its *hub*: the partition that lies on the path through the graph with the most accesses.
    pub hub: usize,
    /// The hub has seen all writes so far, and every later access is downstream of it. What is accepted before
    /// this interval then restricts nothing from it on. A connected network is the plain case.
    pub in_sync: bool,
    /// Each location's partition, counted from the interval's first.
    sides: Rc<[u32]>,
}

/// A node of the graph: locations that reach each other during an interval.
pub struct Partition {
    pub interval: usize,
    /// The partitions of the interval before that share a location with it.
    pub parents: Vec<usize>,
    pub batches: Range<usize>,
    locations: usize,
}

/// Accesses of one partition that no rule tells apart.
pub struct Batch {
    pub partition: usize,
    pub kind: Kind,
    pub count: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Reads,
    /// `due` is the first interval in which a replica without them is too stale. Splitting the writes so is exact,
    /// where the paper splits the intervals.
    Writes {
        due: usize,
    },
}

impl Batch {
    pub fn is_write(&self) -> bool {
        self.kind != Kind::Reads
    }
}

impl Interval {
    pub fn length(&self) -> Millis {
        self.during.end - self.during.start
    }

    pub fn home_of(&self, location: usize) -> usize {
        self.partitions.start + self.sides[location] as usize
    }
}

impl Evolution {
    pub fn new(problem: &Problem<'_>) -> Result<Self, Error> {
        let Problem { faultload, costs, consistency, .. } = *problem;
        let too_large = || Error::TooLarge { machines: faultload.locations + faultload.clients };
        let mut accesses = problem.workload.to_vec();
        accesses.sort_unstable_by_key(|access| access.at);
        let (intervals, partitions, batches) = Default::default();
        let mut graph =
            Self { locations: faultload.locations, costs, consistency, intervals, partitions, batches, stranded: 0 };
        let stretches = faultload.stretches(MAX_CELLS).ok_or_else(too_large)?;
        for stretch in &stretches {
            let sides: Rc<[u32]> = stretch.sides[..graph.locations].into();
            let starts = interval_starts(problem, stretch, between(&accesses, &stretch.during));
            for (start, end) in starts.chain([stretch.during.end]).tuple_windows() {
                graph.add_interval(start..end, sides.clone());
                if graph.partitions.len() > MAX_PARTITIONS || graph.intervals.len() * graph.locations > MAX_CELLS {
                    return Err(too_large());
                }
            }
        }
        graph.add_accesses(&stretches, &accesses);
        graph.choose_hubs();
        graph.mark_sync();
        if graph.accesses() == 0 { Err(Error::NoAccesses) } else { Ok(graph) }
    }

    pub fn all(&self) -> Range<usize> {
        0..self.intervals.len()
    }

    pub fn accesses(&self) -> u64 {
        self.stranded + self.submitted(&self.all())
    }

    /// A window is a range of intervals, and is never empty.
    pub fn partitions_in(&self, window: &Range<usize>) -> Range<usize> {
        self.intervals[window.start].partitions.start..self.intervals[window.end - 1].partitions.end
    }

    pub fn batches_in(&self, window: &Range<usize>) -> Range<usize> {
        let partitions = self.partitions_in(window);
        self.partitions[partitions.start].batches.start..self.partitions[partitions.end - 1].batches.end
    }

    pub fn submitted(&self, window: &Range<usize>) -> u64 {
        self.batches[self.batches_in(window)].iter().map(|batch| batch.count).sum()
    }

    pub fn submitted_at(&self, partition: usize) -> u64 {
        self.batches[self.partitions[partition].batches.clone()].iter().map(|batch| batch.count).sum()
    }

    pub fn time_of(&self, window: &Range<usize>) -> Range<Millis> {
        self.intervals[window.start].during.start..self.intervals[window.end - 1].during.end
    }

    /// What a replica's usage costs through a window.
    pub fn usage(&self, window: &Range<usize>) -> f64 {
        let time = self.time_of(window);
        self.costs.of_keeping(time.end - time.start)
    }

    pub fn is_hub(&self, partition: usize) -> bool {
        self.intervals[self.partitions[partition].interval].hub == partition
    }

    fn add_interval(&mut self, during: Range<Millis>, sides: Rc<[u32]>) {
        let (interval, first) = (self.intervals.len(), self.partitions.len());
        for (location, &side) in sides.iter().enumerate() {
            if first + side as usize == self.partitions.len() {
                self.partitions.push(Partition { interval, parents: Vec::new(), batches: 0..0, locations: 0 });
            }
            let partition = &mut self.partitions[first + side as usize];
            partition.locations += 1;
            partition.parents.extend(self.intervals.last().map(|before| before.home_of(location)));
        }
        for partition in &mut self.partitions[first..] {
            partition.parents = partition.parents.iter().dedup().sorted_unstable().dedup().copied().collect();
        }
        let partitions = first..self.partitions.len();
        self.intervals.push(Interval { during, partitions, hub: first, in_sync: true, sides });
    }

    fn add_accesses(&mut self, stretches: &[Stretch], accesses: &[Access]) {
        for interval in &self.intervals {
            let stretch = &stretches[stretches.partition_point(|stretch| stretch.during.end <= interval.during.start)];
            let mut counts = BTreeMap::new();
            for access in between(accesses, &interval.during).iter().filter(|access| access.count > 0) {
                let partition =
                    interval.partitions.start + stretch.sides[self.locations + access.client as usize] as usize;
                *counts.entry((partition, self.kind_of(access, interval))).or_insert(0) += u64::from(access.count);
            }
            let mut counts = counts.into_iter().peekable();
            for partition in interval.partitions.clone() {
                let first = self.batches.len();
                let own = counts.peeking_take_while(|((at, _), _)| *at == partition);
                self.batches.extend(own.map(|((_, kind), count)| Batch { partition, kind, count }));
                self.partitions[partition].batches = first..self.batches.len();
            }
            self.stranded += counts.map(|(_, count)| count).sum::<u64>();
        }
    }

    fn kind_of(&self, access: &Access, interval: &Interval) -> Kind {
        // Everyone sees at once what a connected network accepts.
        let staleness = self.consistency.staleness.filter(|_| interval.partitions.len() > 1);
        let deadline = staleness.map_or(Millis::MAX, |staleness| access.at.saturating_add(staleness));
        match access.is_write {
            true => Kind::Writes { due: self.intervals.partition_point(|later| later.during.end <= deadline) },
            false => Kind::Reads,
        }
    }

    fn choose_hubs(&mut self) {
        // The accesses, and to break ties the locations, on the best path to each partition.
        let mut best: Vec<(u64, usize)> = Vec::with_capacity(self.partitions.len());
        for (index, partition) in self.partitions.iter().enumerate() {
            let before = partition.parents.iter().map(|&parent| best[parent]).max().unwrap_or_default();
            best.push((before.0 + self.submitted_at(index), before.1 + partition.locations));
        }
        let mut candidates = self.intervals.last().map_or(Vec::new(), |last| last.partitions.clone().collect());
        while let Some(&hub) = candidates.iter().max_by_key(|&&partition| best[partition]) {
            self.intervals[self.partitions[hub].interval].hub = hub;
            candidates = self.partitions[hub].parents.clone();
        }
    }

    fn mark_sync(&mut self) {
        // Off the path of hubs: who holds writes that the hub lacks, and who leads to accesses that bypass it.
        let mut holds = vec![false; self.partitions.len()];
        let mut bypasses = holds.clone();
        let aside: Vec<usize> = (0..holds.len()).filter(|&partition| !self.is_hub(partition)).collect();
        for &index in &aside {
            let Partition { interval, parents, batches, .. } = &self.partitions[index];
            let merging = &self.partitions[self.intervals[*interval].hub].parents;
            holds[index] = self.batches[batches.clone()].iter().any(Batch::is_write)
                || parents.iter().any(|parent| holds[*parent] && merging.binary_search(parent).is_err());
        }
        for &index in aside.iter().rev() {
            let partition = &self.partitions[index];
            bypasses[index] |= !partition.batches.is_empty();
            if bypasses[index] && !partition.parents.iter().any(|&parent| self.is_hub(parent)) {
                partition.parents.iter().for_each(|&parent| bypasses[parent] = true);
            }
        }
        for interval in &mut self.intervals {
            interval.in_sync = !interval.partitions.clone().any(|partition| holds[partition] || bypasses[partition]);
        }
    }
}

fn between<'a>(sorted: &'a [Access], time: &Range<Millis>) -> &'a [Access] {
    let first_from = |moment| sorted.partition_point(|access| access.at < moment);
    &sorted[first_from(time.start)..first_from(time.end)]
}

/// A stretch is cut up only if clients on several sides compete. One cut falls where a side that has just been
/// cut off can first become too stale.
fn interval_starts(problem: &Problem<'_>, stretch: &Stretch, accesses: &[Access]) -> impl Iterator<Item = Millis> {
    let side_of = |access: &Access| stretch.sides[problem.faultload.locations + access.client as usize];
    let contested = !accesses.iter().map(side_of).all_equal();
    let Range { start, end } = stretch.during;
    let step = if contested { problem.interval } else { end - start };
    let stale = problem.consistency.staleness.map(|staleness| start.saturating_add(staleness));
    let regular = std::iter::successors(Some(start), move |at| at.checked_add(step));
    regular.merge(stale.filter(|_| contested)).dedup().take_while(move |&at| at < end)
}
