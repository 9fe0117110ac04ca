//! Heartbeats, and the rules that take a silent node down and then out.
//!
//! Silence is measured on a clock that runs only while the daemon does, so that
//! its own restart or pause counts against no node. Only a change of state is stored.

use itertools::Itertools;

use super::{
    disks,
    guard::{self, Guard},
    history,
    reseat::Update,
    storage,
};
use crate::{
    cluster::{
        context::{Context, Millis, Settings, millis},
        error::{Error, quote, some_names},
        moves::recall_drops,
        planning::planners::Planners,
        spec,
        state::{Node, StateMachine},
    },
    layout::{NodeIx, NodeMap},
    proto::{DiskIdentity, HeartbeatRequest, HeartbeatResponse, Impact, MarkOutRequest, NodeState, Outage},
    stored::{DropsExpired, NodeRecord, event::Kind},
};

const OUTAGES_KEPT: usize = 64;
/// This many outages within six times `out_after` make a node one that flaps.
const FLAPS: usize = 3;
/// How far below the threshold a nearly full node must fall to take data again.
const FULL_HYSTERESIS: f64 = 0.05;

/// What a node's last heartbeat said.
#[derive(Clone, Copy, Default)]
pub struct LastHeartbeat {
    /// On the monitor's clock.
    at: Millis,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
}

/// Since when a node has been up with orders to delete, which it was given up to some revision.
#[derive(Clone, Copy)]
struct Deleting {
    since: Millis,
    revision: u64,
}

/// Watches the nodes. None of this is stored.
#[derive(Clone, Default)]
pub struct Monitor {
    settings: Settings,
    /// Its clock: the time for which it has been watching.
    awake: Millis,
    last_tick: Millis,
    next_scan: Millis,
    heartbeats: NodeMap<LastHeartbeat>,
    deleting: NodeMap<Option<Deleting>>,
    guard: Option<Guard>,
    /// When the guard last held. The last nodes to return from a mass failure get a full `out_after` from then.
    guarded_at: Millis,
    /// When the nodes last waited for adoption. Their heartbeats are refused meanwhile, which counts against none.
    turned_away_at: Millis,
    /// The count of new and emptied disks at the last tick.
    emptied_disks: u64,
    /// When the disks may next be compared.
    next_weighing: Millis,
}

impl Monitor {
    pub fn starting(settings: Settings, now: Millis) -> Self {
        Self { settings, last_tick: now, ..Self::default() }
    }

    /// The time for which it has been watching.
    pub fn clock(&self) -> Millis {
        self.awake
    }

    /// Has the next tick look at every node.
    pub fn scan_soon(&mut self) {
        self.next_scan = 0;
    }

    pub fn guard(&self) -> Option<&Guard> {
        self.guard.as_ref()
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
        planners: &mut Planners,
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
        let index = storage::introduce(machine, &disk, request.sends_inventories, now)?;
        let (capacity_bytes, used_bytes) = (request.capacity_bytes, request.used_bytes);
        self.heartbeats[index] = LastHeartbeat { at: self.awake, capacity_bytes, used_bytes };
        self.expire_drops(machine, index);

        let node = machine.nodes().named(&request.node_id)?;
        let threshold = self.settings.full_at - if node.record.nearly_full { FULL_HYSTERESIS } else { 0.0 };
        let nearly_full = capacity_bytes > 0 && used_bytes as f64 >= capacity_bytes as f64 * threshold;
        if node.record.down || !node.is_monitored() || nearly_full != node.record.nearly_full {
            let updated = node.with(|record| {
                record.nearly_full = nearly_full;
                self.hear_from(record, now);
            });
            observe(machine, planners, vec![updated], now)?;
        }
        let state = machine.nodes().get(index).map_or(NodeState::Unspecified, |node| machine.nodes().state(node));
        let interval_ms = (millis(self.settings.down_after) / 4).clamp(10, 60_000) as u32;
        Ok(HeartbeatResponse { state: state.into(), interval_ms, inventory_due: false })
    }

