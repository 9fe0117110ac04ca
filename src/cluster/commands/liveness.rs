//! Heartbeats, and the rules that take a silent node down and then out.
//!
//! Silence is measured on a clock that runs only while the daemon does, so that
//! its own restart or pause counts against no node. Only a change of state is stored.

use std::collections::{BTreeMap, VecDeque};

use super::{
    disks,
    guard::{self, Failure, Guard},
    history,
    proposal::Order,
    rivals::Rivals,
    storage,
};
use crate::{
    cluster::{
        context::{Context, Millis, Settings, millis},
        error::Error,
        spec,
        state::{Budget, Node, Progress, State, StateMachine},
    },
    layout::{NodeIx, NodeMap},
    proto::{DiskIdentity, HeartbeatRequest, HeartbeatResponse, NodeState, Outage},
    shared::Shared,
    stored::{DropsExpired, Held, NodeRecord, event::Kind},
};

const OUTAGES_KEPT: usize = 64;
/// This many outages within six times `out_after` make a node one that flaps.
const FLAPS: usize = 3;
/// How far below the threshold a nearly full node must fall to take data again.
const FULL_HYSTERESIS: f64 = 0.05;
/// Telling so many pools that a node has changed costs one unit of a budget.
const POOLS_PER_UNIT: usize = 4;
/// Changes call for a look at no more nodes than this for each millisecond, which takes a few percent of the time.
const SCANNED_PER_MS: usize = 500;

/// What a node's last heartbeat said.
#[derive(Clone, Copy, Default)]
pub struct LastHeartbeat {
    /// On the monitor's clock.
    at: Millis,
    /// It has said something that the node's record does not show yet.
    has_news: bool,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
}

/// Since when a node has been up with orders to delete, which it was given up to some revision.
#[derive(Clone, Copy)]
struct Deleting {
    since: Millis,
    revision: u64,
}

/// When the guard last held a node. The last nodes to return from a mass failure get a full `out_after` from then.
#[derive(Clone, Copy, Default)]
struct LastHeld {
    for_any_pool: Millis,
    for_all_pools: Millis,
}

/// Watches the nodes. None of this is stored.
#[derive(Clone, Default)]
pub struct Monitor {
    settings: Settings,
    /// Its clock: the time for which it has been watching.
    awake: Millis,
    last_tick: Millis,
    last_scan: Millis,
    next_scan: Millis,
    heartbeats: Shared<NodeMap<LastHeartbeat>>,
    /// When the first and the latest heartbeat of any node came.
    heard: Option<(Millis, Millis)>,
    deleting: Shared<BTreeMap<NodeIx, Deleting>>,
    /// The nodes whose records may be out of date.
    outdated: VecDeque<NodeIx>,
    guard: Shared<Guard>,
    last_held: Shared<NodeMap<LastHeld>>,
    rivals: Rivals,
    /// When the nodes last waited for adoption. Their heartbeats are refused meanwhile, which counts against none.
    turned_away_at: Millis,
    /// The count of new and emptied disks at the last tick.
    emptied_disks: u64,
    /// When the disks may next be compared.
    next_weighing: Millis,
    /// There has been a scan since [`Self::take_order`] last looked.
    may_have_order: bool,
}

impl Monitor {
    pub fn starting(settings: Settings, now: Millis) -> Self {
        Self { settings, last_tick: now, ..Self::default() }
    }

    /// The time for which it has been watching.
    pub fn clock(&self) -> Millis {
        self.awake
    }

    /// Brings the next look at every node forward, as far as a cluster of this size can afford after each change.
    pub fn scan_soon(&mut self, state: &State) {
        self.next_scan = self.next_scan.min(self.last_scan + (state.nodes().len() / SCANNED_PER_MS) as Millis);
    }

    pub fn guard(&self) -> &Guard {
        &self.guard
    }

    pub fn rivals(&self) -> &Rivals {
        &self.rivals
    }

    /// Refuses a second machine that runs under a node's id.
    pub fn check_rival(&mut self, state: &State, disk: &DiskIdentity) -> Result<(), Error> {
        let Some(node) = state.nodes().find(&disk.node_id) else { return Ok(()) };
        // Whoever is refused for another reason, or has to wait, changes no disk.
        let is_anothers = state.nodes().owner_of_storage(&disk.storage_id).is_some_and(|owner| owner.id() != node.id());
        if is_anothers || node.record.disk_switch.is_some() || spec::storage_id(&disk.storage_id).is_err() {
            return Ok(());
        }
        self.rivals.check(node, &disk.storage_id, &self.settings, self.awake)
    }

    pub fn last_heartbeat(&self, node: &Node) -> LastHeartbeat {
        // Otherwise the entry may be that of an earlier node with the same index.
        if node.is_monitored() { self.heartbeats[node.index()] } else { LastHeartbeat::default() }
    }

