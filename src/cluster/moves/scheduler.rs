//! Starts the moves that objects need: the most urgent first, a bounded number on each node, and a bounded amount of
//! work in one call.

use std::collections::{BTreeSet, VecDeque};

use itertools::Itertools;

use super::{
    called_off::withdraw_called_off,
    estimates::{Estimates, Work},
    executor::Executor,
    gates::Gates,
    need::{self, Urgency},
    primaries::Primaries,
    queue::{Queue, Ticket, Wait, Waiter},
    rebalance::{Errand, Outset, Rebalancer},
    reports::Recorder,
    suspects::Suspects,
    timers::Timers,
    trials::Trials,
    tuning::Tuner,
};
use crate::{
    cluster::{
        context::{Millis, Settings, millis},
        error::Error,
        planning::{planners::Planners, search::Finding},
        state::{Budget, CohortIx, ObjectId, Pool, Progress, Refusal, State, StateMachine},
    },
    model::NodeIx,
    proto::{HeartbeatRequest, ReportMovesRequest, ReportMovesResponse},
};

/// The time between two looks at what no event announces: stalled nodes, and new copysets for work that had none.
const REVIEW_MS: Millis = 1_000;
/// The same for disks that were too small for an object. They make room slowly.
const DISK_REVIEW_MS: Millis = 30_000;
/// Looking whether so many lines of the queue can go on costs one unit of a budget.
const LINES_PER_UNIT: usize = 8;

/// Which of its work the scheduler does.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode<'a> {
    /// With the pools that the mass-failure guard holds some node for.
    Live { guarded: &'a BTreeSet<u32> },
    /// It works out the cost of a change, so only copies that follow from that are made.
    Forecast,
}

/// None of this is stored: it is rebuilt from the state when a daemon takes charge.
#[derive(Default)]
pub struct Scheduler {
    parts: Parts,
    work: Workload,
    trials: Trials,
    primaries: Primaries,
    tuner: Tuner,
    estimates: Estimates,
    /// How things stood when there was last nothing to do.
    last_settled: Option<Outset>,
}

/// What an [`Executor`] borrows.
#[derive(Default)]
struct Parts {
    timers: Timers,
    gates: Gates,
    suspects: Suspects,
}

/// All that waits to be started.
#[derive(Default)]
struct Workload {
    /// The cohorts that need a step.
    queue: Queue,
    /// Whether that has been given every cohort. From then on it gets those that change.
    is_filled: bool,
    rebalancer: Rebalancer,
    /// The epoch, and the sum of the tables' versions, when the work that waits last got another look.
    epoch: Option<u64>,
    table_versions: u64,
    next_review: Millis,
    next_disk_review: Millis,
    /// The balancer waits for repairs until this time, which each step of a repair puts off.
    repairs_active_until: Millis,
    move_timeout: Millis,
}

impl Scheduler {
    pub fn starting(state: &State, settings: &Settings, now: Millis) -> Self {
        let timers = Timers::starting(state, settings, now);
        let rebalancer = Rebalancer::starting(state, *settings);
        Self {
            parts: Parts { timers, gates: Gates::default(), suspects: Suspects::new(*settings) },
            work: Workload { rebalancer, move_timeout: millis(settings.move_timeout), ..Workload::default() },
            primaries: Primaries::starting(state),
            ..Self::default()
        }
    }