    /// Takes a node to have carried out its orders to delete once it has been up for `out_after` since it got them.
    /// While it has a former storage, the replicas may be on that one.
    fn expire_drops(&mut self, machine: &mut StateMachine, index: NodeIx) {
        let could_delete = |node: &Node| node.is_live() && node.record.former_storages.is_empty();
        if !machine.pending_drops().has(index) || !machine.nodes().get(index).is_some_and(could_delete) {
            self.deleting[index] = None;
            return;
        }
        let Deleting { since, revision } =
            *self.deleting[index].get_or_insert(Deleting { since: self.awake, revision: machine.revision() });
        if self.awake - since >= millis(self.settings.out_after) {
            machine.emit(Kind::DropsExpired(DropsExpired { node: index.0, revision }));
            self.deleting[index] = None;
        }
    }

    fn hear_from(&self, record: &mut NodeRecord, now: Millis) {
        if record.monitored_since_unix_ms == 0 {
            (record.monitored_since_unix_ms, record.history_since_unix_ms) = (now.max(1), now.max(1));
        }
        if std::mem::take(&mut record.down) {
            if let Some(outage) = record.outages.last_mut() {
                outage.end_unix_ms = now.max(outage.start_unix_ms).max(1);
            }
            record.damped = record.maintenance.is_none() && self.probation(record, now) > 0;
            record.out &= record.damped;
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
    pub fn tick(&mut self, machine: &mut StateMachine, planners: &mut Planners, now: Millis) {
        let down_after = millis(self.settings.down_after);
        let gap = now.saturating_sub(std::mem::replace(&mut self.last_tick, now));
        self.awake += gap.min((down_after / 4).max(100));
        if machine.awaits_adoption() {
            self.turned_away_at = self.awake;
        }
        // The guard has to hear of an emptied disk at once.
        let emptied_disks = machine.nodes().emptied_disks();
        if std::mem::replace(&mut self.emptied_disks, emptied_disks) != emptied_disks {
            self.scan_soon();
        }
        if self.awake < self.next_scan {
            return;
        }
        self.next_scan = self.awake + (down_after / 20).min(1_000);
        let watching = !machine.awaits_adoption();
        let changed: Vec<_> = machine.nodes().iter().filter_map(|node| self.aged(node, now, watching)).collect();
        let any_down = changed.iter().any(|node| node.record.down);
        // A change that has to wait for its jobs comes up again in the next scan.
        _ = observe(machine, planners, changed, now);
        if any_down {
            recall_drops(machine);
        }
        let due = machine.nodes().iter().filter(|node| storage::needs_review(machine, node, now)).map(Node::index);
        due.collect::<Vec<_>>().into_iter().for_each(|node| storage::review(machine, node, now));

        self.update_guard(machine, now);
        if watching && self.guard.is_none() {
            let (calm, out_after) = (self.awake - self.guarded_at, millis(self.settings.out_after));
            let overdue =
                guard::silent_nodes(machine).into_iter().filter(|node| self.silence(node).min(calm) >= out_after);
            let out = overdue.map(|node| node.with(|record| record.out = true)).collect();
            _ = observe(machine, planners, out, now);
            self.weigh_disks(machine, planners, now);
        }
    }

    /// The used bytes and the capacity of a node that has reported them.
    pub fn disk(&self, node: &Node) -> Option<(u64, u64)> {
        let last = self.last_heartbeat(node);
        (last.capacity_bytes > 0).then_some((last.used_bytes, last.capacity_bytes))
    }

    fn weigh_disks(&mut self, machine: &mut StateMachine, planners: &mut Planners, now: Millis) {
        // While data moves, and until every node has sent a heartbeat since, the disks do not show where it will be.
        if machine.pools().any(|pool| pool.moves_under_way() > 0) {
            self.next_weighing = self.awake + millis(self.settings.down_after) / 2;
        }
        if self.awake < self.next_weighing {
            return;
        }
        let factors = disks::weight_factors(machine, |node| self.disk(node));
        let scaled = factors.iter().filter_map(|(&node, &factor)| {
            Some(machine.nodes().get(node)?.with(|record| record.weight_factor = factor))
        });
        let update = Update { forced: true, ..Update::setting(scaled.collect()) };
        if !update.set.is_empty() {
            let detail = update
                .set
                .iter()
                .take(20)
                .map(|node| format!("{} by {:.3}", quote(node.id()), node.weight_factor()))
                .join(", ");
            if update.apply(machine, planners, Context::daemon(now), ("weights scaled to disks", &detail)).is_ok() {
                self.next_weighing = self.awake + millis(self.settings.down_after) / 2;
            }
        }
    }

    fn update_guard(&mut self, machine: &mut StateMachine, now: Millis) {
        let guard = guard::assess(machine);
        match (&self.guard, &guard) {
            (None, Some(guard)) => machine.audit(Context::daemon(now), "mass failure", &guard.to_string()),
            (Some(_), None) => machine.audit(Context::daemon(now), "mass failure over", "nodes may go out again"),
            _ => {}
        }
        if guard.is_some() {
            self.guarded_at = self.awake;
        }
        self.guard = guard;
    }

    /// The node as time has changed it, if it has: down, off probation, or at the end of its grant.
    fn aged(&self, node: &Node, now: Millis, watching: bool) -> Option<Node> {
        let (record, silence) = (&node.record, self.silence(node));
        let falls = watching && node.is_monitored() && !record.down && silence >= millis(self.settings.down_after);
        let back_since = || record.outages.last().map_or(0, |outage| outage.end_unix_ms);
        let has_stayed_up = || now.saturating_sub(back_since()) >= self.probation(record, back_since());
        let steady = record.damped && !record.down && !falls && has_stayed_up();
        let expired = record.maintenance.is_some_and(|grant| grant.until_unix_ms <= now);
        (falls || steady || expired).then(|| {
            node.with(|record| {
                record.maintenance.take_if(|_| expired);
                if steady {
                    (record.damped, record.out) = (false, false);
                }
                if falls {
                    record.down = true;
                    let start_unix_ms = now.saturating_sub(silence).max(back_since());
                    record.outages.push(Outage { start_unix_ms, end_unix_ms: 0 });
                    if record.outages.len() > OUTAGES_KEPT {
                        record.history_since_unix_ms = record.outages.remove(0).end_unix_ms;
                    }
                }
            })
        })
    }

    /// With no ids, overrides the guard: its silent nodes go out, and its new disks are accepted as such.
    pub fn mark_out(
        &mut self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        request: &MarkOutRequest,
        context: Context<'_>,
    ) -> Result<(u32, Impact), Error> {
        machine.check_version(request.options.unwrap_or_default())?;
        let (nodes, replaced) = match (request.node_ids.is_empty(), &self.guard) {
            (false, _) => (machine.nodes().all_named(&request.node_ids)?, Vec::new()),
            (true, Some(_)) => (guard::silent_nodes(machine), guard::replaced_nodes(machine)),
            (true, None) => Default::default(),
        };
        if let Some(node) = nodes.iter().find(|node| !node.record.down && !node.record.out) {
            return Err(Error::NodeNotDown(quote(node.id())));
        }
        let accepted = replaced.iter().filter(|node| nodes.iter().all(|silent| silent.index() != node.index()));
        let accepted: Vec<_> = accepted.map(|node| node.with(|record| record.storage_replaced = false)).collect();
        let take_out = |node: &&Node| {
            node.with(|record| (record.out, record.maintenance, record.storage_replaced) = (true, None, false))
        };
        let set: Vec<_> = nodes.iter().filter(|node| !node.record.out).map(take_out).collect();
        let (count, detail) = (set.len() as u32, some_names(set.iter().map(Node::id)));
        let update = Update { forced: true, ..Update::setting(set) };
        let impact = update.apply(machine, planners, context, ("node out", &detail))?;
        if !accepted.is_empty() {
            for node in &accepted {
                machine.put_node(node);
            }
            machine.audit(context, "new disks accepted", &some_names(accepted.iter().map(Node::id)));
        }
        self.next_scan = 0;
        Ok((count, impact))
    }
}

/// Records what the daemon has observed of some nodes, and reseats those that go out or come back.
fn observe(machine: &mut StateMachine, planners: &mut Planners, nodes: Vec<Node>, now: Millis) -> Result<(), Error> {
    let was_out = |node: &Node| machine.nodes().get(node.index()).is_some_and(|old| old.record.out);
    let (reseated, others): (Vec<_>, Vec<_>) = nodes.into_iter().partition(|node| node.record.out != was_out(node));
    for node in &others {
        machine.put_node(node);
    }
    let (out, back): (Vec<_>, Vec<_>) = reseated.into_iter().partition(|node| node.record.out);
    for (set, action) in [(back, "node back"), (out, "node out")].into_iter().filter(|(set, _)| !set.is_empty()) {
        let detail = some_names(set.iter().map(Node::id));
        let update = Update { set, forced: true, ..Update::default() };
        update.apply(machine, planners, Context::daemon(now), (action, &detail))?;
    }
    Ok(())
}
