//! Keeps each node the primary of its share of the objects, over all pools, and of none while it is away or leaving.
//!
//! Changing a primary copies nothing, but it costs the store a handover. So those that only even out load are rate
//! limited.

use std::collections::{BTreeSet, VecDeque};

use itertools::Itertools;

use super::gates::RateLimiter;
use crate::{
    balance,
    cluster::{
        context::Millis,
        state::{Budget, CohortIx, Node, ObjectId, Progress, State, StateMachine},
    },
    model::{NodeIx, NodeMap},
};

/// How far a node's primaries may be from its share, as a fraction of the share.
const TOLERANCE: f64 = 0.1;
/// The difference that assignment alone may leave, which is no reason for a handover unless nodes have just changed.
const JITTER: f64 = 3.0;
const HANDOVERS_PER_SECOND: f64 = 500.0;
/// Serving a node looks into every pool, and that uses up the rate too. This many looks take a few percent of a core.
const POOLS_PER_SECOND: f64 = 125_000.0;
/// The cohorts of one node, and the objects of one cohort, that are looked through for one handover.
const COHORTS: usize = 256;
const OBJECTS: usize = 256;
/// Looking at so many objects, or for one node in so many pools, costs one unit of a budget.
const OBJECTS_PER_UNIT: usize = 16;
const POOLS_PER_UNIT: usize = 4;
/// The nodes that may be surveyed for each millisecond that passes.
const SURVEYED_PER_MS: usize = 200;

#[derive(Default)]
pub struct Primaries {
    /// The nodes that were away or leaving as of `seen`, with the pool and cohort at which their search goes on.
    unfit_nodes: Vec<(NodeIx, u32, CohortIx)>,
    /// The objects that have been found to have one of them as their primary.
    unfit: Vec<ObjectId>,
    /// The epoch, and whether moves were paused.
    seen: Option<(u64, bool)>,
    /// The primaries that each fit node should have, while they are being evened out.
    shares: NodeMap<f64>,
    /// The nodes to be served in this round. Those marked true are only neighbours of an outlier, and get one turn.
    round: VecDeque<(NodeIx, bool)>,
    progressed: bool,
    /// Nodes or pools have changed since the primaries were last even.
    exact: bool,
    layout_version: u64,
    quiet_at: Option<u64>,
    next_survey: Millis,
    rate_limiter: RateLimiter,
    /// Where a long list is next looked into.
    cursor: usize,
}

impl Primaries {
    pub fn starting(state: &State) -> Self {
        Self { layout_version: state.layout_version(), ..Self::default() }
    }

    pub fn is_settled(&self, state: &State) -> bool {
        self.quiet_at == Some(state.revision())
    }

    /// Takes primaries from nodes that are down, draining or under maintenance. A pause holds that back only for a
    /// draining node, which still serves.
    pub fn relieve_unfit(&mut self, machine: &mut StateMachine, budget: &mut Budget) -> Progress {
        let is_paused = machine.move_settings().paused;
        let current = Some((machine.epoch(), is_paused));
        if self.seen != current {
            self.seen = current;
            let may_keep = |node: &Node| if is_paused { node.is_serving() } else { node.is_fit_primary() };
            let has_primaries = |node: &&Node| !may_keep(node) && machine.load().of(node.index()).primaries > 0;
            self.unfit_nodes =
                machine.nodes().exceptional().filter(has_primaries).map(|node| (node.index(), 0, 0)).collect();
            // Those that are down come last, and so are taken first.
            self.unfit_nodes.sort_by_key(|&(node, ..)| !machine.nodes().get(node).is_some_and(Node::is_live));
            self.unfit.clear();
        }
        while !budget.is_spent() {
            if let Some(id) = self.unfit.pop() {
                budget.spend(machine.object_cost(id.pool));
                // Every change of an object gives it a fit primary, if it has a fit holder.
                machine.edit_object(id, |_| ());
            } else if self.unfit_nodes.is_empty() {
                return Progress::Done;
            } else {
                self.find_unfit(machine, budget);
            }
        }
        Progress::Unfinished
    }

