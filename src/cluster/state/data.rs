//! The stored state, and the questions that everyone asks of it.

use std::{collections::BTreeMap, sync::LazyLock};

use super::{
    admission::{Purpose, Refusal, Target},
    audit::AuditTrail,
    drops::PendingDrops,
    history::History,
    nodes::Directory,
    objects::Slot,
    pool::Pool,
    records::{ObjectId, ObjectView},
};
use crate::{
    balance::PoolView,
    cluster::{
        error::{Error, quote},
        spec,
    },
    model::{Load, NodeIx},
    proto::{ChangeOptions, HistoryPoint, MoveSettings},
    shared::Shared,
    stored::ClusterRecord,
};

/// All that is stored, and the indexes that follow from it.
#[derive(Clone, Default)]
pub struct State {
    /// The number of events so far.
    pub(super) revision: u64,
    /// Its id is empty until the cluster is founded.
    pub(super) record: ClusterRecord,
    pub(super) nodes: Directory,
    /// A copy of the state shares each pool until one side writes to it.
    pub(super) pools: BTreeMap<u32, Shared<Pool>>,
    pub(super) pools_by_name: BTreeMap<String, u32>,
    pub(super) objects: u64,
    /// The length of all their names.
    pub(super) name_bytes: usize,
    pub(super) trail: AuditTrail,
    pub(super) drops: PendingDrops,
    pub(super) history: History,
    /// What nodes have been told to delete since this state was loaded, releases apart. Not stored.
    pub(super) deletions: Deletions,
    /// Counts the changes to any node's or pool's record. Not stored.
    pub(super) epoch: u64,
    /// Counts the changes of sizes. Not stored.
    pub(super) resizes: u64,
    /// A store is being loaded. No object can be found by its name until that has ended.
    pub(super) is_loading: bool,
}

/// Replicas that nodes are told to delete.
#[derive(Clone, Copy, Default)]
pub struct Deletions {
    pub replicas: u64,
    /// Zero if no object has a size.
    pub bytes: f64,
}

/// How the history that a caller has followed relates to this cluster's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lineage {
    /// The caller is new, or all that it has seen is part of this cluster's past.
    Own,
    /// It has followed a cluster that this one was restored from.
    Former,
    /// It has seen changes that this cluster knows nothing of, so the cluster's store is an older copy.
    Lost,
}

/// The id of the cluster that was first founded. A restored cluster adds a dot and a number of its own.
fn origin(id: &str) -> &str {
    id.split_once('.').map_or(id, |(origin, _)| origin)
}

impl State {
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn record(&self) -> &ClusterRecord {
        &self.record
    }

    pub fn layout_version(&self) -> u64 {
        self.record.layout_version
    }

    pub fn move_settings(&self) -> &MoveSettings {
        static UNSET: LazyLock<MoveSettings> = LazyLock::new(MoveSettings::default);
        self.record.moves.as_ref().unwrap_or_else(|| &UNSET)
    }

    /// Changes whenever a node or a pool's policy does.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Changes whenever the size of an object does.
    pub fn resizes(&self) -> u64 {
        self.resizes
    }

    /// Over all pools.
    pub fn load(&self) -> &Load {
        &self.nodes.load
    }