    fn silence(&self, node: &Node) -> Millis {
        self.awake - self.heartbeats[node.index()].at.max(self.turned_away_at)
    }

    pub fn heartbeat(
        &mut self,
        machine: &mut StateMachine,
        request: &HeartbeatRequest,
        now: Millis,
    ) -> Result<HeartbeatResponse, Error> {
        spec::batch("progress", request.progress.len())?;
        let disk = DiskIdentity {
            node_id: request.node_id.clone(),
            storage_id: request.storage_id.clone(),
            cluster_id: request.cluster_id.clone(),
            seen: request.seen,
        };
        history::notice_rollback(machine, &disk, now)?;
        machine.recognise(&disk.cluster_id, disk.seen)?;
        self.check_rival(machine, &disk)?;
        let index = storage::introduce(machine, &disk, request.sends_inventories, now)?;
        self.note_heartbeat(machine, index, request, now);
        self.expire_drops(machine, index);

        let state = machine.nodes().get(index).map_or(NodeState::Unspecified, |node| machine.nodes().state(node));
        let interval_ms = (millis(self.settings.down_after) / 4).clamp(10, 60_000) as u32;
        Ok(HeartbeatResponse { state: state.into(), interval_ms, inventory_due: false })
    }

    fn note_heartbeat(&mut self, machine: &mut StateMachine, index: NodeIx, request: &HeartbeatRequest, now: Millis) {
        let HeartbeatRequest { capacity_bytes, used_bytes, .. } = *request;
        let mut heartbeat = LastHeartbeat { at: self.awake, has_news: false, capacity_bytes, used_bytes };
        heartbeat.has_news = machine.nodes().get(index).is_some_and(|node| {
            node.record.down || !node.is_monitored() || self.is_nearly_full(node, heartbeat) != node.record.nearly_full
        });
        self.heartbeats[index] = heartbeat;
        self.heard = Some((self.heard.map_or(self.awake, |(first, _)| first), self.awake));
        let free_bytes = (capacity_bytes > 0).then(|| capacity_bytes.saturating_sub(used_bytes));
        machine.observe(index, |observed| observed.free_bytes = free_bytes);
        if !heartbeat.has_news {
            return;
        }
        let recorded = machine.within_allowance(|machine, budget| {
            self.update_record(machine, index, now, budget);
            Progress::Done
        });
        if recorded == Progress::Unfinished {
            self.outdated.push_back(index);
        }
    }

    fn is_nearly_full(&self, node: &Node, heartbeat: LastHeartbeat) -> bool {
        let threshold = self.settings.full_at - if node.record.nearly_full { FULL_HYSTERESIS } else { 0.0 };
        heartbeat.capacity_bytes > 0 && heartbeat.used_bytes as f64 >= heartbeat.capacity_bytes as f64 * threshold
    }

    /// Takes a node to have carried out its orders to delete once it has been up for `out_after` since it got them.
    /// While it has a former storage, the replicas may be on that one.
    fn expire_drops(&mut self, machine: &mut StateMachine, index: NodeIx) {
        let could_delete = |node: &Node| node.is_live() && node.record.former_storages.is_empty();
        if !machine.pending_drops().has(index) || !machine.nodes().get(index).is_some_and(could_delete) {
            if self.deleting.contains_key(&index) {
                self.deleting.remove(&index);
            }
            return;
        }
        let Deleting { since, revision } =
            *self.deleting.entry(index).or_insert(Deleting { since: self.awake, revision: machine.revision() });
        if self.awake - since >= millis(self.settings.out_after) {
            machine.emit(Kind::DropsExpired(DropsExpired { node: index.0, revision }));
            self.deleting.remove(&index);
        }
    }

    fn hear_from(&self, record: &mut NodeRecord, now: Millis) {
        if record.monitored_since_unix_ms == 0 {
            (record.monitored_since_unix_ms, record.history_since_unix_ms) = (now.max(1), now.max(1));
        }
        record.not_started_since_unix_ms = 0;
        record.held = None;
        if std::mem::take(&mut record.down) {
            if let Some(outage) = record.outages.last_mut() {
                outage.end_unix_ms = now.max(outage.start_unix_ms).max(1);
            }
            record.damped = record.maintenance.is_none() && self.probation(record, now) > 0;
            record.maintenance.take_if(|grant| grant.until_back);
        }
    }

    /// How long a node must stay up before it gets new objects or its seats back. It doubles with each flap.
    fn probation(&self, record: &NodeRecord, now: Millis) -> Millis {
        let out_after = millis(self.settings.out_after);
        let since = now.saturating_sub(out_after.saturating_mul(6));
        let flaps = record.outages.iter().filter(|outage| outage.end_unix_ms >= since).count();
        let doubled = |extra: usize| millis(self.settings.down_after).saturating_mul(2 << extra.min(16)).min(out_after);
        flaps.checked_sub(FLAPS).map_or(0, doubled)
    }