    /// Does what is due. Each step has a budget of its own, so none can starve another.
    pub fn run(
        &mut self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        mode: Mode<'_>,
        now: Millis,
    ) -> Progress {
        let slice = machine.slice();
        let is_live = mode != Mode::Forecast;
        let Parts { timers, gates, suspects } = &mut self.parts;
        gates.follow(machine.move_settings(), now);
        if let Mode::Live { guarded } = mode {
            gates.guarded.clone_from(guarded);
        }
        let executor = &mut Executor { machine, planners, timers, gates, suspects, now };
        let mut progress = Progress::Done;

        if is_live {
            progress = progress.and(self.primaries.relieve_unfit(executor.machine, &mut slice.clone()));
        }
        progress = progress.and(withdraw_called_off(executor.machine, &mut slice.clone()));
        progress = progress.and(fire_timers(executor, &mut slice.clone()));
        progress = progress.and(self.work.follow_cohorts(executor, &mut slice.clone()));
        progress = progress.and(self.work.rebalancer.follow_changes(executor, &mut slice.clone()));
        self.work.reconsider_waits(executor, &mut self.trials);
        progress = progress.and(self.work.start_moves(executor, &mut slice.clone()));
        self.work.rebalancer.close_plan(executor);
        let are_repairs_due = self.work.are_repairs_due(executor);
        self.work.rebalancer.ask_for_search(executor, are_repairs_due);
        if is_live {
            self.trials.start(executor);
            progress = progress.and(even_primaries(&mut self.primaries, executor, &mut slice.clone()));
            tune_availability(&mut self.tuner, &mut self.work.rebalancer, executor);
        }

        self.estimates.sample(machine, now);
        self.note_if_settled(machine);
        progress
    }

    fn note_if_settled(&mut self, state: &State) {
        if let Some(outset) = self.work.rebalancer.quiet_since()
            && self.primaries.is_settled(state)
            && is_in_place(state)
        {
            self.primaries.note_settled();
            self.last_settled = Some(outset);
        }
    }

    /// Nothing is misplaced, and the balancer has seen the cluster as it is and found nothing to do.
    pub fn has_moved_all(&self, state: &State) -> bool {
        is_in_place(state) && self.work.rebalancer.is_settled(state)
    }

    /// The same, and the primaries are even too. The few objects that come and go between two surveys of a busy
    /// cluster do not unsettle it.
    pub fn is_settled(&self, state: &State) -> bool {
        let was_just_settled = self.last_settled.is_some_and(|then| {
            let drift = state.object_count().abs_diff(then.objects);
            let has_same_nodes = (then.layout_version, then.epoch) == (state.layout_version(), state.epoch());
            has_same_nodes && (1..=then.objects / 100).contains(&drift)
        });
        let is_idle = || self.work.rebalancer.plan.is_none() && is_in_place(state);
        (self.primaries.is_settled(state) && self.has_moved_all(state)) || (was_just_settled && is_idle())
    }

    /// Whether some holder cannot be dropped until this node has sent an inventory.
    pub fn awaits_inventory(&self, node: NodeIx) -> bool {
        self.work.queue.has_waiters(Wait::Inventory(node))
    }

    /// All work that cannot start, by what it waits for. The same may come more than once.
    pub fn waiters<'a>(&'a self, state: &'a State) -> impl Iterator<Item = Waiter> + 'a {
        let gate = move |pool, urgency| self.parts.gates.check(state, pool, urgency);
        let flows = self.work.rebalancer.plan.iter().flat_map(move |plan| plan.queue.waiters(gate));
        let cohorts = self.work.queue.waiters(gate).filter(|waiter| waiter.urgency != Urgency::Cleanup);
        let planned = flows.map(|waiter| Waiter { cohort: None, ..waiter });
        cohorts.chain(planned).chain(self.work.rebalancer.waiters(state))
    }

    /// What the objects of a cohort wait for, if they have a step to take and cannot.
    pub fn wait_of(&self, state: &State, pool: u32, cohort: CohortIx) -> Option<Wait> {
        let (urgency, wait) = self.work.queue.find(Ticket { pool, item: cohort })?;
        self.parts.gates.check(state, pool, urgency).err().or(wait)
    }

    /// What holds back all of a pool's work of some urgency.
    pub fn gate(&self, state: &State, pool: u32, urgency: Urgency) -> Result<(), Wait> {
        self.parts.gates.check(state, pool, urgency)
    }

    /// Whether the balancer's last search has found no way on.
    pub fn has_given_up(&self) -> bool {
        self.work.rebalancer.has_given_up()
    }

    /// The nodes that copies have failed to read from.
    pub fn blamed_sources(&self) -> impl Iterator<Item = NodeIx> {
        self.parts.suspects.blamed_sources()
    }