    /// The pools that have objects, as the balancer sees them.
    pub fn loaded_pools(&self) -> Vec<PoolView<'_>> {
        let loaded = self.pools().filter(|pool| pool.table().objects() > 0);
        let views = loaded.map(|pool| PoolView {
            index: pool.index(),
            class: pool.class(),
            replicas: pool.policy().replicas,
            tolerance: pool.tolerance(),
            roster: pool.roster(),
            load: pool.load(),
        });
        views.collect()
    }

    pub fn nodes(&self) -> &Directory {
        &self.nodes
    }

    pub fn trail(&self) -> &AuditTrail {
        &self.trail
    }

    pub fn pending_drops(&self) -> &PendingDrops {
        &self.drops
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn deletions(&self) -> Deletions {
        self.deletions
    }

    pub fn object_count(&self) -> u64 {
        self.objects
    }

    /// In order of index.
    pub fn pools(&self) -> impl DoubleEndedIterator<Item = &Pool> + ExactSizeIterator {
        self.pools.values().map(|pool| &**pool)
    }

    pub fn pools_from(&self, first: u32) -> impl Iterator<Item = &Pool> {
        self.pools.range(first..).map(|(_, pool)| &**pool)
    }

    pub fn pools_by_name(&self) -> impl Iterator<Item = &Pool> {
        self.pools_by_name.values().filter_map(|&index| self.pool(index))
    }

    pub fn pool(&self, index: u32) -> Option<&Pool> {
        self.pools.get(&index).map(|pool| &**pool)
    }

    /// Whether a node may be given a replica of so many bytes now.
    pub fn admit(&self, node: NodeIx, bytes: u64, purpose: Purpose) -> Result<(), Refusal> {
        let target = Target {
            record: &self.nodes.get(node).ok_or(Refusal::Down)?.record,
            observed: self.nodes.observed(node),
            places: self.nodes.incoming().of(node),
            limit: self.places_per_target(),
            hanging_pools: self.nodes.hanging_pools(),
        };
        target.admit(bytes, purpose)
    }

    pub fn places_per_target(&self) -> usize {
        self.move_settings().per_node as usize
    }

    /// For copies that each read from `sources` nodes. Unless a limit is set, a source sends as much at once as a
    /// target receives, and a rebuilt shard takes only a part of each source's time.
    pub fn places_per_source(&self, sources: usize) -> usize {
        match self.move_settings().per_source {
            0 => self.places_per_target() * sources,
            limit => limit as usize,
        }
    }

    /// Whether a pool has yet to catch up with some change. None of its moves start meanwhile.
    pub fn has_backlog(&self, pool: &Pool) -> bool {
        let mut changing = self.nodes.removed().iter().chain(self.nodes.changing_disks());
        !pool.is_judged() || self.layout_lags(pool.index()) || changing.any(|&node| pool.refers_to(node))
    }

    /// Whether some of a pool's copysets may not suit its nodes or its policy yet.
    pub fn layout_lags(&self, pool: u32) -> bool {
        let ClusterRecord { lagging_layouts, unfinished_plans, .. } = &self.record;
        lagging_layouts.binary_search(&pool).is_ok() || unfinished_plans.contains(&pool)
    }

    /// An empty name means the default pool.
    pub fn pool_named(&self, name: &str) -> Result<&Pool, Error> {
        let name = if name.is_empty() { spec::DEFAULT_POOL } else { name };
        let pool = self.pools_by_name.get(name).and_then(|&index| self.pool(index));
        pool.ok_or_else(|| Error::UnknownPool(quote(name)))
    }

    pub fn object(&self, id: ObjectId) -> Option<(&Pool, ObjectView<'_>)> {
        let pool = self.pool(id.pool)?;
        Some((pool, pool.records().get(id.slot)?))
    }

    /// Those of a request's objects that exist and pass the test, each once.
    pub fn objects_named(
        &self,
        pool: &str,
        names: &[String],
        test: impl Fn(&ObjectView<'_>) -> bool,
    ) -> Result<Vec<ObjectId>, Error> {
        spec::batch("objects", names.len())?;
        names.iter().try_for_each(|name| spec::object_name(name))?;
        let pool = self.pool_named(pool)?;
        let mut slots: Vec<Slot> =
            names.iter().filter_map(|name| pool.find(name)).filter(test).map(|object| object.slot).collect();
        slots.sort_unstable();
        slots.dedup();
        Ok(slots.into_iter().map(|slot| pool.id_of(slot)).collect())
    }

    /// Whether an object or a copyset has the node.
    pub fn uses(&self, node: NodeIx) -> bool {
        self.pools().any(|pool| pool.refers_to(node) || !pool.table().copysets_of(node).is_empty())
    }

    /// Refuses a change that was previewed on another layout version.
    pub fn check_version(&self, options: ChangeOptions) -> Result<(), Error> {
        let (asked, current) = (options.if_layout_version, self.record.layout_version);
        if asked == 0 || asked == current { Ok(()) } else { Err(Error::StaleVersion { asked, current }) }
    }

    /// A restored cluster's picture may be stale, so it moves nothing until its nodes are adopted.
    pub fn awaits_adoption(&self) -> bool {
        !self.record.former_ids.is_empty() && !self.record.adopted
    }

    /// An id for this cluster once it is restored, which shows where it comes from.
    pub fn successor_id(&self, number: u64) -> String {
        format!("{}.{number:016x}", origin(&self.record.id))
    }

    /// Whether a replica's generation proves that this cluster has lost a part of its history.
    pub fn never_issued(&self, generation: u64) -> bool {
        generation > self.record.adopted_generation
            && (generation > self.record.last_generation || self.history.skipped(generation))
    }

    /// Judges the cluster id and the latest point that a caller has heard of. It fails for an unrelated cluster.
    pub fn lineage(&self, id: &str, seen: Option<HistoryPoint>) -> Result<Lineage, Error> {
        spec::cluster_id(id)?;
        let ClusterRecord { id: own_id, former_ids, .. } = &self.record;
        if id.is_empty() {
            Ok(Lineage::Own)
        } else if id == own_id {
            let is_past = self.history.contains(seen.unwrap_or_default(), self.revision);
            Ok(if is_past { Lineage::Own } else { Lineage::Lost })
        } else if former_ids.iter().any(|former| former == id) {
            Ok(Lineage::Former)
        } else if former_ids.iter().chain([own_id]).any(|known| origin(known) == origin(id)) {
            Ok(Lineage::Lost)
        } else {
            Err(Error::OtherCluster { theirs: quote(id), ours: own_id.clone() })
        }
    }

    /// The same for a caller that wants to follow this cluster. It never returns [`Lineage::Lost`].
    pub fn recognise(&self, id: &str, seen: Option<HistoryPoint>) -> Result<Lineage, Error> {
        match self.lineage(id, seen)? {
            Lineage::Former | Lineage::Lost if self.awaits_adoption() => Err(self.not_adopted()),
            Lineage::Lost => Err(Error::RolledBack),
            lineage => Ok(lineage),
        }
    }

    pub fn not_adopted(&self) -> Error {
        Error::NotAdopted { ours: self.record.id.clone() }
    }
}
