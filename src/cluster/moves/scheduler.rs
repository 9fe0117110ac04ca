//! Starts the moves that objects need: the most urgent
//! first, a bounded number to each node, and a bounded amount of work in one call.

use super::{
    estimates::{Estimates, Work},
    executor::Executor,
    need::{self, Urgency},
    primaries::Primaries,
    queue::{Blocker, CohortId, Queue},
    rebalance::{Rebalancer, Scope},
    repair::room,
    reports::Recorder,
    sources::room_to_send,
    stalls::Stalls,
    targets::Targets,
    throttle::Throttle,
    timers::Timers,
    tuning::Tuner,
};
use crate::{
    cluster::{
        context::{Millis, Settings, millis},
        error::Error,
        planning::planners::Planners,
        state::{Node, ObjectId, Pool, State, StateMachine},
    },
    model::{NodeIx, Nodes},
    proto::{HeartbeatRequest, MoveReason, ReportMovesRequest, ReportMovesResponse},
};

/// The objects that one call looks at, at most.
const STEPS: usize = 1_000;
/// The least time between two looks at the cohorts that wait for a copyset, while only copysets change.
const LAYOUT_LOOK_MS: Millis = 1_000;

/// Which of its work the scheduler does.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Normal,
    /// The mass-failure guard holds, so nothing moves that need not.
    Guarded,
    /// It works out the cost of a change, so only copies that follow from that are made.
    Forecast,
}

/// None of this is stored: it is rebuilt from the state when a daemon takes charge.
#[derive(Default)]
pub struct Scheduler {
    queue: Queue,
    timers: Timers,
    targets: Targets,
    stalls: Stalls,
    throttle: Throttle,
    rebalancer: Rebalancer,
    primaries: Primaries,
    tuner: Tuner,
    estimates: Estimates,
    /// Whether the queue has been given every cohort. After that it gets those that change.
    filled: bool,
    /// The state's epoch when blocked cohorts last got another look.
    epoch: Option<u64>,
    /// The sum of the tables' versions at that time, and the time.
    layouts: (u64, Millis),
    /// The layout version, the epoch and the number of objects when there was last nothing to do.
    last_settled: Option<(u64, u64, u64)>,
}

impl Scheduler {
    pub fn starting(state: &State, settings: &Settings, now: Millis) -> Self {
        let (rebalancer, primaries) = (Rebalancer::starting(state), Primaries::starting(state));
        let (timers, stalls) = (Timers::starting(state, settings, now), Stalls::new(millis(settings.move_timeout)));
        Self { timers, stalls, rebalancer, primaries, ..Self::default() }
    }

    /// Nothing is misplaced, and the balancer has seen the cluster as it is and found nothing to do.
    pub fn has_moved_all(&self, state: &State) -> bool {
        is_in_place(state) && self.rebalancer.is_settled(state)
    }

    /// The same, and the primaries are even too. The few objects that come and go between two surveys of a busy
    /// cluster do not unsettle it, and neither does a rebalancing that the guard holds back.
    pub fn is_settled(&self, state: &State, is_guarded: bool) -> bool {
        let was_just_settled = self.last_settled.is_some_and(|(layout_version, epoch, objects)| {
            let drift = state.object_count().abs_diff(objects);
            (layout_version, epoch) == (state.layout_version(), state.epoch()) && (1..=objects / 100).contains(&drift)
        });
        let is_idle = || self.rebalancer.is_idle() && is_in_place(state);
        self.has_surveyed_all(state) || ((was_just_settled || is_guarded) && is_idle())
    }

    fn has_surveyed_all(&self, state: &State) -> bool {
        self.primaries.is_settled(state) && self.has_moved_all(state)
    }

    /// Whether some holder cannot be dropped until this node has sent an inventory.
    pub fn awaits_inventory(&self, node: NodeIx) -> bool {
        self.queue.has_waiters(Blocker::Inventory(node))
    }

    /// How many searches the balancer has begun.
    pub fn searches(&self) -> usize {
        self.rebalancer.searches
    }

    /// The copies that the balancer has planned and not yet started, and their bytes.
    pub fn planned_copies(&self) -> (u64, f64) {
        self.rebalancer.remaining()
    }

    pub fn seconds_left(&self, work: Work) -> u64 {
        self.estimates.seconds_left(work).unwrap_or(0)
    }

    pub fn longest_drain_seconds(&self) -> u64 {
        self.estimates.drains().map(|drain| self.seconds_left(drain)).max().unwrap_or(0)
    }

    /// Takes primaries from the nodes that have just become unfit, as many as one call may.
    pub fn relieve_primaries(&mut self, machine: &mut StateMachine) -> bool {
        !machine.move_settings().paused && self.primaries.relieve_unfit(machine, STEPS)
    }

