//! A driver's loop. Each pass starts from what the daemon and the store say, and from nothing that it remembers.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    time::Duration,
};

use itertools::Itertools;
use tokio::{sync::watch, time::Instant};
use tracing::{info, warn};

use super::{
    decide::{self, Action, Facts},
    heartbeats::{self, Alive},
    mirror::{self, Beliefs, BelievedPool},
    store::{Activity, Hold, MirroredPool, NotReady, Order, Snapshot, Store},
};
use crate::{client::Client, proto::*};

/// Heartbeats go on for this long, and two pauses, after the store was last read.
const HEARTBEAT_GRACE: Duration = Duration::from_secs(120);
/// The daemon looks at a change a moment later, so one quiet pass proves nothing.
const QUIET_PASSES: u32 = 3;
/// A daemon that has had no move to make for this long counts as settled. While sizes keep changing it never says so,
/// because it puts off its next look at them.
const IDLE_ENOUGH: Duration = Duration::from_secs(15);
/// With `until_settled`, so many failed passes in a row end the run.
const FAILED_PASSES: u32 = 10;
/// A larger pass would read the store too seldom. The other orders are sent by later ones.
const MOST_ORDERS: usize = 64;

pub struct Settings<'a> {
    /// Without it, nothing in the store is changed.
    pub apply: bool,
    pub until_settled: bool,
    pub interval: Duration,
    /// Lays the user's policy over the store's own, for a pool that is missing.
    pub policy: &'a dyn Fn(PoolSpec) -> anyhow::Result<PoolSpec>,
}

pub struct Driver<'a, S> {
    store: S,
    daemon: &'a Client,
    settings: Settings<'a>,
    alive: watch::Sender<Alive>,
    /// The names of the pools that the last pass has mirrored.
    pools: Vec<String>,
    /// What the last pass has warned of, so that it is logged once.
    warnings: BTreeSet<String>,
    idle_since: Option<Instant>,
}

/// The store allows no move until someone changes it, so the pass is not tried again.
#[derive(Debug, thiserror::Error)]
#[error("no move can be made: {0}")]
struct Held(String);

/// What a pass has found to do.
#[derive(Default)]
struct Work {
    orders: Vec<Order>,
    /// The daemon's moves, by unit.
    planned: HashMap<String, Placement>,
    /// By target.
    reports: HashMap<String, Vec<MoveReport>>,
    is_mirror_changed: bool,
    is_store_busy: bool,
}

impl Work {
    fn report(&mut self, placement: &Placement, error: &str) {
        for (node, position) in decide::incoming(placement) {
            self.reports.entry(node.to_owned()).or_default().push(MoveReport {
                pool: placement.pool.clone(),
                object: placement.object.clone(),
                move_id: placement.move_id,
                error: error.to_owned(),
                position: (!placement.shards.is_empty()).then_some(position as u32),
                ..Default::default()
            });
        }
    }
}

impl<'a, S: Store> Driver<'a, S> {
    pub fn new(store: S, daemon: &'a Client, settings: Settings<'a>) -> Self {
        let alive = watch::Sender::new(Alive { heartbeats: Vec::new(), until: Instant::now() });
        Self { store, daemon, settings, alive, pools: Vec::new(), warnings: BTreeSet::new(), idle_since: None }
    }

    /// Returns only with `until_settled`, or if the store cannot be mirrored at first, which is where a wrong setting
    /// shows.
    pub async fn run(mut self) -> anyhow::Result<()> {
        let relay = heartbeats::relay(self.daemon, self.alive.subscribe());
        tokio::select! {
            outcome = self.passes() => outcome,
            never = relay => match never {},
        }
    }

    async fn passes(&mut self) -> anyhow::Result<()> {
        let (mut quiet, mut failed, mut is_settled) = (0, 0, false);
        loop {
            match self.pass().await {
                Ok(is_quiet) => (quiet, failed) = (if is_quiet { quiet + 1 } else { 0 }, 0),
                Err(error) if error.is::<Held>() => return Err(error),
                Err(error) if self.pools.is_empty() && !error.is::<NotReady>() => return Err(error),
                Err(error) if self.settings.until_settled && failed >= FAILED_PASSES => return Err(error),
                Err(error) => {
                    (quiet, failed) = (0, failed + 1);
                    self.warn([format!("a pass has failed, and is tried again: {error:#}")]);
                }
            }
            let was_settled = std::mem::replace(&mut is_settled, quiet >= QUIET_PASSES);
            if is_settled && !was_settled && self.settings.apply {
                is_settled = self.log_risk("settled").await.is_ok();
            }
            if is_settled && self.settings.until_settled {
                return Ok(());
            }
            tokio::time::sleep(self.settings.interval).await;
        }
    }

