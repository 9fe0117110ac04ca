//! The planner of each pool. A planner is a cache that can be rebuilt from the pool's layout, so none is stored.

use std::{collections::BTreeMap, sync::Arc};

use rand::SeedableRng;

use super::{gauges::Gauges, transition::Transition};
use crate::{
    balance,
    cluster::{
        error::Error,
        state::{Budget, ObjectId, Pool, Progress, State, StateMachine},
    },
    layout::{
        self, BadPlannerState, Change, CopysetId, Edit, NodeIx, NodeSets, PlacementRequest, Planner, Refusal, Rng, View,
    },
    model::{Fullness, Targets},
    proto::{self, Affinity, ComboLayer, ComboPlan, PoolSpec},
};

/// The nodes' parts of the cluster are worked out again once its load has changed by this fraction.
const DRIFT: f64 = 1.0 / 32.0;

/// A planner, shared with copies of the cluster until one side has it decide something.
#[derive(Clone)]
pub struct SharedPlanner(Arc<dyn Planner>);

impl SharedPlanner {
    fn make_mut(&mut self) -> &mut dyn Planner {
        if Arc::strong_count(&self.0) > 1 {
            self.0 = self.0.fork().into();
        }
        Arc::get_mut(&mut self.0).expect("a planner that has just been copied has one owner")
    }
}

impl From<Box<dyn Planner>> for SharedPlanner {
    fn from(planner: Box<dyn Planner>) -> Self {
        Self(planner.into())
    }
}

/// A pool's next layout, worked out on a copy of the cluster. Its edits are stored as one.
#[derive(Clone)]
pub struct NextLayout {
    pub pool: u32,
    /// The version of the table that the edits are for.
    pub table_version: u64,
    pub edits: Arc<Vec<Edit>>,
    /// As it is once the edits are made.
    pub planner: SharedPlanner,
    /// The change of nodes that it follows. Empty for one that only evens the load.
    pub change: Arc<Change>,
}

/// Empty while the cluster only follows a log.
pub struct Planners {
    by_pool: BTreeMap<u32, SharedPlanner>,
    /// The layouts that have been accepted and wait for their turn to be stored.
    next_layouts: BTreeMap<u32, NextLayout>,
    /// The pools whose planner is ahead of their stored table.
    transitions: BTreeMap<u32, Transition>,
    pub rng: Rng,
    /// What takes long to free, and so is freed without the lock.
    garbage: Vec<Box<dyn Send>>,
    /// Each node's part of the whole cluster, with the layout version and the load that it was worked out for.
    targets: Option<(Arc<Targets>, u64, f64)>,
}

impl Default for Planners {
    fn default() -> Self {
        Self {
            by_pool: BTreeMap::new(),
            next_layouts: BTreeMap::new(),
            transitions: BTreeMap::new(),
            rng: Rng::seed_from_u64(0),
            garbage: Vec::new(),
            targets: None,
        }
    }
}

/// Seeded alike for a preview and for the change itself.
fn seeded_rng(layout_version: u64, pool: u32) -> Rng {
    Rng::seed_from_u64(layout_version ^ u64::from(pool) << 32)
}

impl Planners {
    /// A copy to try something on.
    pub fn fork(&self) -> Self {
        Self {
            by_pool: self.by_pool.clone(),
            next_layouts: self.next_layouts.clone(),
            transitions: self.transitions.clone(),
            rng: self.rng.clone(),
            garbage: Vec::new(),
            targets: self.targets.clone(),
        }
    }

    pub fn reseed(&mut self, seed: u64) {
        self.rng = Rng::seed_from_u64(seed);
    }

    /// Finishes the layouts that lagged behind their nodes. A pool whose plan is only partly stored gets no planner.
    pub fn restore(machine: &mut StateMachine, seed: u64) -> Result<Self, BadPlannerState> {
        let mut planners = Self { rng: Rng::seed_from_u64(seed), ..Self::default() };
        let mut repairs = Vec::new();
        for pool in machine.pools().filter(|pool| !machine.record().unfinished_plans.contains(&pool.index())) {
            let is_lagging = machine.layout_lags(pool.index());
            if !is_lagging && machine.nodes().removed().iter().any(|&node| !pool.table().copysets_of(node).is_empty()) {
                return Err(BadPlannerState { key: 0, why: "a copyset has a node that was removed" });
            }
            let (planner, edits) = if is_lagging {
                resume(pool, &mut planners.rng)?
            } else {
                (pool.policy().restore(pool.view())?, Vec::new())
            };
            planners.by_pool.insert(pool.index(), planner.into());
            repairs.push((pool.index(), edits));
        }
        for (index, edits) in repairs {
            machine.edit_layout(index, edits);
        }
        Ok(planners)
    }

