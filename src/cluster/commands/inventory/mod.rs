//! Inventories: how the daemon learns what the disks really hold.
//!
//! A node sends a digest of its replicas. If that is not the digest of the daemon's records, the node is sent those
//! records, compares them with its disk, and reports the differences. [`findings`] judges each of them.
//!
//! A listing is out of date as soon as it is made. Three rules keep that from doing harm:
//!
//! - The node deletes nothing while its inventory is open, so what it has found is still there.
//! - It lists its disk after it has the records, and a copy that it reports meanwhile is not judged. So what it misses
//!   is really gone, unless that is a first write on its way.
//! - Each report has a ticket that is good for one call, so none takes effect late or twice.

mod findings;
mod schedule;

use std::collections::{BTreeMap, BTreeSet};

use self::{
    findings::{Judge, Verdict},
    schedule::Schedule,
};
use super::{first_write::Ages, history, storage};
use crate::{
    cluster::{
        context::{Context, Millis, Settings},
        error::{Error, counted, quote},
        planning::planners::Planners,
        spec,
        state::{Lineage, Node, ObjectId, State, StateMachine},
    },
    model::{NodeIx, NodeMap},
    proto::{
        ReportInventoryRequest, ReportInventoryResponse, ReportMovesRequest, StartInventoryRequest, UnknownReplicas,
    },
};

/// The ids of unknown nodes that are remembered for `adopt` to name.
const MAX_STRANGERS: usize = 1_000;
/// A running node tries its inventory again sooner than this, however large its disk is.
const STRANGER_MEMORY_MS: Millis = 600_000;

/// An inventory whose differences are being reported.
#[derive(Clone)]
struct Open {
    ticket: u64,
    /// The disk and the cluster that it is about. A change of either voids it.
    storage_id: String,
    cluster_id: String,
    unknown_replicas: UnknownReplicas,
    /// The objects whose copies the node has reported since it began.
    copied: BTreeSet<ObjectId>,
    /// What the node held by the records when it began, and how many of those have turned out lost.
    expected: u64,
    lost: u64,
    /// Some replica was missing whose first write may still be on its way.
    has_doubts: bool,
    leftovers: Leftovers,
}

/// The replicas on a disk that no object names.
#[derive(Clone, Copy, Default)]
struct Leftovers {
    unwanted: u64,
    unknown: u64,
}

/// None of this is stored. After a restart of the daemon, a node starts its open inventory again.
#[derive(Clone, Default)]
pub struct Inventories {
    settings: Settings,
    ages: Ages,
    schedule: Schedule,
    open: BTreeMap<NodeIx, Open>,
    last_ticket: u64,
    /// As of each node's last complete inventory.
    leftovers: NodeMap<Leftovers>,
    /// The ids that nodes of a former cluster have called under, and that this one lacked, each with the time.
    strangers: BTreeMap<String, Millis>,
    /// It runs only while the daemon does.
    clock: Millis,
    recovered_objects: u64,
    /// The layout version at which unknown replicas were last given another look.
    layout_version: u64,
}

impl Inventories {
    pub fn starting(state: &State, settings: Settings) -> Self {
        Self {
            settings,
            ages: Ages::new(&settings),
            schedule: Schedule::new(&settings),
            // No ticket of an earlier daemon's is taken for one of these.
            last_ticket: state.history().timeline(),
            ..Self::default()
        }
    }

    /// `clock` runs only while the daemon does.
    pub fn tick(&mut self, state: &State, clock: Millis) {
        self.ages.sample(state, clock);
        self.schedule.set_clock(clock);
        self.clock = clock;
        self.strangers.retain(|_, called| clock - *called < STRANGER_MEMORY_MS);
        if self.layout_version != state.layout_version() {
            self.layout_version = state.layout_version();
            // The pool that they belong to may have been made.
            let keeps_unknown = self.leftovers.iter().filter(|(_, leftovers)| leftovers.unknown > 0);
            for (node, _) in keeps_unknown {
                self.schedule.ask(node);
            }
        }
    }

    pub fn ages(&self) -> &Ages {
        &self.ages
    }

    pub fn is_due(&self, state: &State, node: &Node) -> bool {
        let is_in_doubt = state.nodes().is_unverified(node) || state.nodes().claimed_replicas(node) > 0;
        is_in_doubt || self.open.contains_key(&node.index()) || self.schedule.is_due(node.index())
    }

