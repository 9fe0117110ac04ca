//! What `ceph osd dump` prints, and what that says of a placement group. Pure.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::Context;
use itertools::Itertools;
use serde::Deserialize;

use crate::{
    drive::store::{Activity, Places, Unit},
    formats::ceph::{NO_OSD, Pg, osd_name},
};

/// States in which Ceph is copying, or about to.
const COPYING: [&str; 7] =
    ["remapped", "recovering", "recovery_wait", "recovery_unfound", "backfilling", "backfill_wait", "backfill_unfound"];

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct OsdMap {
    pub epoch: u64,
    pub crush_version: u64,
    pub fsid: String,
    pub require_min_compat_client: String,
    pub pools: Vec<Pool>,
    pub osds: Vec<Osd>,
    pub erasure_code_profiles: HashMap<String, BTreeMap<String, String>>,
    pg_upmap: Vec<Entry>,
    pg_upmap_items: Vec<Entry>,
    /// From Ceph 18 on.
    pg_upmap_primaries: Vec<Entry>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Pool {
    pub pool_name: String,
    pub size: u32,
    pub min_size: u32,
    pub crush_rule: i64,
    pub pg_num: usize,
    pub pg_num_target: usize,
    #[serde(default)]
    pub pg_autoscale_mode: String,
    #[serde(rename = "type")]
    kind: u8,
    #[serde(default)]
    pub erasure_code_profile: String,
}

impl Pool {
    pub fn is_coded(&self) -> bool {
        self.kind == 3
    }
}

#[derive(Debug, Deserialize)]
pub struct Osd {
    pub osd: i32,
    pub up: u8,
    #[serde(rename = "in")]
    pub is_in: u8,
    pub primary_affinity: f64,
}

#[derive(Debug, Deserialize)]
struct Entry {
    pgid: String,
    #[serde(default)]
    osds: Vec<i32>,
}

/// The map's exceptions to CRUSH, by placement group.
#[derive(Default)]
pub struct Exceptions {
    pub pins: HashMap<String, Vec<i32>>,
    pub items: HashSet<String>,
    pub primaries: HashSet<String>,
    down: HashSet<i32>,
    out: HashSet<i32>,
}

impl OsdMap {
    pub fn pool(&self, name: &str) -> anyhow::Result<&Pool> {
        let names = || self.pools.iter().map(|pool| &pool.pool_name).collect_vec();
        self.pools
            .iter()
            .find(|pool| pool.pool_name == name)
            .with_context(|| format!("Ceph has no pool {name:?}; it has {:?}", names()))
    }

    pub fn exceptions(&self) -> Exceptions {
        let ids = |entries: &[Entry]| entries.iter().map(|entry| entry.pgid.clone()).collect();
        let osds = |pick: fn(&&Osd) -> bool| self.osds.iter().filter(pick).map(|osd| osd.osd).collect();
        Exceptions {
            pins: self.pg_upmap.iter().map(|entry| (entry.pgid.clone(), entry.osds.clone())).collect(),
            items: ids(&self.pg_upmap_items),
            primaries: ids(&self.pg_upmap_primaries),
            down: osds(|osd| osd.up == 0),
            out: osds(|osd| osd.is_in == 0),
        }
    }
}

fn places(osds: &[i32]) -> Places {
    osds.iter().map(|&osd| osd_name(osd)).collect()
}

fn members(osds: &[i32]) -> Vec<i32> {
    osds.iter().copied().filter(|&osd| osd != NO_OSD).sorted().collect()
}

/// Whether two lists put the same data on the same OSDs.
pub fn agree(pool: &Pool, a: &[i32], b: &[i32]) -> bool {
    if pool.is_coded() { a == b } else { members(a) == members(b) }
}

impl Exceptions {
    /// Ceph ignores a pin while one of its OSDs is out. Items apply on top of one.
    fn pin_in_force(&self, pg: &str) -> Option<&Vec<i32>> {
        self.pins.get(pg).filter(|pin| !self.items.contains(pg) && !pin.iter().any(|osd| self.out.contains(osd)))
    }

    /// The list that would stop a PG's move. `None` if Ceph would not take it as a pin.
    pub fn standstill<'a>(&self, pool: &Pool, pg: &'a Pg) -> Option<&'a [i32]> {
        let is_usable = |osd: &i32| *osd != NO_OSD && !self.out.contains(osd) && !self.down.contains(osd);
        let is_whole = pg.acting.len() == pool.size as usize && pg.complete_holders().iter().all(Option::is_some);
        (is_whole && pg.acting.iter().all(is_usable) && !agree(pool, &pg.acting, &pg.up)).then_some(&pg.acting[..])
    }

    /// A report counts only if it is from after `sent_at`, the epoch at which the PG was last told to move.
    pub fn unit(&self, pool: &Pool, pg: &Pg, sent_at: u64) -> Unit {
        let pin = self.pin_in_force(&pg.pgid);
        let without_down =
            |pin: &Vec<i32>| pin.iter().map(|osd| if self.down.contains(osd) { NO_OSD } else { *osd }).collect_vec();
        let is_stale =
            pg.reported_epoch.0 <= sent_at || pin.is_some_and(|pin| !agree(pool, &without_down(pin), &pg.up));
        // A PG that has all of its data on the OSDs that are up counts as degraded while another is down.
        let is_done = pg.is("clean") || (pg.is("undersized") && pg.complete_holders() == places(&pg.acting));
        let is_idle = is_done && agree(pool, &pg.up, &pg.acting) && !COPYING.iter().any(|state| pg.is(state));
        let has_lost_target =
            pin.is_some_and(|pin| pin.iter().any(|osd| self.down.contains(osd))) && !agree(pool, &pg.up, &pg.acting);
        let activity = if is_stale || !pg.is("active") || pg.is("stale") {
            Activity::Unknown
        } else if is_idle {
            Activity::Idle
        } else if has_lost_target {
            Activity::Stuck("an OSD that it is pinned to is down".into())
        } else if pin.is_some() && pg.is("backfill_toofull") {
            Activity::Stuck("an OSD that it is pinned to is too full".into())
        } else if pin.is_none() && !self.items.contains(&pg.pgid) {
            Activity::Drifting
        } else {
            Activity::Busy
        };
        let assigned = places(pin.unwrap_or(&pg.up));
        let can_cancel = self.standstill(pool, pg).is_some();
        Unit { name: pg.pgid.clone(), holders: pg.complete_holders(), assigned, activity, can_cancel, size: pg.size() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::ceph::from_json;

    /// As Ceph 18 prints it. OSD 8 is down, and OSD 9 is out.
    const MAP: &str = r#"{"epoch":20,"pools":[{"pool":1,"pool_name":"p","type":1,"size":2,"min_size":1,"crush_rule":0,
        "pg_num":4,"pg_num_target":4,"read_balance":{"score_acting":inf,"optimal_score":nan}}],
        "osds":[{"osd":8,"up":0,"in":1,"primary_affinity":1},{"osd":9,"up":1,"in":0,"primary_affinity":1}],
        "pg_upmap":[{"pgid":"1.1","osds":[1,2]},{"pgid":"1.8","osds":[1,8]},{"pgid":"1.9","osds":[1,9]}],
        "pg_upmap_items":[{"pgid":"1.3","mappings":[{"from":2,"to":3}]}],
        "pg_upmap_primaries":[{"pgid":"1.1","primary_osd":2}]}"#;

    fn activity(pgid: &str, state: &str, up: &[i32], acting: &[i32], sent_at: u64) -> Activity {
        let pg = serde_json::json!({"pgid": pgid, "state": state, "up": up, "acting": acting, "reported_epoch": 20});
        let map: OsdMap = from_json(MAP).unwrap();
        map.exceptions().unit(map.pool("p").unwrap(), &from_json(&pg.to_string()).unwrap(), sent_at).activity
    }

    #[test]
    fn only_a_fresh_report_of_a_clean_group_on_its_pin_is_proof() {
        assert_eq!(activity("1.1", "active+clean", &[2, 1], &[2, 1], 19), Activity::Idle);
        assert_eq!(activity("1.1", "active+clean", &[1, 2], &[1, 2], 20), Activity::Unknown);
        assert_eq!(activity("1.1", "active+clean", &[1, 3], &[1, 3], 0), Activity::Unknown);
        assert_eq!(activity("1.1", "stale+active+clean", &[1, 2], &[1, 2], 0), Activity::Unknown);
        assert_eq!(activity("1.1", "active+recovering+degraded", &[1, 2], &[1, 2], 0), Activity::Busy);
        assert_eq!(activity("1.1", "active+clean+remapped", &[1, 2], &[1, 3], 0), Activity::Busy);
        assert_eq!(activity("1.8", "active+undersized+degraded", &[1], &[1], 0), Activity::Idle);
    }

    #[test]
    fn a_group_drifts_unless_somebody_has_sent_it() {
        assert_eq!(activity("1.0", "active+remapped+backfilling", &[1, 3], &[1, 2], 0), Activity::Drifting);
        assert_eq!(activity("1.9", "active+remapped+backfilling", &[4, 5], &[1, 9], 0), Activity::Drifting);
        assert_eq!(activity("1.3", "active+remapped+backfilling", &[1, 3], &[1, 2], 0), Activity::Busy);
        assert!(matches!(activity("1.8", "active+clean+remapped", &[1], &[1, 2], 0), Activity::Stuck(_)));
        assert!(matches!(activity("1.1", "active+remapped+backfill_toofull", &[1, 2], &[1, 3], 0), Activity::Stuck(_)));
    }
}