    /// Looks on for objects that the next unfit node leads and that have a fitter holder, until it has found some.
    fn find_unfit(&mut self, state: &State, budget: &mut Budget) {
        let Some((node, first_pool, first_cohort)) = self.unfit_nodes.pop() else { return };
        let is_down = !state.nodes().get(node).is_some_and(Node::is_live);
        let is_fitter = |other: &Node| if is_down { other.is_live() } else { other.is_fit_primary() };
        for pool in state.pools_from(first_pool).filter(|pool| pool.load().of(node).primaries > 0) {
            let first = if pool.index() == first_pool { first_cohort } else { 0 };
            for cohort in pool.cohorts().of_node_from(node, first) {
                if budget.is_spent() || !self.unfit.is_empty() {
                    self.unfit_nodes.push((node, pool.index(), cohort));
                    return;
                }
                let slots = pool.cohorts().slots(cohort);
                budget.spend(1 + slots.len() / OBJECTS_PER_UNIT);
                let holders = pool.placement(cohort).into_iter().flat_map(|placement| placement.eligible_primaries());
                if state.nodes().at(holders).any(is_fitter) {
                    let objects = slots.iter().filter_map(|&slot| pool.records().get(slot));
                    let led = objects.filter(|object| object.primary_node() == Some(node));
                    self.unfit.extend(led.map(|object| pool.id_of(object.slot)));
                }
            }
        }
        budget.spend(state.pools().len() / POOLS_PER_UNIT);
    }

    /// Evens the primaries out, as far as the rate limiter allows. It leaves the `guarded` pools alone.
    pub fn even_out(
        &mut self,
        machine: &mut StateMachine,
        guarded: &BTreeSet<u32>,
        budget: &mut Budget,
        now: Millis,
    ) -> Progress {
        self.exact |= std::mem::replace(&mut self.layout_version, machine.layout_version()) != machine.layout_version();
        if self.round.is_empty() && !self.is_settled(machine) && now >= self.next_survey {
            self.next_survey = now + (machine.nodes().len() / SURVEYED_PER_MS) as Millis;
            self.survey(machine);
        }
        let limit = machine.move_settings().per_second;
        let per_second = if limit == 0 { HANDOVERS_PER_SECOND } else { HANDOVERS_PER_SECOND.min(limit.into()) };
        while self.rate_limiter.available(now, per_second / 1_000.0, per_second) >= 1.0 {
            if budget.is_spent() {
                return Progress::Unfinished;
            }
            let Some((node, is_neighbour)) = self.round.pop_front() else { break };
            self.serve(machine, guarded, node, is_neighbour, budget);
            self.rate_limiter.spend(per_second * machine.pools().len() as f64 / POOLS_PER_SECOND);
            if self.round.is_empty() && !std::mem::take(&mut self.progressed) {
                self.quiet_at = Some(machine.revision());
            }
        }
        Progress::Done
    }

    /// The data is where it is to be, and the primaries are even. From here only larger differences are worth a handover.
    pub fn note_settled(&mut self) {
        self.exact = false;
    }

    fn survey(&mut self, state: &State) {
        let targets = balance::targets(&state.loaded_pools(), state.load()).primaries;
        let fit = || state.nodes().iter().filter(|node| node.is_fit_primary()).map(Node::index);
        // What the others cannot have is shared among the fit ones.
        let primaries: u64 = fit().map(|node| state.load().of(node).primaries).sum();
        let scale = primaries as f64 / fit().map(|node| targets[node]).sum::<f64>().max(f64::MIN_POSITIVE);
        self.shares = NodeMap::default();
        fit().for_each(|node| self.shares[node] = targets[node] * scale);
        let least = if self.exact { 1.0 } else { JITTER };
        let is_far = |node: &NodeIx| self.surplus(state, *node).abs() > (self.shares[*node] * TOLERANCE).max(least);
        self.round = fit().filter(is_far).map(|node| (node, false)).collect();
        if self.round.is_empty() {
            self.quiet_at = Some(state.revision());
        }
    }

