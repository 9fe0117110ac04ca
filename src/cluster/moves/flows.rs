//! Carries out a plan of the balancer's, as fast as the targets have room.

use std::collections::VecDeque;

use super::{executor::Executor, need, repair::room};
use crate::{
    balance::{Flow, Survey},
    cluster::state::{Node, ObjectId, ObjectView, Pool, State, same_nodes},
    layout::NodeSets,
    model::{NodeIx, NodeMap},
    proto::{Affinity, MoveReason},
};

/// Flows that one call tries.
const TRIED: usize = 4_096;
/// The objects of a cohort that are compared for their affinity groups, and for their sizes.
const COMPARED: usize = 32;
const COMPARED_SIZES: usize = 1_024;
/// An object stands for the size that was planned if it is within this factor of it.
const SIZE_FACTOR: f64 = 1.5;

/// Why a flow does not start now.
#[derive(PartialEq)]
enum Hindrance {
    /// It never will: things are not as the plan took them to be.
    Stale,
    /// A target has all the copies that it may, or still has replicas that it is to lose.
    Busy,
    /// A target would pass its share, until other flows have taken replicas from it.
    Full,
}

pub struct Flows {
    flows: VecDeque<Flow>,
    /// The size that a weight of one stands for.
    unit: Option<f64>,
    /// What each node may still take before it passes its band, or the load that the plan leaves it with.
    headroom: NodeMap<f64>,
    /// Flows in a row that could not start only because their targets would pass their shares.
    full: usize,
    pub started: u64,
    /// Whether any of those had to move, whatever the load.
    pub has_forced: bool,
}

impl Flows {
    /// Without a survey, no flow waits for another to make room.
    pub fn new(mut flows: Vec<Flow>, survey: Option<&Survey>) -> Self {
        flows.sort_by_key(|flow| !flow.forced);
        let mut gains = NodeMap::<f64>::default();
        for flow in &flows {
            let weight = flow.batch.weight * f64::from(flow.batch.objects);
            flow.from.iter().for_each(|&node| gains[node] -= weight);
            flow.to.iter().for_each(|&node| gains[node] += weight);
        }
        let mut headroom = NodeMap::default();
        for (node, &gain) in gains.iter() {
            headroom[node] = survey.map_or(f64::MAX, |survey| gain.max(survey.limit(node) - survey.load(node)) + 1e-6);
        }
        let unit = survey.and_then(|survey| survey.unit);
        Self { flows: flows.into(), unit, headroom, full: 0, started: 0, has_forced: false }
    }

    pub fn is_empty(&self) -> bool {
        self.flows.is_empty()
    }

    /// The copies that are still to start, and their bytes.
    pub fn remaining(&self) -> (u64, f64) {
        let copies = |flow: &Flow| flow.arrivals().count() as u64 * u64::from(flow.batch.objects);
        let bytes = self.flows.iter().map(|flow| copies(flow) as f64 * flow.batch.weight * self.unit.unwrap_or(0.0));
        (self.flows.iter().map(copies).sum(), bytes.sum())
    }

    /// Takes the flows in turn, so that all nodes approach their shares together.
    pub fn run(&mut self, executor: &mut Executor<'_>, steps: &mut usize) {
        let mut waiting = 0;
        while *steps > 0
            && waiting < self.flows.len().min(TRIED)
            && executor.may_start(MoveReason::Rebalance)
            && let Some(mut flow) = self.flows.pop_front()
        {
            // If every flow waits for another, one has to go first.
            let outcome = self
                .check(executor.machine, &flow, self.full > self.flows.len())
                .and_then(|()| self.start(executor, &flow));
            self.full = if outcome == Err(Hindrance::Full) { self.full + 1 } else { 0 };
            match outcome {
                Ok(()) => {
                    *steps = steps.saturating_sub(executor.machine.pool(flow.pool).map_or(1, Pool::unit_cost));
                    (flow.batch.objects, waiting) = (flow.batch.objects - 1, 0);
                }
                Err(Hindrance::Stale) => flow.batch.objects = 0,
                Err(Hindrance::Busy | Hindrance::Full) => waiting += 1,
            }
            self.flows.extend((flow.batch.objects > 0).then_some(flow));
        }
    }

