//! Runs the balancer beside the daemon's other work: survey, read, search, and carry the plan out.

use std::sync::Arc;

use super::{executor::Executor, flows::Flows, node_sets::Reader};
use crate::{
    balance::{Backlog, Flow, Plan, Search, Survey, Trigger},
    cluster::{
        context::Millis,
        state::{Node, Pool, State},
    },
    layout::NodeSets,
};

/// The node sets that one call reads, and that it looks at in a search: about two milliseconds' worth of each.
const READ_BUDGET: usize = 4_000;
const SEARCH_BUDGET: usize = 30_000;
/// The nodes that may be surveyed for each millisecond that passes.
const SURVEYED_PER_MS: usize = 200;
/// A plan is made afresh once one object in this many has come or gone.
const DRIFT: u64 = 50;
/// The pause after a search that found nothing, and before one that only
/// changing sizes call for. Each doubles while it keeps coming up, to these limits.
const FIRST_PAUSE_MS: Millis = 1_000;
const LONGEST_RETRY_MS: Millis = 60_000;
const LONGEST_SIZE_PAUSE_MS: Millis = 3_600_000;

/// What the balancer may do now.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Everything,
    /// Repairs are waiting for room, so the load is not yet known. Only a drain is reason for a search.
    WhileRepairing,
    /// The mass-failure guard holds, so only what must move does.
    Forced,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Reading(Box<(Reader, Arc<Survey>)>),
    Searching(Box<Search>),
    /// The plan is made, and waits until the jobs have shown whether a better layout makes it needless.
    Mending(Box<(Plan, Arc<Survey>)>),
    Moving(Box<(Flows, Option<Arc<Survey>>)>),
}

/// A wait that doubles each time, and starts small again after a calm spell.
#[derive(Clone, Copy, Default)]
struct Pause {
    until: Millis,
    length: Millis,
}

impl Pause {
    fn begin(&mut self, now: Millis, longest: Millis) {
        let was_calm = now > self.until + 4 * self.length;
        self.length = if was_calm { FIRST_PAUSE_MS } else { (2 * self.length).clamp(FIRST_PAUSE_MS, longest) };
        self.until = now + self.length;
    }
}

/// The counters of a state that the balancer compares with later ones.
#[derive(Clone, Copy, Default)]
struct Seen {
    layout_version: u64,
    epoch: u64,
    objects: u64,
    resizes: u64,
}

#[derive(Default)]
pub struct Rebalancer {
    stage: Stage,
    trigger: Trigger,
    seen: Seen,
    /// The revision at which there was last nothing to do.
    quiet_at: Option<u64>,
    next_survey: Millis,
    /// Set if the last search found nothing while objects were moving, which it could not count on.
    retry_due: bool,
    /// Whether objects were moving when the last search began.
    began_amid_moves: bool,
    retry: Pause,
    size_pause: Pause,
    pub searches: usize,
}

pub fn backlog(state: &State) -> Backlog {
    let beyond = |pool: &Pool| pool.cohorts().handoff_sets().saturating_sub(pool.slack()) as u64;
    let objects = state.pools().map(|pool| pool.cohorts().totals().must_move).sum();
    Backlog { objects, node_sets: state.pools().map(beyond).sum() }
}

fn has_moves(state: &State) -> bool {
    state.pools().any(|pool| pool.records().moving_from(0).next().is_some())
}

impl Rebalancer {
    pub fn starting(state: &State) -> Self {
        let seen = Seen { layout_version: state.layout_version(), resizes: state.resizes(), ..Seen::default() };
        Self { seen, ..Self::default() }
    }

    /// It has seen the state as it is, and found nothing to do.
    pub fn is_settled(&self, state: &State) -> bool {
        matches!(self.stage, Stage::Idle) && self.quiet_at == Some(state.revision()) && !self.retry_due
    }

