//! Chooses the node that takes a missing replica.
//!
//! A repair copies only what is missing. The objects of one node set that go to one target add one node set, so a
//! target is used until it has its share, and only as many are used at once as there are sources to feed them.

use super::{need, selection::Candidates};
use crate::{
    cluster::{
        planning::gauges::Gauges,
        state::{Claimant, ObjectView, Pool, Purpose, Refusal, State},
    },
    model::{NodeIx, Nodes},
};

/// The failed targets that one repair remembers. With that many, it only goes back to them.
const MAX_TARGETS: usize = 32;
/// The cohorts of an object's copyset that are looked through for targets in use.
const SIBLINGS: usize = 256;

pub struct Repair<'a> {
    pub state: &'a State,
    pub pool: &'a Pool,
    pub object: ObjectView<'a>,
    pub gauges: Gauges<'a>,
    pub claimant: Claimant,
}

impl Repair<'_> {
    /// The best node to join `planned`. It may have no room for a copy yet, and then the repair waits for it.
    pub fn next_target(&self, planned: &[NodeIx], will_do: &dyn Fn(NodeIx) -> bool) -> Option<NodeIx> {
        let (placement, nodes) = (self.object.placement, self.state.nodes());
        let suits = |node: NodeIx| {
            let is_member = self.pool.roster().get(node).is_some() && self.pool.topology().admits(planned, node);
            is_member
                && will_do(node)
                && matches!(self.admit(node), Ok(()) | Err(Refusal::Busy | Refusal::Stalled | Refusal::TooSmall))
                && need::is_startable(placement, node)
        };
        let is_untried = |node: NodeIx| suits(node) && placement.copy_to(node).is_none_or(|copy| !copy.is_given_up());
        // A node that has lost its replica is refilled in place, so that its data is copied once and not twice.
        let emptied = placement.holders.iter().filter(|holder| holder.standing.is_emptied());
        if let Some(node) = emptied.map(|holder| holder.node).find(|&node| is_untried(node)) {
            return Some(node);
        }
        // Each target that has already failed once gets its second try, which keeps the backoff growing.
        let tried = || placement.copies().iter().map(|copy| copy.node);
        let is_ready = |node: NodeIx| {
            is_untried(node) && self.gauges.fits(node, self.object.stored_size()) && self.admit(node).is_ok()
        };
        let mut members = self.pool.table().nodes(placement.copyset).iter().copied();
        if let Some(node) = tried().find(|&node| is_untried(node)).or_else(|| members.find(|&node| is_ready(node))) {
            return Some(node);
        }
        let fresh = (placement.copies().len() < MAX_TARGETS).then(|| self.fresh_target(planned, &is_untried)).flatten();
        // For each replica that is missing, one target that has been given up on is tried again at a time.
        let retries = placement.incoming().filter(|node| !planned.contains(node)).count();
        let may_retry = planned.len() + retries < self.pool.rules(nodes).wanted(placement.copyset);
        let least_failed = || tried().filter(|&node| may_retry && suits(node)).min_by_key(|&node| self.failures(node));
        self.target_in_use(planned, &is_untried, fresh).or(fresh).or_else(least_failed)
    }

    pub fn admit(&self, node: NodeIx) -> Result<(), Refusal> {
        self.state.admit(node, self.object.stored_size().unwrap_or(0), Purpose::Move(self.claimant))
    }

    fn incoming(&self, node: NodeIx) -> u64 {
        self.state.nodes().tally(node).incoming
    }

    /// A node that already takes objects of the same node set, unless `fresh` would make the repair quicker.
    fn target_in_use(
        &self,
        planned: &[NodeIx],
        suits: &dyn Fn(NodeIx) -> bool,
        fresh: Option<NodeIx>,
    ) -> Option<NodeIx> {
        let siblings = self.pool.groups(self.pool.cohorts().of_copyset(self.object.placement.copyset).take(SIBLINGS));
        let (mut in_use, mut copying) = (Nodes::new(), Nodes::new());
        for (sibling, _) in siblings {
            let nodes = sibling.counted();
            if planned.iter().all(|node| nodes.contains(node)) {
                in_use.extend(
                    nodes.into_iter().filter(|&node| suits(node) && self.gauges.fits(node, self.object.stored_size())),
                );
                copying.extend(sibling.incoming().filter(|node| !copying.contains(node)).collect::<Nodes>());
            }
        }
        // If most objects are short, as when a pool gets more replicas, every node is busy anyway.
        let is_local = 2 * self.pool.cohorts().totals().short < self.pool.table().objects();
        // Beyond the slack a further node set costs a second copy. Only an object that has lost a holder is worth that.
        let rules = self.pool.rules(self.state.nodes());
        let has_lost_holder = !rules.only_lacks_added_replicas(self.object.placement);
        let may_spread = is_local && (has_lost_holder || self.pool.cohorts().handoff_sets() < self.pool.slack());
        let has_idle_source = copying.len() < rules.live(self.object.placement);
        let best = in_use.into_iter().min_by_key(|&node| (self.incoming(node), node))?;
        let is_quicker =
            |fresh| self.incoming(fresh) < self.incoming(best) && self.gauges.fits(fresh, self.object.stored_size());
        (!(may_spread && has_idle_source && fresh.is_some_and(is_quicker))).then_some(best)
    }

    /// Of some nodes that may join, one that stays within its share, then the least busy, then the emptiest.
    fn fresh_target(&self, planned: &[NodeIx], suits: &dyn Fn(NodeIx) -> bool) -> Option<NodeIx> {
        let candidates = Candidates { pool: self.pool, nodes: self.state.nodes(), seed: self.object.slot };
        let rank = |node: NodeIx| {
            let fits = self.gauges.fits(node, self.object.stored_size());
            (!fits, if fits { self.incoming(node) } else { 0 }, self.gauges.order(node), node)
        };
        // Where most nodes are full, a small sample may have none that is not.
        let best = |count| candidates.sample(planned, count, suits).into_iter().map(rank).min();
        best(16).filter(|&(overfills, busy, ..)| !overfills && busy == 0).or_else(|| best(256)).map(|(.., node)| node)
    }

    fn failures(&self, node: NodeIx) -> u32 {
        let copies = self.object.record.iter().flat_map(|record| &record.copies);
        copies.filter(|copy| copy.node == node).map(|copy| copy.failures).sum()
    }
}