    /// Has the timeouts start afresh for the copies that a heartbeat says have got further.
    pub fn note_progress(&mut self, state: &State, request: &HeartbeatRequest, now: Millis) {
        for progress in &request.progress {
            let Some((pool, node)) = state.pool_named(&progress.pool).ok().zip(state.nodes().find(&request.node_id))
            else {
                continue;
            };
            let object = pool.find(&progress.object).filter(|object| object.move_id() == progress.move_id);
            if let Some(object) =
                object.filter(|object| object.placement.incoming().any(|target| target == node.index()))
            {
                self.timers.note_progress(pool.id_of(object.slot), node.index(), progress.move_id, now);
                self.stalls.note_success(node.index());
            }
        }
    }

    pub fn report(
        &mut self,
        machine: &mut StateMachine,
        request: &ReportMovesRequest,
        now: Millis,
    ) -> Result<ReportMovesResponse, Error> {
        if request.reports.iter().any(|report| report.error.is_empty()) {
            self.stalls.note_success(machine.nodes().named(&request.node_id)?.index());
        }
        Recorder { machine, timers: &mut self.timers, targets: &mut self.targets, now }.report(request)
    }

    /// Does what is due. True if it stopped only because it had done enough for one call.
    pub fn run(&mut self, machine: &mut StateMachine, planners: &mut Planners, mode: Mode, now: Millis) -> bool {
        for pool in machine.pools().filter(|_| !self.filled) {
            let cohorts = pool.records().placements().map(|(cohort, _)| CohortId { pool: pool.index(), cohort });
            cohorts.for_each(|id| requeue(&mut self.queue, machine, id));
        }
        self.filled = true;
        if !follow_cohorts(&mut self.queue, machine) || !machine.has_caught_up() {
            return true;
        }
        let mut more = !self.fire_timers(machine, now);
        self.follow_changes(machine, now);
        self.leave_stalled_nodes(machine, now);
        more |= mode != Mode::Forecast && self.relieve_primaries(machine);
        self.estimates.sample(machine, now);

        let (timers, throttle, stalls) = (&mut self.timers, &mut self.throttle, &self.stalls);
        let mut executor = Executor { machine, planners, timers, throttle, stalls, now };
        if mode != Mode::Forecast {
            self.targets.start_trials(&mut executor);
        }
        let mut steps = STEPS;
        if !serve(&mut self.queue, &mut executor, &mut steps) || executor.machine.move_settings().paused {
            return more || steps == 0;
        }
        let has_room_soon = |blocker| match blocker {
            Blocker::Node(node) => executor.machine.nodes().get(node).is_some_and(Node::can_receive),
            Blocker::Source(..) => true,
            Blocker::Inventory(_) | Blocker::Layout => false,
        };
        let scope = match (mode, self.queue.waits_for(has_room_soon)) {
            (Mode::Guarded, _) => Scope::Forced,
            (_, true) => Scope::WhileRepairing,
            (_, false) => Scope::Everything,
        };
        self.rebalancer.run(&mut executor, scope, &mut steps);
        if mode == Mode::Normal && scope == Scope::Everything && self.rebalancer.is_idle() {
            self.primaries.even_out(executor.machine, now);
            if is_in_place(executor.machine)
                && self.rebalancer.is_settled(executor.machine)
                && executor.may_start(MoveReason::Rebalance)
            {
                self.tuner
                    .swap(&mut executor)
                    .into_iter()
                    .for_each(|flows| self.rebalancer.carry_out(executor.machine, flows));
            }
        }
        if self.has_surveyed_all(machine) {
            self.last_settled = Some((machine.layout_version(), machine.epoch(), machine.object_count()));
        }
        more || steps == 0 || self.rebalancer.is_planning()
    }

    /// True if none is left that has run out.
    fn fire_timers(&mut self, machine: &mut StateMachine, now: Millis) -> bool {
        let mut recorder = Recorder { machine, timers: &mut self.timers, targets: &mut self.targets, now };
        for _ in 0..STEPS {
            let Some(id) = recorder.timers.next_expired(now) else { return true };
            let incoming = |state: &State| -> Nodes {
                state.object(id).iter().flat_map(|(_, object)| object.placement.incoming()).collect()
            };
            let before = incoming(recorder.machine);
            recorder.expire(id);
            let after = incoming(recorder.machine);
            before.into_iter().filter(|node| !after.contains(node)).for_each(|node| self.stalls.note_timeout(node));
        }
        false
    }

