//! The planner of each pool. A planner is a cache that can be rebuilt from the pool's layout, so none is stored.

use std::{collections::BTreeMap, sync::Arc};

use rand::SeedableRng;

use super::{
    gauges::Gauges,
    jobs::{Job, Jobs, Question, seeded_rng},
    transition::Transition,
};
use crate::{
    balance,
    cluster::{
        error::Error,
        state::{ObjectId, Pool, State, StateMachine},
    },
    layout::{self, BadPlannerState, Change, CopysetId, Edit, NodeIx, PlacementRequest, Planner, Refusal, Rng, View},
    model::{Fullness, Targets},
    proto::{self, Affinity, ComboLayer, ComboPlan, PoolSpec},
};

/// The nodes' parts of the cluster are worked out again once its load has changed by this fraction.
const DRIFT: f64 = 1.0 / 32.0;

/// Rewriting a copyset takes about as long as judging this many cohorts.
const COHORTS_PER_COPYSET: usize = 8;
/// The same for rewriting an object.
const COHORTS_PER_OBJECT: usize = 4;

/// Empty while the cluster only follows a log.
pub struct Planners {
    by_pool: BTreeMap<u32, Box<dyn Planner>>,
    /// The pools whose planner is ahead of their stored table.
    transitions: BTreeMap<u32, Transition>,
    pub rng: Rng,
    pub jobs: Jobs,
    /// Each node's part of the whole cluster, with the layout version and the load that it was worked out for.
    targets: Option<(Arc<Targets>, u64, f64)>,
}

impl Default for Planners {
    fn default() -> Self {
        Self {
            by_pool: BTreeMap::new(),
            transitions: BTreeMap::new(),
            rng: Rng::seed_from_u64(0),
            jobs: Jobs::default(),
            targets: None,
        }
    }
}

impl Planners {
    /// A copy to try something on.
    pub fn fork(&self) -> Self {
        let by_pool = self.by_pool.iter().map(|(&pool, planner)| (pool, planner.fork())).collect();
        Self {
            by_pool,
            transitions: self.transitions.clone(),
            rng: self.rng.clone(),
            jobs: Jobs::default(),
            targets: self.targets.clone(),
        }
    }

    pub fn reseed(&mut self, seed: u64) {
        self.rng = Rng::seed_from_u64(seed);
    }

    /// A pool whose plan is only partly stored gets no planner.
    pub fn restore(state: &State, seed: u64) -> Result<Self, BadPlannerState> {
        for pool in state.pools().filter(|pool| !state.layout_lags(pool.index())) {
            if state.nodes().removed().iter().any(|&node| !pool.table().copysets_of(node).is_empty()) {
                return Err(BadPlannerState { key: 0, why: "a copyset has a node that was removed" });
            }
        }
        let planned = state.pools().filter(|pool| !state.record().unfinished_plans.contains(&pool.index()));
        let planners = planned.map(|pool| Ok((pool.index(), pool.policy().restore(pool.view())?)));
        Ok(Self { by_pool: planners.collect::<Result<_, _>>()?, rng: Rng::seed_from_u64(seed), ..Self::default() })
    }

    pub fn get(&self, pool: u32) -> Option<&dyn Planner> {
        self.by_pool.get(&pool).map(Box::as_ref)
    }

    /// With the random source that it is to use.
    pub fn get_mut(&mut self, pool: u32) -> Option<(&mut dyn Planner, &mut Rng)> {
        Some((self.by_pool.get_mut(&pool)?.as_mut(), &mut self.rng))
    }

    /// Gives a pool a new planner, and stores the first slice of the table that it has planned.
    pub fn replace(
        &mut self,
        machine: &mut StateMachine,
        pool: u32,
        planner: Box<dyn Planner>,
        transition: Transition,
    ) {
        let old = self.by_pool.insert(pool, planner);
        self.discard(machine, old);
        self.transitions.insert(pool, transition);
        self.store_plans(machine, Self::copysets_per_slice(machine, 1));
    }

    /// Makes up to `limit` edits to each table that is behind its planner.
    pub fn store_plans(&mut self, machine: &mut StateMachine, limit: Option<usize>) {
        if self.transitions.is_empty() {
            return;
        }
        for (index, mut transition) in std::mem::take(&mut self.transitions) {
            let Some(pool) = machine.pool(index) else { continue };
            let (edits, is_done) = transition.advance(pool.table(), limit);
            machine.edit_layout(index, edits);
            if is_done {
                machine.outdate_layout(index, 0, transition.planned().version());
                self.discard(machine, transition);
            } else {
                self.transitions.insert(index, transition);
            }
        }
        self.record_backlogs(machine);
    }

