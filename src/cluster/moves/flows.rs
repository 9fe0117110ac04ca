//! Carries out a plan of the balancer's. The plan was made on a copy of the cluster, so each move is checked as it starts.

use super::{
    executor::{Executor, finish},
    need::{self, Urgency},
    queue::{Queue, Ticket, Wait},
};
use crate::{
    balance::{Flow, Survey},
    cluster::state::{Budget, Claimant, ObjectEdit, ObjectId, ObjectView, Pool, Progress, Purpose, State, same_nodes},
    layout::{CopysetId, NodeSets},
    model::{NodeIx, NodeMap},
    proto::Affinity,
};

/// The objects of a cohort that are compared for their affinity groups, and for their sizes.
const COMPARED: usize = 32;
const COMPARED_SIZES: usize = 1_024;
/// An object stands for the size that was planned if it is within this factor of it.
const SIZE_FACTOR: f64 = 1.5;

/// Why the next object of a flow does not start.
enum Hindrance {
    /// It never will: things are not as the plan took them to be.
    Stale,
    Wait(Wait),
}

impl From<Wait> for Hindrance {
    /// A flow waits only for what ends by itself. For the rest, the next plan finds another way.
    fn from(wait: Wait) -> Self {
        if wait.ends_soon() || matches!(wait, Wait::Departures(_)) { Self::Wait(wait) } else { Self::Stale }
    }
}

pub struct Flows {
    /// Each counts the objects that it has still to start.
    flows: Vec<Flow>,
    /// How many of them have been put in the queue.
    queued: usize,
    /// The size that a weight of one stands for.
    unit: Option<f64>,
    /// What each node may still take before it passes its band, or the load that the plan leaves it with.
    headroom: NodeMap<f64>,
    /// The replicas that are to leave each node, and that no flow waits for any longer.
    stuck_replicas: NodeMap<u64>,
    /// The next move starts whether its target has lost its replicas or not.
    may_overfill: bool,
    /// The copies that are still to start, and their weight.
    copies_left: u64,
    weight_left: f64,
    /// The flows that have to move whatever the load, and have objects left.
    forced_left: usize,
    pub started: u64,
    /// Whether any of those that started had to move, and whether any that had to was given up.
    pub has_started_forced: bool,
    has_lost_forced: bool,
}

impl Flows {
    /// Without a survey, no flow waits for another to make room.
    pub fn new(flows: Vec<Flow>, survey: Option<&Survey>) -> Self {
        let mut gains = NodeMap::<f64>::default();
        let mut copies_left = 0;
        let mut weight_left = 0.0;
        for flow in &flows {
            let weight = flow.batch.weight * f64::from(flow.batch.objects);
            for &node in &flow.from {
                gains[node] -= weight;
            }
            for &node in &flow.to {
                gains[node] += weight;
            }
            copies_left += flow.arrivals().count() as u64 * u64::from(flow.batch.objects);
            weight_left += flow.arrivals().count() as f64 * weight;
        }
        let mut headroom = NodeMap::default();
        for (node, &gain) in gains.iter() {
            headroom[node] = survey.map_or(f64::MAX, |survey| gain.max(survey.limit(node) - survey.load(node)) + 1e-6);
        }
        Self {
            forced_left: flows.iter().filter(|flow| flow.forced).count(),
            flows,
            queued: 0,
            unit: survey.and_then(|survey| survey.unit),
            headroom,
            stuck_replicas: NodeMap::default(),
            may_overfill: false,
            copies_left,
            weight_left,
            started: 0,
            has_started_forced: false,
            has_lost_forced: false,
        }
    }

    /// Whether nothing is left that is worth keeping the plan for. Neither a pool whose copies hang nor the evening of
    /// load may keep other flows from the next plan.
    pub fn have_ended(&self, state: &State, queue: &Queue) -> bool {
        let is_drain_stranded = self.has_lost_forced && self.forced_left == 0;
        self.queued == self.flows.len()
            && (is_drain_stranded || (!queue.has_ready() && waits(state, queue).next().is_none()))
    }

