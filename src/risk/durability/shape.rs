//! A placement, reduced to the few numbers that its durability depends on.

use super::Loss;
use crate::{
    model::Redundancy,
    proto::GetRiskResponse,
    risk::chance::{choose, hit_at_least},
};

#[derive(Clone, Debug)]
pub struct Shape {
    pub nodes: usize,
    /// Of equal size, each holding at most one replica or shard of an object.
    domains: usize,
    pub redundancy: Redundancy,
    pub objects: u64,
    copysets: f64,
    /// For each size from 1 on, how many sets of so many nodes have an object in common.
    sharing: Vec<f64>,
}

impl Shape {
    /// Random placement. There is at least one object, and a node for each of its replicas or shards.
    pub fn new(nodes: usize, domains: usize, redundancy: Redundancy, objects: u64) -> Self {
        // A domain that may hold several replicas acts as several.
        let domains = domains.max(redundancy.width()).min(nodes);
        let mut shape = Self { nodes, domains, redundancy, objects, copysets: 0.0, sharing: Vec::new() };
        let distinct = |size| {
            let (draws, allowed) = (objects as f64 * choose(redundancy.width(), size), shape.allowed_sets(size));
            (-allowed * (-draws / allowed).exp_m1()).max(choose(redundancy.width(), size))
        };
        (shape.copysets, shape.sharing) =
            (distinct(redundancy.width()), (1..=redundancy.fatal()).map(distinct).collect());
        shape
    }

    /// `None` if no object is whole enough to have a fatal set.
    pub fn measured(risk: &GetRiskResponse, redundancy: Redundancy) -> Option<Self> {
        let sharing =
            risk.sharing_sets.get(..redundancy.fatal()).filter(|sets| sets.iter().all(|&sets| sets >= 1.0))?;
        let nodes = (risk.nodes as usize).max(redundancy.width());
        let domains = risk.domains.as_ref().map_or(nodes, |risk| risk.domains as usize);
        let like_it = Self::new(nodes, domains, redundancy, risk.objects - risk.already_disabled);
        Some(Self { copysets: risk.copysets_in_use as f64, sharing: sharing.to_vec(), ..like_it })
    }

    /// The same nodes and objects, placed at random.
    pub fn random(&self) -> Self {
        Self::new(self.nodes, self.domains, self.redundancy, self.objects)
    }

    /// The same nodes and objects in an elastic pool, whose copysets overlap as little as they can.
    pub fn elastic(&self, scatter_width: usize) -> Self {
        let width = self.redundancy.width();
        let copysets = (self.nodes * scatter_width.div_ceil((width - 1).max(1))).div_ceil(width) as f64;
        let copysets = copysets.min(self.objects as f64).min(self.allowed_sets(width));
        let sharing =
            (1..=self.redundancy.fatal()).map(|size| self.allowed_sets(size).min(copysets * choose(width, size)));
        Self { copysets, sharing: sharing.collect(), ..self.clone() }
    }

    /// The sets of so many nodes that are all in different domains.
    fn allowed_sets(&self, size: usize) -> f64 {
        choose(self.domains, size) * (self.nodes as f64 / self.domains as f64).powi(size as i32)
    }

    /// The sets of so many nodes that have an object in common.
    pub(super) fn sets_of(&self, size: usize) -> f64 {
        self.sharing.get(size - 1).copied().unwrap_or(0.0)
    }

    /// The objects that such a set has in common.
    pub(super) fn objects_of(&self, size: usize) -> f64 {
        (self.objects as f64 * choose(self.redundancy.width(), size) / self.sets_of(size)).max(1.0)
    }

    /// The other holders of those objects. If the set has failed, they are the sources of its repair.
    pub(super) fn neighbours_of(&self, size: usize) -> f64 {
        (size + 1) as f64 * self.sets_of(size + 1) / self.sets_of(size)
    }

    /// The nodes that could take what such a set held. If there is none, a replacement is taken to be at hand.
    pub(super) fn targets_of(&self, size: usize) -> f64 {
        let free_domains = self.domains + size - self.redundancy.width();
        (self.nodes as f64 * free_domains as f64 / self.domains as f64 - size as f64).max(1.0)
    }

    pub(super) fn after_simultaneous_failures(&self, failed: usize) -> Loss {
        let (failed, fatal) = (failed.min(self.nodes), self.redundancy.fatal());
        let of_copyset = hit_at_least(self.nodes, failed, self.redundancy.width(), fatal);
        let any_of = |count: f64, chance: f64| -(count * (-chance).ln_1p()).exp_m1();
        // Each counts some losses twice: the first where copysets overlap, the second where one has many failures.
        let by_copysets = any_of(self.copysets, of_copyset);
        let by_fatal_sets = any_of(self.sets_of(fatal), hit_at_least(self.nodes, failed, fatal, fatal));
        Loss { chance: by_copysets.min(by_fatal_sets), objects: self.objects as f64 * of_copyset }
    }
}