    /// Whether it is working out a plan, and should be called again at once.
    pub fn is_planning(&self) -> bool {
        matches!(self.stage, Stage::Reading(_) | Stage::Searching(_))
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }

    /// The copies of its plan that are still to start, and their bytes.
    pub fn remaining(&self) -> (u64, f64) {
        if let Stage::Moving(moving) = &self.stage { moving.0.remaining() } else { (0, 0.0) }
    }

    /// Takes on flows that were planned for another reason than load.
    pub fn carry_out(&mut self, state: &State, flows: Vec<Flow>) {
        self.seen = Seen { layout_version: state.layout_version(), objects: state.object_count(), ..self.seen };
        self.stage = Stage::Moving(Box::new((Flows::new(flows, None), None)));
    }

    pub fn run(&mut self, executor: &mut Executor<'_>, scope: Scope, steps: &mut usize) {
        self.follow_changes(executor);
        if self.is_idle() {
            self.stage = self.survey(executor, scope);
            // A survey of a large cluster is a slice's work by itself.
            if executor.machine.slice().is_some() && self.next_survey > executor.now {
                return;
            }
        }
        if let Stage::Reading(reading) = &mut self.stage
            && let Some(snapshots) = reading.0.advance(executor.machine, READ_BUDGET)
        {
            let search = Search::new(reading.1.clone(), snapshots, self.trigger.is_exact(), scope != Scope::Forced);
            self.stage = Stage::Searching(Box::new(search));
        }
        if let Stage::Searching(search) = &mut self.stage {
            let (state, planners): (&State, _) = (executor.machine, &*executor.planners);
            let allowed = |pool, id, giver, taker| {
                let found = planners.get(pool).zip(state.pool(pool));
                found.is_some_and(|(planner, pool)| planner.may_substitute(pool.view(), id, giver, taker))
            };
            if let Some(plan) = search.advance(SEARCH_BUDGET, &allowed) {
                let survey = search.survey().clone();
                let next = self.adopt(executor, plan, survey);
                self.replace_stage(next, executor);
            }
        }
        if matches!(self.stage, Stage::Mending(_))
            && !executor.planners.jobs.is_busy()
            && let Stage::Mending(mending) = std::mem::take(&mut self.stage)
        {
            self.stage = self.adopt(executor, mending.0, mending.1);
        }
        if let Stage::Moving(moving) = &mut self.stage {
            let (flows, survey) = &mut **moving;
            flows.run(executor, steps);
            if flows.is_empty() {
                let state: &State = executor.machine;
                match survey.take() {
                    Some(survey) if flows.started == 0 => self.give_up(state, &survey, executor.now),
                    Some(survey) if !flows.has_forced => {
                        let replicas = state.load().total().replicas;
                        self.trigger.note_optional_plan(&survey, backlog(state), replicas, state.resizes());
                    }
                    _ => self.trigger.note_progress(),
                }
                self.stage = Stage::Idle;
            }
        }
    }

    fn replace_stage(&mut self, next: Stage, executor: &mut Executor<'_>) {
        let last = std::mem::replace(&mut self.stage, next);
        if matches!(last, Stage::Reading(_) | Stage::Searching(_)) {
            executor.planners.discard(executor.machine, last);
        }
    }

    fn follow_changes(&mut self, executor: &mut Executor<'_>) {
        let layout_version = executor.machine.layout_version();
        if std::mem::replace(&mut self.seen.layout_version, layout_version) != layout_version {
            self.trigger.note_layout_change();
            self.replace_stage(Stage::Idle, executor);
            self.next_survey = 0;
        }
        let (state, now): (&State, _) = (executor.machine, executor.now);
        let nodes_changed = std::mem::replace(&mut self.seen.epoch, state.epoch()) != state.epoch();
        let may_retry = self.retry_due && now >= self.retry.until;
        if nodes_changed || may_retry {
            self.trigger.note_chance();
            (self.quiet_at, self.retry_due) = (None, false);
        }
        let has_drifted = state.object_count().abs_diff(self.seen.objects) > self.seen.objects / DRIFT;
        if has_drifted && matches!(self.stage, Stage::Moving(_)) {
            self.stage = Stage::Idle;
        }
    }

