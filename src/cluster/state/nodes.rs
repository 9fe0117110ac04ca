//! The nodes of the cluster, by index and by id.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use hashbrown::HashMap;

use super::{
    admission::{self, Observed, Purpose, Refusal},
    holders::{Claim, Holder, Standing},
    places::{Claimant, HangingPools, Traffic},
};
use crate::{
    cluster::{
        context::Millis,
        error::{Error, quote},
        spec,
    },
    layout::{DomainIx, Member, NodeIx, NodeMap},
    model::Load,
    paged::Paged,
    proto::{NodeHealth, NodeSpec, NodeState, PoolSpec},
    shared::Shared,
    stored::{Held, NodeRecord},
};

/// The history that a measurement of availability starts from: one day.
const PRIOR_MS: f64 = 86_400_000.0;

/// A storage id of this length is taken to be random, and so to name one disk in the whole cluster. A shorter one may be
/// a counter or a constant that every node uses. The shortest random ids are those that earlier Go nodes have made.
const UNIQUE_STORAGE_ID_BYTES: usize = 26;

/// The labels that say where a node is, from the widest level of the topology to the narrowest.
pub const LEVELS: [&str; 9] = ["region", "zone", "datacenter", "room", "row", "pdu", "rack", "chassis", "host"];
/// The first so many of those tell sites apart. Traffic between sites is slow, or is paid for.
const SITE_LEVELS: usize = 3;

/// The address of each node that a response names, by node id.
pub type Addresses = BTreeMap<String, String>;

/// Nodes by index. A copy costs a pointer per thousand of them.
pub type NodeTable = Paged<Arc<Node>>;

/// How a placement names a node.
#[derive(Debug, PartialEq)]
pub struct Peer {
    pub index: NodeIx,
    pub id: String,
    pub address: String,
}

impl Peer {
    /// Adds this node's address to a response, and returns the bytes that this takes at most.
    pub fn enter(&self, addresses: &mut Addresses) -> usize {
        if addresses.get(&self.id) == Some(&self.address) {
            return 0;
        }
        addresses.insert(self.id.clone(), self.address.clone());
        self.id.len() + self.address.len() + 12
    }
}

/// What is stored about a node.
#[derive(Debug)]
pub struct Node {
    pub peer: Arc<Peer>,
    pub spec: NodeSpec,
    /// Without the spec.
    pub record: NodeRecord,
    /// A checksum of its value of each of [`LEVELS`], or zero where it lacks the label.
    pub location: [u32; LEVELS.len()],
}

impl Node {
    pub fn new(spec: NodeSpec, record: NodeRecord) -> Self {
        let peer = Peer { index: NodeIx(record.index), id: spec.id.clone(), address: spec.address.clone() };
        let checksum = |value: &String| crc32fast::hash(value.as_bytes()).max(1);
        let location = LEVELS.map(|level| spec.labels.get(level).map_or(0, checksum));
        Self { peer: Arc::new(peer), spec, record: NodeRecord { spec: None, ..record }, location }
    }

    pub fn index(&self) -> NodeIx {
        self.peer.index
    }

    pub fn id(&self) -> &str {
        &self.peer.id
    }

    /// A copy with another record.
    pub fn with(&self, edit: impl FnOnce(&mut NodeRecord)) -> Self {
        let mut record = self.record.clone();
        edit(&mut record);
        Self { peer: self.peer.clone(), spec: self.spec.clone(), record, location: self.location }
    }

    pub fn to_record(&self) -> NodeRecord {
        NodeRecord { spec: Some(self.spec.clone()), ..self.record.clone() }
    }

    /// The ids of its present and former storages, as far as they are unique.
    fn unique_storage_ids(&self) -> impl Iterator<Item = &str> {
        let former = self.record.former_storages.iter().map(|former| former.id.as_str());
        former.chain([self.record.storage_id.as_str()]).filter(|id| id.len() >= UNIQUE_STORAGE_ID_BYTES)
    }

    /// Its replicas can be read.
    pub fn is_live(&self) -> bool {
        !self.record.down
    }

    /// Its replicas are written off until it returns.
    pub fn is_gone(&self) -> bool {
        self.record.down && self.record.out
    }

