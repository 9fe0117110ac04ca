//! Turns the difference between layouts and holders into moves: the most urgent
//! first, a bounded number to each node, and a bounded amount of work in one call.

use super::{
    executor::{Executor, room},
    need::{self, Urgency},
    queue::{Blocker, CohortId, Queue},
    rate_limiter::RateLimiter,
    rebalance::Rebalancer,
    reports::Recorder,
    stalls::Stalls,
    targets::Targets,
    timers::Timers,
};
use crate::{
    cluster::{
        context::{Millis, Settings, millis},
        error::Error,
        planners::Planners,
        state::{Node, ObjectId, Pool, State, StateMachine},
    },
    proto::{ReportMovesRequest, ReportMovesResponse},
};

/// The objects that one call looks at, at most.
const STEPS: usize = 1_000;
/// The least time between two looks at the cohorts that wait for a copyset, while only copysets change.
const LAYOUT_LOOK_MS: Millis = 1_000;

/// None of this is stored: it is rebuilt from the state when a daemon takes charge.
#[derive(Default)]
pub struct Scheduler {
    queue: Queue,
    timers: Timers,
    targets: Targets,
    stalls: Stalls,
    throttle: RateLimiter,
    rebalancer: Rebalancer,
    /// The state's epoch when blocked cohorts last got another look.
    epoch: Option<u64>,
    /// The sum of the tables' versions at that time, and the time.
    layouts: (u64, Millis),
}

impl Scheduler {
    pub fn starting(state: &State, settings: &Settings, now: Millis) -> Self {
        let (timers, stalls) = (Timers::starting(state, settings, now), Stalls::new(millis(settings.move_timeout)));
        let mut scheduler = Self { timers, stalls, ..Self::default() };
        for pool in state.pools() {
            for (cohort, _) in pool.records().placements() {
                requeue(&mut scheduler.queue, state, CohortId { pool: pool.index(), cohort });
            }
        }
        scheduler
    }

    pub fn is_settled(&self, pool: &Pool) -> bool {
        self.rebalancer.is_settled(pool)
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
    pub fn run(
        &mut self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        may_rebalance: bool,
        now: Millis,
    ) -> bool {
        let timers_done = self.fire_timers(machine, now);
        self.follow_changes(machine, now);
        self.leave_stalled_nodes(machine, now);
        let (timers, throttle, stalls) = (&mut self.timers, &mut self.throttle, &self.stalls);
        let mut executor = Executor { machine, planners, timers, throttle, stalls, now };
        self.targets.start_trials(&mut executor);
        let mut steps = STEPS;
        if serve(&mut self.queue, &mut executor, &mut steps) && may_rebalance {
            self.rebalancer.run(&mut executor, &mut steps);
        }
        steps == 0 || !timers_done
    }

    /// True if none is left that has run out.
    fn fire_timers(&mut self, machine: &mut StateMachine, now: Millis) -> bool {
        let mut recorder = Recorder { machine, timers: &mut self.timers, targets: &mut self.targets, now };
        for _ in 0..STEPS {
            let Some(id) = recorder.timers.next_expired(now) else { return true };
            recorder.expire(id);
        }
        false
    }

    /// Gives another look to the cohorts that wait for a node which has just become stalled.
    fn leave_stalled_nodes(&mut self, state: &State, now: Millis) {
        let stalled = self.stalls.update(state, self.queue.awaited_nodes(), now);
        if !stalled.is_empty() {
            self.queue.wake(|blocker| match blocker {
                Blocker::Node(node) if stalled.contains(&node) => usize::MAX,
                _ => 0,
            });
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
            self.queue.wake(|blocker| match blocker {
                Blocker::Node(node) if will_have_room(node) => 0,
                _ => usize::MAX,
            });
        }
    }
}

/// The next object of a cohort, and how urgently it needs a step.
fn next_object(state: &State, id: CohortId) -> Option<(ObjectId, Urgency)> {
    let pool = state.pool(id.pool).filter(|pool| pool.cohorts().health(id.cohort) != Default::default())?;
    let urgency = need::urgency(pool.rules(state.nodes()), pool.placement(id.cohort)?)?;
    Some((pool.id_of(*pool.cohorts().slots(id.cohort).last()?), urgency))
}

fn requeue(queue: &mut Queue, state: &State, id: CohortId) {
    queue.set(id, next_object(state, id).map(|(_, urgency)| urgency));
}

fn requeue_changed(queue: &mut Queue, machine: &mut StateMachine, pool: u32) {
    for cohort in machine.take_changed_cohorts(pool) {
        requeue(queue, machine, CohortId { pool, cohort });
    }
}

/// Takes steps for the cohorts in the queue. True if every one that is left waits for a node or for the layout.
fn serve(queue: &mut Queue, executor: &mut Executor<'_>, steps: &mut usize) -> bool {
    for pool in executor.machine.pools().map(Pool::index).collect::<Vec<_>>() {
        requeue_changed(queue, executor.machine, pool);
    }
    let mut must_wake = true;
    while *steps > 0 {
        // A cohort that was woken may not use the room, and a withdrawn copy makes more.
        if std::mem::take(&mut must_wake) || queue.next_urgency().is_none() {
            queue.wake(|blocker| if let Blocker::Node(node) = blocker { room(executor.machine, node) } else { 0 });
        }
        let Some(queued) = queue.next_urgency() else { return true };
        if queued != Urgency::Cleanup && !executor.may_start(queued.reason()) {
            return false;
        }
        let Some((id, _)) = queue.take_turn() else { return true };
        *steps -= 1;
        let outcome = match next_object(executor.machine, id) {
            Some((object, urgency)) if urgency == queued => executor.step(object, urgency, urgency.reason()),
            _ => Ok(()),
        };
        requeue_changed(queue, executor.machine, id.pool);
        match outcome {
            Ok(()) => requeue(queue, executor.machine, id),
            Err(blocker) => queue.block(id, blocker),
        }
        must_wake = queued == Urgency::Cleanup && queue.next_urgency() != Some(Urgency::Cleanup);
    }
    false
}
