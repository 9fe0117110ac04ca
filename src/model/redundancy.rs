//! How an object survives failures: as whole replicas, or as the shards of an erasure code.

use std::fmt;

/// The most nodes that an object may be spread over.
pub const MAX_WIDTH: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redundancy {
    Replicas(usize),
    /// Any `data` of the shards can rebuild the others.
    Erasure {
        data: usize,
        parity: usize,
    },
}

impl Redundancy {
    /// The nodes that a whole object is on.
    pub fn width(self) -> usize {
        match self {
            Self::Replicas(replicas) => replicas,
            Self::Erasure { data, parity } => data + parity,
        }
    }

    /// The replicas or shards that it takes to read an object, and so to rebuild one of them.
    pub fn needed(self) -> usize {
        if let Self::Erasure { data, .. } = self { data } else { 1 }
    }

    /// The failures that lose a whole object.
    pub fn fatal(self) -> usize {
        self.width() + 1 - self.needed()
    }

    /// Shards have positions. Replicas are interchangeable, and all have position 0.
    pub fn has_positions(self) -> bool {
        matches!(self, Self::Erasure { .. })
    }

    /// What holders at these positions amount to: every replica counts, and each position of a stripe counts once.
    pub fn count(self, positions: impl Iterator<Item = u8>) -> usize {
        match self {
            Self::Replicas(_) => positions.count(),
            Self::Erasure { .. } => positions.fold(0_u32, |seen, position| seen | 1 << position).count_ones() as usize,
        }
    }

    /// What one holder stores of an object of this size.
    pub fn stored_size(self, size: u64) -> u64 {
        size.div_ceil(self.needed() as u64)
    }

    /// What one holder has: "replica" or "shard".
    pub fn noun(self) -> &'static str {
        if self.has_positions() { "shard" } else { "replica" }
    }
}

impl fmt::Display for Redundancy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Replicas(1) => write!(formatter, "1 replica"),
            Self::Replicas(replicas) => write!(formatter, "{replicas} replicas"),
            Self::Erasure { data, parity } => write!(formatter, "erasure code {data}+{parity}"),
        }
    }
}