    pub fn unknown_replicas(&self, node: &Node) -> u64 {
        self.leftovers_of(node).unknown
    }

    /// What the nodes delete as soon as they may.
    pub fn unwanted_replicas(&self, state: &State) -> u64 {
        state.nodes().iter().map(|node| self.leftovers_of(node).unwanted).sum()
    }

    fn leftovers_of(&self, node: &Node) -> Leftovers {
        // Otherwise the entry may be that of an earlier node with the same index.
        if node.record.inventoried_in > 0 { self.leftovers[node.index()] } else { Leftovers::default() }
    }

    /// The nodes that have called since the restore and are still to be added.
    pub fn strangers<'a>(&'a self, state: &'a State) -> impl Iterator<Item = &'a str> {
        let is_lacking =
            |id: &&str| state.nodes().find(id).is_none() && !state.trail().has_departed(&format!("node/{id}"));
        self.strangers.keys().map(String::as_str).filter(is_lacking)
    }

    /// Whether a node has called since the restore, was added for that, and is still to say what it holds.
    pub fn awaits_added(&self, node: &Node) -> bool {
        node.record.inventoried_in == 0 && self.strangers.contains_key(node.id())
    }

    pub fn recovered_objects(&self) -> u64 {
        self.recovered_objects
    }

    /// Compares a node's digest with the records. If they differ, returns the node and the ticket of its inventory.
    pub fn start(
        &mut self,
        machine: &mut StateMachine,
        request: &StartInventoryRequest,
        now: Millis,
    ) -> Result<Option<(NodeIx, u64)>, Error> {
        let Some(disk) = request.disk.as_ref().filter(|disk| !disk.storage_id.is_empty()) else {
            return Err(Error::invalid("disk", "must name the node and its storage id"));
        };
        spec::node_id(&disk.node_id)?;
        history::notice_rollback(machine, disk, now)?;
        let is_from_former = machine.lineage(&disk.cluster_id, disk.seen)? == Lineage::Former;
        if is_from_former && machine.nodes().find(&disk.node_id).is_none() && self.strangers.len() < MAX_STRANGERS {
            self.strangers.insert(disk.node_id.clone(), self.clock);
        }
        let node = storage::introduce(machine, disk, true, now)?;
        self.schedule.begin(node);
        self.open.remove(&node);

        let tally = machine.nodes().tally(node);
        let expected = if request.has_generations { tally.digest_of_generations } else { tally.digest_of_names };
        // A digest may leave out the positions of shards, and a backup's may be out of date.
        let is_from_backup =
            is_from_former && machine.nodes().get(node).is_some_and(|node| machine.nodes().is_unverified(node));
        if request.digest == expected && tally.assigned + tally.recorded == 0 && !is_from_backup {
            self.leftovers[node] = Leftovers::default();
            self.schedule.end_without_doubts(node);
            mark_verified(machine, node);
            return Ok(None);
        }
        let unknown_replicas = match request.unknown_replicas() {
            _ if is_from_former => UnknownReplicas::Adopt,
            UnknownReplicas::Adopt if machine.record().former_ids.is_empty() => UnknownReplicas::Unspecified,
            asked => asked,
        };
        self.last_ticket += 1;
        let open = Open {
            ticket: self.last_ticket,
            storage_id: disk.storage_id.clone(),
            cluster_id: machine.record().id.clone(),
            unknown_replicas,
            copied: BTreeSet::new(),
            expected: tally.replicas,
            lost: 0,
            has_doubts: false,
            leftovers: Leftovers::default(),
        };
        self.open.insert(node, open);
        Ok(Some((node, self.last_ticket)))
    }