    fn surplus(&self, state: &State, node: NodeIx) -> f64 {
        state.load().of(node).primaries as f64 - self.shares[node]
    }

    /// An outlier is served until it is well within its band. If no handover helps it, its neighbours get a turn, and
    /// may make room for it.
    fn serve(
        &mut self,
        machine: &mut StateMachine,
        guarded: &BTreeSet<u32>,
        node: NodeIx,
        is_neighbour: bool,
        budget: &mut Budget,
    ) {
        if !is_neighbour && self.surplus(machine, node).abs() <= (self.shares[node] * TOLERANCE / 2.0).max(0.5) {
            return;
        }
        let (handover, partners) = self.best_handover(machine, guarded, node);
        budget.spend(Budget::OBJECT + partners.len() + machine.pools().len() / POOLS_PER_UNIT);
        match handover {
            Some((id, taker)) => {
                budget.spend(machine.cloning_cost(id.pool));
                machine.edit_object(id, |edit| edit.primary = Some(taker));
                self.rate_limiter.spend(1.0);
                self.progressed = true;
                self.round.extend((!is_neighbour).then_some((node, false)));
            }
            None if is_neighbour => {}
            None => self.round.extend(partners.into_iter().map(|partner| (partner, true))),
        }
    }

    /// The handover to or from a node that evens primaries out most, and the nodes that it shares objects with.
    fn best_handover(
        &mut self,
        state: &State,
        guarded: &BTreeSet<u32>,
        node: NodeIx,
    ) -> (Option<(ObjectId, NodeIx)>, Vec<NodeIx>) {
        self.cursor = self.cursor.wrapping_add(0x9e37_79b9);
        let cohorts = state
            .pools()
            .filter(|pool| !pool.spec().mirror_only && !guarded.contains(&pool.index()))
            .flat_map(|pool| pool.cohorts().of_node_rotated(node, self.cursor).map(move |cohort| (pool, cohort)));
        // What one more primary, or one less, adds to the sum of squared surpluses over shares.
        let cost = |node: NodeIx, change: f64| (2.0 * self.surplus(state, node) * change + 1.0) / self.shares[node];
        let (mut options, mut partners) = (Vec::new(), Vec::new());
        for (pool, cohort) in cohorts.filter(|&(pool, cohort)| !pool.cohorts().health(cohort).has_move).take(COHORTS) {
            let Some(placement) =
                pool.placement(cohort).filter(|placement| placement.eligible_primaries().any(|holder| holder == node))
            else {
                continue;
            };
            for other in placement.eligible_primaries().filter(|&other| other != node && self.shares[other] > 0.0) {
                partners.push(other);
                let gains = [(node, other), (other, node)]
                    .map(|(giver, taker)| (-cost(giver, -1.0) - cost(taker, 1.0), giver, taker));
                options.extend(gains.into_iter().filter(|&(gain, ..)| gain > 1e-9).map(|gain| (gain, pool, cohort)));
            }
        }
        options.sort_by(|a, b| b.0.0.total_cmp(&a.0.0));
        let handover = options.into_iter().find_map(|((_, giver, taker), pool, cohort)| {
            let slots = pool.cohorts().slots(cohort);
            let (before, after) = slots.split_at(self.cursor % slots.len());
            let mut objects = after.iter().chain(before).take(OBJECTS).filter_map(|&slot| pool.records().get(slot));
            objects.find(|object| object.primary_node() == Some(giver)).map(|object| (pool.id_of(object.slot), taker))
        });
        (handover, partners.into_iter().sorted_unstable().dedup().collect())
    }
}
