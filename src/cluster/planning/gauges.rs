//! How full the nodes of a pool are, for choosing among them.

use crate::{
    cluster::state::Pool,
    model::{Fullness, NodeIx, Shares},
};

/// The part of its tolerance up to which a node is filled while others have room.
const FILLED_TO: f64 = 0.8;

/// How full the nodes of one pool are.
pub struct Gauges<'a> {
    pool: &'a Pool,
    shares: Shares,
    fullness: Fullness<'a>,
}

impl<'a> Gauges<'a> {
    pub fn new(pool: &'a Pool, fullness: Fullness<'a>) -> Self {
        Self { pool, shares: Shares::new(pool.roster(), pool.policy().replicas), fullness }
    }

    fn share(&self, node: NodeIx) -> f64 {
        self.pool.roster().get(node).map_or(0.0, |member| self.shares.of(member))
    }

    /// Whether the node stays near its share with one more object, in the pool and over all pools.
    pub fn fits(&self, node: NodeIx, size: Option<u64>) -> bool {
        // Shares grow as the missing replicas are made, which counts when a pool gets more of them.
        let (held, wanted) =
            (self.pool.load().total().replicas, self.pool.table().objects() * self.pool.policy().replicas as u64);
        let growth = wanted.saturating_sub(held).min(self.pool.cohorts().totals().short) as f64 / held.max(1) as f64;
        let mut measures = self.fullness.surpluses(node, self.share(node)).into_iter().zip(self.fullness.weights(size));
        measures.all(|((surplus, due), weight)| {
            let surplus = surplus - due * growth;
            surplus < 0.0 || surplus + weight <= due * (1.0 + growth) * self.pool.tolerance() * FILLED_TO
        })
    }

    /// Less for a node that is emptier for its size.
    pub fn order(&self, node: NodeIx) -> i64 {
        let share = self.share(node).max(f64::MIN_POSITIVE);
        ((self.fullness.surplus(node, share) + 0.5) / share * 1_024.0) as i64
    }

    /// The node that is furthest below its share of primaries.
    pub fn best_primary(&self, nodes: &[NodeIx]) -> Option<NodeIx> {
        let replicas = self.pool.policy().replicas as f64;
        let surplus = |node: NodeIx| self.fullness.surplus_primaries(node, self.share(node) / replicas);
        nodes.iter().map(|&node| (surplus(node), node)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, node)| node)
    }
}