    fn survey(&mut self, executor: &mut Executor<'_>, scope: Scope) -> Stage {
        let now = executor.now;
        if self.quiet_at == Some(executor.machine.revision()) || now < self.next_survey {
            return Stage::Idle;
        }
        executor.planners.retire_crowded(executor.machine);
        let (state, backlog): (&State, _) = (executor.machine, backlog(executor.machine));
        if scope != Scope::Everything && backlog.objects == 0 {
            return Stage::Idle;
        }
        let pools = state.loaded_pools();
        let visits: usize = pools.iter().map(|pool| pool.roster.len().min(pool.load.total().replicas as usize)).sum();
        self.next_survey = now + ((visits + state.nodes().len()) / SURVEYED_PER_MS) as Millis;
        let survey = Survey::take(&pools, state.load(), &|node| state.nodes().get(node).is_some_and(Node::is_serving));
        // A handoff cannot be emptied while it has copies under way, so only a search at rest has the last word.
        let is_due_at_rest = self.began_amid_moves && backlog.node_sets > 0 && !has_moves(state);
        if !self.trigger.calls_for_search(&survey, backlog, state.load().total().replicas) && !is_due_at_rest {
            self.quiet_at = Some(state.revision());
            return Stage::Idle;
        }
        if !self.trigger.is_exact() && now < self.retry.until {
            return Stage::Idle;
        }
        // Following every change of sizes at once would copy the same data to and fro.
        if backlog == Backlog::default() && !self.trigger.is_exact() && self.seen.resizes != state.resizes() {
            if now < self.size_pause.until {
                return Stage::Idle;
            }
            self.size_pause.begin(now, LONGEST_SIZE_PAUSE_MS);
        }
        (self.seen.resizes, self.searches) = (state.resizes(), self.searches + 1);
        self.began_amid_moves = has_moves(state);
        let reader = Reader::new(pools.iter().map(|pool| pool.index), survey.unit, self.searches);
        Stage::Reading(Box::new((reader, survey.into())))
    }

    fn adopt(&mut self, executor: &mut Executor<'_>, plan: Plan, survey: Arc<Survey>) -> Stage {
        // Copysets that cannot be loaded evenly would have every new object placed badly, and then moved. So if
        // assignment alone has called for handoffs, or they are not enough, the layout is mended before any data moves.
        let from_assignment = !self.trigger.is_exact() && plan.flows.iter().all(|flow| !flow.forced);
        let opens_handoff = |flow: &&Flow| from_assignment && flow.copyset.is_none();
        let mut pools: Vec<_> = plan
            .flows
            .iter()
            .filter(opens_handoff)
            .map(|flow| flow.pool)
            .chain(plan.uneven_pools.iter().copied())
            .collect();
        pools.sort_unstable();
        pools.dedup();
        pools.retain(|&index| {
            executor.machine.pool(index).is_some_and(|pool| pool.policy().node_sets() == NodeSets::Pattern)
        });
        let Ok(has_mended) = executor.planners.mend(executor.machine, &pools) else {
            return Stage::Mending(Box::new((plan, survey)));
        };
        if has_mended {
            self.trigger.note_chance();
            return Stage::Idle;
        }
        self.seen.objects = executor.machine.object_count();
        Stage::Moving(Box::new((Flows::new(plan.flows, Some(&survey)), Some(survey))))
    }

    fn give_up(&mut self, state: &State, survey: &Survey, now: Millis) {
        self.trigger.note_stuck(survey, backlog(state), state.load().total().replicas);
        self.retry_due = self.began_amid_moves || has_moves(state);
        self.retry.begin(now, LONGEST_RETRY_MS);
    }
}
