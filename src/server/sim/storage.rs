//! The [`Storage`] that the real node loop works on: the mounted disk of a simulated machine.

use std::sync::Arc;

use itertools::Itertools;

use super::{
    context::Step,
    ledger::Deletion,
    machines::{Copies, Disk, Machine, ObjectId, Position, Replica, disk_in_use},
    profile::NodeKind,
    world::World,
};
use crate::{
    client::{self, Peer, ShardCopy, SourceMissing, Storage, StorageError, Usage},
    proto::ObjectName,
};

pub struct MountedDisk {
    pub world: Arc<World>,
    pub node: String,
}

impl MountedDisk {
    fn with_machine<T>(&self, act: impl FnOnce(&mut Machine) -> T) -> T {
        act(self.world.machines.lock().get_mut(&self.node).expect("a running node has a machine"))
    }

    fn with_disk<T>(&self, act: impl FnOnce(&mut Disk) -> T) -> T {
        act(disk_in_use(&mut self.world.machines.lock(), &self.node))
    }

    /// Takes a writer's replica. False if the disk has a newer one, or another shard that a copy has put there.
    pub fn write(&self, object: ObjectId, replica: Replica) -> bool {
        self.with_disk(|disk| {
            let is_newest =
                disk.replicas.get(&object).is_none_or(|old| old.generation < replica.generation || *old == replica);
            if is_newest {
                disk.replicas.insert(object, replica);
                disk.unreported_losses.remove(&object);
            }
            is_newest
        })
    }

    fn check_deletion(&self, object: ObjectId, deleted: Replica) {
        let (context, machines) = (&self.world.context, self.world.machines.lock());
        context.trace(format_args!("{} deleted {object:?}", self.node));
        let asked_at = machines[&self.node].lookups.get(&object).copied().unwrap_or(context.now());
        match self.world.ledger.lock().check_deletion(&self.node, object, deleted, asked_at, &machines) {
            Deletion::NotPromised | Deletion::CopyRemains => {}
            Deletion::RacedWithLoss => context.note("last copies deleted before a loss was reported", 1),
        }
    }

    /// Copies a position from a source that has it, or rebuilds it from enough that have others.
    async fn fetch(&self, name: &ObjectName, wanted: Replica, sources: &[Peer]) -> Result<(), StorageError> {
        let (context, object) = (&self.world.context, ObjectId::parse(&name.object));
        context.step(Step::Copy);
        context.pause(if self.world.glitches() { 1_000..20_000 } else { 5..300 }).await;
        while self.world.fate_of_copy(&self.node, object) == Copies::Hang {
            context.pause(2_000..4_000).await;
        }
        let fails = self.world.fate_of_copy(&self.node, object) == Copies::Fail;
        if fails || self.with_machine(|machine| machine.cut_off) || self.world.glitches() {
            return Err("cannot write the replica".into());
        }
        let serves = |peer: &Peer| self.world.machines.lock().get(&peer.id)?.serves(object, wanted.generation);
        let served = sources.iter().filter_map(serves).collect_vec();
        let positions: Vec<Position> = served.iter().map(|replica| replica.position).unique().collect();
        if !positions.contains(&wanted.position) && positions.len() < self.world.profile.needed(object) {
            let answers = |peer: &Peer| self.world.machines.lock().get(&peer.id).is_some_and(Machine::is_reachable);
            // A storage that knows only names predates this error.
            let can_tell = self.world.profile.nodes == NodeKind::Generations && sources.iter().all(answers);
            return Err(if can_tell { SourceMissing.into() } else { "no source has it".into() });
        }
        context.trace(format_args!("{} copied {object:?}", self.node));
        let copied = Replica { position: wanted.position, ..served[0] };
        let replaced = self.with_disk(|disk| {
            disk.unreported_losses.remove(&object);
            disk.replicas.insert(object, copied)
        });
        if let Some(replaced) = replaced.filter(|&replaced| replaced != copied) {
            self.check_deletion(object, replaced);
        }
        Ok(())
    }
}

impl Storage for MountedDisk {
    async fn list(&self) -> Result<Vec<ObjectName>, StorageError> {
        unreachable!("the loop calls `list_replicas`")
    }

    /// A listing takes time, and is out of date when it is returned.
    async fn list_replicas(&self) -> Result<Vec<client::Replica>, StorageError> {
        let listed = |(object, replica): (&ObjectId, &Replica)| {
            let position = self.world.profile.erasure(object.pool()).map(|_| replica.position);
            client::Replica::new(object.name(), replica.generation, position)
        };
        let replicas = self.with_disk(|disk| disk.replicas.iter().map(listed).collect());
        self.with_machine(|machine| {
            machine.last_listing = machine.disk().replicas.keys().copied().collect();
            machine.listed_at = self.world.context.now();
        });
        self.world.context.pause(if self.world.context.chance(0.1) { 200..2_000 } else { 1..50 }).await;
        if self.world.glitches() { Err("cannot read the disk".into()) } else { Ok(replicas) }
    }

    async fn copy(&self, _: &ObjectName, _: &[Peer]) -> Result<(), StorageError> {
        unreachable!("the loop calls `copy_generation`")
    }

    async fn copy_generation(&self, name: &ObjectName, generation: u64, sources: &[Peer]) -> Result<(), StorageError> {
        assert_eq!(self.world.profile.erasure(&name.pool), None, "{name:?} is copied as if it were a replica");
        self.fetch(name, Replica { generation, position: 0 }, sources).await
    }

    async fn copy_shard(&self, name: &ObjectName, shard: &ShardCopy) -> Result<(), StorageError> {
        self.world.context.note("shards copied or rebuilt", 1);
        let wanted = Replica { generation: shard.generation, position: shard.position };
        self.fetch(name, wanted, &shard.sources.iter().map(|(_, peer)| peer.clone()).collect_vec()).await
    }

    async fn delete(&self, name: &ObjectName) -> Result<(), StorageError> {
        let object = ObjectId::parse(&name.object);
        self.world.context.step(Step::Delete);
        self.world.context.pause(1..50).await;
        if self.world.glitches() {
            return Err("cannot delete the replica".into());
        }
        if let Some(deleted) = self.with_disk(|disk| disk.replicas.remove(&object)) {
            self.check_deletion(object, deleted);
            self.world.auditor.lock().check_not_counted(&self.node, object, deleted);
        }
        Ok(())
    }

    async fn load_checkpoint(&self) -> Result<Option<String>, StorageError> {
        Ok(self.with_disk(|disk| disk.checkpoint.clone()))
    }

    async fn save_checkpoint(&self, checkpoint: &str) -> Result<(), StorageError> {
        self.with_disk(|disk| disk.checkpoint = Some(checkpoint.to_owned()));
        Ok(())
    }

    async fn usage(&self) -> Usage {
        let used_gib = if self.with_machine(|machine| machine.full) { 99 } else { 10 };
        Usage::new(used_gib << 30, 100 << 30)
    }
}