    /// Does what the passing of time calls for.
    pub fn tick(&mut self, machine: &mut StateMachine, now: Millis) -> Progress {
        let down_after = millis(self.settings.down_after);
        let gap = now.saturating_sub(std::mem::replace(&mut self.last_tick, now));
        self.awake += gap.min((down_after / 4).max(100));
        if machine.awaits_adoption() {
            self.turned_away_at = self.awake;
        }
        // The guard has to hear of an emptied disk at once.
        let emptied_disks = machine.nodes().emptied_disks();
        if std::mem::replace(&mut self.emptied_disks, emptied_disks) != emptied_disks {
            self.next_scan = 0;
        }
        if self.awake >= self.next_scan {
            self.last_scan = self.awake;
            self.next_scan = self.awake + (down_after / 20).min(1_000);
            self.scan(machine, now);
        }
        let mut budget = machine.slice();
        while !budget.is_spent()
            && let Some(node) = self.outdated.pop_front()
        {
            self.update_record(machine, node, now, &mut budget);
        }
        Progress::done_if(self.outdated.is_empty())
    }

    /// Looks at every node.
    fn scan(&mut self, machine: &mut StateMachine, now: Millis) {
        let due = machine.nodes().iter().filter(|node| storage::needs_review(machine, node, now)).map(Node::index);
        let mut budget = machine.slice();
        for node in due.collect::<Vec<_>>() {
            if !budget.is_spent() {
                storage::review(machine, node, now, &mut budget);
                budget.spend(Budget::OBJECT);
            }
        }
        self.rivals.forget_old(machine, &self.settings, self.awake);
        self.update_guard(machine, now);
        let outdated = machine.nodes().iter().filter(|node| self.observed(machine, node, now).is_some());
        self.outdated = outdated.map(Node::index).collect();
        self.may_have_order = true;
    }

    fn update_record(&mut self, machine: &mut StateMachine, index: NodeIx, now: Millis, budget: &mut Budget) {
        let old = machine.nodes().get(index).filter(|node| !node.record.removed);
        let new = old.and_then(|node| self.observed(machine, node, now));
        self.heartbeats[index].has_news = false;
        let Some((old, new)) = old.zip(new) else { return };
        let falls = new.record.down && !old.record.down;
        let pools_told = if old.differs_for_pools(&new) { machine.pools().len() } else { 0 };
        budget.spend(Budget::OBJECT + pools_told / POOLS_PER_UNIT);
        self.may_have_order |= new.record.out && new.is_live();
        machine.put_node(&new);
        if falls {
            machine.recall_drops();
        }
    }

    /// The change of seats that the nodes' health or their disks call for. It is found again until it has been made.
    pub fn take_order(&mut self, state: &State) -> Option<Order> {
        if !std::mem::take(&mut self.may_have_order) {
            return None;
        }
        let is_back = |node: &&Node| node.record.out && node.is_live() && !node.record.damped;
        let back: Vec<_> = state.nodes().exceptional().filter(is_back).map(Node::index).collect();
        if !back.is_empty() {
            return Some(Order::BringBack(back));
        }
        if state.awaits_adoption() {
            return None;
        }
        let is_overdue = |node: &&Node| {
            let is_unheld = node.record.held.is_none() && self.guard.pools_holding(node.index()).is_none();
            node.record.down && is_unheld && self.has_been_away(state, node, self.last_held[node.index()].for_any_pool)
        };
        let overdue: Vec<_> = state.nodes().exceptional().filter(is_overdue).map(Node::index).collect();
        if !overdue.is_empty() {
            return Some(Order::TakeOut(overdue));
        }
        self.weigh_disks(state)
    }

    /// Whether a node has been silent for `out_after` with no grant, and that long has passed since it was last held.
    fn has_been_away(&self, state: &State, node: &Node, last_held: Millis) -> bool {
        let away = self.silence(node).min(self.awake - last_held);
        away >= millis(self.settings.out_after) && node.record.maintenance.is_none() && guard::counts(state, node)
    }

    /// The used bytes and the capacity of a node that has reported them.
    pub fn disk(&self, node: &Node) -> Option<(u64, u64)> {
        let last = self.last_heartbeat(node);
        (last.capacity_bytes > 0).then_some((last.used_bytes, last.capacity_bytes))
    }

