//! Decides when the balancer searches, and keeps the plan that it finds until that has been carried out.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use xxhash_rust::xxh64::Xxh64;

use super::{
    executor::Executor,
    flows::Flows,
    need::Urgency,
    queue::{Queue, Wait, Waiter},
};
use crate::{
    balance::{Backlog, Flow, Stuck, Survey, Trigger},
    cluster::{
        context::{Millis, Settings, millis},
        planning::{
            planners::Planners,
            search::{Brief, Finding, backlog},
        },
        state::{Budget, Node, Pool, Progress, Purpose, Refusal, State, StateMachine},
    },
    model::NodeIx,
    stored::Stalemate,
};

/// A survey needs a copy of the cluster, which makes the next writes slower. So while only objects come and go, the
/// time between two is this, and a millisecond for so many nodes of a pool, and for so many objects.
const LEAST_SURVEY_GAP_MS: Millis = 50;
const NODES_PER_MS: u64 = 20;
const OBJECTS_PER_MS: u64 = 2_000;
/// How long a search waits for all pools to catch up with a change, before it goes on without those that have not.
const LONGEST_LAG_MS: Millis = 5_000;
/// Changes often come in a burst, as from a script. Once one has called a search off, the next waits for so long a calm.
const CALM_MS: Millis = 50;
/// A plan is made afresh once one object in this many has come or gone.
const DRIFT: u64 = 50;
/// The pause after a search that found nothing, and before one that only
/// changing sizes call for. Each doubles while it keeps coming up, to these limits.
const FIRST_PAUSE_MS: Millis = 1_000;
const LONGEST_RETRY_MS: Millis = 60_000;
const LONGEST_SIZE_PAUSE_MS: Millis = 3_600_000;

/// A search that is to be run on a copy of the cluster as it is now.
#[derive(Clone)]
pub struct Errand {
    pub brief: Brief,
    is_called_off: Arc<AtomicBool>,
}

impl Errand {
    pub fn is_wanted(&self) -> bool {
        !self.is_called_off.load(Ordering::Relaxed)
    }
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

/// How things stood when a search began.
#[derive(Clone, Copy, Default)]
pub struct Outset {
    revision: u64,
    pub layout_version: u64,
    pub epoch: u64,
    pub objects: u64,
    resizes: u64,
    chances: u64,
    /// Only changing sizes call for the search.
    is_for_sizes: bool,
    had_moves: bool,
    /// Some pools or objects were left out for the time being.
    is_partial: bool,
}

/// The nodes, as far as a search depends on them.
#[derive(Clone, Copy, Default)]
struct NodeSummary {
    /// Of which nodes give and take data.
    digest: u64,
    not_started: usize,
    /// The node that has been awaited for the shortest time, and since when.
    newest_awaited: Option<(Millis, NodeIx)>,
}

impl NodeSummary {
    fn of(state: &State) -> Self {
        let mut summary = Self::default();
        let mut digest = Xxh64::new(state.layout_version());
        let takes_all = |node: &Node| node.takes_copies() && node.admit(Purpose::NewObject).is_ok();
        for node in state.nodes().exceptional().filter(|node| !takes_all(node)) {
            digest.update(&(u64::from(node.index().0) << 1 | u64::from(node.is_serving())).to_le_bytes());
            if !node.has_started() {
                summary.not_started += 1;
                let awaited = Some((node.record.not_started_since_unix_ms, node.index()));
                summary.newest_awaited = summary.newest_awaited.max(awaited);
            }
        }
        Self { digest: digest.digest(), ..summary }
    }
}

/// A plan that is being carried out.
pub struct Plan {
    pub flows: Flows,
    pub queue: Queue,
    /// `None` for flows that were planned for another reason than load.
    survey: Option<Arc<Survey>>,
}

#[derive(Default)]
pub struct Rebalancer {
    settings: Settings,
    trigger: Trigger,
    pub plan: Option<Box<Plan>>,
    /// The search that is due or under way. The flag says whether it has been handed out.
    search: Option<(Errand, bool)>,
    /// That of the latest search.
    outset: Outset,
    /// The layout version and the epoch that `nodes` is of.
    seen: (u64, u64),
    nodes: NodeSummary,
    /// If these change, a search may do better than the last.
    conditions: u64,
    /// How often there has been reason to think so. A search that began before the last such time has no last word.
    chances: u64,
    /// The count of resizes at the last search that went beyond its survey.
    resizes_searched: u64,
    searches: usize,
    began_amid_moves: bool,
    /// The revision at which there was last nothing to do.
    quiet_at: Option<u64>,
    next_survey: Millis,
    /// When a burst of changes counts as over.
    calm_at: Millis,
    lagging_since: Option<Millis>,
    /// Set if the last search found nothing while it could not count on all objects.
    retry_due: bool,
    retry: Pause,
    size_pause: Pause,
    /// Why a search that a change calls for has not begun.
    put_off: Option<Wait>,
    /// The pools whose rebalancing the guard has broken off.
    interrupted: BTreeSet<u32>,
}

fn has_moves(state: &State) -> bool {
    state.pools().any(|pool| pool.records().moving_from(0).next().is_some())
}

/// A digest of all that a search depends on, apart from the objects.
fn conditions(state: &State, nodes: NodeSummary, stalled: &BTreeSet<NodeIx>, guarded: &BTreeSet<u32>) -> u64 {
    let stalled = stalled.iter().map(|node| node.0).collect();
    let mut digest = Xxh64::new(nodes.digest);
    for numbers in [&stalled, guarded, state.nodes().hanging_pools()] {
        for number in numbers.iter().chain([&u32::MAX]) {
            digest.update(&number.to_le_bytes());
        }
    }
    digest.digest()
}

impl Rebalancer {
    pub fn starting(state: &State, settings: Settings) -> Self {
        let nodes = NodeSummary::of(state);
        let conditions = conditions(state, nodes, &BTreeSet::new(), &BTreeSet::new());
        let stalemate = state.record().stalemate.filter(|stalemate| stalemate.conditions == conditions);
        let stuck = stalemate.map(|Stalemate { excess_per_replica, replicas, objects, node_sets, .. }| Stuck {
            excess_per_replica,
            replicas,
            backlog: Backlog { objects, node_sets },
        });
        Self {
            settings,
            trigger: Trigger::resuming(stuck),
            seen: (state.layout_version(), state.epoch()),
            nodes,
            conditions,
            resizes_searched: state.resizes(),
            ..Self::default()
        }
    }

