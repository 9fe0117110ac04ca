//! Follows the log apart from the daemon, and checks each commit as it becomes durable.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
};

use super::{
    beliefs::{Beliefs, Tracked},
    context::Context,
    follower::Follower,
    ledger::Ledger,
    log::MemoryLog,
    machines::{DiskId, Lack, Machine, Machines, ObjectId, Replica},
    transitions::{Nodes, Transition, confirmed, is_confirmed, names, position},
};
use crate::{
    cluster::Cluster,
    proto::{GetPlacementRequest, ListNodesRequest, ListPlacementsRequest, Placement, PoolSpec, WatchRequest},
    server::watch::Cursor,
};

/// Holds the changes of the largest commit.
const HISTORY_BYTES: usize = 16 << 20;

/// Something that a node has told the daemon about its replicas.
pub struct Report {
    pub node: String,
    pub disk: DiskId,
    pub subject: Subject,
    /// The daemon's revision just before the call. Whatever the call changed is in the commit that passes it.
    pub revision: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    /// A heartbeat or an inventory names the disk.
    Disk,
    /// A scrub has found a replica lost. The daemon has to believe that.
    Lost(ObjectId),
    /// An inventory lacks a replica, or has it otherwise than the daemon expects. The daemon may wait for its write.
    Differs(ObjectId),
}

/// How the daemon's idea of a node's disk changes.
#[derive(Clone, Copy)]
enum DiskChange {
    From(DiskId),
    /// It changed more than once, or from what a backup said.
    Unclear,
}

/// What else happened in the commit that a change of placement belongs to.
struct CommitFacts {
    /// Absent if they did not change.
    nodes_before: Option<Nodes>,
    layout_changed: bool,
    lost: Vec<(String, ObjectId)>,
}

/// All of its fields are as of the last durable commit.
pub struct Auditor {
    context: Arc<Context>,
    pub follower: Follower,
    /// Watches every placement. Absent while a restored cluster is being brought up to date.
    cursor: Option<Cursor>,
    pub nodes: Nodes,
    pub pools: BTreeMap<String, PoolSpec>,
    pub beliefs: Beliefs,
    /// Made to the daemon, and not yet durable.
    pub reports: Vec<Report>,
    /// The nodes of a restored cluster that held nothing at the import, and have sent no heartbeat since. The daemon
    /// knows only the backup's disk for them, so their first heartbeat may be a change of disk.
    not_imported: BTreeSet<String>,
    /// The nodes whose objects the daemon is still telling of another disk.
    changing_disks: BTreeSet<String>,
    /// By node. Each lasts from its report until that has ended.
    disk_changes: BTreeMap<String, DiskChange>,
    last_move_id: u64,
    /// The revision at which the invariant checker last ran.
    checked_at: u64,
    cluster_id: String,
    /// An older copy of the store has been put back, so the daemon may find that it was rolled back.
    may_notice_rollback: bool,
    /// The daemon's records are not checked, so that a run goes on until a fault in them costs data.
    pub only_data: bool,
}

impl Auditor {
    pub fn new(context: Arc<Context>, only_data: bool) -> Self {
        Self {
            context,
            follower: Follower::new(HISTORY_BYTES),
            cursor: None,
            nodes: Nodes::new(),
            pools: BTreeMap::new(),
            beliefs: Beliefs::default(),
            reports: Vec::new(),
            not_imported: BTreeSet::new(),
            changing_disks: BTreeSet::new(),
            disk_changes: BTreeMap::new(),
            last_move_id: 0,
            checked_at: 0,
            cluster_id: String::new(),
            may_notice_rollback: false,
            only_data,
        }
    }

    pub fn cluster(&self) -> &Cluster {
        self.follower.cluster()
    }

    /// Turns to an older log. Its placements are stale, and are ignored until [`Self::start`].
    pub fn switch_log(&mut self, log: &MemoryLog, is_rollback: bool) {
        self.follower = Follower::new(HISTORY_BYTES);
        self.cursor = None;
        self.follower.catch_up(log);
        self.beliefs.known_disks.clear();
        self.may_notice_rollback |= is_rollback;
        self.last_move_id = 0;
        self.checked_at = 0;
    }