    /// True if it has found nothing to do, and nothing under way.
    async fn pass(&mut self) -> anyhow::Result<bool> {
        // In this order, what the store says is never older than what the daemon believes.
        let beliefs = Beliefs::read(self.daemon, |pool| self.store.mirrors_into(pool)).await?;
        let snapshot = self.store.read().await?;
        beliefs.check_identity(&snapshot)?;
        let mut warnings = mirror::servers(self.daemon, &snapshot, &beliefs).await?;
        warnings.extend(snapshot.warnings.iter().cloned());
        self.announce(&snapshot, &beliefs);

        let mut work = Work::default();
        let mirror_only = !self.settings.apply;
        for pool in &snapshot.pools {
            let believed = beliefs.pools.get(&pool.spec.name);
            let known = believed.map(|believed| &believed.spec);
            mirror::pool(self.daemon, &pool.spec, known, &snapshot.identity, mirror_only, self.settings.policy).await?;
            self.compare(&snapshot, pool, believed.unwrap_or(&BelievedPool::default()), &mut work).await?;
        }
        self.forget_deleted(&snapshot, &beliefs).await?;
        let pools = snapshot.pools.iter().map(|pool| pool.spec.name.clone()).collect();
        if std::mem::replace(&mut self.pools, pools).is_empty() {
            self.log_risk("mirrored").await?;
        }

        let mut is_quiet = !work.is_mirror_changed;
        match &snapshot.hold {
            _ if mirror_only => {
                if self.has_moves_to_make(&self.daemon.call(GetStatusRequest {}).await?) {
                    warnings.push("the daemon has moves to make: add --apply to carry them out".into());
                }
            }
            Some(Hold::Lasting(why)) if self.settings.until_settled => return Err(Held(why.clone()).into()),
            Some(Hold::Lasting(why) | Hold::Passing(why)) => {
                warnings.push(format!("no move is made: {why}"));
                is_quiet = false;
            }
            None => {
                let is_store_quiet = self.change_store(&mut work).await?;
                is_quiet &= self.is_daemon_settled(is_store_quiet).await?;
            }
        }
        for (node_id, reports) in work.reports {
            self.daemon.call(ReportMovesRequest { node_id, reports }).await?;
        }
        self.warn(warnings);
        Ok(is_quiet)
    }

    /// The store decides how long a copy takes, so every copy counts as making progress until it is reported.
    fn announce(&self, snapshot: &Snapshot, beliefs: &Beliefs) {
        let placements = beliefs
            .pools
            .values()
            .flat_map(|pool| pool.moves.values())
            .filter_map(|planned| planned.placement.as_ref());
        let copies = placements.flat_map(|placement| {
            let (pool, object, move_id) = (placement.pool.clone(), placement.object.clone(), placement.move_id);
            placement.incoming.iter().zip(std::iter::repeat(MoveProgress { pool, object, move_id }))
        });
        let mut progress = copies.into_group_map();
        let heartbeats = snapshot.servers.iter().filter(|server| server.is_up).map(|server| HeartbeatRequest {
            progress: progress.remove(&server.spec.id).unwrap_or_default(),
            ..heartbeats::of(server)
        });
        let until = Instant::now() + HEARTBEAT_GRACE + 2 * self.settings.interval;
        self.alive.send_replace(Alive { heartbeats: heartbeats.collect(), until });
    }

    async fn compare(
        &self,
        snapshot: &Snapshot,
        pool: &MirroredPool,
        believed: &BelievedPool,
        work: &mut Work,
    ) -> anyhow::Result<()> {
        let (up, mut adopted) = (&snapshot.servers_up(), Vec::new());
        let (width, orders_primaries) = (pool.spec.replicas as usize, pool.orders_primaries);
        for unit in &pool.units {
            let (placement, planned) = (believed.placements.get(&unit.name), believed.moves.get(&unit.name));
            let moving = planned.and(placement);
            work.is_store_busy |= unit.activity != Activity::Idle;
            work.planned.extend(moving.map(|placement| (unit.name.clone(), placement.clone())));
            match decide::decide(&Facts { unit, placement, planned, up, width, orders_primaries }) {
                Action::Nothing => {}
                Action::Adopt(places) => adopted.push((unit, places)),
                Action::Report => moving.into_iter().for_each(|placement| work.report(placement, "")),
                Action::Send(list) => work.orders.push(Order { unit: unit.name.clone(), to: Some(list) }),
                Action::Cancel(failure) => {
                    moving.zip(failure).into_iter().for_each(|(placement, why)| work.report(placement, &why));
                    work.orders.extend(unit.can_cancel.then(|| Order { unit: unit.name.clone(), to: None }));
                }
            }
        }
        work.is_mirror_changed |= !adopted.is_empty();
        mirror::adopt(self.daemon, &pool.spec, adopted).await?;
        mirror::sizes(self.daemon, pool, believed).await
    }