    /// Has something large freed without the lock, if any caller could be waiting for that.
    pub fn discard(&mut self, machine: &StateMachine, garbage: impl Send + 'static) {
        if machine.slice().is_some() {
            self.jobs.discard(garbage);
        }
    }

    pub fn remove(&mut self, pool: u32) {
        self.by_pool.remove(&pool);
        self.transitions.remove(&pool);
    }

    /// Whether a pool takes no object until it is planned.
    pub fn needs_plan(&self, pool: &Pool) -> bool {
        self.get(pool.index()).is_some_and(|planner| planner.needs_plan(view(pool, &self.transitions)))
    }

    /// The names of the pools that need a plan and have the nodes for one.
    pub fn unplanned(&self, state: &State) -> Vec<String> {
        let can_plan = |pool: &&Pool| pool.roster().domain_count() >= pool.policy().replicas;
        state
            .pools()
            .filter(can_plan)
            .filter(|pool| self.needs_plan(pool))
            .map(|pool| pool.name().to_string())
            .collect()
    }

    /// Brings [`Self::targets`] up to date. That takes time only now and then.
    pub fn refresh(&mut self, state: &State) {
        if !self.is_current(state) {
            self.targets = Some((self.targets(state), state.layout_version(), total_load(state)));
        }
    }

    /// The same, if [`Self::gauges`] will need them for a pool: that is, if another pool has objects.
    pub fn refresh_targets(&mut self, state: &State, pool: u32) {
        if state.pool(pool).is_some_and(|pool| pool.load().total().replicas < state.load().total().replicas) {
            self.refresh(state);
        }
    }

    fn is_current(&self, state: &State) -> bool {
        let has_drifted = |then: f64| (total_load(state) - then).abs() > then * DRIFT;
        self.targets.as_ref().is_some_and(|&(_, version, then)| version == state.layout_version() && !has_drifted(then))
    }

    /// Each node's part of the cluster's load, for a listing. It may be out of date by [`DRIFT`].
    pub fn targets(&self, state: &State) -> Arc<Targets> {
        let known = self.targets.as_ref().filter(|_| self.is_current(state));
        known.map_or_else(
            || Arc::new(balance::targets(&state.loaded_pools(), state.load())),
            |(targets, ..)| targets.clone(),
        )
    }