    /// The copies that are still to start, and their bytes.
    pub fn remaining(&self) -> (u64, f64) {
        (self.copies_left, self.weight_left.max(0.0) * self.unit.unwrap_or(0.0))
    }

    /// Puts the flows in the queue.
    pub fn enqueue(&mut self, state: &State, queue: &mut Queue, budget: &mut Budget) -> Progress {
        while !budget.is_spent()
            && let Some(flow) = self.flows.get(self.queued)
        {
            queue.set(Ticket { pool: flow.pool, item: self.queued as u32 }, Some(urgency(state, flow)));
            self.queued += 1;
            budget.spend(1);
        }
        Progress::done_if(self.queued == self.flows.len())
    }

    /// Gives another look to the flows whose targets have lost replicas. If every flow waits for another, one has to
    /// go first.
    pub fn follow_departures(&mut self, state: &State, queue: &mut Queue) {
        let are_all_waiting = !queue.has_ready() && waits(state, queue).all(|wait| matches!(wait, Wait::Departures(_)));
        // Only first tries have places on sources, and those end within one timeout.
        let is_copying = || {
            let mut copies = state.nodes().outgoing().iter().flat_map(|(_, places)| places.iter());
            copies.any(|(claimant, _)| !claimant.is_repair && !state.nodes().hanging_pools().contains(&claimant.pool))
        };
        self.may_overfill = are_all_waiting && !is_copying();
        if self.may_overfill {
            // Whatever has not left these nodes by now is stuck there.
            for wait in waits(state, queue) {
                if let Wait::Departures(node) = wait {
                    self.stuck_replicas[node] = leaving(state, node);
                }
            }
        }
        queue.wake_one(state.nodes().hanging_pools(), |wait, item| match wait {
            Wait::Departures(node) => self.has_room(state, node, &self.flows[item as usize]),
            _ => false,
        });
    }

    fn has_room(&self, state: &State, node: NodeIx, flow: &Flow) -> bool {
        let awaited = leaving(state, node).saturating_sub(self.stuck_replicas[node]);
        self.may_overfill || self.headroom[node] - awaited as f64 >= flow.batch.weight
    }

    /// Starts the next object of a flow. The flow then goes to the back of the queue, so that all nodes approach their
    /// shares together.
    pub fn step(
        &mut self,
        executor: &mut Executor<'_>,
        queue: &mut Queue,
        ticket: Ticket,
        urgency: Urgency,
    ) -> Result<(), Wait> {
        let mut flow = self.flows[ticket.item as usize].clone();
        let ended = match self.start(executor, &flow, urgency) {
            Ok(()) => {
                self.note_start(&flow);
                1
            }
            Err(Hindrance::Stale) => {
                self.has_lost_forced |= flow.forced;
                flow.batch.objects
            }
            Err(Hindrance::Wait(wait)) => return Err(wait),
        };
        let copies = flow.arrivals().count() as u64 * u64::from(ended);
        self.copies_left -= copies;
        self.weight_left -= copies as f64 * flow.batch.weight;
        flow.batch.objects -= ended;
        if flow.batch.objects > 0 {
            queue.set(ticket, Some(urgency));
        } else {
            queue.set(ticket, None);
            self.forced_left -= usize::from(flow.forced);
        }
        self.flows[ticket.item as usize] = flow;
        Ok(())
    }

    fn note_start(&mut self, flow: &Flow) {
        for &node in &flow.from {
            self.headroom[node] += flow.batch.weight;
        }
        for &node in &flow.to {
            self.headroom[node] -= flow.batch.weight;
        }
        self.started += 1;
        self.has_started_forced |= flow.forced;
        if flow.arrivals().next().is_some() {
            self.may_overfill = false;
        }
    }

