//! Heartbeats, and the rules that take a silent node down and then out.
//!
//! Silence is measured on a clock that runs only while the daemon does, so that
//! its own restart or pause counts against no node. Only a change of state is stored.

use std::{collections::BTreeMap, time::Duration};

use super::{
    Cluster, Context, Millis,
    error::{Error, quote, some_names},
    membership::Update,
    nodes::Node,
    spec,
};
use crate::{
    layout::{NodeIx, NodeMap},
    proto::{HeartbeatRequest, HeartbeatResponse, MarkOutRequest, MarkOutResponse, NodeState, Outage},
    stored::NodeRecord,
};

const OUTAGES_KEPT: usize = 64;
/// This many outages within six times `out_after` make a node one that flaps.
const FLAPS: usize = 3;
/// How far below the threshold a nearly full node must fall to take data again.
const FULL_HYSTERESIS: f64 = 0.05;

/// What a node's last heartbeat said.
#[derive(Clone, Copy, Default)]
pub struct Pulse {
    /// On the daemon's clock.
    at: Millis,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
}

/// Why no node is taken out.
#[derive(Clone, Debug, PartialEq)]
pub enum Guard {
    Quarter { down: usize, of: usize },
    Domain { label: String, value: String },
}

#[derive(Default)]
pub struct Liveness {
    /// The daemon's clock: the time for which it has been watching.
    awake: Millis,
    last_tick: Millis,
    next_scan: Millis,
    pub pulses: NodeMap<Pulse>,
    guard: Option<Guard>,
    /// When the guard last held. The last nodes to return from a mass failure get a full `out_after` from then.
    guarded_at: Millis,
}

impl Liveness {
    pub fn starting(now: Millis) -> Self {
        Self { last_tick: now, ..Self::default() }
    }

    pub fn guard(&self) -> Option<&Guard> {
        self.guard.as_ref()
    }

    pub fn forget(&mut self, node: NodeIx) {
        self.pulses[node] = Pulse { at: self.awake, ..Pulse::default() };
    }

    fn silence(&self, node: &Node) -> Millis {
        self.awake - self.pulses[node.index()].at
    }
}

fn millis(duration: Duration) -> Millis {
    duration.as_millis().try_into().unwrap_or(Millis::MAX)
}