    /// Its replicas count toward a quorum.
    pub fn is_serving(&self) -> bool {
        self.is_live() && self.record.maintenance.is_none()
    }

    /// False if it has never sent a heartbeat while other nodes do.
    pub fn has_started(&self) -> bool {
        self.record.not_started_since_unix_ms == 0
    }

    /// Whether the mass-failure guard keeps a pool from rebuilding its replicas.
    pub fn is_held_for(&self, pool: u32) -> bool {
        let covers = |held: &Held| held.only_pools.is_empty() || held.only_pools.contains(&pool);
        self.record.held.as_ref().is_some_and(covers)
    }

    /// How many levels of the topology lie between two nodes. Zero if no label tells them apart.
    pub fn distance_to(&self, other: &Self) -> usize {
        let differs = |(&own, &others): (&u32, &u32)| own != others && own != 0 && others != 0;
        self.location.iter().zip(&other.location).position(differs).map_or(0, |level| LEVELS.len() - level)
    }

    pub fn is_in_other_site_than(&self, other: &Self) -> bool {
        self.distance_to(other) > LEVELS.len() - SITE_LEVELS
    }

    /// Whether a pool would find any difference between two records of a node: in its seat, in whether it takes
    /// data, or in the health of its objects.
    pub fn differs_for_pools(&self, other: &Self) -> bool {
        let visible = |node: &Self| {
            let NodeRecord { draining, out, down, removed, failing_copies, nearly_full, maintenance, .. } = node.record;
            let takes = (node.admit(Purpose::NewObject), node.takes_copies(), failing_copies, nearly_full);
            (draining, out, down, removed, maintenance.is_some(), node.weight(), takes)
        };
        visible(self) != visible(other) || self.record.held != other.record.held || self.spec != other.spec
    }

    /// Whether it takes data, as far as its record says.
    pub fn admit(&self, purpose: Purpose) -> Result<(), Refusal> {
        admission::admit_by_record(&self.record, purpose)
    }

    /// Whether it admits the copies of moves, once it has a place for them.
    pub fn takes_copies(&self) -> bool {
        self.admit(Purpose::Move(Claimant { is_repair: true, pool: 0 })).is_ok()
    }

    /// It is neither draining nor out.
    pub fn is_active(&self) -> bool {
        !self.record.draining && !self.record.out
    }

    /// It has sent a heartbeat at some time.
    pub fn is_monitored(&self) -> bool {
        self.record.monitored_since_unix_ms > 0
    }

    pub fn health(&self) -> NodeHealth {
        match (self.record.monitored_since_unix_ms, self.record.down) {
            (_, true) => NodeHealth::Down,
            (0, false) => NodeHealth::Unmonitored,
            (_, false) => NodeHealth::Up,
        }
    }

    /// It should be listed first, if it is a holder.
    pub fn is_fit_primary(&self) -> bool {
        self.is_serving() && self.is_active()
    }

    /// It is in service, takes all data, and has not lost its disk.
    fn is_ordinary(&self) -> bool {
        let takes_all = self.takes_copies() && self.admit(Purpose::NewObject).is_ok();
        self.is_fit_primary() && takes_all && !self.record.storage_replaced
    }

    pub fn weight_factor(&self) -> f64 {
        if self.record.weight_factor > 0.0 { self.record.weight_factor.min(1.0) } else { 1.0 }
    }

    /// What its share follows.
    pub fn weight(&self) -> f64 {
        (self.spec.weight * self.weight_factor()).max(*spec::WEIGHTS.start())
    }

    pub fn label(&self, key: &str) -> Option<&str> {
        self.spec.labels.get(key).map(String::as_str)
    }

    /// A number for its value of a label: the value's checksum, with the top bit set to tell it from the index that
    /// a node without the label has instead. Two values that collide act as one, which errs on the safe side.
    pub fn value_number(&self, key: &str) -> u32 {
        self.label(key).map_or(self.record.index, |value| crc32fast::hash(value.as_bytes()) | 1 << 31)
    }

