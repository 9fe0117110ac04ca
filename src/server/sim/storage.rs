//! The [`Storage`] that the real node loop works on: the mounted disk of a simulated machine.

use std::sync::Arc;

use itertools::Itertools;

use super::{
    beliefs::Deletion,
    context::Step,
    machines::{Copies, Machine, ObjectId, Position},
    world::World,
};
use crate::{
    client::{Peer, ShardCopy, Storage, StorageError, Usage},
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

    fn check_deletion(&self, (object, position): (ObjectId, Position), asked_at: Option<u64>) {
        let (context, machines) = (&self.world.context, self.world.machines.lock());
        context.trace(format_args!("{} deleted {object:?}", self.node));
        let (beliefs, now) = (&mut self.world.auditor.lock().beliefs, context.now());
        match beliefs.check_deletion(&self.node, (object, position), asked_at.unwrap_or(now), &machines, now) {
            Deletion::Released | Deletion::CopyRemains => {}
            Deletion::RacedWithLoss => context.note("last copies deleted before a loss was reported", 1),
        }
    }

    /// Copies a position from a source that has it, or rebuilds it from enough that have others.
    async fn fetch(&self, name: &ObjectName, position: Position, sources: &[Peer]) -> Result<(), StorageError> {
        let (context, object) = (&self.world.context, ObjectId::parse(&name.object));
        context.step(Step::Copy);
        context.pause(if self.world.glitches() { 1_000..20_000 } else { 5..300 }).await;
        while self.with_machine(|machine| machine.copies == Copies::Hang) {
            context.pause(2_000..4_000).await;
        }
        if self.with_machine(|machine| machine.copies == Copies::Fail || machine.cut_off) || self.world.glitches() {
            return Err("cannot write the replica".into());
        }
        let serves = |peer: &Peer| self.world.machines.lock().get(&peer.id)?.serves(object);
        let served = sources.iter().filter_map(serves).unique().collect_vec();
        if !served.contains(&position) && served.len() < self.world.profile.needed(object) {
            return Err("no source has it".into());
        }
        context.trace(format_args!("{} copied {object:?}", self.node));
        self.with_machine(|machine| {
            machine.disk_mut().replicas.insert(object, position);
            machine.disk_mut().unreported_losses.remove(&object);
        });
        Ok(())
    }
}

impl Storage for MountedDisk {
    async fn list(&self) -> Result<Vec<ObjectName>, StorageError> {
        Ok(self.with_machine(|machine| machine.disk().replicas.keys().map(|object| object.name()).collect()))
    }

    async fn copy(&self, name: &ObjectName, sources: &[Peer]) -> Result<(), StorageError> {
        assert_eq!(self.world.profile.erasure(&name.pool), None, "{name:?} is copied as if it were a replica");
        self.fetch(name, 0, sources).await
    }

    async fn copy_shard(&self, name: &ObjectName, shard: &ShardCopy) -> Result<(), StorageError> {
        self.world.context.note("shards copied or rebuilt", 1);
        self.fetch(name, shard.position, &shard.sources.iter().map(|(_, peer)| peer.clone()).collect_vec()).await
    }

    async fn delete(&self, name: &ObjectName) -> Result<(), StorageError> {
        let object = ObjectId::parse(&name.object);
        self.world.context.step(Step::Delete);
        let asked_at = self.with_machine(|machine| machine.condemned.remove(&object));
        self.world.context.pause(1..50).await;
        if self.world.glitches() {
            return Err("cannot delete the replica".into());
        }
        if let Some(position) = self.with_machine(|machine| machine.disk_mut().replicas.remove(&object)) {
            self.check_deletion((object, position), asked_at);
        }
        Ok(())
    }

    async fn load_checkpoint(&self) -> Result<Option<String>, StorageError> {
        Ok(self.with_machine(|machine| machine.disk().checkpoint.clone()))
    }

    async fn save_checkpoint(&self, checkpoint: &str) -> Result<(), StorageError> {
        self.with_machine(|machine| machine.disk_mut().checkpoint = Some(checkpoint.to_owned()));
        Ok(())
    }

    async fn usage(&self) -> Usage {
        Usage::new(if self.with_machine(|machine| machine.full) { 99 } else { 10 }, 100)
    }
}