    async fn forget_deleted(&self, snapshot: &Snapshot, beliefs: &Beliefs) -> anyhow::Result<()> {
        let mirrors =
            beliefs.pools.iter().filter(|(_, pool)| pool.spec.node_selector.contains_key(&snapshot.identity.0));
        for (name, believed) in mirrors {
            let units = snapshot.pools.iter().filter(|pool| pool.spec.name == *name).flat_map(|pool| &pool.units);
            let present: HashSet<_> = units.map(|unit| &unit.name).collect();
            let gone =
                believed.placements.keys().filter(|&object| !present.contains(object) && self.store.covers(object));
            mirror::forget(self.daemon, name, &gone.cloned().collect_vec()).await?;
        }
        Ok(())
    }

    /// True if the store has nothing left to do.
    async fn change_store(&mut self, work: &mut Work) -> anyhow::Result<bool> {
        let is_tidy = self.store.tidy().await?;
        let is_paused =
            self.daemon.call(GetStatusRequest {}).await?.move_settings.is_some_and(|settings| settings.paused);
        // A pause also holds back the handovers that the daemon has already decided on. None of them replaces a primary
        // that is down: the store does that by itself, and a list is reordered only while all of its servers are up.
        let is_handover = |order: &Order| order.to.is_some() && !work.planned.contains_key(&order.unit);
        work.orders.retain(|order| !(is_paused && is_handover(order)));
        work.orders.sort_by_key(|order| (is_handover(order), order.to.is_none()));
        let orders = &work.orders[..work.orders.len().min(MOST_ORDERS)];
        if orders.is_empty() {
            return Ok(is_tidy && !work.is_store_busy);
        }
        let handovers = orders.iter().filter(|order| is_handover(order)).count();
        let cancelled = orders.iter().filter(|order| order.to.is_none()).count();
        info!(moves = orders.len() - handovers - cancelled, handovers, cancelled, "sending orders to the store");
        for (unit, why) in self.store.carry_out(orders).await? {
            warn!(unit, why, "the store has refused an order");
            work.planned.remove(&unit).into_iter().for_each(|placement| work.report(&placement, &why));
        }
        Ok(false)
    }

    /// The daemon's own verdict covers every pool, and so may wait for another driver. Failing that, it is enough that
    /// this driver's pools have been idle for a while.
    async fn is_daemon_settled(&mut self, is_store_quiet: bool) -> anyhow::Result<bool> {
        let status = self.daemon.call(GetStatusRequest {}).await?;
        let is_paused = status.move_settings.as_ref().is_some_and(|settings| settings.paused);
        if !is_store_quiet || is_paused || self.has_moves_to_make(&status) {
            self.idle_since = None;
            return Ok(is_store_quiet && status.settled);
        }
        let idle_since = self.idle_since.get_or_insert_with(Instant::now);
        Ok(status.settled || idle_since.elapsed() >= IDLE_ENOUGH)
    }

    /// Whether a move is under way or to come in one of this driver's pools.
    fn has_moves_to_make(&self, status: &GetStatusResponse) -> bool {
        for pool in &status.pools {
            let is_ours = pool.spec.as_ref().is_some_and(|spec| self.pools.contains(&spec.name));
            if is_ours && pool.misplaced_objects + pool.moves > 0 {
                return true;
            }
        }
        // An object that is only to be rebalanced does not count as misplaced.
        let mut ours = status.waiting.iter().filter(|waiting| self.pools.contains(&waiting.pool));
        ours.any(|waiting| waiting.reason() == MoveReason::Rebalance || waiting.code == "MIRROR_ONLY")
    }

    async fn log_risk(&self, event: &str) -> anyhow::Result<()> {
        for pool in &self.pools {
            let risk = self
                .daemon
                .call(GetRiskRequest { pool: pool.clone(), time_limit_ms: 500, ..Default::default() })
                .await?;
            let GetRiskResponse { objects, copysets_in_use: copysets, failed_nodes, loss_probability, .. } = risk;
            info!(pool, objects, copysets, failed_nodes, loss_probability, "{event}");
        }
        Ok(())
    }

    fn warn(&mut self, warnings: impl IntoIterator<Item = String>) {
        let earlier = std::mem::replace(&mut self.warnings, warnings.into_iter().collect());
        self.warnings.difference(&earlier).for_each(|warning| warn!("{}", crate::formats::escape::safe(warning)));
    }
}