    /// Its place in a pool's layout, if it has one, where its domain is its value of the pool's one label.
    pub fn member_of(&self, pool: &PoolSpec) -> Option<Member> {
        self.member_in(pool, spec::limits(pool).next().map_or(self.record.index, |(key, _)| self.value_number(key)))
    }

    /// The same with a given domain.
    pub fn member_in(&self, pool: &PoolSpec, domain: u32) -> Option<Member> {
        let labelled = !pool.strict_domains || spec::limits(pool).all(|(key, _)| self.label(key).is_some());
        (spec::selects(pool, &self.spec) && labelled && self.is_active()).then(|| Member {
            domain: DomainIx(domain),
            weight: self.weight(),
            accepts: self.admit(Purpose::NewObject).is_ok(),
        })
    }

    /// Its availability if that is declared, or has been measured for long enough to outweigh the starting value.
    pub fn known_nines(&self, now: Millis) -> Option<f64> {
        (self.spec.availability_nines > 0.0 || self.observed_ms(now) >= PRIOR_MS).then(|| self.nines(now))
    }

    fn observed_ms(&self, now: Millis) -> f64 {
        let since = self.record.history_since_unix_ms;
        if since == 0 { 0.0 } else { now.saturating_sub(since) as f64 }
    }

    /// The declared availability, or else the measured one. The measurement starts from
    /// a day at three nines, so that a short history says little either way.
    pub fn nines(&self, now: Millis) -> f64 {
        if self.spec.availability_nines > 0.0 {
            return self.spec.availability_nines;
        }
        let observed = self.observed_ms(now);
        let end = |end| if end == 0 { now } else { end };
        let outages = self.record.outages.iter();
        let down: f64 = outages.map(|outage| end(outage.end_unix_ms).saturating_sub(outage.start_unix_ms) as f64).sum();
        -((down.min(observed) + PRIOR_MS / 1_000.0) / (observed + PRIOR_MS)).log10()
    }
}

/// What a node holds and awaits, over all pools.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub replicas: u64,
    /// Those of `replicas` that are claimed by an assignment, and by a record.
    pub assigned: u64,
    pub recorded: u64,
    /// Objects that name it as a holder, and of which it stores no replica.
    pub missing: u64,
    pub incoming: u64,
    /// The digest of `replicas`, for a node that knows only their names, and for one that knows their generations.
    pub digest_of_names: u64,
    pub digest_of_generations: u64,
}

/// All nodes.
#[derive(Clone, Default)]
pub struct Directory {
    all: NodeTable,
    by_id: Arc<HashMap<Arc<str>, NodeIx>>,
    by_storage_id: Arc<HashMap<Arc<str>, NodeIx>>,
    /// The indices below `end` that no node has.
    free: BTreeSet<u32>,
    end: u32,
    /// Nodes that are removed and still named by objects or copysets. They can be found only by index.
    removed: BTreeSet<NodeIx>,
    /// How many nodes are monitored and not down.
    up: usize,
    /// See [`Self::exceptional`].
    exceptional: Shared<BTreeSet<NodeIx>>,
    /// Nodes that have a [`NodeRecord::disk_switch`].
    changing_disks: BTreeSet<NodeIx>,
    pub(super) tallies: Shared<NodeMap<Tally>>,
    pub(super) observed: Shared<NodeMap<Observed>>,
    /// The copies under way, by their targets and by their sources.
    pub(super) incoming: Traffic,
    pub(super) outgoing: Traffic,
    pub(super) hanging_pools: HangingPools,
    /// Over all pools.
    pub(super) load: Shared<Load>,
    /// Counts the changes to the records of nodes that have, or had, a new or emptied disk. Not stored.
    emptied_disks: u64,
    /// How many former ids the cluster has.
    pub(super) restores: u32,
    /// This is a forecast's copy, in which every claim turns out to be true.
    pub(super) believes_claims: bool,
}

impl Directory {
    pub fn len(&self) -> usize {
        self.all.len() - self.removed.len()
    }

    /// The nodes that are removed and not yet forgotten.
    pub fn removed(&self) -> &BTreeSet<NodeIx> {
        &self.removed
    }

    pub fn all(&self) -> &NodeTable {
        &self.all
    }

