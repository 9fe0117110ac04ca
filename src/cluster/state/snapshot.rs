//! A copy of the state at one revision. Taking one is quick, and reading it needs no lock.

use std::sync::Arc;

use prost::Message;

use super::{
    apply::edit_event,
    data::State,
    drops::PendingDrops,
    encode,
    history::History,
    nodes::NodeTable,
    placement::PlacementState,
    records::{ObjectView, Records},
};
use crate::{
    layout::{Copyset, CopysetId, Edit},
    model::NodeMap,
    paged::Paged,
    proto::AuditEntry,
    stored::{ClusterRecord, DomainsSet, DropPending, Event, Events, ObjectAdded, PoolRecord, event::Kind},
};

const PART_BYTES: usize = 256 << 10;
/// An object's event without its name.
const OBJECT_BYTES: usize = 23;

/// All that is stored.
pub struct Frozen {
    pub revision: u64,
    record: ClusterRecord,
    nodes: NodeTable,
    pools: Vec<FrozenPool>,
    audit: Vec<Arc<AuditEntry>>,
    departed: Vec<Arc<str>>,
    drops: PendingDrops,
    history: History,
}

struct FrozenPool {
    record: PoolRecord,
    copysets: Paged<Copyset>,
    planner_states: Paged<Vec<u64>>,
    domains: Arc<NodeMap<u32>>,
    records: Records,
}

impl Frozen {
    pub fn of(state: &State) -> Self {
        let pools = state.pools().map(|pool| {
            let (copysets, planner_states) = pool.table.freeze();
            let record = pool.to_record();
            FrozenPool {
                record,
                copysets,
                planner_states,
                domains: pool.domains.clone(),
                records: pool.records().clone(),
            }
        });
        Self {
            revision: state.revision,
            record: state.record.clone(),
            nodes: state.nodes.all().clone(),
            pools: pools.collect(),
            audit: state.trail.entries.iter().cloned().collect(),
            departed: state.trail.departed.iter().cloned().collect(),
            drops: state.drops.clone(),
            history: state.history.clone(),
        }
    }

    /// About what the objects alone take in a snapshot.
    pub fn least_bytes(state: &State) -> usize {
        state.name_bytes + state.objects as usize * OBJECT_BYTES
    }

    pub fn cluster_id(&self) -> &str {
        &self.record.id
    }

    /// The encoded parts that a replay rebuilds the state from.
    pub fn parts(&self) -> impl Iterator<Item = Vec<u8>> {
        let mut kinds = self.events();
        std::iter::from_fn(move || {
            let mut part = Events { revision: self.revision, events: Vec::new() }.encode_to_vec();
            let empty = part.len();
            part.reserve(PART_BYTES + 4_096);
            // Messages that follow each other decode as one, so a part is never held decoded.
            let mut single = Events { revision: 0, events: vec![Event::default()] };
            while part.len() < PART_BYTES
                && let Some(kind) = kinds.next()
            {
                single.events[0].kind = Some(kind);
                single.encode(&mut part).ok()?;
            }
            (part.len() > empty).then_some(part)
        })
    }

    fn events(&self) -> impl Iterator<Item = Kind> {
        let nodes = self.nodes.iter().map(|(_, node)| Kind::NodeSet(Box::new(node.to_record())));
        let audit = self.audit.iter().map(|entry| Kind::Audited(Box::new(AuditEntry::clone(entry))));
        let departed = self.departed.iter().map(|name| Kind::Departed(name.to_string()));
        let pools = self.pools.iter().flat_map(FrozenPool::events);
        let drops = self.drops.iter().map(|(node, drop)| {
            let (pool, slot, revision) = (drop.object.pool, drop.object.slot, drop.revision);
            Kind::DropPending(DropPending { node: node.0, pool, slot, revision })
        });
        [Kind::ClusterSet(Box::new(self.record.clone()))]
            .into_iter()
            .chain(self.history.timelines().map(Kind::TimelineStarted))
            .chain(self.history.releases().into_iter().map(Kind::ReleaseRemembered))
            .chain(nodes)
            .chain(audit)
            .chain(departed)
            .chain(pools)
            .chain(drops)
    }
}

impl FrozenPool {
    fn events(&self) -> impl Iterator<Item = Kind> {
        let pool = self.record.index;
        let copysets = move |open: bool| {
            self.copysets.iter().filter(move |(_, copyset)| copyset.is_open() == open).map(move |(id, copyset)| {
                edit_event(
                    pool,
                    Edit::Set { id: CopysetId(id), nodes: copyset.nodes.clone(), replicas: copyset.replicas },
                )
            })
        };
        let planner_states = self
            .planner_states
            .iter()
            .map(move |(key, words)| edit_event(pool, Edit::PlannerState { key, values: words.clone() }));
        let objects = self.records.iter_from(0).map(|object| self.object_event(object));
        let (nodes, domains): (Vec<_>, _) =
            self.domains.iter().filter(|(_, domain)| **domain > 0).map(|(node, &domain)| (node.0, domain)).unzip();
        let domains = (!nodes.is_empty()).then(|| Kind::DomainsSet(Box::new(DomainsSet { pool, nodes, domains })));
        // A retired copyset exists only while it has objects, so it comes after them.
        let contents = copysets(true).chain(planner_states).chain(objects).chain(copysets(false));
        [Kind::PoolSet(Box::new(self.record.clone()))].into_iter().chain(domains).chain(contents)
    }

    fn object_event(&self, object: ObjectView<'_>) -> Kind {
        let (placement, copyset) = (object.placement, object.placement.copyset);
        let at_home = |set: &Copyset| PlacementState::at(copyset, &set.nodes, object.primary.into(), object.redundancy);
        let settled = self.copysets.get(copyset.0).is_some_and(|set| at_home(set) == *placement);
        Kind::ObjectAdded(ObjectAdded {
            pool: self.record.index,
            slot: object.slot,
            name: object.name.to_owned(),
            copyset: copyset.0,
            primary: object.primary.into(),
            affinity: object.affinity,
            size_bytes: object.size.unwrap_or(0),
            whereabouts: (!settled).then(|| encode::whereabouts(placement, object.record)),
            generation: object.generation,
        })
    }
}
