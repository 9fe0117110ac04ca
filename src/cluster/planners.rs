//! The planner of each pool. A planner is a cache that can be rebuilt from the pool's layout, so none is stored.

use std::collections::BTreeMap;

use rand::SeedableRng;

use super::{
    error::Error,
    state::{Pool, State, StateMachine},
};
use crate::{
    layout::{self, BadMemo, CopysetId, NodeIx, Planner, Refusal, Rng, View, Wish},
    proto::{self, Affinity, ComboLayer, ComboPlan, PoolSpec},
};

/// Empty while the cluster only follows a log.
pub struct Planners {
    by_pool: BTreeMap<u32, Box<dyn Planner>>,
    pub rng: Rng,
}

impl Default for Planners {
    fn default() -> Self {
        Self::with_rng(Rng::seed_from_u64(0))
    }
}

impl Planners {
    pub fn with_rng(rng: Rng) -> Self {
        Self { by_pool: BTreeMap::new(), rng }
    }

    pub fn restore(state: &State, seed: u64) -> Result<Self, BadMemo> {
        let planners = state.pools().map(|pool| Ok((pool.index(), pool.policy().restore(pool.view())?)));
        Ok(Self { by_pool: planners.collect::<Result<_, _>>()?, rng: Rng::seed_from_u64(seed) })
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

    /// Finds or makes a copyset for one object, and picks its primary. `affinity` is the hash of the object's key.
    pub fn choose(
        &mut self,
        machine: &mut StateMachine,
        index: u32,
        wish: Wish<'_>,
        affinity: u32,
    ) -> Result<(CopysetId, NodeIx), Error> {
        let pool = machine.pool(index).ok_or_else(|| Error::UnknownPool(index.to_string()))?;
        let refused = |refusal| Error::refused(pool.spec(), refusal);
        let (needed, found) = (pool.policy().replicas, pool.roster().domain_count());
        if found < needed && wish.replicas == 0 {
            return Err(refused(Refusal::TooFewDomains { needed, found }));
        }
        let (planner, rng) = self.get_mut(index).ok_or_else(|| refused(Refusal::NeedsPlan))?;
        let spread = pool.spec().affinity() == Affinity::Spread;
        let wish = Wish { kin: pool.affinity_group(affinity), spread, ..wish };
        let choice = planner.place(pool.view(), &wish, rng).map_err(refused)?;
        machine.edit_layout(index, choice.edits);
        Ok((choice.copyset, choice.primary))
    }

    /// A pool as the API gives it.
    pub fn describe(&self, pool: &Pool) -> proto::Pool {
        let totals = pool.cohorts().totals();
        let counts = proto::Pool {
            objects: pool.table().objects(),
            misplaced_objects: totals.misplaced,
            degraded_objects: totals.degraded,
            lost_objects: totals.lost,
            moves: pool.moves_under_way(),
            ..proto::Pool::default()
        };
        describe_layout(counts, pool.spec(), pool.view(), self.get(pool.index()))
    }
}

/// Fills in what a pool's description says of its layout.
pub fn describe_layout(
    pool: proto::Pool,
    spec: &PoolSpec,
    view: View<'_>,
    planner: Option<&dyn Planner>,
) -> proto::Pool {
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