    /// In order of index.
    pub fn iter(&self) -> impl Iterator<Item = &Node> {
        self.iter_from(0)
    }

    pub fn iter_from(&self, first: u32) -> impl Iterator<Item = &Node> {
        self.all.iter_from(first).map(|(_, node)| node.as_ref()).filter(|node| !node.record.removed)
    }

    /// The nodes that are away or leaving, refuse some data, or have a new disk, in order of index. They are usually few,
    /// so work that follows every change looks only at these.
    pub fn exceptional(&self) -> impl Iterator<Item = &Node> {
        self.at(self.exceptional.iter().copied())
    }

    /// An index among those in use, or free between them, that `seed` picks.
    pub fn index_at(&self, seed: u32) -> NodeIx {
        NodeIx(((u64::from(seed) * u64::from(self.end)) >> 32) as u32)
    }

    /// Whether some node sends heartbeats.
    pub fn have_heartbeats(&self) -> bool {
        self.up > 0
    }

    pub fn changing_disks(&self) -> &BTreeSet<NodeIx> {
        &self.changing_disks
    }

    pub fn incoming(&self) -> &Traffic {
        &self.incoming
    }

    pub fn outgoing(&self) -> &Traffic {
        &self.outgoing
    }

    pub fn hanging_pools(&self) -> &HangingPools {
        &self.hanging_pools
    }

    pub fn observed(&self, index: NodeIx) -> Observed {
        self.observed[index]
    }

    /// All nodes, starting at one that `seed` picks.
    pub fn iter_rotated(&self, seed: u32) -> impl Iterator<Item = &Node> {
        let first = self.index_at(seed).0;
        self.iter_from(first).chain(self.iter().take_while(move |node| node.record.index < first))
    }

    pub fn get(&self, index: NodeIx) -> Option<&Node> {
        self.all.get(index.0).map(Arc::as_ref)
    }

    /// The nodes at some indices.
    pub fn at(&self, indices: impl IntoIterator<Item = NodeIx>) -> impl Iterator<Item = &Node> {
        indices.into_iter().filter_map(|index| self.get(index))
    }

    pub fn find(&self, id: &str) -> Option<&Node> {
        self.get(*self.by_id.get(id)?)
    }

    /// The node that has or had the storage with this id.
    pub fn owner_of_storage(&self, id: &str) -> Option<&Node> {
        self.get(*self.by_storage_id.get(id)?).filter(|node| !node.record.removed)
    }

    pub fn named(&self, id: &str) -> Result<&Node, Error> {
        self.find(id).ok_or_else(|| Error::UnknownNode(quote(id)))
    }

    /// An empty id names no node.
    pub fn named_if_any(&self, id: &str) -> Result<Option<NodeIx>, Error> {
        if id.is_empty() { Ok(None) } else { Ok(Some(self.named(id)?.index())) }
    }

    /// The nodes that a request names, each once, in order of index.
    pub fn all_named(&self, ids: &[String]) -> Result<Vec<&Node>, Error> {
        if ids.is_empty() {
            return Err(Error::invalid("node_ids", "is empty; name at least one node"));
        }
        let mut nodes = ids.iter().map(|id| self.named(id)).collect::<Result<Vec<_>, _>>()?;
        nodes.sort_by_key(|node| node.index());
        nodes.dedup_by_key(|node| node.index());
        Ok(nodes)
    }

    /// The indices that new nodes get, in order.
    pub fn free_indices(&self) -> impl Iterator<Item = u32> {
        self.free.iter().copied().chain(self.end..)
    }

    /// Changes whenever a node with a new or emptied disk does.
    pub fn emptied_disks(&self) -> u64 {
        self.emptied_disks
    }

    pub fn tally(&self, index: NodeIx) -> Tally {
        self.tallies[index]
    }

    /// Whether the daemon has yet to hear from a node what it holds: at all, or since the cluster was restored.
    /// A node that has never named its storage, such as a driver's, is taken on trust.
    pub fn is_unverified(&self, node: &Node) -> bool {
        if node.record.sends_inventories {
            node.record.inventoried_in <= self.restores
        } else {
            !node.record.storage_id.is_empty() && node.record.restores_seen < self.restores
        }
    }