    fn check(&self, state: &State, flow: &Flow, overfills: bool) -> Result<(), Hindrance> {
        let pool = state.pool(flow.pool).ok_or(Hindrance::Stale)?;
        let is_healthy = |node| pool.roster().accepts(node) && state.nodes().get(node).is_some_and(Node::can_receive);
        if !flow.arrivals().all(is_healthy) {
            return Err(Hindrance::Stale);
        }
        if !overfills && flow.arrivals().any(|node| self.headroom[node] < flow.batch.weight) {
            return Err(Hindrance::Full);
        }
        // A replica that is leaving a node takes space there until its copy has been made elsewhere.
        let is_crowded = |node: NodeIx| {
            let tally = state.nodes().tally(node);
            let leaving = (tally.replicas + tally.incoming).saturating_sub(state.load().of(node).replicas);
            !overfills && pool.moves_under_way() > 0 && self.headroom[node] - (leaving as f64) < flow.batch.weight
        };
        if flow.arrivals().any(|node| room(state, node) == 0 || is_crowded(node)) {
            Err(Hindrance::Busy)
        } else {
            Ok(())
        }
    }

    fn start(&mut self, executor: &mut Executor<'_>, flow: &Flow) -> Result<(), Hindrance> {
        let pool = executor.machine.pool(flow.pool).ok_or(Hindrance::Stale)?;
        let (rules, object) = (pool.rules(executor.machine.nodes()), self.pick(pool, flow).ok_or(Hindrance::Stale)?);
        let (id, placement): (ObjectId, _) = (pool.id_of(object.slot), object.placement);
        let is_as_planned = placement.destination().is_empty()
            && !placement.is_copying()
            && !placement.provisional
            && rules.is_readable(placement)
            && same_nodes(&rules.remaining(placement), &flow.from)
            && flow.arrivals().all(|node| need::is_startable(placement, node));
        let is_exclusive = pool.policy().node_sets() == NodeSets::Packing;
        let is_offered = |id: &_| same_nodes(pool.table().nodes(*id), &flow.to);
        let offered = match flow.copyset {
            Some(_) if is_exclusive && is_offered(&placement.copyset) => Some(placement.copyset),
            Some(_) if is_exclusive => pool.table().vacant_copyset(&flow.to),
            other => other.filter(is_offered),
        };
        if !is_as_planned {
            return Err(Hindrance::Stale);
        }
        let reason = if flow.forced && rules.must_move(placement) {
            need::priority(rules, placement).reason()
        } else {
            MoveReason::Rebalance
        };
        let (home, needs_consent) = (placement.copyset, rules.follows_layout(placement));
        let copyset = offered.or_else(|| executor.planners.adopt(executor.machine, id, &flow.to));
        let copyset = copyset.or((!needs_consent).then_some(home)).ok_or(Hindrance::Stale)?;
        executor.send(id, copyset, &flow.to, if reason == MoveReason::Repair { MoveReason::Drain } else { reason });
        flow.from.iter().for_each(|&node| self.headroom[node] += flow.batch.weight);
        flow.to.iter().for_each(|&node| self.headroom[node] -= flow.batch.weight);
        (self.started, self.has_forced) = (self.started + 1, self.has_forced || flow.forced);
        Ok(())
    }

    /// The object of the flow's cohort that has the planned size, and leaves its affinity group least.
    fn pick<'a>(&self, pool: &'a Pool, flow: &Flow) -> Option<ObjectView<'a>> {
        let slots = pool.cohorts().slots(flow.batch.cohort);
        let size = self.unit.filter(|_| pool.load().total().sized > 0).map(|unit| unit * flow.batch.weight);
        let misfit = |object: &ObjectView<'_>| size.map_or(0.0, |size| (pool.size_or_mean(*object) / size).ln().abs());
        let spread = pool.spec().affinity() == Affinity::Spread;
        let regret = |object: &ObjectView<'_>| {
            let group = pool.affinity_group(object.affinity);
            let count = |id| group.iter().find(|entry| Some(entry.0) == id).map_or(0, |entry| i64::from(entry.1));
            match (spread, count(flow.copyset), count(Some(object.placement.copyset))) {
                (true, there, here) => there - here,
                (false, 0, here) => here,
                (false, ..) => -1,
            }
        };
        let compared = if size.is_some() { COMPARED_SIZES } else { COMPARED };
        // In a large cohort each call looks at another stretch.
        let skipped =
            if slots.len() > compared { self.started as usize * compared % (slots.len() - compared) } else { 0 };
        let objects = slots.iter().rev().skip(skipped).filter_map(|&slot| pool.records().get(slot));
        let are_alike = size.is_none() && !pool.has_affinity_groups();
        let best = objects
            .take(if are_alike { 1 } else { compared })
            .min_by(|a, b| misfit(a).total_cmp(&misfit(b)).then_with(|| regret(a).cmp(&regret(b))));
        best.filter(|object| flow.forced || misfit(object) <= SIZE_FACTOR.ln())
    }
}