    /// How full a pool's nodes are, in it and over all pools.
    pub fn gauges<'a>(&'a self, state: &'a State, pool: &'a Pool) -> Gauges<'a> {
        Gauges::new(pool, fullness(state, pool, self.targets.as_ref().map(|(targets, ..)| targets.as_ref())))
    }

    /// Finds or makes a copyset for one object, and picks its primary. `affinity` is the hash of the object's key.
    pub fn choose(
        &mut self,
        machine: &mut StateMachine,
        index: u32,
        request: PlacementRequest<'_>,
        affinity: u32,
    ) -> Result<(CopysetId, Option<NodeIx>), Error> {
        self.refresh_targets(machine, index);
        let pool = machine.pool(index).ok_or_else(|| Error::UnknownPool(index.to_string()))?;
        let refused = |refusal| Error::refused(pool.spec(), refusal);
        let (needed, found) = (pool.policy().replicas, pool.roster().domain_count());
        if found < needed && request.replicas == 0 {
            return Err(refused(Refusal::TooFewDomains { needed, found }));
        }
        let planner = self.by_pool.get_mut(&index).ok_or_else(|| refused(Refusal::NeedsPlan))?;
        let fullness = Some(fullness(machine, pool, self.targets.as_ref().map(|(targets, ..)| targets.as_ref())));
        let spread = pool.spec().affinity() == Affinity::Spread;
        let request = PlacementRequest { affinity_peers: pool.affinity_group(affinity), spread, fullness, ..request };
        let preferred = request.preferred;
        let mut choice = planner.place(view(pool, &self.transitions), &request, &mut self.rng).map_err(refused)?;
        if let Some(transition) = self.transitions.get_mut(&index) {
            choice.edits = transition.assign(pool.table(), &choice);
        }
        machine.edit_layout(index, choice.edits);
        let primary = machine.pool(index).and_then(|pool| {
            let members = pool.table().nodes(choice.copyset);
            preferred.filter(|node| members.contains(node)).or_else(|| self.gauges(machine, pool).best_primary(members))
        });
        Ok((choice.copyset, primary))
    }

    /// Has the planner make a copyset of these nodes for one object, if its strategy does that.
    pub fn adopt(&mut self, machine: &mut StateMachine, id: ObjectId, nodes: &[NodeIx]) -> Option<CopysetId> {
        let ((pool, object), planner) = machine.object(id).zip(self.by_pool.get_mut(&id.pool))?;
        let (copyset, edits) = planner.adopt(pool.view(), object.placement.copyset, nodes)?;
        machine.edit_layout(id.pool, edits);
        Some(copyset)
    }

    /// Fails with [`Error::NeedsJobs`] if answering these questions would hold the lock for longer than a slice.
    pub fn prepare(&mut self, state: &StateMachine, questions: &[(u32, Question)]) -> Result<(), Error> {
        let Some(slice) = state.slice().filter(|_| !self.jobs.has_tried_enough()) else { return Ok(()) };
        let (layout_version, mut open, mut micros) = (state.layout_version(), Vec::new(), 0_usize);
        for (index, question) in questions {
            let Some((pool, planner)) = state.pool(*index).zip(self.get(*index)) else { continue };
            let own = match question {
                Question::Reseat(_, change) if change.is_empty() => 0,
                Question::Reseat(members, _) => planner.reseat_micros(pool.view(), members.len()),
                Question::Mend => usize::MAX,
            };
            if own > 0 && !self.jobs.has_answer(pool, layout_version, question) {
                micros = micros.saturating_add(own);
                open.push((*index, planner, question));
            }
        }
        if micros <= slice {
            return Ok(());
        }
        if !self.jobs.is_busy() {
            let jobs = open.into_iter().filter_map(|(index, planner, question)| {
                Some(Job {
                    pool: state.shared_pool(index)?,
                    planner: planner.fork(),
                    question: question.clone(),
                    layout_version,
                })
            });
            self.jobs.leave(jobs.collect());
        }
        Err(Error::NeedsJobs)
    }

    /// The edits that answer a question: a job's, or else the planner's own. The pool's roster shows any change.
    pub fn answer(&mut self, machine: &mut StateMachine, index: u32, question: &Question) -> Vec<Edit> {
        let Some((pool, planner)) = machine.pool(index).zip(self.by_pool.get_mut(&index)) else { return Vec::new() };
        if let Some(answer) = self.jobs.take_answer(pool, machine.layout_version(), question) {
            self.jobs.discard(std::mem::replace(planner, answer.planner));
            machine.outdate_layout(index, answer.roster_version, 0);
            return answer.edits;
        }
        let rng = &mut seeded_rng(machine.layout_version(), index);
        match question {
            Question::Reseat(_, change) if change.is_empty() && planner.backlog() == 0 => Vec::new(),
            Question::Reseat(_, change) => planner.reseat(pool.view(), change, rng),
            Question::Mend => planner.mend(pool.view(), rng),
        }
    }

    /// Has planners change their copysets so that they can be loaded evenly. True if any did.
    pub fn mend(&mut self, machine: &mut StateMachine, pools: &[u32]) -> Result<bool, Error> {
        let questions: Vec<_> = pools.iter().map(|&index| (index, Question::Mend)).collect();
        self.prepare(machine, &questions)?;
        let revision = machine.revision();
        for (index, question) in &questions {
            let edits = self.answer(machine, *index, question);
            machine.edit_layout(*index, edits);
        }
        Ok(machine.revision() != revision)
    }

    /// The most copysets that so many pools may each look at in one slice.
    pub fn copysets_per_slice(machine: &StateMachine, pools: usize) -> Option<usize> {
        machine.slice().map(|slice| (slice / COHORTS_PER_COPYSET / pools.max(1)).max(1))
    }

    /// Works off a slice of what the last changes left undone. True if more is left.
    ///
    /// After a restart no planner knows its backlog, and `check_all` has each lagging layout read whole.
    pub fn catch_up(&mut self, machine: &mut StateMachine, check_all: bool) -> bool {
        let lagging = machine.record().lagging_layouts.clone();
        let change = Change { check_all, limit: Self::copysets_per_slice(machine, lagging.len()), ..Change::default() };
        for &index in &lagging {
            let found = machine.pool(index).zip(self.get_mut(index));
            let edits = found.map(|(pool, (planner, rng))| planner.reseat(pool.view(), &change, rng));
            machine.edit_layout(index, edits.unwrap_or_default());
        }
        self.store_plans(machine, Self::copysets_per_slice(machine, self.transitions.len()));
        if !machine.has_caught_up() {
            self.record_backlogs(machine);
        }
        Self::forget_slice(machine);
        machine.judge_slice();
        !machine.has_caught_up()
    }

    /// Takes the removed nodes off a slice of their objects.
    pub fn forget_slice(machine: &mut StateMachine) {
        machine.forget_removed_nodes(machine.slice().map(|slice| slice.div_ceil(COHORTS_PER_OBJECT)));
    }

    /// Stores which layouts lag, so that a restart and the checker know.
    pub fn record_backlogs(&self, machine: &mut StateMachine) {
        let lagging = self.by_pool.iter().filter(|(_, planner)| planner.backlog() > 0).map(|(&index, _)| index);
        let (lagging, unfinished): (Vec<_>, Vec<_>) = (lagging.collect(), self.transitions.keys().copied().collect());
        if (&lagging, &unfinished) != (&machine.record().lagging_layouts, &machine.record().unfinished_plans) {
            machine.edit_record(|record| (record.lagging_layouts, record.unfinished_plans) = (lagging, unfinished));
        }
    }

    pub fn retire_crowded(&mut self, machine: &mut StateMachine) {
        for (&index, planner) in &mut self.by_pool {
            let edits = machine.pool(index).map(|pool| planner.retire_crowded(pool.view()));
            machine.edit_layout(index, edits.unwrap_or_default());
        }
    }

    /// A pool as the API gives it.
    pub fn describe(&self, pool: &Pool) -> proto::Pool {
        let totals = pool.cohorts().totals();
        let (load, handoff_sets, slack) = (pool.load().total(), pool.cohorts().handoff_sets(), pool.slack());
        let counts = proto::Pool {
            bytes: (load.replicas as f64 * load.mean_size().unwrap_or(0.0)).round() as u64,
            handoff_sets: handoff_sets as u64,
            slack: slack as u64,
            objects: pool.table().objects(),
            // Beyond the slack, any of the objects on handoffs may be the next to go home.
            misplaced_objects: totals.misplaced.max(if handoff_sets > slack { totals.on_handoff } else { 0 }),
            degraded_objects: totals.degraded,
            lost_objects: totals.lost,
            moves: pool.moves_under_way(),
            provisional_objects: pool.provisional().count() as u64,
            ..proto::Pool::default()
        };
        describe_layout(counts, pool.spec(), view(pool, &self.transitions), self.get(pool.index()))
    }
}