    pub fn get(&self, pool: u32) -> Option<&dyn Planner> {
        self.by_pool.get(&pool).map(|planner| planner.0.as_ref())
    }

    /// With the random source that it is to use.
    pub fn get_mut(&mut self, pool: u32) -> Option<(&mut dyn Planner, &mut Rng)> {
        Some((self.by_pool.get_mut(&pool)?.make_mut(), &mut self.rng))
    }

    /// Gives a pool a new planner, with the table that it has planned.
    pub fn replace(&mut self, pool: u32, planner: Box<dyn Planner>, transition: Transition) {
        let old = self.by_pool.insert(pool, planner.into());
        self.discard(old);
        self.transitions.insert(pool, transition);
    }

    /// Has something large freed without the lock.
    pub fn discard(&mut self, garbage: impl Send + 'static) {
        self.garbage.push(Box::new(garbage));
    }

    pub fn take_garbage(&mut self) -> Vec<Box<dyn Send>> {
        std::mem::take(&mut self.garbage)
    }

    pub fn remove(&mut self, pool: u32) {
        self.by_pool.remove(&pool);
        self.next_layouts.remove(&pool);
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
        self.store_next_layout(machine, index);
        self.refresh_targets(machine, index);
        let pool = machine.pool(index).ok_or_else(|| Error::UnknownPool(index.to_string()))?;
        let refused = |refusal| Error::refused(pool.spec(), refusal);
        let (needed, found) = (pool.policy().replicas, pool.roster().domain_count());
        if found < needed && request.replicas == 0 {
            return Err(refused(Refusal::TooFewDomains { needed, found }));
        }
        let planner = self.by_pool.get_mut(&index).ok_or_else(|| refused(Refusal::NeedsPlan))?.make_mut();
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
        let (copyset, edits) = planner.make_mut().adopt(pool.view(), object.placement.copyset, nodes)?;
        machine.edit_layout(id.pool, edits);
        Some(copyset)
    }

    /// The edits by which a pool's layout follows a change of nodes. The pool's roster shows the change.
    pub fn reseat(&mut self, state: &State, index: u32, change: &Change) -> Vec<Edit> {
        let Some((pool, planner)) = state.pool(index).zip(self.by_pool.get_mut(&index)) else { return Vec::new() };
        if change.is_empty() {
            return Vec::new();
        }
        planner.make_mut().reseat(pool.view(), change, &mut seeded_rng(state.layout_version(), index))
    }

    /// On a copy of the cluster: the same, for the live one to store.
    pub fn next_layout(&mut self, state: &State, index: u32, change: Change) -> Option<NextLayout> {
        let edits = self.reseat(state, index, &change);
        self.hand_out(state, index, edits, change)
    }

    /// On a copy of the cluster: a layout that can be loaded more evenly, if the planner finds one.
    pub fn mended_layout(&mut self, state: &State, index: u32) -> Option<NextLayout> {
        let (pool, planner) = state.pool(index).zip(self.by_pool.get_mut(&index))?;
        let edits = planner.make_mut().mend(pool.view(), &mut seeded_rng(state.layout_version(), index));
        if edits.is_empty() {
            return None;
        }
        self.hand_out(state, index, edits, Change::default())
    }

    fn hand_out(&self, state: &State, pool: u32, edits: Vec<Edit>, change: Change) -> Option<NextLayout> {
        let table_version = state.pool(pool)?.table().version();
        let planner = self.by_pool.get(&pool)?.clone();
        Some(NextLayout { pool, table_version, edits: Arc::new(edits), planner, change: Arc::new(change) })
    }

    /// Has layouts stored in the ticks to come, or when their pool next needs a copyset. No pool has one waiting.
    pub fn accept_layouts(&mut self, machine: &mut StateMachine, layouts: Vec<NextLayout>) {
        self.next_layouts.extend(layouts.into_iter().map(|layout| (layout.pool, layout)));
        self.record_backlogs(machine);
    }