    /// Begins to check placements. Where they are wrong already, each disk is excused until its node has said so.
    pub fn start(&mut self, machines: &mut Machines) {
        self.follow_from_now(machines);
        for (id, machine) in machines.iter_mut() {
            // An older record may be from before the node's first report of the object.
            machine.never_listed.extend(self.beliefs.objects.keys());
            for disk in machine.disks.values_mut() {
                disk.unreported_losses.clear();
                for (&object, Tracked { placement, .. }) in &self.beliefs.objects {
                    if is_confirmed(placement, id)
                        && disk.position_of(object, placement.generation) != Some(position(placement, id))
                    {
                        disk.unreported_losses.insert(object, Lack::Vanished(self.context.now()));
                    }
                }
            }
        }
        self.not_imported = self.nodes.keys().cloned().collect();
    }

    /// After an import that says what every disk holds, the first heartbeat of a node that it names changes nothing.
    pub fn note_true_import(&mut self) {
        let holders: BTreeSet<_> =
            self.beliefs.objects.values().flat_map(|found| confirmed(&found.placement)).collect();
        self.not_imported.retain(|id| !holders.contains(id));
    }

    fn follow_from_now(&mut self, machines: &mut Machines) {
        let from_now = WatchRequest { after_revision: self.cluster().revision(), ..WatchRequest::default() };
        self.cursor = Some(Cursor::open(self.cluster(), &from_now).unwrap());
        self.cluster_id = self.cluster().id().to_owned();
        self.read_nodes(machines);
        self.read_pools();
        self.changing_disks = self.cluster().changing_disks().map(str::to_owned).collect();
        self.disk_changes = self.changing_disks.iter().map(|id| (id.clone(), DiskChange::Unclear)).collect();
        let tracked = |(object, placement)| (object, Tracked { placement, ..Tracked::default() });
        self.beliefs.objects = self.list_placements().into_iter().map(tracked).collect();
    }

    /// For a replica that a node has just deleted.
    pub fn check_not_counted(&self, id: &str, object: ObjectId, deleted: Replica) {
        let Some(Tracked { placement, .. }) = self.beliefs.objects.get(&object) else { return };
        // An import may claim a replica, and a writer may be assigned the name, after the node's lookup.
        let is_counted = is_confirmed(placement, id) && !placement.claimed.iter().any(|claimed| claimed == id);
        let is_it = deleted.is_of(placement.generation) && !placement.provisional;
        assert!(self.only_data || !(is_counted && is_it), "{id} deleted its replica of {placement:?}");
    }

    pub fn list_placements(&self) -> BTreeMap<ObjectId, Placement> {
        let mut placements = BTreeMap::new();
        for spec in self.cluster().list_pools().into_iter().filter_map(|pool| pool.spec) {
            let mut request = ListPlacementsRequest { pool: spec.name, ..Default::default() };
            loop {
                let page = self.cluster().list_placements(&request).unwrap();
                placements.extend(page.placements.into_iter().map(|found| (ObjectId::parse(&found.object), found)));
                request.page_token = page.next_page_token;
                if request.page_token.is_empty() {
                    break;
                }
            }
        }
        placements
    }

    pub fn list_nodes(&self) -> Nodes {
        let listed = self.cluster().list_nodes(&ListNodesRequest::default(), self.context.now()).unwrap().nodes;
        listed.into_iter().map(|node| (node.spec.as_ref().unwrap().id.clone(), node)).collect()
    }

    /// Checks the commit that has just become durable, if there is one.
    pub fn audit(&mut self, log: &MemoryLog, machines: &mut Machines, ledger: &mut Ledger) {
        let (revision_before, layout_before) = (self.cluster().revision(), self.cluster().layout_version());
        self.follower.catch_up(log);
        let revision = self.cluster().revision();
        let layout_changed = self.cluster().layout_version() != layout_before;
        let reports: Vec<_> = self.reports.extract_if(.., |report| report.revision < revision).collect();
        if self.cursor.is_some() && self.cluster().id() != self.cluster_id {
            assert!(self.may_notice_rollback, "the daemon takes its store for an older copy");
            self.context.note("rollbacks noticed", 1);
            // The store is a backup from now on, and an adoption brings back what a disk still has.
            ledger.released.clear();
            self.beliefs.known_disks.clear();
            self.start(machines);
        } else if self.cursor.is_some() {
            let changes = self.read_changes();
            let only_placements_changed = !layout_changed && revision - revision_before == changes.len() as u64;
            let nodes_before = (!only_placements_changed).then(|| self.read_nodes(machines));
            if layout_changed {
                self.read_pools();
            }
            let facts = CommitFacts { nodes_before, layout_changed, lost: Vec::new() };
            for change in changes.iter().filter(|change| !change.nodes.is_empty()) {
                let object = ObjectId::parse(&change.object);
                // One without a generation may come back by an outdated import, or with a disk that cannot tell it from
                // what a lost history wrote.
                let is_back = !self.beliefs.objects.contains_key(&object)
                    && ledger
                        .released
                        .get(&object)
                        .is_some_and(|&released| (1..=released).contains(&change.generation));
                assert!(!is_back, "a released object has come back: {change:?}");
            }
            self.check_commit(changes, reports, facts, machines);
        }
        // The checker reads every object, so between changes of layout it runs as often as their number allows.
        if layout_changed || revision - self.checked_at > self.cluster().object_count() / 4 {
            self.checked_at = revision;
            assert_eq!(self.cluster().check(), []);
        }
    }

