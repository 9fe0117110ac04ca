//! Things in order of a price that keeps changing.

use std::{cmp::Reverse, collections::BinaryHeap};

use smallvec::SmallVec;

/// A price in fixed point, so that rounding decides no order.
pub fn key(price: f64) -> i64 {
    (price.clamp(-1e11, 1e11) * 1_048_576.0) as i64
}

/// An entry is priced again only when it comes to the front. So one whose price has risen moves back in time, and
/// one whose price has fallen waits for the next ranking.
pub struct Ranking<T>(BinaryHeap<Reverse<(i64, T)>>);

impl<T: Copy + Ord> Ranking<T> {
    pub fn new(priced: impl Iterator<Item = (T, f64)>) -> Self {
        Self(priced.map(|(entry, price)| Reverse((key(price), entry))).collect())
    }

    /// Up to `count` of the cheapest. An entry without a price is dropped.
    pub fn cheapest(&mut self, count: usize, price: impl Fn(T) -> Option<f64>) -> SmallVec<[T; 8]> {
        let mut found = SmallVec::<[_; 8]>::new();
        while found.len() < count
            && let Some(Reverse((listed, entry))) = self.0.pop()
        {
            match price(entry).map(key) {
                Some(now) if now <= listed => found.push((now, entry)),
                now => self.0.extend(now.map(|now| Reverse((now, entry)))),
            }
        }
        self.0.extend(found.iter().copied().map(Reverse));
        found.into_iter().map(|(_, entry)| entry).collect()
    }
}