    /// The copies that the balancer has planned and not yet started, and their bytes.
    pub fn planned_copies(&self) -> (u64, f64) {
        self.work.rebalancer.remaining()
    }

    pub fn seconds_left(&self, work: Work) -> u64 {
        self.estimates.seconds_left(work).unwrap_or(0)
    }

    pub fn longest_drain_seconds(&self) -> u64 {
        self.estimates.drains().map(|drain| self.seconds_left(drain)).max().unwrap_or(0)
    }

    /// For a command that has just made nodes unfit, so that its caller finds their primaries moved.
    pub fn relieve_primaries(&mut self, machine: &mut StateMachine) {
        _ = self.primaries.relieve_unfit(machine, &mut machine.slice());
    }

    /// The search that is due. [`Self::take_finding`] or [`Self::end_search`] has to follow.
    pub fn take_errand(&mut self) -> Option<Errand> {
        self.work.rebalancer.take_errand()
    }

    pub fn take_finding(&mut self, machine: &mut StateMachine, planners: &mut Planners, finding: Finding, now: Millis) {
        self.work.rebalancer.take_finding(machine, planners, finding, now);
    }

    pub fn end_search(&mut self) {
        self.work.rebalancer.end_search();
    }

    /// Has the timeouts start afresh for the copies that a heartbeat says have got further.
    pub fn note_progress(&mut self, machine: &mut StateMachine, request: &HeartbeatRequest, now: Millis) {
        let Some(node) = machine.nodes().find(&request.node_id).map(|node| node.index()) else { return };
        for progress in &request.progress {
            let Ok(pool) = machine.pool_named(&progress.pool) else { continue };
            let object = pool.find(&progress.object).filter(|object| object.move_id() == progress.move_id);
            if let Some(object) = object.filter(|object| object.placement.incoming().contains(&node)) {
                let id = pool.id_of(object.slot);
                self.parts.timers.note_progress(id, node, progress.move_id, now);
                self.parts.suspects.note_progress(machine, node, id.pool, now);
            }
        }
    }

    pub fn report(
        &mut self,
        machine: &mut StateMachine,
        request: &ReportMovesRequest,
        now: Millis,
    ) -> Result<ReportMovesResponse, Error> {
        Recorder { machine, timers: &mut self.parts.timers, suspects: &mut self.parts.suspects, now }.report(request)
    }
}

impl Workload {
    /// Gives the cohorts that have changed their new places in the queue, and finds the pools that lag.
    fn follow_cohorts(&mut self, executor: &mut Executor<'_>, budget: &mut Budget) -> Progress {
        let machine = &mut *executor.machine;
        if !std::mem::replace(&mut self.is_filled, true) {
            for pool in machine.pools() {
                let cohorts = pool.records().placements().map(|(cohort, _)| cohort);
                for item in cohorts.filter(|&cohort| !pool.cohorts().health(cohort).is_at_rest()) {
                    requeue(&mut self.queue, machine, Ticket { pool: pool.index(), item });
                }
            }
        }
        let changed = machine.pools().filter(|pool| pool.cohorts().has_changed());
        let changed: Vec<_> = changed.map(|pool| (pool.index(), pool.unit_cost())).collect();
        for (nth, &(pool, cost)) in changed.iter().enumerate() {
            // Twice its share, since a tick judges that many and the commands between two ticks as many again.
            let share = 2 * budget.allows(cost * (changed.len() - nth));
            budget.spend(cost * requeue_changed(&mut self.queue, machine, pool, share.max(1)) / 2);
        }
        let lags = |pool: &&Pool| pool.cohorts().has_changed() || machine.has_backlog(pool);
        executor.gates.lagging = machine.pools().filter(lags).map(Pool::index).collect();
        Progress::done_if(executor.gates.lagging.is_empty())
    }