/// What a pool's planner works on.
fn view<'a>(pool: &'a Pool, transitions: &'a BTreeMap<u32, Transition>) -> View<'a> {
    View { roster: pool.roster(), table: transitions.get(&pool.index()).map_or(pool.table(), Transition::planned) }
}

fn total_load(state: &State) -> f64 {
    state.load().total().replicas as f64 * state.load().total().mean_size().unwrap_or(1.0)
}

fn fullness<'a>(state: &'a State, pool: &'a Pool, targets: Option<&'a Targets>) -> Fullness<'a> {
    let has_others = pool.load().total().replicas < state.load().total().replicas;
    Fullness::new(
        pool.load(),
        pool.policy().replicas,
        targets.filter(|_| has_others).map(|targets| (state.load(), targets)),
    )
}

/// Fills in what a pool's description says of its layout.
fn describe_layout(pool: proto::Pool, spec: &PoolSpec, view: View<'_>, planner: Option<&dyn Planner>) -> proto::Pool {
    let layer = |layer: layout::AllocationLayer| ComboLayer {
        overlap: layer.overlap as u32,
        lambda: layer.lambda,
        objects: layer.objects,
        design: layer.design,
    };
    let combo_plan = planner.and_then(|planner| planner.allocation(view)).map(|allocation| ComboPlan {
        layers: allocation.layers.into_iter().map(layer).collect(),
        planned_bound: allocation.bound,
        notes: allocation.notes,
    });
    let (nodes, copysets) = (view.roster.len() as u32, view.table.open_count() as u64);
    proto::Pool { spec: Some(spec.clone()), nodes, copysets, combo_plan, ..pool }
}