    fn read_changes(&mut self) -> Vec<Placement> {
        let mut changes = Vec::new();
        while let Some(cursor) = &mut self.cursor {
            let response = cursor.advance(&self.follower.replica.hub).unwrap();
            changes.extend(response.placements);
            if response.revision == self.follower.cluster().revision() {
                break;
            }
        }
        changes
    }

    /// Gives each new node a machine, and returns the nodes as they were.
    fn read_nodes(&mut self, machines: &mut Machines) -> Nodes {
        let nodes = self.list_nodes();
        for id in nodes.keys().filter(|id| !self.nodes.contains_key(*id)) {
            machines.entry(id.clone()).or_insert_with(Machine::with_empty_disk);
        }
        mem::replace(&mut self.nodes, nodes)
    }

    fn read_pools(&mut self) {
        let specs = self.cluster().list_pools().into_iter().filter_map(|pool| pool.spec);
        self.pools = specs.map(|spec| (spec.name.clone(), spec)).collect();
    }

    fn check_commit(
        &mut self,
        changes: Vec<Placement>,
        reports: Vec<Report>,
        mut facts: CommitFacts,
        machines: &mut Machines,
    ) {
        let mut affected: BTreeSet<_> = changes.iter().map(|change| ObjectId::parse(&change.object)).collect();
        for report in &reports {
            match report.subject {
                Subject::Lost(object) | Subject::Differs(object) => affected.extend([object]),
                Subject::Disk => affected.extend(self.objects_naming(&report.node)),
            }
        }
        for report in reports {
            self.take_report(report, &mut facts, machines);
        }
        for change in changes {
            self.take_change(change, &facts, machines);
        }
        if facts.layout_changed {
            self.beliefs.known_disks.retain(|id, _| self.nodes.contains_key(id));
        }
        let changing: BTreeSet<_> = self.cluster().changing_disks().map(str::to_owned).collect();
        self.disk_changes.retain(|id, _| changing.contains(id));
        for id in mem::replace(&mut self.changing_disks, changing) {
            affected.extend(self.objects_naming(&id));
        }
        if !self.only_data {
            for object in affected {
                self.beliefs.check_holders(object, &self.nodes, &self.changing_disks, machines);
            }
        }
    }

    fn objects_naming(&self, id: &str) -> impl Iterator<Item = ObjectId> {
        let named = self.beliefs.objects.iter().filter(move |(_, tracked)| names(&tracked.placement, id));
        named.map(|(&object, _)| object)
    }

    fn take_report(
        &mut self,
        Report { node, disk, subject, .. }: Report,
        facts: &mut CommitFacts,
        machines: &mut Machines,
    ) {
        let (Subject::Lost(object) | Subject::Differs(object)) = subject else {
            if self.not_imported.remove(&node) {
                self.disk_changes.insert(node.clone(), DiskChange::Unclear);
            }
            if self.nodes.contains_key(&node)
                && let Some(old) = self.beliefs.known_disks.insert(node.clone(), disk).filter(|&old| old != disk)
            {
                self.context.trace(format_args!("the daemon knows that {node} has disk {disk}"));
                self.disk_changes
                    .entry(node)
                    .and_modify(|change| *change = DiskChange::Unclear)
                    .or_insert(DiskChange::From(old));
            }
            return;
        };
        if let Some(tracked) = self.beliefs.objects.get_mut(&object) {
            tracked.awaited_disks.retain(|(id, _)| *id != node);
            // The daemon passes over a loss on a node that it does not count, so that one is still to be reported.
            if subject == Subject::Lost(object)
                && is_confirmed(&tracked.placement, &node)
                && let Some(disk) = machines.get_mut(&node).and_then(|machine| machine.disks.get_mut(&disk))
            {
                disk.unreported_losses.remove(&object);
            }
        }
        facts.lost.push((node, object));
    }

