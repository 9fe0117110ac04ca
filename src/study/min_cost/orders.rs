//! The serialization orders worth trying (section 5.1).
//!
//! An order matters only through the prefix of it that each partition has seen whole. Call a partition a
//! *follower* of a prefix if it has seen all of it. Appending a write that all followers have seen loses none of
//! them, so that is done at once: it keeps ancestors first (Lemma 2) and a partition's writes together (Lemma 3).
//! Among the other writes, one whose followers are a subset of another's is dominated (Definition 2).
//!
//! Prefixes with the same followers have the same future. So the orders that remain, which can be exponentially
//! many, are the paths through a small graph of prefixes.

use std::collections::BTreeMap;

use super::bits::Bits;

/// Who has seen what. Both are numbered as the batches of a window: a partition goes by its first batch.
pub struct Visibility {
    pub writes: Bits,
    pub observers: Bits,
    /// For each observer, the writes of its own and of its ancestors.
    pub seen: Vec<Bits>,
}

/// From one prefix to a longer one. Prefix 0 is the shortest.
pub struct Extension {
    pub from: usize,
    pub to: usize,
    /// The writes in the shorter prefix.
    pub in_order: Bits,
    /// The followers that end here. All else that they have seen is out of order.
    pub dropped: Bits,
}

impl Visibility {
    /// The extensions, each after all that lead to it, or `None` if there are over `most`. Only the `width` that
    /// keep the most followers are taken from each prefix.
    pub fn orders(&self, width: usize, most: usize) -> Option<Vec<Extension>> {
        let seen_by = self.seen_by();
        let shortest = self.common_to(&self.observers);
        let mut open = BTreeMap::from([((shortest.len(), shortest), (0, self.observers.clone()))]);
        let (mut extensions, mut prefixes) = (Vec::new(), 1);
        while let Some(((_, in_order), (from, followers))) = open.pop_first() {
            for kept in self.undominated(&in_order, &followers, &seen_by).into_iter().take(width) {
                let (longer, dropped) = (self.common_to(&kept), followers.without(&kept));
                let &mut (to, _) = open.entry((longer.len(), longer)).or_insert((prefixes, kept));
                prefixes = prefixes.max(to + 1);
                extensions.push(Extension { from, to, in_order: in_order.clone(), dropped });
            }
            if extensions.len() > most {
                return None;
            }
        }
        Some(extensions)
    }

    /// For each write, who has seen it.
    fn seen_by(&self) -> Vec<Bits> {
        let size = self.seen.len();
        let seers_of = |write| Bits::of(size, self.observers.iter().filter(|&who| self.seen[who].contains(write)));
        (0..size).map(seers_of).collect()
    }

    fn common_to(&self, followers: &Bits) -> Bits {
        followers.iter().fold(self.writes.clone(), |common, follower| common.and(&self.seen[follower]))
    }

    /// The followers that each write worth appending would keep, most first.
    fn undominated(&self, in_order: &Bits, followers: &Bits, seen_by: &[Bits]) -> Vec<Bits> {
        let mut best: Vec<Bits> = Vec::new();
        for write in self.writes.without(in_order).iter() {
            let kept = followers.and(&seen_by[write]);
            if !best.iter().any(|other| kept.is_within(other)) {
                best.retain(|other| !other.is_within(&kept));
                best.push(kept);
            }
        }
        best.sort_by_key(|kept| std::cmp::Reverse(kept.len()));
        best
    }
}