    /// Gives another look to the work that no free place would wake, since there may be another way for it now.
    fn reconsider_waits(&mut self, executor: &mut Executor<'_>, trials: &mut Trials) {
        let now = executor.now;
        let mut has_other_sources = false;
        if self.epoch != Some(executor.machine.epoch()) {
            trials.follow(executor.machine, now);
            self.epoch = Some(executor.machine.epoch());
            self.queue.reconsider(|wait| !matches!(wait, Wait::Target(_, Refusal::Busy)));
            has_other_sources = true;
        }
        if now >= self.next_review {
            self.next_review = now + REVIEW_MS;
            has_other_sources |= executor.suspects.review(executor.machine, now);
            let versions = executor.machine.pools().map(|pool| pool.table().version()).sum();
            if std::mem::replace(&mut self.table_versions, versions) != versions {
                self.queue.reconsider(|wait| !wait.ends_soon());
            }
        }
        if now >= self.next_disk_review {
            self.next_disk_review = now + DISK_REVIEW_MS;
            self.queue.reconsider(|wait| matches!(wait, Wait::Target(_, Refusal::TooSmall | Refusal::Stalled)));
        }
        if has_other_sources {
            let plans = self.rebalancer.plan.iter_mut().map(|plan| &mut plan.queue);
            for queue in plans.chain([&mut self.queue]) {
                queue.reconsider(|wait| matches!(wait, Wait::Source(..)));
            }
        }
    }

    /// Serves the queues until all that is left waits for something. Whenever work of one urgency has got on, places
    /// may be free again, and the most urgent has the first claim on them.
    fn start_moves(&mut self, executor: &mut Executor<'_>, budget: &mut Budget) -> Progress {
        loop {
            let mut lines = self.queue.wake(executor.machine);
            let mut urgencies = self.queue.ready_urgencies().collect::<BTreeSet<_>>();
            if let Some(plan) = &mut self.rebalancer.plan {
                plan.flows.follow_departures(executor.machine, &mut plan.queue);
                lines += plan.queue.wake(executor.machine);
                urgencies.extend(plan.queue.ready_urgencies());
            }
            let has_got_on = urgencies.into_iter().any(|urgency| self.serve(executor, urgency, budget));
            if !has_got_on && !budget.is_spent() {
                let has_changed = executor.machine.pools().any(|pool| pool.cohorts().has_changed());
                return Progress::done_if(!has_changed && !self.queue.is_reconsidering());
            }
            budget.spend(lines / LINES_PER_UNIT);
            if budget.is_spent() {
                return Progress::Unfinished;
            }
        }
    }

    /// Serves the cohorts of one urgency, and then the flows. Returns whether any got on.
    fn serve(&mut self, executor: &mut Executor<'_>, urgency: Urgency, budget: &mut Budget) -> bool {
        let cohorts = take_turns(&mut self.queue, executor, urgency, budget, |executor, queue, ticket| {
            if let Some((object, _)) = next_object(executor.machine, ticket).filter(|&(_, now)| now == urgency) {
                executor.step(object, urgency)?;
                if urgency.is_repair() && !executor.machine.nodes().hanging_pools().contains(&ticket.pool) {
                    self.repairs_active_until = executor.now.saturating_add(self.move_timeout);
                }
            }
            _ = executor.machine.judge(ticket.pool, &mut executor.machine.slice());
            requeue_changed(queue, executor.machine, ticket.pool, usize::MAX);
            requeue(queue, executor.machine, ticket);
            Ok(())
        });
        let Some(plan) = &mut self.rebalancer.plan else { return cohorts };
        let flows = take_turns(&mut plan.queue, executor, urgency, budget, |executor, queue, ticket| {
            plan.flows.step(executor, queue, ticket, urgency)
        });
        cohorts || flows
    }

    /// Whether repairs are getting on, and some wait for places that will be free soon.
    fn are_repairs_due(&self, executor: &Executor<'_>) -> bool {
        let is_open = |pool, urgency| executor.gates.check(executor.machine, pool, urgency).is_ok();
        let mut ready = self.queue.ready_urgencies().filter(|urgency| urgency.is_repair());
        let is_ready = |urgency| self.queue.ready_pools(urgency).any(|pool| is_open(pool, urgency));
        let mut waiters = self.queue.waiters(|pool, urgency| executor.gates.check(executor.machine, pool, urgency));
        let is_due = |waiter: Waiter| {
            let hangs = executor.machine.nodes().hanging_pools().contains(&waiter.pool);
            waiter.urgency.is_repair() && waiter.wait.ends_soon() && !hangs
        };
        executor.now < self.repairs_active_until && (ready.any(is_ready) || waiters.any(is_due))
    }
}