    fn take_change(&mut self, after: Placement, facts: &CommitFacts, machines: &mut Machines) {
        self.context.trace(format_args!("{after:?}"));
        let object = ObjectId::parse(&after.object);
        let names_none = after.nodes.is_empty() && after.incoming.is_empty();
        let Some(mut tracked) = self.beliefs.objects.remove(&object) else {
            if !names_none || self.exists(&after) {
                self.expect_write(object, after, machines);
            }
            return;
        };
        let before = &tracked.placement;
        for id in before.nodes.iter().filter(|id| !names(&after, id)) {
            for disk in machines.get_mut(id).into_iter().flat_map(|machine| machine.disks.values_mut()) {
                disk.unreported_losses.remove(&object);
            }
        }
        let is_on_no_disk = self.beliefs.is_adopting && confirmed(before).next().is_none();
        if names_none && (before.provisional || is_on_no_disk || self.beliefs.releasing.remove(&object)) {
            return;
        }
        assert!(!names_none || self.exists(&after), "the daemon forgot {before:?}");
        if after.generation != before.generation {
            // An inventory has found a later object of this name.
            tracked.awaited_disks.clear();
            tracked.placement = after;
            self.beliefs.objects.insert(object, tracked);
            return;
        }
        if before.provisional && !after.provisional {
            for id in &after.nodes {
                let Some(machine) = machines.get_mut(id) else { continue };
                machine.never_listed.remove(&object);
                // No inventory is asked about a provisional object, so only one that begins from now on can miss it.
                for disk in machine.disks.values_mut() {
                    if let Some(Lack::Vanished(since)) = disk.unreported_losses.get_mut(&object) {
                        *since = self.context.now();
                    }
                }
            }
        }
        self.check_transition(object, before, &after, facts);
        if after.move_id != 0 && after.move_id != before.move_id {
            assert!(after.move_id > self.last_move_id, "move id {} is used twice", after.move_id);
            self.last_move_id = after.move_id;
        }
        for (id, change) in &self.disk_changes {
            let reported_lost = facts.lost.iter().any(|(node, lost)| node == id && *lost == object);
            if let DiskChange::From(disk) = *change
                && is_confirmed(before, id)
                && !reported_lost
            {
                tracked.awaited_disks.push((id.clone(), disk));
            }
        }
        tracked.awaited_disks.retain(|(id, _)| names(&after, id) && !is_confirmed(&after, id));
        tracked.placement = after;
        self.beliefs.objects.insert(object, tracked);
    }

    fn check_transition(&self, object: ObjectId, before: &Placement, after: &Placement, facts: &CommitFacts) {
        let lost_here = facts.lost.iter().filter(|(_, lost)| *lost == object).map(|(node, _)| node);
        let reported_loss: Vec<_> = self.disk_changes.keys().chain(lost_here).map(String::as_str).collect();
        let pool = self.pools.get(object.pool()).filter(|_| !facts.layout_changed);
        let transition = Transition {
            before,
            after,
            nodes_before: facts.nodes_before.as_ref().unwrap_or(&self.nodes),
            nodes_after: &self.nodes,
            reported_loss: &reported_loss,
            policy: pool.map(|pool| (pool, self.beliefs.wanted(object, pool.replicas))),
        };
        if !self.only_data {
            transition.check();
        }
    }

    fn exists(&self, placement: &Placement) -> bool {
        let request = GetPlacementRequest {
            pool: placement.pool.clone(),
            object: placement.object.clone(),
            ..Default::default()
        };
        self.cluster().get_placement(&request).is_ok()
    }

    /// Tracks a new object, which a disk may lack until its first write has landed there.
    fn expect_write(&mut self, object: ObjectId, placement: Placement, machines: &mut Machines) {
        for id in confirmed(&placement) {
            if let Some(machine) = machines.get_mut(id) {
                machine.never_listed.insert(object);
            }
            for disk in machines.get_mut(id).into_iter().flat_map(|machine| machine.disks.values_mut()) {
                if disk.position_of(object, placement.generation) != Some(position(&placement, id)) {
                    disk.unreported_losses.insert(object, Lack::Unwritten);
                }
            }
        }
        self.beliefs.objects.insert(object, Tracked { placement, ..Tracked::default() });
    }
}
