//! One pool of a Ceph cluster, driven by pinning placement groups with `osd pg-upmap`.

mod command;
mod osd_map;
mod rule;
mod unpin;

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures_util::{StreamExt, stream};
use itertools::Itertools;
use serde::Deserialize;

use self::osd_map::{Exceptions, OsdMap, Pool};
pub use self::{command::Command, unpin::unpin};
use super::store::{Hold, MirroredPool, NotReady, Order, Server, Snapshot, Store};
use crate::{
    formats::ceph::{self, Pg, PgList, Tree},
    proto::NodeSpec,
};

/// A monitor commits about once a second, whatever has come by then.
const COMMANDS_AT_ONCE: usize = 8;
const SETUP_LIFE: Duration = Duration::from_secs(30);
/// From this many placement groups on, the cost of their pins is worth a warning.
const MANY_PINS: usize = 4_096;
/// The releases whose clients know nothing of pins.
const BEFORE_LUMINOUS: [&str; 6] = ["firefly", "giant", "hammer", "infernalis", "jewel", "kraken"];

pub struct Ceph {
    command: Command,
    pool: String,
    mirror: String,
    last: Option<Reading>,
    setup: Option<Setup>,
    /// The epoch of the map when each PG was last told to move.
    sent_at: HashMap<String, u64>,
}

struct Reading {
    epoch: u64,
    pool: Pool,
    exceptions: Exceptions,
    pgs: HashMap<String, Pg>,
}

/// What changes seldom. It is not read in every pass, because each run of `ceph` takes half a second of CPU.
struct Setup {
    tree: Tree,
    rules: Vec<rule::Rule>,
    is_balanced: bool,
    crush_version: u64,
    read_at: Instant,
}

#[derive(Deserialize)]
struct Balancer {
    active: bool,
}

/// The statistics come first. A pin that is newer than they are then shows them to be stale.
async fn read_pool(command: &Command, name: &str) -> anyhow::Result<(OsdMap, Pool, Vec<Pg>)> {
    let listed = command.query::<PgList>(&["pg", "ls-by-pool", name]).await;
    let map: OsdMap = command.query(&["osd", "dump"]).await?;
    let (pool, listed) = (map.pool(name)?.clone(), listed?);
    ensure!(listed.pg_ready != Some(false), NotReady("Ceph's manager has not heard from the OSDs yet".into()));
    let pgs = listed.into_pgs();
    ensure!(
        pgs.len() == pool.pg_num,
        NotReady(format!("Ceph lists {} of the pool's {} placement groups", pgs.len(), pool.pg_num))
    );
    Ok((map, pool, pgs))
}

impl Ceph {
    /// `mirror` is the name of the daemon's pool.
    pub fn new(command: Command, pool: String, mirror: String) -> Self {
        Self { command, pool, mirror, last: None, setup: None, sent_at: HashMap::new() }
    }

    async fn read_setup(&self, crush_version: u64) -> anyhow::Result<Setup> {
        let (tree, rules, is_balanced) = tokio::try_join!(
            self.command.query::<Tree>(&["osd", "df", "tree"]),
            self.command.query(&["osd", "crush", "rule", "dump"]),
            self.is_balanced(),
        )?;
        ensure!(!tree.osds().is_empty(), NotReady("Ceph's manager lists no OSDs yet".into()));
        Ok(Setup { tree, rules, is_balanced, crush_version, read_at: Instant::now() })
    }

    /// The balancer would move every PG that has no pin, and one whose pin is what CRUSH gives has none.
    async fn is_balanced(&self) -> anyhow::Result<bool> {
        if !self.command.query::<Balancer>(&["balancer", "status"]).await?.active {
            return Ok(false);
        }
        // While it has no list, it prints nothing and works on every pool.
        let listed = self.command.run(&["balancer", "pool", "ls", "--format", "json"]).await?;
        let pools: Vec<String> = ceph::from_json(&listed).unwrap_or_default();
        Ok(pools.is_empty() || pools.contains(&self.pool))
    }

    async fn pin(&self, last: &Reading, pg: &str, osds: &[i32]) -> anyhow::Result<()> {
        // Either would apply on top of the pin, and an item that the pin makes pointless deletes both.
        for (others, remove) in
            [(&last.exceptions.items, "rm-pg-upmap-items"), (&last.exceptions.primaries, "rm-pg-upmap-primary")]
        {
            if others.contains(pg) {
                self.command.run(&["osd", remove, pg]).await?;
            }
        }
        let osds = osds.iter().map(i32::to_string).collect_vec();
        self.command
            .run(&["osd", "pg-upmap", pg].into_iter().chain(osds.iter().map(String::as_str)).collect_vec())
            .await
            .map(drop)
    }

    /// Ceph accepts a pin that breaks the rule, and then stores nothing. Nor does it store one that CRUSH agrees with.
    async fn read_back(&self, pool: &Pool, stored: &Exceptions, pg: &str, osds: &[i32]) -> anyhow::Result<()> {
        if stored.pins.get(pg).is_none_or(|pin| pin != osds) {
            let up = self.command.mapping(pg).await?;
            ensure!(
                osd_map::agree(pool, &up, osds),
                "Ceph has dropped the pin {osds:?}: see that the pool's rules are as strict as its CRUSH rule"
            );
        }
        Ok(())
    }
}