/// Has the pools take turns with their ready work of one urgency, as far as the gates and the budget allow. `step` sets
/// its ticket again, or says what that waits for. Returns whether any got on, or has a new reason to wait.
fn take_turns(
    queue: &mut Queue,
    executor: &mut Executor<'_>,
    urgency: Urgency,
    budget: &mut Budget,
    mut step: impl FnMut(&mut Executor<'_>, &mut Queue, Ticket) -> Result<(), Wait>,
) -> bool {
    let mut pools: VecDeque<_> = queue.ready_pools(urgency).collect();
    let mut has_got_on = false;
    while !budget.is_spent()
        && let Some(pool) = pools.pop_front()
    {
        if executor.gates.check(executor.machine, pool, urgency).is_err() {
            continue;
        }
        let Some(ticket) = queue.take_turn(urgency, pool) else { continue };
        budget.spend(executor.machine.object_cost(pool));
        has_got_on |= match step(executor, queue, ticket) {
            Ok(()) => true,
            Err(wait) => queue.refuse(ticket, wait),
        };
        pools.push_back(pool);
    }
    has_got_on
}

/// Times out the copies that have gone unreported, and ends the backoffs that are over.
fn fire_timers(executor: &mut Executor<'_>, budget: &mut Budget) -> Progress {
    let Executor { machine, timers, suspects, now, .. } = executor;
    let mut recorder = Recorder { machine, timers, suspects, now: *now };
    while let Some(id) = recorder.timers.next_expired(*now) {
        if budget.is_spent() {
            return Progress::Unfinished;
        }
        budget.spend(recorder.machine.object_cost(id.pool));
        recorder.expire(id);
    }
    Progress::Done
}

/// This obeys a pause, and does not wait for copies.
fn even_primaries(primaries: &mut Primaries, executor: &mut Executor<'_>, budget: &mut Budget) -> Progress {
    if executor.machine.move_settings().paused {
        return Progress::Done;
    }
    primaries.even_out(executor.machine, &executor.gates.guarded, budget, executor.now)
}

/// Swaps for availability come last of all, when the load is even and nothing else moves.
fn tune_availability(tuner: &mut Tuner, rebalancer: &mut Rebalancer, executor: &mut Executor<'_>) {
    if rebalancer.quiet_since().is_some()
        && let Some(flows) = tuner.swap(executor)
    {
        rebalancer.carry_out(executor.machine, flows);
    }
}

fn is_in_place(state: &State) -> bool {
    let is_in_place = |pool: &Pool| pool.spec().mirror_only || pool.cohorts().totals().misplaced == 0;
    state.nodes().removed().is_empty() && state.pools().all(|pool| !state.has_backlog(pool) && is_in_place(pool))
}

/// The next object of a cohort, and how urgently it needs a step.
fn next_object(state: &State, Ticket { pool, item: cohort }: Ticket) -> Option<(ObjectId, Urgency)> {
    let pool = state.pool(pool).filter(|pool| !pool.cohorts().health(cohort).is_at_rest())?;
    let urgency = need::urgency(pool.rules(state.nodes()), pool.placement(cohort)?)?;
    Some((pool.id_of(*pool.cohorts().slots(cohort).last()?), urgency))
}

fn requeue(queue: &mut Queue, state: &State, ticket: Ticket) {
    queue.set(ticket, next_object(state, ticket).map(|(_, urgency)| urgency));
}

/// Returns how many cohorts that was.
fn requeue_changed(queue: &mut Queue, machine: &mut StateMachine, pool: u32, limit: usize) -> usize {
    let cohorts = machine.take_changed_cohorts(pool, limit);
    for &item in &cohorts {
        requeue(queue, machine, Ticket { pool, item });
    }
    cohorts.len()
}