    /// It has seen the state as it is, and found nothing to do.
    pub fn is_settled(&self, state: &State) -> bool {
        self.quiet_since().is_some() && self.quiet_at == Some(state.revision())
    }

    /// If its latest survey found nothing to do: how things stood then.
    pub fn quiet_since(&self) -> Option<Outset> {
        (!self.is_busy() && self.quiet_at.is_some() && !self.retry_due).then_some(self.outset)
    }

    pub fn has_given_up(&self) -> bool {
        self.trigger.stuck().is_some()
    }

    fn is_busy(&self) -> bool {
        self.plan.is_some() || self.search.is_some()
    }

    /// The copies of its plan that are still to start, and their bytes.
    pub fn remaining(&self) -> (u64, f64) {
        self.plan.as_ref().map_or((0, 0.0), |plan| plan.flows.remaining())
    }

    /// The rebalancing that waits without a plan.
    pub fn waiters<'a>(&'a self, state: &'a State) -> impl Iterator<Item = Waiter> + 'a {
        let is_searched = |pool: &&Pool| pool.table().objects() > 0 && !pool.spec().mirror_only;
        state.pools().filter(is_searched).filter_map(|pool| {
            let wait = if self.interrupted.contains(&pool.index()) { Wait::Guard } else { self.put_off? };
            Some(Waiter { pool: pool.index(), urgency: Urgency::Rebalance, wait, cohort: None })
        })
    }

    /// Takes on flows that were planned for another reason than load.
    pub fn carry_out(&mut self, state: &State, flows: Vec<Flow>) {
        self.nodes = NodeSummary::of(state);
        self.seen = (state.layout_version(), state.epoch());
        self.outset.objects = state.object_count();
        self.quiet_at = None;
        self.plan = Some(Box::new(Plan { flows: Flows::new(flows, None), queue: Queue::default(), survey: None }));
    }