    /// A holder's standing, given what is known of its node. All replicas of an unverified node are only claimed, and a
    /// node that will never report its replicas is believed to have them.
    pub fn standing(&self, holder: &Holder) -> Standing {
        let Some(node) = self.get(holder.node) else { return holder.standing };
        if !holder.standing.is_readable() {
            holder.standing
        } else if self.believes_claims {
            Standing::InSync
        } else if self.is_unverified(node) || node.record.disk_switch.is_some() {
            Standing::Claimed(Claim::Record)
        } else if node.record.sends_inventories {
            holder.standing
        } else {
            Standing::InSync
        }
    }

    /// The standing that a node's replica gets on someone else's word.
    pub fn standing_of_claim(&self, node: NodeIx, claim: Claim) -> Standing {
        let will_report = self.get(node).is_some_and(|node| node.record.sends_inventories);
        if will_report { Standing::Claimed(claim) } else { Standing::InSync }
    }

    /// The replicas of a node that rest on a record, until its next inventory.
    pub fn claimed_replicas(&self, node: &Node) -> u64 {
        let tally = self.tally(node.index());
        if self.is_unverified(node) {
            tally.replicas
        } else if node.record.sends_inventories {
            tally.recorded
        } else {
            0
        }
    }

    /// No placement names it, apart from provisional ones.
    pub fn holds_nothing(&self, index: NodeIx) -> bool {
        self.tallies[index] == Tally::default()
    }

    pub fn state(&self, node: &Node) -> NodeState {
        match (node.record.draining, node.record.out) {
            (true, _) if self.holds_nothing(node.index()) => NodeState::Drained,
            (_, true) => NodeState::Out,
            (true, false) => NodeState::Draining,
            (false, false) => NodeState::Active,
        }
    }

    /// Returns the node that had the index.
    pub(super) fn insert(&mut self, node: Arc<Node>) -> Option<Arc<Node>> {
        let index = node.record.index;
        self.free.extend(self.end..index);
        self.free.remove(&index);
        self.end = self.end.max(index + 1);
        if node.record.removed {
            Arc::make_mut(&mut self.by_id).remove(node.id());
            self.removed.insert(node.index());
        } else if !self.by_id.contains_key(node.id()) {
            Arc::make_mut(&mut self.by_id).insert(node.id().into(), NodeIx(index));
        }
        if node.record.disk_switch.is_some() {
            self.changing_disks.insert(node.index());
        } else {
            self.changing_disks.remove(&node.index());
        }
        if node.is_ordinary() || node.record.removed {
            self.exceptional.remove(&node.index());
        } else {
            self.exceptional.insert(node.index());
        }
        let old = self.all.insert(index, node.clone());
        self.up += usize::from(node.health() == NodeHealth::Up);
        self.up -= usize::from(old.as_ref().is_some_and(|old| old.health() == NodeHealth::Up));
        if node.record.storage_replaced || old.as_ref().is_some_and(|old| old.record.storage_replaced) {
            self.emptied_disks += 1;
        }
        if old.as_ref().is_none_or(|old| !old.unique_storage_ids().eq(node.unique_storage_ids())) {
            if let Some(old) = &old {
                self.forget_storages(old);
            }
            for id in node.unique_storage_ids() {
                Arc::make_mut(&mut self.by_storage_id).insert(id.into(), node.index());
            }
        }
        old
    }

    fn forget_storages(&mut self, node: &Node) {
        for id in node.unique_storage_ids() {
            if self.by_storage_id.get(id) == Some(&node.index()) {
                Arc::make_mut(&mut self.by_storage_id).remove(id);
            }
        }
    }

    pub(super) fn remove(&mut self, index: NodeIx) {
        if let Some(node) = self.all.remove(index.0) {
            if !self.removed.remove(&index) {
                Arc::make_mut(&mut self.by_id).remove(node.id());
            }
            self.forget_storages(&node);
            self.up -= usize::from(node.health() == NodeHealth::Up);
            self.free.insert(index.0);
            self.changing_disks.remove(&index);
            self.exceptional.remove(&index);
            self.observed[index] = Observed::default();
        }
    }
}
