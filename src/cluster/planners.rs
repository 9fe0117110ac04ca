//! The planner of each pool. A planner is a cache that can be rebuilt from the pool's layout, so none is stored.

use std::{collections::BTreeMap, sync::Arc};

use rand::SeedableRng;

use super::{
    error::Error,
    selection::Gauges,
    state::{ObjectId, Pool, State, StateMachine},
};
use crate::{
    balance,
    layout::{self, BadMemo, CopysetId, NodeIx, Planner, Refusal, Rng, View, Wish},
    model::{Fullness, Targets},
    proto::{self, Affinity, ComboLayer, ComboPlan, PoolSpec},
};

/// The nodes' parts of the cluster are worked out again once its load has changed by this fraction.
const DRIFT: f64 = 1.0 / 32.0;

/// Empty while the cluster only follows a log.
pub struct Planners {
    by_pool: BTreeMap<u32, Box<dyn Planner>>,
    pub rng: Rng,
    /// Each node's part of the whole cluster, with the layout version and the load that it was worked out for.
    targets: Option<(Arc<Targets>, u64, f64)>,
}

impl Default for Planners {
    fn default() -> Self {
        Self { by_pool: BTreeMap::new(), rng: Rng::seed_from_u64(0), targets: None }
    }
}

impl Planners {
    /// A copy to try something on.
    pub fn fork(&self) -> Self {
        let by_pool = self.by_pool.iter().map(|(&pool, planner)| (pool, planner.fork())).collect();
        Self { by_pool, rng: self.rng.clone(), targets: self.targets.clone() }
    }

    pub fn reseed(&mut self, seed: u64) {
        self.rng = Rng::seed_from_u64(seed);
    }

    pub fn restore(state: &State, seed: u64) -> Result<Self, BadMemo> {
        let planners = state.pools().map(|pool| Ok((pool.index(), pool.policy().restore(pool.view())?)));
        Ok(Self { by_pool: planners.collect::<Result<_, _>>()?, rng: Rng::seed_from_u64(seed), targets: None })
    }

    pub fn get(&self, pool: u32) -> Option<&dyn Planner> {
        self.by_pool.get(&pool).map(Box::as_ref)
    }

    /// With the random source that it is to use.
    pub fn get_mut(&mut self, pool: u32) -> Option<(&mut dyn Planner, &mut Rng)> {
        Some((self.by_pool.get_mut(&pool)?.as_mut(), &mut self.rng))
    }

    pub fn insert(&mut self, pool: u32, planner: Box<dyn Planner>) {
        self.by_pool.insert(pool, planner);
    }

    pub fn remove(&mut self, pool: u32) {
        self.by_pool.remove(&pool);
    }

    /// Whether a pool takes no object until it is planned.
    pub fn needs_plan(&self, pool: &Pool) -> bool {
        self.get(pool.index()).is_some_and(|planner| planner.needs_plan(pool.view()))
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
        wish: Wish<'_>,
        affinity: u32,
    ) -> Result<(CopysetId, Option<NodeIx>), Error> {
        self.refresh_targets(machine, index);
        let pool = machine.pool(index).ok_or_else(|| Error::UnknownPool(index.to_string()))?;
        let refused = |refusal| Error::refused(pool.spec(), refusal);
        let (needed, found) = (pool.policy().replicas, pool.roster().domain_count());
        if found < needed && wish.replicas == 0 {
            return Err(refused(Refusal::TooFewDomains { needed, found }));
        }
        let planner = self.by_pool.get_mut(&index).ok_or_else(|| refused(Refusal::NeedsPlan))?;
        let fullness = Some(fullness(machine, pool, self.targets.as_ref().map(|(targets, ..)| targets.as_ref())));
        let spread = pool.spec().affinity() == Affinity::Spread;
        let wish = Wish { kin: pool.affinity_group(affinity), spread, fullness, ..wish };
        let (preferred, choice) = (wish.preferred, planner.place(pool.view(), &wish, &mut self.rng).map_err(refused)?);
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

    /// Has a planner change its copysets so that they can be loaded evenly. True if it did.
    pub fn mend(&mut self, machine: &mut StateMachine, index: u32) -> bool {
        let found = machine.pool(index).zip(self.by_pool.get_mut(&index));
        let edits = found.map(|(pool, planner)| planner.mend(pool.view(), &mut self.rng)).unwrap_or_default();
        let changed = !edits.is_empty();
        machine.edit_layout(index, edits);
        changed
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
            ..proto::Pool::default()
        };
        describe_layout(counts, pool.spec(), pool.view(), self.get(pool.index()))
    }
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