fn servers(map: &OsdMap, tree: &Tree) -> Vec<Server> {
    let mut in_tree: HashMap<_, _> = tree.osds().into_iter().map(|(item, labels)| (item.id, (item, labels))).collect();
    let server = |osd: &osd_map::Osd| {
        let (item, labels) = in_tree.remove(&osd.osd).unzip();
        let weight = item.and_then(|item| item.crush_weight).unwrap_or(0.0);
        Server {
            spec: NodeSpec {
                id: format!("osd.{}", osd.osd),
                labels: labels.unwrap_or_default(),
                weight,
                ..NodeSpec::default()
            },
            is_up: osd.up == 1,
            takes_data: osd.is_in == 1 && weight > 0.0,
            capacity_bytes: item.map_or(0, |item| item.kb.saturating_mul(1024)),
            used_bytes: item.map_or(0, |item| item.kb_used.saturating_mul(1024)),
        }
    };
    map.osds.iter().map(server).collect()
}

fn hold(map: &OsdMap, pool: &Pool, is_balanced: bool) -> Option<Hold> {
    if BEFORE_LUMINOUS.contains(&map.require_min_compat_client.as_str()) {
        Some(Hold::Lasting("pins need `ceph osd set-require-min-compat-client luminous`".into()))
    } else if is_balanced {
        let remedy = "run `ceph balancer off`, or confine it to other pools with `ceph balancer pool add`";
        Some(Hold::Lasting(format!("Ceph's balancer moves this pool too: {remedy}")))
    } else {
        // Ceph unpins the two that it merges, and waits until they are on the same OSDs.
        (pool.pg_num_target < pool.pg_num).then(|| Hold::Passing("Ceph is merging placement groups".into()))
    }
}

fn warnings(pool: &Pool) -> Vec<String> {
    let autoscaler = "the autoscaler may merge this pool's placement groups, which moves them twice: \
        to stop that, set its pg_autoscale_mode to warn";
    let many = || {
        format!(
            "up to {} pins will make the OSD map larger, and each change of it slower: watch the monitors",
            pool.pg_num
        )
    };
    (pool.pg_autoscale_mode == "on")
        .then(|| autoscaler.into())
        .into_iter()
        .chain((pool.pg_num >= MANY_PINS).then(many))
        .collect()
}

impl Store for Ceph {
    async fn read(&mut self) -> anyhow::Result<Snapshot> {
        let (map, pool, pgs) = read_pool(&self.command, &self.pool).await?;
        let is_current =
            |known: &Setup| known.crush_version == map.crush_version && known.read_at.elapsed() < SETUP_LIFE;
        let setup = match self.setup.take().filter(is_current) {
            Some(known) => known,
            None => self.read_setup(map.crush_version).await?,
        };
        let Setup { tree, rules, is_balanced, .. } = self.setup.insert(setup);
        let (spec, doubt) = rule::spec(&self.mirror, &pool, &map, rules, tree)?;
        let exceptions = map.exceptions();
        let units =
            pgs.iter().map(|pg| exceptions.unit(&pool, pg, self.sent_at.get(&pg.pgid).copied().unwrap_or(0))).collect();
        let orders_primaries = !pool.is_coded() && map.osds.iter().all(|osd| osd.primary_affinity >= 1.0);
        let snapshot = Snapshot {
            identity: ("ceph".into(), map.fsid.clone()),
            servers: servers(&map, tree),
            lists_every_server: true,
            pools: vec![MirroredPool { spec, units, orders_primaries }],
            hold: doubt.map(Hold::Lasting).or(hold(&map, &pool, *is_balanced)),
            warnings: warnings(&pool),
        };
        let pgs = pgs.into_iter().map(|pg| (pg.pgid.clone(), pg)).collect();
        self.last = Some(Reading { epoch: map.epoch, pool, exceptions, pgs });
        Ok(snapshot)
    }

    fn mirrors_into(&self, pool: &str) -> bool {
        pool == self.mirror
    }

    async fn carry_out(&mut self, orders: &[Order]) -> anyhow::Result<Vec<(String, String)>> {
        let last = self.last.take().context("the store has not been read")?;
        let pin_for = |order: &Order| {
            let pg = last.pgs.get(&order.unit)?;
            let osds = match &order.to {
                Some(ids) => ids.iter().map(|id| ceph::osd_number(id)).collect::<Option<Vec<_>>>()?,
                None => last.exceptions.standstill(&last.pool, pg)?.to_vec(),
            };
            Some((pg, osds))
        };
        let pins = orders.iter().filter_map(pin_for).collect_vec();
        if pins.is_empty() {
            return Ok(Vec::new());
        }
        let written = stream::iter(&pins).map(|(pg, osds)| self.pin(&last, &pg.pgid, osds)).buffered(COMMANDS_AT_ONCE);
        let written: Vec<_> = written.collect().await;
        let (stored, mut refused) = (self.command.query::<OsdMap>(&["osd", "dump"]).await?.exceptions(), Vec::new());
        for ((pg, osds), mut outcome) in pins.into_iter().zip(written) {
            if outcome.is_ok() {
                outcome = self.read_back(&last.pool, &stored, &pg.pgid, &osds).await;
            }
            match outcome {
                Err(error) => refused.push((pg.pgid.clone(), format!("{error:#}"))),
                // A PG reports again only if something has changed for it.
                Ok(()) if !osd_map::agree(&last.pool, &osds, &pg.up) => {
                    _ = self.sent_at.insert(pg.pgid.clone(), last.epoch)
                }
                Ok(()) => {}
            }
        }
        Ok(refused)
    }
}