    /// Gives up a plan or a search that a change has made void, and puts the next slice of a plan in its queue.
    pub fn follow_changes(&mut self, executor: &mut Executor<'_>, budget: &mut Budget) -> Progress {
        let (state, guarded): (&State, _) = (executor.machine, &executor.gates.guarded);
        let mut is_void = self.seen.0 != state.layout_version();
        if self.seen != (state.layout_version(), state.epoch()) {
            self.seen = (state.layout_version(), state.epoch());
            let earlier = std::mem::replace(&mut self.nodes, NodeSummary::of(state));
            // For the balancer, a node joins when it starts.
            is_void |= self.nodes.not_started < earlier.not_started;
        }
        if is_void {
            self.trigger.note_layout_change();
            if self.search.is_some() || executor.now < self.calm_at {
                self.calm_at = executor.now + CALM_MS;
            }
        }
        let conditions = conditions(state, self.nodes, executor.suspects.stalled_alone(), guarded);
        let has_chance = std::mem::replace(&mut self.conditions, conditions) != conditions;
        if is_void || has_chance || (self.retry_due && executor.now >= self.retry.until) {
            self.trigger.note_chance();
            self.chances += 1;
            self.quiet_at = None;
            self.retry_due = false;
            self.next_survey = 0;
        }
        if let Some((errand, _)) = self.search.as_ref().filter(|_| is_void) {
            errand.is_called_off.store(true, Ordering::Relaxed);
        }

        self.interrupted.retain(|pool| guarded.contains(pool));
        let Some(plan) = &mut self.plan else { return Progress::Done };
        if !guarded.is_empty() {
            let waiters = plan.queue.waiters(|pool, urgency| executor.gates.check(state, pool, urgency));
            let held: Vec<_> = waiters.filter(|waiter| waiter.wait == Wait::Guard).map(|waiter| waiter.pool).collect();
            is_void |= !held.is_empty();
            self.interrupted.extend(held);
        }
        let has_drifted = state.object_count().abs_diff(self.outset.objects) > self.outset.objects / DRIFT;
        if is_void || has_drifted {
            executor.planners.discard(self.plan.take());
            return Progress::Done;
        }
        plan.flows.enqueue(state, &mut plan.queue, budget)
    }

    /// Ends a plan that has nothing left to start.
    pub fn close_plan(&mut self, executor: &mut Executor<'_>) {
        let Some(plan) = self.plan.take_if(|plan| plan.flows.have_ended(executor.machine, &plan.queue)) else { return };
        let state: &State = executor.machine;
        let replicas = state.load().total().replicas;
        match &plan.survey {
            Some(survey) if plan.flows.started == 0 => {
                self.trigger.note_stuck(survey, backlog(state), replicas);
                self.retry_due = self.outset.had_moves || self.outset.is_partial || has_moves(state);
                self.retry.begin(executor.now, LONGEST_RETRY_MS);
            }
            Some(survey) if !plan.flows.has_started_forced => {
                self.trigger.note_optional_plan(survey, backlog(state), replicas, state.resizes());
            }
            _ => self.trigger.note_progress(),
        }
        if self.outset.chances != self.chances {
            self.trigger.note_chance();
        }
        self.next_survey = 0;
        executor.planners.discard(plan);
    }

    /// Has a search run, if one is due. `are_repairs_due` says that repairs wait for places that will be free soon.
    pub fn ask_for_search(&mut self, executor: &mut Executor<'_>, are_repairs_due: bool) {
        let now = executor.now;
        let lagging = &executor.gates.lagging;
        self.lagging_since = if lagging.is_empty() { None } else { self.lagging_since.or(Some(now)) };
        let is_lagging = self.lagging_since.is_some_and(|since| now < since + LONGEST_LAG_MS);
        let is_early = now < self.next_survey.max(self.calm_at);
        if self.is_busy() || is_lagging || is_early || self.quiet_at == Some(executor.machine.revision()) {
            return;
        }
        let put_off = self.reason_to_wait(executor.machine, are_repairs_due, now);
        self.put_off = put_off.filter(|_| self.trigger.is_exact());
        if put_off.is_some() {
            self.quiet_at = None;
            return;
        }
        executor.planners.retire_crowded(executor.machine);
        let revision = executor.machine.revision();
        if !executor.machine.pools().all(|pool| pool.is_judged() || lagging.contains(&pool.index())) {
            return;
        }

        let state: &State = executor.machine;
        let (backlog, is_exact) = (backlog(state), self.trigger.is_exact());
        self.outset = Outset {
            revision,
            layout_version: state.layout_version(),
            epoch: state.epoch(),
            objects: state.object_count(),
            resizes: state.resizes(),
            chances: self.chances,
            is_for_sizes: backlog == Backlog::default() && !is_exact && self.resizes_searched != state.resizes(),
            had_moves: has_moves(state),
            is_partial: !lagging.is_empty(),
        };
        // Following every change of sizes at once would copy the same data to and fro.
        let is_pausing = now < self.retry.until || (self.outset.is_for_sizes && now < self.size_pause.until);
        let mirrors = state.pools().filter(|pool| pool.spec().mirror_only).map(Pool::index);
        let brief = Brief {
            trigger: self.trigger.clone(),
            // A handoff cannot be emptied while it has copies under way, so only a search at rest has the last word.
            is_due: self.began_amid_moves && backlog.node_sets > 0 && !self.outset.had_moves,
            may_search: is_exact || !is_pausing,
            frozen_pools: mirrors.chain(lagging.iter().copied()).collect(),
            guarded_pools: executor.gates.guarded.clone(),
            stalled_nodes: executor.suspects.stalled_alone().iter().copied().collect(),
            awaited_since: now.saturating_sub(millis(self.settings.out_after)),
            round: self.searches,
        };
        self.search = Some((Errand { brief, is_called_off: Arc::default() }, false));
        let visits: u64 = state.pools().map(|pool| pool.load().total().replicas.min(pool.roster().len() as u64)).sum();
        let nodes = visits + state.nodes().len() as u64;
        self.next_survey = now + LEAST_SURVEY_GAP_MS + nodes / NODES_PER_MS + state.object_count() / OBJECTS_PER_MS;
    }

