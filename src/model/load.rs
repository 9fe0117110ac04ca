//! What each node holds, and how far that is from its share.

use super::nodes::{NodeIx, NodeMap};

/// Some replicas.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    pub replicas: u64,
    /// Those whose object has a size, and the sum of those sizes.
    pub sized: u64,
    pub bytes: u128,
    /// Those that are their object's primary.
    pub primaries: u64,
}

impl Usage {
    /// `None` if no replica has a size.
    pub fn mean_size(&self) -> Option<f64> {
        (self.sized > 0).then(|| self.bytes as f64 / self.sized as f64)
    }

    /// How many replicas of this size they amount to. One without a size counts as one.
    #[inline]
    pub fn in_units_of(&self, size: Option<f64>) -> f64 {
        match size {
            None => self.replicas as f64,
            Some(size) => self.bytes as f64 / size + (self.replicas - self.sized) as f64,
        }
    }

    fn count(&mut self, size: Option<u64>, sign: i64) {
        self.replicas = self.replicas.wrapping_add_signed(sign);
        if let Some(size) = size {
            self.sized = self.sized.wrapping_add_signed(sign);
            self.bytes = self.bytes.wrapping_add_signed(i128::from(size) * i128::from(sign));
        }
    }
}

/// The replicas of one pool, or of all, as they will be once the moves under way have ended.
#[derive(Clone, Debug, Default)]
pub struct Load {
    nodes: NodeMap<Usage>,
    total: Usage,
}

impl Load {
    #[inline]
    pub fn of(&self, node: NodeIx) -> &Usage {
        &self.nodes[node]
    }

    pub fn total(&self) -> &Usage {
        &self.total
    }

    /// Counts `objects` replicas in, or if that is negative out.
    pub fn count(&mut self, node: NodeIx, size: Option<u64>, objects: i64) {
        self.nodes[node].count(size, objects);
        self.total.count(size, objects);
    }

    pub fn count_primary(&mut self, node: NodeIx, sign: i64) {
        for usage in [&mut self.nodes[node], &mut self.total] {
            usage.primaries = usage.primaries.wrapping_add_signed(sign);
        }
    }
}

/// The part of the whole cluster's load, and of its primaries, that each node should have. Each sums to one.
#[derive(Clone, Debug, Default)]
pub struct Targets {
    pub load: NodeMap<f64>,
    pub primaries: NodeMap<f64>,
}

/// How full nodes are, for the purpose of giving them one more object of a pool.
#[derive(Clone, Copy, Debug)]
pub struct Fullness<'a> {
    pool: &'a Load,
    /// The pool's objects, where one with fewer replicas counts in part.
    level: f64,
    mean_size: Option<f64>,
    /// Absent if no other pool has objects.
    cluster: Option<ClusterFullness<'a>>,
}

#[derive(Clone, Copy, Debug)]
struct ClusterFullness<'a> {
    load: &'a Load,
    targets: &'a Targets,
    mean_size: Option<f64>,
}

/// How much a node's load in one pool counts, beside its load over all pools.
const POOL_PART: f64 = 0.25;

impl<'a> Fullness<'a> {
    pub fn new(pool: &'a Load, replicas: usize, cluster: Option<(&'a Load, &'a Targets)>) -> Self {
        let cluster =
            cluster.map(|(load, targets)| ClusterFullness { load, targets, mean_size: load.total.mean_size() });
        Self { pool, level: pool.total.replicas as f64 / replicas as f64, mean_size: pool.total.mean_size(), cluster }
    }

    /// The replicas of mean size by which a node is over its share of the pool, and over its share of the cluster.
    /// Each comes with that share. `share` is the part of the pool's objects that the node should have a replica of.
    #[inline]
    pub fn surpluses(&self, node: NodeIx, share: f64) -> [(f64, f64); 2] {
        let due = share * self.level;
        let in_pool = (self.pool.of(node).in_units_of(self.mean_size) - due, due);
        let overall = self.cluster.map_or(in_pool, |ClusterFullness { load, targets, mean_size }| {
            let due = targets.load[node] * load.total.replicas as f64;
            (load.of(node).in_units_of(mean_size) - due, due)
        });
        [in_pool, overall]
    }

    /// Both of [`Self::surpluses`] in one figure, in which the cluster counts for most.
    #[inline]
    pub fn surplus(&self, node: NodeIx, share: f64) -> f64 {
        let [(in_pool, _), (overall, _)] = self.surpluses(node, share);
        overall + POOL_PART * (in_pool - overall)
    }

    /// How many replicas of mean size an object amounts to, in its pool and in the cluster.
    pub fn weights(&self, size: Option<u64>) -> [f64; 2] {
        let size = size.map(|size| size as f64).or(self.mean_size);
        let means = [self.mean_size, self.cluster.map_or(self.mean_size, |cluster| cluster.mean_size)];
        means.map(|mean| size.zip(mean).map_or(1.0, |(size, mean)| size / mean))
    }

    /// The primaries by which a node is over its share of them. `part` is its part of the pool's.
    pub fn surplus_primaries(&self, node: NodeIx, part: f64) -> f64 {
        let (load, part) =
            self.cluster.map_or((self.pool, part), |cluster| (cluster.load, cluster.targets.primaries[node]));
        load.of(node).primaries as f64 - part * load.total.primaries as f64
    }
}