    /// Gives another look to the cohorts that wait for a node which has just become stalled.
    fn leave_stalled_nodes(&mut self, state: &State, now: Millis) {
        let stalled = self.stalls.update(state, self.queue.awaited_nodes(), now);
        if !stalled.is_empty() {
            self.queue.unblock(|blocker| matches!(blocker, Blocker::Node(node) if stalled.contains(&node)));
        }
    }

    /// Gives another look to the cohorts that no room would ever wake, since there may be another way for them now.
    fn follow_changes(&mut self, machine: &mut StateMachine, now: Millis) {
        let nodes_changed = self.epoch != Some(machine.epoch());
        if nodes_changed {
            self.targets.follow(machine, now);
            self.epoch = Some(machine.epoch());
        }
        let versions = machine.pools().map(|pool| pool.table().version()).sum();
        if nodes_changed || (versions != self.layouts.0 && now >= self.layouts.1 + LAYOUT_LOOK_MS) {
            self.layouts = (versions, now);
            let will_have_room =
                |node| machine.nodes().get(node).is_some_and(Node::can_receive) && !self.stalls.contains(node);
            self.queue.unblock(|blocker| !matches!(blocker, Blocker::Node(node) if will_have_room(node)));
        }
    }
}

fn is_in_place(state: &State) -> bool {
    state.has_caught_up() && state.pools().all(|pool| pool.cohorts().totals().misplaced == 0)
}

/// The next object of a cohort, and how urgently it needs a step.
fn next_object(state: &State, id: CohortId) -> Option<(ObjectId, Urgency)> {
    let pool = state.pool(id.pool).filter(|pool| !pool.cohorts().health(id.cohort).is_at_rest())?;
    let urgency = need::urgency(pool.rules(state.nodes()), pool.placement(id.cohort)?)?;
    Some((pool.id_of(*pool.cohorts().slots(id.cohort).last()?), urgency))
}

fn requeue(queue: &mut Queue, state: &State, id: CohortId) {
    queue.set(id, next_object(state, id).map(|(_, urgency)| urgency));
}

/// Returns how many cohorts that was.
fn requeue_changed(queue: &mut Queue, machine: &mut StateMachine, pool: u32, limit: usize) -> usize {
    let cohorts = machine.take_changed_cohorts(pool, limit);
    for &cohort in &cohorts {
        requeue(queue, machine, CohortId { pool, cohort });
    }
    cohorts.len()
}

/// Gives a slice of the cohorts that have changed their new places in the queue. True if that was all of them.
fn follow_cohorts(queue: &mut Queue, machine: &mut StateMachine) -> bool {
    // More than a tick judges, so that the queue keeps up.
    let mut left = machine.slice().map_or(usize::MAX, |slice| 2 * slice);
    let changed = machine.pools().filter(|pool| pool.cohorts().has_changed());
    for (pool, cost) in changed.map(|pool| (pool.index(), pool.unit_cost())).collect::<Vec<_>>() {
        left = left.saturating_sub(cost * requeue_changed(queue, machine, pool, left.div_ceil(cost)));
    }
    left > 0
}

/// Takes steps for the cohorts in the queue. True if every one that is left waits for a node or for the layout.
fn serve(queue: &mut Queue, executor: &mut Executor<'_>, steps: &mut usize) -> bool {
    follow_cohorts(queue, executor.machine);
    let mut must_wake = true;
    while *steps > 0 {
        // A cohort that was woken may not use the room, and a withdrawn copy makes more.
        if std::mem::take(&mut must_wake) || queue.next_urgency().is_none() {
            queue.wake(|blocker| match blocker {
                Blocker::Node(node) => room(executor.machine, node),
                Blocker::Source(node, reads) => room_to_send(executor.machine, node, reads),
                Blocker::Inventory(_) | Blocker::Layout => 0,
            });
        }
        let Some(queued) = queue.next_urgency() else { return true };
        if queued != Urgency::Cleanup && !executor.may_start(queued.reason()) {
            return false;
        }
        let Some((id, _)) = queue.take_turn() else { return true };
        *steps = steps.saturating_sub(executor.machine.pool(id.pool).map_or(1, Pool::unit_cost));
        let outcome = match next_object(executor.machine, id) {
            Some((object, urgency)) if urgency == queued => executor.step(object, urgency),
            _ => Ok(()),
        };
        requeue_changed(queue, executor.machine, id.pool, usize::MAX);
        match outcome {
            Ok(()) => requeue(queue, executor.machine, id),
            Err(blocker) => queue.block(id, blocker),
        }
        must_wake = queued == Urgency::Cleanup && queue.next_urgency() != Some(Urgency::Cleanup);
    }
    false
}