    fn reason_to_wait(&self, state: &State, are_repairs_due: bool, now: Millis) -> Option<Wait> {
        // Nodes that are added together start some seconds apart. A plan for the first alone would be a poor one.
        if let Some((since, node)) = self.nodes.newest_awaited
            && now < since.saturating_add(millis(self.settings.down_after))
        {
            return Some(Wait::Target(node, Refusal::NotStarted));
        }
        // Until the repairs have their targets, the load is not known. Only a drain is reason for a search meanwhile.
        (are_repairs_due && backlog(state).objects == 0).then_some(Wait::Repairs)
    }

    /// The search that is due. [`Self::take_finding`] or [`Self::end_search`] has to follow.
    pub fn take_errand(&mut self) -> Option<Errand> {
        let (errand, is_handed_out) = self.search.as_mut()?;
        (!std::mem::replace(is_handed_out, true)).then(|| errand.clone())
    }

    /// For a search whose finding has come too late to be of use.
    pub fn end_search(&mut self) {
        self.search = None;
    }

    pub fn take_finding(&mut self, machine: &mut StateMachine, planners: &mut Planners, finding: Finding, now: Millis) {
        if !self.search.take().is_some_and(|(errand, _)| errand.is_wanted()) {
            return planners.discard(finding);
        }
        self.quiet_at = None;
        match finding {
            Finding::Quiet if self.outset.chances == self.chances => self.note_quiet(machine),
            Finding::Quiet | Finding::Postponed => {}
            Finding::Layouts(layouts) => {
                self.note_search(now);
                if !planners.is_storing() {
                    planners.accept_layouts(machine, layouts);
                }
                self.trigger.note_chance();
                self.next_survey = 0;
            }
            Finding::Moves { flows, survey, awaits_newcomer } => {
                self.note_search(now);
                self.outset.is_partial |= awaits_newcomer;
                let flows = Flows::new(flows, Some(&survey));
                self.plan = Some(Box::new(Plan { flows, queue: Queue::default(), survey: Some(survey) }));
            }
        }
    }

    fn note_search(&mut self, now: Millis) {
        if self.outset.is_for_sizes {
            self.size_pause.begin(now, LONGEST_SIZE_PAUSE_MS);
        }
        self.resizes_searched = self.outset.resizes;
        self.began_amid_moves = self.outset.had_moves;
        self.searches += 1;
    }

    /// Stores where the balancer has given up, so that a restart does not move data for the same small gain.
    fn note_quiet(&mut self, machine: &mut StateMachine) {
        self.trigger.note_progress();
        let is_current = self.outset.revision == machine.revision();
        let stalemate = self.trigger.stuck().map(|Stuck { excess_per_replica, replicas, backlog }| Stalemate {
            conditions: self.conditions,
            excess_per_replica,
            replicas,
            objects: backlog.objects,
            node_sets: backlog.node_sets,
        });
        if !self.retry_due && stalemate != machine.record().stalemate {
            machine.edit_record(|record| record.stalemate = stalemate);
        }
        self.quiet_at = Some(if is_current { machine.revision() } else { self.outset.revision });
    }
}