    /// Whether some layout or plan has been accepted and is not wholly stored. No other can be accepted meanwhile.
    pub fn is_storing(&self) -> bool {
        !self.next_layouts.is_empty() || !self.transitions.is_empty()
    }

    /// Returns how many edits that took.
    fn store_next_layout(&mut self, machine: &mut StateMachine, index: u32) -> usize {
        let Some(next) = self.next_layouts.remove(&index) else { return 0 };
        let edits = if machine.pool(index).is_some_and(|pool| pool.table().version() == next.table_version) {
            let old = self.by_pool.insert(index, next.planner);
            self.discard(old);
            Arc::unwrap_or_clone(next.edits)
        } else {
            // A partition pool makes copysets when an object first asks for fewer replicas.
            self.reseat(machine, index, &next.change)
        };
        let count = edits.len();
        machine.edit_layout(index, edits);
        count
    }

    /// Brings a pool's stored layout up to what has been decided for it.
    pub fn advance(&mut self, machine: &mut StateMachine, index: u32, budget: &mut Budget) -> Progress {
        budget.spend(self.store_next_layout(machine, index) * Budget::COPYSET);
        if !budget.is_spent()
            && let Some((pool, transition)) = machine.pool(index).zip(self.transitions.get_mut(&index))
        {
            let (edits, progress) = transition.advance(pool.table(), budget);
            let planned_version = transition.planned().version();
            machine.edit_layout(index, edits);
            if progress == Progress::Done {
                machine.outdate_table(index, planned_version);
                let finished = self.transitions.remove(&index);
                self.discard(finished);
            }
        }
        let backlog = self.backlog(index);
        if backlog > 0 && !budget.is_spent() {
            let limit = budget.allows(Budget::COPYSET);
            let change = Change { limit: Some(limit), ..Change::default() };
            let found = machine.pool(index).zip(self.get_mut(index));
            let edits = found.map(|(pool, (planner, rng))| planner.reseat(pool.view(), &change, rng));
            machine.edit_layout(index, edits.unwrap_or_default());
            budget.spend(limit.min(backlog) * Budget::COPYSET);
        }
        Progress::done_if(self.backlog(index) == 0 && !self.transitions.contains_key(&index))
    }

    /// The copysets of a random or Combo pool that have yet to follow a change of nodes.
    pub fn backlog(&self, pool: u32) -> usize {
        self.get(pool).map_or(0, Planner::backlog)
    }

    /// Stores which layouts lag, so that a restart and the checker know.
    pub fn record_backlogs(&self, machine: &mut StateMachine) {
        let lags = |index: &u32| self.next_layouts.contains_key(index) || self.backlog(*index) > 0;
        let lagging: Vec<_> = self.by_pool.keys().copied().filter(lags).collect();
        let unfinished: Vec<_> = self.transitions.keys().copied().collect();
        if lagging != machine.record().lagging_layouts || unfinished != machine.record().unfinished_plans {
            machine.edit_record(|record| {
                record.lagging_layouts = lagging;
                record.unfinished_plans = unfinished;
            });
        }
    }

    pub fn retire_crowded(&mut self, machine: &mut StateMachine) {
        for (&index, planner) in &mut self.by_pool {
            let packing = machine.pool(index).filter(|pool| pool.policy().node_sets() == NodeSets::Packing);
            let edits = packing.map(|pool| planner.make_mut().retire_crowded(pool.view()));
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

/// The planner for a layout that had yet to follow a change of nodes when its daemon stopped, and the edits by which it
/// does. What that change was is not stored, so the whole layout is read.
fn resume(pool: &Pool, rng: &mut Rng) -> Result<(Box<dyn Planner>, Vec<Edit>), BadPlannerState> {
    if pool.policy().node_sets() == NodeSets::Pattern {
        // A plan keeps every seat that is still valid.
        let planned = pool.policy().plan(pool.view(), rng);
        return planned.map_err(|_| BadPlannerState { key: 0, why: "its layout cannot follow its nodes" });
    }
    let mut planner = pool.policy().restore(pool.view())?;
    let edits = planner.reseat(pool.view(), &Change { check_all: true, ..Change::default() }, rng);
    Ok((planner, edits))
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
