//! How many seats a node owns for its weight.

use std::collections::BTreeMap;

use super::pattern::Pattern;
use crate::layout::{Change, Roster};

/// No node owns more seats, however heavy it is.
pub const MOST_SEATS: usize = 8;

/// A weight rounded down to its exponent and four more bits, so that weights within about 6% often count as equal.
pub type Grade = u16;

fn grade(weight: f64) -> Grade {
    (weight.to_bits() >> 48) as Grade
}

/// What a seat is worth. It is stored, and kept while it is roughly right,
/// because a new one changes the seats of nodes that did nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scale {
    /// The weight that earns one seat.
    pub unit: Grade,
    /// A node's seats are in different groups, so a small pool has room for few.
    pub most: usize,
}

impl Scale {
    /// For a pool that has had no nodes.
    pub const UNSET: Self = Self { unit: 0, most: 1 };

    pub fn seats(self, weight: f64) -> usize {
        let unit = f64::from_bits(u64::from(self.unit) << 48);
        ((weight / unit).round() as usize).clamp(1, self.most)
    }
}

/// The number of members of each grade.
#[derive(Clone, Debug, Default)]
pub struct Weights {
    counts: BTreeMap<Grade, usize>,
}

impl Weights {
    pub fn new(roster: &Roster) -> Self {
        let mut weights = Self::default();
        roster.iter().for_each(|(_, member)| weights.add(member.weight));
        weights
    }

    pub fn follow(&mut self, roster: &Roster, change: &Change) {
        for (_, old) in change.left.iter().chain(&change.altered) {
            self.remove(old.weight);
        }
        let present = change.joined.iter().chain(change.altered.iter().map(|(node, _)| node));
        present.filter_map(|&node| roster.get(node)).for_each(|member| self.add(member.weight));
    }

    pub fn are_equal(&self) -> bool {
        self.counts.len() <= 1
    }

    /// Takes the weight for one seat from among the lighter nodes, but not the very lightest, which may be outliers.
    pub fn scale(&self, old: Scale, pattern: Pattern, nodes: usize) -> Scale {
        let percentile = |percent: usize| self.nth(nodes * percent / 100).unwrap_or(old.unit);
        let unit = if (percentile(5)..=percentile(35)).contains(&old.unit) { old.unit } else { percentile(20) };
        // With one replica a second seat would only be a second name for the same copyset.
        let room = if pattern.columns == 1 { 1 } else { (2 * nodes / pattern.seats()).clamp(1, MOST_SEATS) };
        Scale { unit, most: old.most.clamp(room, room + 1) }
    }

    fn nth(&self, rank: usize) -> Option<Grade> {
        let mut seen = 0;
        self.counts.iter().find_map(|(&grade, count)| {
            seen += count;
            (seen > rank).then_some(grade)
        })
    }

    fn add(&mut self, weight: f64) {
        *self.counts.entry(grade(weight)).or_default() += 1;
    }

    fn remove(&mut self, weight: f64) {
        match self.counts.get_mut(&grade(weight)) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.counts.remove(&grade(weight))),
        }
    }
}

/// The weight in steps of about a fifth, for ranks in which near weights should tie.
pub fn coarse(weight: f64) -> u64 {
    weight.to_bits() >> 50
}
