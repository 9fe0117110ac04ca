//! The storage system's own traffic: it assigns objects, writes, resizes and releases them. At times it dies midway.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use rand::seq::IteratorRandom;

use super::{
    context::Step,
    daemon::Daemon,
    fleet::Fleet,
    machines::{ObjectId, POOLS, Replica},
    profile::NodeKind,
    transitions::position,
    world::World,
};
use crate::{
    proto::{placement_service_server::PlacementService, pool_spec::Strategy, size_service_server::SizeService, *},
    server::Front,
};

/// The longest that a first write takes to reach its next node. All of them get it sooner than the daemon would judge.
const LONGEST_HOP_MS: u64 = 600;

/// Roughly, in bytes.
pub const MEAN_SIZE: u64 = 1 << 20;

pub struct Writer<'a> {
    pub world: &'a World,
    pub daemon: &'a Daemon,
    pub fleet: &'a Fleet,
}

/// How a writer goes about a first write.
#[derive(Clone, Copy, PartialEq)]
enum Manner {
    AtOnce,
    /// It takes a while, and may die at any step.
    Slowly,
    DryRun,
}

impl Writer<'_> {
    /// Keeps the number of objects near that of the profile.
    pub async fn act(&self) {
        let (context, profile) = (&self.world.context, &self.world.profile);
        let count = context.range(1..4);
        if self.world.ledger.lock().promises.len() < profile.objects && context.chance(0.9) {
            let manner = match profile.has_inventories() {
                _ if context.chance(0.05) => Manner::DryRun,
                true if context.chance(0.5) => Manner::Slowly,
                _ => Manner::AtOnce,
            };
            return self.assign(count, manner).await;
        }
        let objects = self.world.ledger.lock().promises.keys().copied().sample(&mut *context.rng(), count);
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
            self.assign(self.world.profile.objects.div_ceil(BATCHES), Manner::AtOnce).await;
        }
    }

    pub async fn write_one(&self) {
        self.assign(1, Manner::AtOnce).await;
    }

    /// Has the daemon make about so many revisions, and leaves no object behind.
    pub async fn pass_revisions(&self, revisions: usize) {
        let objects: Vec<_> = (0..revisions / 2).map(|_| ObjectId::new(self.world.serial(), 0).name().object).collect();
        let request =
            |object: &String| AssignCopysetRequest { object: object.clone(), provisional: true, ..Default::default() };
        let batch = BatchAssignCopysetsRequest { requests: objects.iter().map(request).collect(), dry_run: false };
        self.daemon.call(Front::batch_assign_copysets, batch).await.ok();
        self.daemon.call(Front::release_objects, ReleaseObjectsRequest { objects, ..Default::default() }).await.ok();
    }

    async fn assign(&self, count: usize, manner: Manner) {
        let exists = |pool: &usize| self.world.auditor.lock().pools.contains_key(POOLS[*pool]);
        let Some(pool) = self.world.context.pick((0..POOLS.len()).filter(exists)) else { return };
        let mut objects: Vec<_> = (0..count).map(|_| ObjectId::new(self.world.serial(), pool)).collect();
        if manner != Manner::DryRun {
            objects.extend(self.name_to_use_again(POOLS[pool]));
        }
        let requests = objects.iter().map(|&object| self.request_for(object)).collect();
        self.world.context.step(Step::Call);
        let batch = BatchAssignCopysetsRequest { requests, dry_run: manner == Manner::DryRun };
        let Ok(assigned) = self.daemon.call(Front::batch_assign_copysets, batch).await else { return };
        for (object, placement) in objects.iter().zip(&assigned.placements) {
            let is_stored = self.world.auditor.lock().beliefs.objects.contains_key(object);
            // A provisional object may be voided in the commit that makes it.
            let is_right = if manner == Manner::DryRun { !is_stored } else { is_stored || placement.provisional };
            assert!(is_right, "the store forgot the assignment of {object:?}, or kept a dry run");
        }
        if manner != Manner::DryRun {
            let new = assigned.placements.iter().zip(assigned.created).filter(|(_, created)| *created);
            join_all(new.map(|(placement, _)| self.write(placement, manner))).await;
        }
    }

    /// A name that was released, or whose writer died. Only a storage that keeps generations is safe with that.
    fn name_to_use_again(&self, pool: &str) -> Option<ObjectId> {
        if self.world.profile.nodes != NodeKind::Generations || self.world.context.chance(0.5) {
            return None;
        }
        let (auditor, ledger) = (self.world.auditor.lock(), self.world.ledger.lock());
        let abandoned = auditor.beliefs.objects.iter().filter(|(_, tracked)| tracked.placement.provisional);
        let free = ledger.released.keys().chain(abandoned.map(|(object, _)| object));
        self.world
            .context
            .pick(free.copied().filter(|object| object.pool() == pool && !ledger.promises.contains_key(object)))
    }

    /// A plain write is acknowledged if enough of it has landed to be read, and a provisional one once it is committed.
    async fn write(&self, placement: &Placement, manner: Manner) {
        let (context, profile) = (&self.world.context, &self.world.profile);
        let object = ObjectId::parse(&placement.object);
        let generation = if profile.nodes == NodeKind::Generations { placement.generation } else { 0 };
        let dies = manner == Manner::Slowly && context.chance(0.2);
        let reached = if dies { context.range(0..=placement.nodes.len()) } else { placement.nodes.len() };
        let mut unwritten = placement.nodes.clone();
        self.world.ledger.lock().being_written.insert(object);
        for id in &placement.nodes[..reached] {
            if manner == Manner::Slowly {
                context.pause(0..LONGEST_HOP_MS).await;
            }
            if self.fleet.write(id, object, Replica { generation, position: position(placement, id) }).await {
                unwritten.retain(|other| other != id);
            }
        }
        self.world.ledger.lock().being_written.remove(&object);
        context.note("writers that died", usize::from(dies));
        if placement.provisional && (dies || !unwritten.is_empty()) {
            return;
        }
        if placement.provisional && profile.nodes == NodeKind::Generations && context.chance(0.03) {
            self.assign_as_rival(object).await;
        }
        // A fault may strike between the write and its commit, so the ledger follows the object from here.
        if self.promise(placement, &unwritten) && placement.provisional {
            self.commit(placement).await;
        }
    }

    /// Another writer asks for the same name before this one has committed it, and dies before it writes.
    async fn assign_as_rival(&self, object: ObjectId) {
        self.world.context.note("rival writers", 1);
        let ObjectName { pool, object } = object.name();
        let request = AssignCopysetRequest { pool, object, provisional: true, ..Default::default() };
        self.daemon.call(Front::assign_copyset, request).await.ok();
    }

    /// Enters a write in the ledger. False if too little of it is on the disks to read it.
    fn promise(&self, placement: &Placement, unwritten: &[String]) -> bool {
        let object = ObjectId::parse(&placement.object);
        let needed = self.world.profile.needed(object);
        let machines = self.world.machines.lock();
        let mut ledger = self.world.ledger.lock();
        if !ledger.promise(object, placement.generation, needed, !placement.provisional, &machines) {
            return false;
        }
        for id in &placement.nodes {
            let Some(machine) = machines.get(id) else { continue };
            let has_it = machine.disk().position_of(object, placement.generation).is_some();
            let is_believed = !self.world.auditor.lock().nodes.get(id).is_some_and(|node| node.sends_inventories);
            // A node that is believed, or that has taken the write and lost it, will seem to have it.
            if !has_it && (is_believed || !unwritten.contains(id)) {
                ledger.note_loss(object, id, machine.mounted, self.world.context.now());
            }
        }
        true
    }

    async fn commit(&self, placement: &Placement) {
        let generations = [(placement.object.clone(), placement.generation)].into();
        self.world.context.step(Step::Call);
        let answer = self
            .daemon
            .call(Front::commit_objects, CommitObjectsRequest { pool: placement.pool.clone(), generations })
            .await;
        let is_committed = answer.is_ok_and(|answer| answer.superseded.is_empty());
        self.world.ledger.lock().settle(ObjectId::parse(&placement.object), is_committed);
    }

    fn request_for(&self, object: ObjectId) -> AssignCopysetRequest {
        let (context, mut auditor) = (&self.world.context, self.world.auditor.lock());
        let pool = &auditor.pools[object.pool()];
        let may_ask = matches!(pool.strategy, Some(Strategy::Partition(_))) && pool.erasure.is_none();
        let replicas = if may_ask && context.chance(0.3) { context.range(1..=pool.replicas) } else { 0 };
        if replicas > 0 {
            let least = auditor.beliefs.requested_replicas.entry(object).or_insert(usize::MAX);
            *least = (replicas as usize).min(*least);
        }
        let avoid_nodes = if context.chance(0.1) {
            context.pick(auditor.nodes.keys().cloned()).into_iter().collect()
        } else {
            Vec::new()
        };
        let preferred_node = context.pick(auditor.nodes.keys()).filter(|_| context.chance(0.5));
        let ObjectName { pool, object } = object.name();
        AssignCopysetRequest {
            pool,
            object,
            preferred_node: preferred_node.cloned().unwrap_or_default(),
            affinity_key: ["", "", "x", "y"][context.range(0..4)].to_owned(),
            replicas,
            size_bytes: if context.chance(self.world.profile.sized) { self.some_size() } else { 0 },
            provisional: self.world.profile.has_inventories() && context.chance(0.5),
            avoid_nodes,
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

    /// Releases each object, by its generation if it was promised to anyone.
    pub async fn release(&self, objects: Vec<ObjectId>) {
        for object in objects {
            let promised = self.world.ledger.lock().promises.remove(&object).map(|promise| promise.generation);
            let listed = |world: &World| Some(world.auditor.lock().beliefs.objects.get(&object)?.placement.generation);
            let is_meant = |generation: &u64| {
                self.world.profile.nodes != NodeKind::Generations
                    || promised.is_none_or(|promised| promised == *generation)
            };
            let Some(generation) = listed(self.world).filter(is_meant) else { continue };
            let ObjectName { pool, object: name } = object.name();
            let generations = BTreeMap::from([(name.clone(), generation)]);
            let request = ReleaseObjectsRequest { pool, objects: vec![name], generations, dry_run: false };
            self.world.auditor.lock().beliefs.releasing.insert(object);
            self.world.context.step(Step::Call);
            // A repeat after a crash may find the pool deleted, once the first try has emptied it.
            let answer = self.daemon.call(Front::release_objects, request).await;
            assert_ne!(listed(self.world), Some(generation), "the store forgot the release of {object:?}");
            self.world.auditor.lock().beliefs.releasing.remove(&object);
            if answer.is_ok_and(|answer| answer.released == 1) {
                self.world.ledger.lock().released.insert(object, generation);
            }
        }
    }
}
