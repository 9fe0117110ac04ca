//! What one seed's run is like. Runs differ widely, since each mixture hides some faults and shows others.

use super::{
    context::Context,
    machines::{ObjectId, POOLS},
};
use crate::proto::Erasure;

/// Every seed that leaves this remainder has thousands of objects, so that any range of seeds has its share.
const LARGE_RUNS: (u64, u64) = (16, 15);

/// What the nodes of a run can say of their disks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NodeKind {
    /// They send inventories, with generations.
    Generations,
    /// They send inventories, and know only names and the positions of shards.
    Names,
    /// They send none, and are believed. No operator makes mistakes with them.
    Believed,
}

#[derive(Debug)]
pub struct Profile {
    pub nodes: NodeKind,
    pub zones: usize,
    pub weighted: bool,
    /// The code of each of [`POOLS`], which stays the same throughout the run.
    erasure: [Option<Erasure>; POOLS.len()],
    /// The share of objects that have a size.
    pub sized: f64,
    pub most_nodes: usize,
    /// The writer fills the cluster to about this many, and then releases as many as it assigns.
    pub objects: usize,
    /// The throttle on moves. Zero means none.
    pub moves_per_second: u32,
    /// The daemon's memory for watchers. It is small, so that they fall behind it.
    pub history_bytes: usize,
    /// How many times the run goes through a spell of faults and a wait for repairs.
    pub rounds: usize,
    /// The longest gaps between two acts of the administrator, and between two faults, in milliseconds.
    pub admin_gap: u64,
    pub fault_gap: u64,
    /// The share of calls, stream messages, copies and deletes that go wrong during a spell of faults.
    pub glitch_rate: f64,
    /// The chance that a round ends with the loss of the daemon's store, or with an older copy of it.
    pub restore_chance: f64,
}

impl Profile {
    pub fn new(seed: u64, context: &Context) -> Self {
        let large = seed % LARGE_RUNS.0 == LARGE_RUNS.1;
        // Each change moves hundreds of objects there.
        let slowdown = if large { 2 } else { 1 };
        let code = || {
            let (data_shards, parity_shards) = [(2, 1), (2, 2), (2, 2), (3, 1)][context.range(0..4)];
            context.chance(0.5).then_some(Erasure { data_shards, parity_shards })
        };
        Self {
            nodes: [
                NodeKind::Generations,
                NodeKind::Names,
                NodeKind::Generations,
                NodeKind::Generations,
                NodeKind::Believed,
            ][seed as usize % 5],
            erasure: [None, code(), code()],
            zones: context.range(3..7),
            weighted: context.chance(0.3),
            sized: [0.0, 0.5, 1.0][context.range(0..3)],
            most_nodes: context.range(if large { 15..26 } else { 6..26 }),
            objects: context.range(if large { 2_000..3_000 } else { 10..120 }),
            moves_per_second: if context.chance(0.2) { [3, 100][usize::from(large)] } else { 0 },
            history_bytes: if large { 256 << 10 } else { 8 << 10 },
            rounds: if large { 1 } else { 4 },
            admin_gap: context.range(2_000..10_000) * slowdown,
            fault_gap: context.range(1_500..10_000) * slowdown,
            glitch_rate: [0.0, 0.005, 0.02, 0.05][context.range(0..4)],
            restore_chance: [0.0, 0.3, 0.6][context.range(0..3)],
        }
    }

    pub fn erasure(&self, pool: &str) -> Option<Erasure> {
        POOLS.iter().zip(self.erasure).find(|(name, _)| **name == pool)?.1
    }

    /// The different positions that it takes to read an object. Replicas all have the same.
    pub fn needed(&self, object: ObjectId) -> usize {
        self.erasure(object.pool()).map_or(1, |code| code.data_shards as usize)
    }

    pub fn has_inventories(&self) -> bool {
        self.nodes != NodeKind::Believed
    }

    pub fn is_large(&self) -> bool {
        self.objects >= 1_000
    }
}