impl Cluster {
    pub fn heartbeat(&mut self, request: &HeartbeatRequest, now: Millis) -> Result<HeartbeatResponse, Error> {
        self.recognise(&request.cluster_id)?;
        spec::storage_id(&request.storage_id)?;
        let node = self.nodes.named(&request.node_id)?;
        let index = node.index();
        let (capacity_bytes, used_bytes) = (request.capacity_bytes, request.used_bytes);
        self.liveness.pulses[index] = Pulse { at: self.liveness.awake, capacity_bytes, used_bytes };

        let threshold = self.settings.full_at - if node.record.nearly_full { FULL_HYSTERESIS } else { 0.0 };
        let nearly_full = capacity_bytes > 0 && used_bytes as f64 >= capacity_bytes as f64 * threshold;
        let new_storage = !request.storage_id.is_empty() && request.storage_id != node.record.storage_id;
        let wiped = new_storage && !node.record.storage_id.is_empty();
        if node.record.down
            || node.record.monitored_since_unix_ms == 0
            || nearly_full != node.record.nearly_full
            || new_storage
        {
            let updated = node.with(|record| {
                record.nearly_full = nearly_full;
                if new_storage {
                    record.storage_id.clone_from(&request.storage_id);
                }
                self.hear_from(record, now);
            });
            if wiped {
                self.write_off_spare_replicas(index);
                self.audit(Context::daemon(now), "node wiped", format!("{} has a new storage id", quote(updated.id())));
            }
            self.observe(vec![updated], now);
        }
        let state = self.nodes.get(index).map_or(NodeState::Unspecified, |node| self.nodes.state(node));
        let interval_ms = (millis(self.settings.down_after) / 4).clamp(10, 60_000) as u32;
        Ok(HeartbeatResponse { state: state.into(), interval_ms })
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

    /// Records what the daemon has observed of some nodes, and reseats those that go out or come back.
    fn observe(&mut self, nodes: Vec<Node>, now: Millis) {
        for node in nodes
            .iter()
            .filter(|node| self.nodes.get(node.index()).is_some_and(|old| old.record.down != node.record.down))
        {
            tracing::info!(node = ?node.id(), "node is {}", if node.record.down { "down" } else { "up" });
        }
        let was_out = |node: &Node| self.nodes.get(node.index()).is_some_and(|old| old.record.out);
        let (reseated, others): (Vec<_>, Vec<_>) = nodes.into_iter().partition(|node| node.record.out != was_out(node));
        others.iter().for_each(|node| self.emit_node(node));
        let (out, back): (Vec<_>, Vec<_>) = reseated.into_iter().partition(|node| node.record.out);
        for (set, action) in [(back, "node back"), (out, "node out")].into_iter().filter(|(set, _)| !set.is_empty()) {
            let detail = some_names(set.iter().map(Node::id));
            let changed = self.change_nodes(
                &Update { set, forced: true, ..Update::default() },
                Context::daemon(now),
                action,
                detail,
            );
            debug_assert!(changed.is_ok(), "a forced change is never refused");
        }
    }

    pub(super) fn watch_liveness(&mut self, now: Millis) {
        let down_after = millis(self.settings.down_after);
        let gap = now.saturating_sub(std::mem::replace(&mut self.liveness.last_tick, now));
        self.liveness.awake += gap.min((down_after / 4).max(100));
        if self.liveness.awake < self.liveness.next_scan {
            return;
        }
        self.liveness.next_scan = self.liveness.awake + (down_after / 20).min(1_000);
        let watching = !self.awaits_adoption();
        let changed = self.nodes.iter().filter_map(|node| self.aged(node, now, watching)).collect();
        self.observe(changed, now);

        let silent = self.silent_nodes();
        let guard = self.mass_failure(&silent);
        let out_after = millis(self.settings.out_after);
        let calm = self.liveness.awake - self.liveness.guarded_at;
        let overdue = silent
            .iter()
            .filter(|node| watching && guard.is_none() && self.liveness.silence(node).min(calm) >= out_after);
        let out = overdue.map(|node| node.with(|record| record.out = true)).collect();
        if guard.is_some() {
            self.liveness.guarded_at = self.liveness.awake;
        }
        self.liveness.guard = guard;
        self.observe(out, now);
    }

    /// The node as time has changed it, if it has: down, off probation, or at the end of its grant.
    fn aged(&self, node: &Node, now: Millis, watching: bool) -> Option<Node> {
        let (record, silence) = (&node.record, self.liveness.silence(node));
        let monitored = watching && record.monitored_since_unix_ms > 0;
        let falls = monitored && !record.down && silence >= millis(self.settings.down_after);
        let back_since = || record.outages.last().map_or(0, |outage| outage.end_unix_ms);
        let steady = record.damped
            && !record.down
            && !falls
            && now.saturating_sub(back_since()) >= self.probation(record, back_since());
        let expired = record.maintenance.is_some_and(|grant| grant.until_unix_ms <= now);
        (falls || steady || expired).then(|| {
            node.with(|record| {
                record.maintenance.take_if(|_| expired);
                if steady {
                    (record.damped, record.out) = (false, false);
                }
                if falls {
                    record.down = true;
                    record
                        .outages
                        .push(Outage { start_unix_ms: now.saturating_sub(silence).max(back_since()), end_unix_ms: 0 });
                    if record.outages.len() > OUTAGES_KEPT {
                        record.history_since_unix_ms = record.outages.remove(0).end_unix_ms;
                    }
                }
            })
        })
    }

    /// The nodes that are on their way out.
    fn silent_nodes(&self) -> Vec<&Node> {
        let silent = |node: &&Node| node.record.down && node.record.maintenance.is_none() && self.counts(node);
        self.nodes.iter().map(AsRef::as_ref).filter(silent).collect()
    }

    /// Whether the cluster still relies on a node.
    fn counts(&self, node: &Node) -> bool {
        matches!(self.nodes.state(node), NodeState::Active | NodeState::Draining)
    }

    /// A domain of one node is guarded only if its pool cannot do without it. Otherwise
    /// no node would ever go out of a pool whose failure domain is the host.
    fn mass_failure(&self, silent: &[&Node]) -> Option<Guard> {
        if silent.is_empty() {
            return None;
        }
        let of = self.nodes.iter().filter(|node| self.counts(node)).count();
        if silent.len() * 4 > of {
            return Some(Guard::Quarter { down: silent.len(), of });
        }
        self.pools.values().filter(|pool| pool.table.objects() > 0).find_map(|pool| {
            let mut by_domain = BTreeMap::new();
            for node in silent.iter().filter(|node| pool.roster.get(node.index()).is_some()) {
                by_domain.entry(node.domain(&pool.spec)).or_insert((0, *node)).0 += 1;
            }
            by_domain.retain(|&domain, (count, _)| *count == pool.roster.nodes_in(domain).len());
            let needed = pool.roster.domain_count() - by_domain.len() < pool.policy.replicas;
            let value = by_domain
                .values()
                .filter(|(count, _)| *count > 1 || needed)
                .find_map(|(_, node)| node.domain_label(&pool.spec))?;
            Some(Guard::Domain { label: pool.spec.failure_domain.clone(), value: value.to_owned() })
        })
    }

    pub fn mark_out(&mut self, request: &MarkOutRequest, context: Context<'_>) -> Result<MarkOutResponse, Error> {
        let options = request.options.unwrap_or_default();
        self.check_version(options)?;
        let nodes = match (request.node_ids.is_empty(), self.liveness.guard()) {
            (false, _) => self.nodes.all_named(&request.node_ids)?,
            (true, Some(_)) => self.silent_nodes(),
            (true, None) => Vec::new(),
        };
        if let Some(node) = nodes.iter().find(|node| !node.record.down && !node.record.out) {
            return Err(Error::NodeNotDown(quote(node.id())));
        }
        let going = nodes.iter().filter(|node| !node.record.out);
        let set: Vec<_> =
            going.map(|node| node.with(|record| (record.out, record.maintenance) = (true, None))).collect();
        let (count, detail) = (set.len() as u32, some_names(set.iter().map(Node::id)));
        let impact =
            self.change_nodes(&Update { forced: true, ..Update::setting(set, options) }, context, "node out", detail)?;
        self.liveness.next_scan = 0;
        Ok(MarkOutResponse { impact: Some(impact), nodes: count })
    }
}