    fn start(&self, executor: &mut Executor<'_>, flow: &Flow, urgency: Urgency) -> Result<(), Hindrance> {
        let state: &State = executor.machine;
        let pool = state.pool(flow.pool).ok_or(Hindrance::Stale)?;
        let purpose = Purpose::Move(Claimant { is_repair: false, pool: flow.pool });
        let refusals =
            flow.arrivals().filter_map(|node| Some(Wait::Target(node, state.admit(node, 0, purpose).err()?)));
        if let Some(wait) = refusals.min_by_key(|wait| wait.ends_soon()) {
            return Err(wait.into());
        }
        if let Some(node) = flow.arrivals().find(|&node| !self.has_room(state, node, flow)) {
            return Err(Wait::Departures(node).into());
        }
        let object = self.pick(pool, flow).filter(|&object| is_as_planned(state, pool, object, flow));
        let object = object.ok_or(Hindrance::Stale)?;
        let (id, rules): (ObjectId, _) = (pool.id_of(object.slot), pool.rules(state.nodes()));
        let reason = if rules.must_move(object.placement) { urgency } else { Urgency::Rebalance }.reason();
        let offered = offered_copyset(pool, object, flow);
        let may_stay_home = !rules.follows_layout(object.placement);

        let mut edit = ObjectEdit::from(object);
        edit.set_destination(&flow.to);
        if let Some(record) = &mut edit.record {
            record.reason = reason;
        }
        // Copies that find no source now follow by themselves, once the move has its destination.
        let refused: Vec<_> =
            flow.arrivals().filter_map(|node| executor.issue(id, &mut edit, node, reason).err()).collect();
        if let Some(&wait) = refused.first().filter(|_| refused.len() == flow.arrivals().count()) {
            return Err(wait.into());
        }
        match offered.or_else(|| executor.planners.adopt(executor.machine, id, &flow.to)) {
            Some(copyset) => edit.copyset = copyset,
            None if may_stay_home => {}
            None => return Err(Hindrance::Stale),
        }
        if flow.arrivals().next().is_none()
            && let Some(pool) = executor.machine.pool(flow.pool)
        {
            finish(pool.rules(executor.machine.nodes()), &mut edit, None);
        }
        executor.put(id, edit);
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

/// What the flows wait for, apart from those of pools whose copies hang.
fn waits<'a>(state: &'a State, queue: &'a Queue) -> impl Iterator<Item = Wait> + 'a {
    let waiters = queue.waiters(|_, _| Ok(()));
    waiters.filter(|waiter| !state.nodes().hanging_pools().contains(&waiter.pool)).map(|waiter| waiter.wait)
}

/// A replica that is leaving a node takes space there until its copy has been made elsewhere.
fn leaving(state: &State, node: NodeIx) -> u64 {
    let tally = state.nodes().tally(node);
    (tally.replicas + tally.incoming).saturating_sub(state.load().of(node).replicas)
}

fn urgency(state: &State, flow: &Flow) -> Urgency {
    let Some(pool) =
        state.pool(flow.pool).filter(|pool| flow.forced && pool.cohorts().health(flow.batch.cohort).must_move)
    else {
        return Urgency::Rebalance;
    };
    let has_leaver = flow.from.iter().any(|&node| pool.roster().get(node).is_none());
    if has_leaver { Urgency::Drain } else { Urgency::Evacuation }
}

fn is_as_planned(state: &State, pool: &Pool, object: ObjectView<'_>, flow: &Flow) -> bool {
    let (rules, placement) = (pool.rules(state.nodes()), object.placement);
    placement.destination().is_empty()
        && !placement.is_copying()
        && !placement.provisional
        && rules.is_readable(placement)
        && same_nodes(&rules.remaining(placement), &flow.from)
        && flow.arrivals().all(|node| pool.roster().get(node).is_some() && need::is_startable(placement, node))
}

/// The layout's copyset that has the flow's nodes and is open to the object, if there is one.
fn offered_copyset(pool: &Pool, object: ObjectView<'_>, flow: &Flow) -> Option<CopysetId> {
    let is_exclusive = pool.policy().node_sets() == NodeSets::Packing;
    let is_offered = |id: &CopysetId| same_nodes(pool.table().nodes(*id), &flow.to);
    match flow.copyset {
        Some(_) if is_exclusive && is_offered(&object.placement.copyset) => Some(object.placement.copyset),
        Some(_) if is_exclusive => pool.table().vacant_copyset(&flow.to),
        other => other.filter(is_offered),
    }
}