    fn weigh_disks(&mut self, state: &State) -> Option<Order> {
        let pause = millis(self.settings.down_after) / 2;
        // While data moves, and until every node has sent a heartbeat since, the disks do not show where it will be.
        if state.pools().any(|pool| pool.moves_under_way() > 0) {
            self.next_weighing = self.awake + pause;
        }
        if self.awake < self.next_weighing || !self.guard.holds.is_empty() {
            return None;
        }
        let factors = disks::weight_factors(state, |node| self.disk(node));
        if factors.is_empty() {
            return None;
        }
        self.next_weighing = self.awake + pause;
        Some(Order::ScaleWeights(factors))
    }

    fn update_guard(&mut self, machine: &mut StateMachine, now: Millis) {
        let silent = machine.nodes().iter().filter_map(|node| Some((node.index(), self.failure(machine, node, now)?)));
        let guard = Guard::assess(machine, silent.collect());
        match (self.guard.holds.first(), guard.holds.first()) {
            (None, Some(hold)) => machine.audit(Context::daemon(now), "mass failure", &hold.to_string()),
            (Some(_), None) => machine.audit(Context::daemon(now), "mass failure over", "nodes may go out again"),
            _ => {}
        }
        for node in guard.nodes() {
            let last_held = &mut self.last_held[node];
            last_held.for_any_pool = self.awake;
            if guard.pools_holding(node) == Some(&[]) {
                last_held.for_all_pools = self.awake;
            }
        }
        self.guard = Shared::new(guard);
    }

    /// How far a node is on its way out, if it is.
    fn failure(&self, state: &State, node: &Node, now: Millis) -> Option<Failure> {
        let down_after = millis(self.settings.down_after);
        let failure = match self.silence(node) {
            _ if !node.is_monitored() || self.heartbeats[node.index()].has_news => return None,
            silence if node.record.down || silence >= down_after => Failure::Silent,
            silence if silence >= down_after / 2 => Failure::Late,
            _ => return None,
        };
        let has_grant = node.record.maintenance.is_some_and(|grant| grant.until_unix_ms > now);
        (!has_grant && guard::counts(state, node)).then_some(failure)
    }

    /// The node as its last heartbeat and the time since have changed it, if they have.
    fn observed(&self, state: &State, node: &Node, now: Millis) -> Option<Node> {
        let heartbeat = self.heartbeats[node.index()];
        if heartbeat.has_news {
            return Some(node.with(|record| {
                record.nearly_full = self.is_nearly_full(node, heartbeat);
                self.hear_from(record, now);
            }));
        }
        let (record, silence) = (&node.record, self.silence(node));
        let falls = node.is_monitored() && !record.down && silence >= millis(self.settings.down_after);
        let back_since = || record.outages.last().map_or(0, |outage| outage.end_unix_ms);
        let has_stayed_up = || now.saturating_sub(back_since()) >= self.probation(record, back_since());
        let steady = record.damped && !record.down && !falls && has_stayed_up();
        let expired = record.maintenance.is_some_and(|grant| grant.until_unix_ms <= now);
        let held = if record.down || falls { self.held(state, node) } else { None };
        let has_started = self.has_started(state, node);
        if !(falls || steady || expired) && held == record.held && has_started == node.has_started() {
            return None;
        }
        Some(node.with(|record| {
            record.held = held;
            if has_started != node.has_started() {
                record.not_started_since_unix_ms = if has_started { 0 } else { now.max(1) };
            }
            if expired {
                record.maintenance = None;
            }
            if steady {
                record.damped = false;
            }
            if falls {
                record.down = true;
                let start_unix_ms = now.saturating_sub(silence).max(back_since());
                record.outages.push(Outage { start_unix_ms, end_unix_ms: 0 });
                if record.outages.len() > OUTAGES_KEPT {
                    record.history_since_unix_ms = record.outages.remove(0).end_unix_ms;
                }
            }
        }))
    }

    fn held(&self, state: &State, node: &Node) -> Option<Held> {
        let only_pools = self.guard.pools_holding(node.index())?.to_vec();
        // Silence is counted afresh after a restart, which is no reason to call off the other pools' repairs.
        let was_overdue = node.record.held.as_ref().is_some_and(|held| held.overdue);
        let is_overdue = was_overdue || self.has_been_away(state, node, self.last_held[node.index()].for_all_pools);
        Some(Held { overdue: is_overdue && !only_pools.is_empty(), only_pools })
    }

    /// A node that has never sent a heartbeat is trusted to run, unless others have been sending them for as long as it
    /// takes a silent node to be down. It is trusted again once no node sends any.
    fn has_started(&self, state: &State, node: &Node) -> bool {
        if node.is_monitored() || !state.nodes().have_heartbeats() {
            return true;
        }
        let others_send = self.heard.is_some_and(|(first, last)| last - first >= millis(self.settings.down_after));
        node.has_started() && !others_send
    }
}