    pub fn report(
        &mut self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        request: &ReportInventoryRequest,
        now: Millis,
    ) -> Result<ReportInventoryResponse, Error> {
        spec::entries("found and missing", request.found.len() + request.missing.len(), spec::MAX_FINDINGS)?;
        let node = machine.nodes().named(&request.node_id)?;
        let index = node.index();
        let is_current = |open: &Open| {
            open.ticket == request.ticket
                && open.storage_id == node.record.storage_id
                && open.cluster_id == machine.record().id
        };
        let open = self.open.get_mut(&index).filter(|open| is_current(open)).ok_or(Error::StaleInventory)?;
        if open.unknown_replicas == UnknownReplicas::Delete
            && let Some(replica) = request.found.iter().find(|replica| findings::proves_rollback(machine, replica))
        {
            let (node, object) = (quote(&request.node_id), quote(&replica.object));
            history::declare_rollback(
                machine,
                &format!("node {node} has {object}, which this store never assigned"),
                now,
            );
            return Err(machine.not_adopted());
        }

        let mut response = ReportInventoryResponse::default();
        let mut judge = Judge::new(machine, planners, &self.settings, &self.ages, index, open.unknown_replicas);
        for (at, replica) in (0..).zip(&request.found) {
            match judge.found(replica, &open.copied) {
                Verdict::Named => {}
                Verdict::Unknown if open.unknown_replicas == UnknownReplicas::Discard => response.unwanted.push(at),
                Verdict::Unwanted => response.unwanted.push(at),
                Verdict::Unknown => response.unknown += 1,
            }
        }
        for replica in &request.missing {
            judge.missing(replica, &open.copied);
        }
        let outcome = judge.finish();
        self.recovered_objects += outcome.recovered;
        open.leftovers.unwanted += response.unwanted.len() as u64;
        open.leftovers.unknown += u64::from(response.unknown);
        open.has_doubts |= outcome.has_doubts;
        open.lost += outcome.lost;
        for witness in outcome.witnesses {
            self.schedule.ask_as_witness(witness);
        }
        if outcome.lost > 0 {
            machine.recall_drops();
            // After a restore, what has moved since the backup is missing too.
            if 2 * open.lost > open.expected && open.unknown_replicas != UnknownReplicas::Adopt {
                mark_emptied(machine, index);
            }
        }

        self.last_ticket += 1;
        open.ticket = self.last_ticket;
        response.ticket = self.last_ticket;
        if request.last {
            self.complete(machine, index, &request.node_id, now);
        }
        Ok(response)
    }

    fn complete(&mut self, machine: &mut StateMachine, node: NodeIx, id: &str, now: Millis) {
        let Some(open) = self.open.remove(&node) else { return };
        self.leftovers[node] = open.leftovers;
        if open.has_doubts {
            self.schedule.end_with_doubts(node);
        } else {
            self.schedule.end_without_doubts(node);
        }
        if open.lost > 0 {
            let detail = format!("{} lacks {} of {}", quote(id), open.lost, counted(open.expected, "replica"));
            machine.audit(Context::daemon(now), "replicas missing", &detail);
        }
        mark_verified(machine, node);
    }

    /// Takes note of how a node's copies have ended, once the moves have.
    pub fn note_copies(&mut self, state: &State, request: &ReportMovesRequest) {
        let Some(node) = state.nodes().find(&request.node_id).map(Node::index) else { return };
        for report in &request.reports {
            let Ok(pool) = state.pool_named(&report.pool) else { continue };
            let Some(object) = pool.find(&report.object) else { continue };
            if report.error.is_empty() {
                if let Some(open) = self.open.get_mut(&node) {
                    open.copied.insert(pool.id_of(object.slot));
                }
            } else if report.source_missing || !pool.rules(state.nodes()).has_known_sources(object.placement) {
                for holder in object.placement.holders.iter() {
                    self.schedule.ask(holder.node);
                }
            }
        }
    }
}

fn mark_verified(machine: &mut StateMachine, index: NodeIx) {
    let inventoried_in = machine.record().former_ids.len() as u32 + 1;
    let unverified = machine.nodes().get(index).filter(|node| node.record.inventoried_in != inventoried_in);
    if let Some(node) = unverified.map(|node| node.with(|record| record.inventoried_in = inventoried_in)) {
        machine.put_node(&node);
    }
}

/// A disk that has lost most of its replicas at once may only be mounted wrongly, so it counts toward the mass-failure
/// guard as a new one does.
fn mark_emptied(machine: &mut StateMachine, index: NodeIx) {
    let unmarked = machine.nodes().get(index).filter(|node| !node.record.storage_replaced);
    if let Some(node) = unmarked.map(|node| node.with(|record| record.storage_replaced = true)) {
        machine.put_node(&node);
    }
}
