//! The storage system's own traffic: it assigns objects, resizes them and releases them.

use std::collections::BTreeMap;

use itertools::Itertools;
use rand::seq::IteratorRandom;

use super::{
    context::Step,
    daemon::Daemon,
    machines::{ObjectId, POOLS},
    world::World,
};
use crate::{
    proto::{placement_service_server::PlacementService, pool_spec::Strategy, size_service_server::SizeService, *},
    server::Front,
};

/// Roughly, in bytes.
pub const MEAN_SIZE: u64 = 1 << 20;

pub struct Writer<'a> {
    pub world: &'a World,
    pub daemon: &'a Daemon,
}

impl Writer<'_> {
    /// Keeps the number of objects near that of the profile.
    pub async fn act(&self) {
        let (context, profile) = (&self.world.context, &self.world.profile);
        let count = context.range(1..4);
        if self.world.auditor.lock().beliefs.objects.len() < profile.objects && context.chance(0.9) {
            return self.assign(count, context.chance(0.05)).await;
        }
        let objects = self.world.auditor.lock().beliefs.objects.keys().copied().sample(&mut *context.rng(), count);
        if context.chance(profile.sized / 2.0) {
            for object in objects {
                self.resize(object).await;
            }
        } else {
            self.release(objects).await;
        }
    }

    /// Fills the cluster at the start of a run, as far as its pools take objects.
    pub async fn fill(&self) {
        const BATCHES: usize = 20;
        for _ in 0..BATCHES {
            self.assign(self.world.profile.objects.div_ceil(BATCHES), false).await;
        }
    }

    async fn assign(&self, count: usize, dry_run: bool) {
        let exists = |pool: &usize| self.world.auditor.lock().pools.contains_key(POOLS[*pool]);
        let Some(pool) = self.world.context.pick((0..POOLS.len()).filter(exists)) else { return };
        let objects: Vec<_> = (0..count).map(|_| ObjectId::new(self.world.serial(), pool)).collect();
        let requests = objects.iter().map(|&object| self.request_for(object)).collect();
        self.world.context.step(Step::Call);
        let batch = BatchAssignCopysetsRequest { requests, dry_run };
        if self.daemon.call(Front::batch_assign_copysets, batch).await.is_ok() {
            let stored = &self.world.auditor.lock().beliefs.objects;
            let wrong = objects.iter().find(|object| stored.contains_key(object) == dry_run);
            assert_eq!(wrong, None, "the store forgot an assignment, or kept a dry run");
        }
    }

    fn request_for(&self, object: ObjectId) -> AssignCopysetRequest {
        let (context, mut auditor) = (&self.world.context, self.world.auditor.lock());
        let pool = &auditor.pools[object.pool()];
        let may_ask = matches!(pool.strategy, Some(Strategy::Partition(_))) && pool.erasure.is_none();
        let replicas = if may_ask && context.chance(0.3) { context.range(1..=pool.replicas) } else { 0 };
        auditor.beliefs.requested_replicas.extend((replicas > 0).then_some((object, replicas as usize)));
        let preferred_node = context.pick(auditor.nodes.keys()).filter(|_| context.chance(0.5));
        let ObjectName { pool, object } = object.name();
        AssignCopysetRequest {
            pool,
            object,
            preferred_node: preferred_node.cloned().unwrap_or_default(),
            affinity_key: ["", "", "x", "y"][context.range(0..4)].to_owned(),
            replicas,
            size_bytes: if context.chance(self.world.profile.sized) { self.some_size() } else { 0 },
            ..Default::default()
        }
    }

    /// Most are small, and a few are many times the mean.
    fn some_size(&self) -> u64 {
        (MEAN_SIZE as f64 / 8.0 * self.world.context.range(0.01..1.0_f64).powf(-1.2)) as u64
    }

    async fn resize(&self, object: ObjectId) {
        let ObjectName { pool, object } = object.name();
        let request = UpdateSizesRequest {
            pool,
            objects: vec![ObjectSize { object, size_bytes: self.some_size() }],
            per_node: false,
        };
        self.world.context.step(Step::Call);
        self.daemon.call(Front::update_sizes, request).await.ok();
    }

    pub async fn release(&self, objects: Vec<ObjectId>) {
        let mut by_pool = BTreeMap::<_, Vec<_>>::new();
        for object in &objects {
            by_pool.entry(object.pool()).or_default().push(object.name().object);
        }
        self.world.auditor.lock().beliefs.releasing.extend(objects.iter().copied());
        for (pool, objects) in by_pool {
            self.world.context.step(Step::Call);
            let request =
                ReleaseObjectsRequest { pool: pool.to_owned(), objects, dry_run: false, ..Default::default() };
            // A repeat after a crash may find the pool deleted, once the first try has emptied it.
            self.daemon.call(Front::release_objects, request).await.ok();
        }
        let beliefs = &mut self.world.auditor.lock().beliefs;
        let kept = objects.iter().filter(|object| beliefs.objects.contains_key(object)).collect_vec();
        assert!(kept.is_empty(), "the store forgot the release of {kept:?}");
        beliefs.releasing.clear();
    }
}
