//! Twelve OSDs, four to a rack. The driver has only the caps that the manual gives it.

use std::{collections::BTreeMap, env, path::PathBuf, process::Command};

use serde_json::Value;

use super::*;

const OBJECTS: usize = 48;
const SIZE: usize = 32 << 10;

fn ceph(words: &str) -> String {
    run(Command::new("ceph").args(words.split(' ')), "")
}

fn query(words: &str) -> Value {
    serde_json::from_str(&ceph(&format!("{words} --format json"))).unwrap()
}

fn directory() -> PathBuf {
    PathBuf::from(env::var("CEPH_CONF").expect("run .ci/drivers.sh")).parent().unwrap().into()
}

struct Pool {
    name: &'static str,
    daemon: Daemon,
}

impl Pool {
    fn create(name: &'static str, how: &str) -> Self {
        let manual = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/ceph.md")).unwrap();
        let grant = manual
            .split("```sh\n")
            .find(|block| block.starts_with("ceph auth"))
            .unwrap()
            .split("\nexport")
            .next()
            .unwrap();
        run(Command::new("sh").args(["-c", grant]).current_dir(directory()), "");
        ceph(&format!("osd pool create {name} {how}"));
        let pool = Self { name, daemon: Daemon::start_with(&["--down-after", "8s"]) };
        (0..OBJECTS).for_each(|number| pool.write(number));
        let bytes = || pool.pgs().iter().map(|pg| pg["stat_sum"]["num_bytes"].as_u64().unwrap()).sum::<u64>();
        wait_until("Ceph has counted the objects", || bytes() == (OBJECTS * SIZE) as u64);
        pool.wait_until_clean();
        pool
    }

    fn write(&self, number: usize) {
        run(Command::new("rados").args(["-p", self.name, "put", &number.to_string(), "-"]), &content(number, SIZE));
    }

    fn assert_readable(&self, objects: usize) {
        for number in 0..objects {
            let read = run(Command::new("rados").args(["-p", self.name, "get", &number.to_string(), "-"]), "");
            assert!(read == content(number, SIZE), "object {number} has changed");
        }
    }

    fn drive(&self, flags: &str) -> Driver {
        let arguments = format!("--id copyset --keyring {}", directory().join("copyset.keyring").display());
        Driver::start(&self.daemon, &format!("ceph --pool {} {flags}", self.name), &[("CEPH_ARGS", &arguments)])
    }

    fn settle(&self) -> String {
        self.drive("--apply --until-settled").wait().unwrap()
    }

    fn pgs(&self) -> Vec<Value> {
        query(&format!("pg ls-by-pool {}", self.name))["pg_stats"].as_array().cloned().unwrap_or_default()
    }

    fn acting(&self) -> BTreeMap<String, Vec<u64>> {
        let entry = |pg: Value| {
            (pg["pgid"].as_str().unwrap().to_owned(), serde_json::from_value(pg["acting"].clone()).unwrap())
        };
        self.pgs().into_iter().map(entry).collect()
    }

    fn wait_until_clean(&self) {
        wait_until("the pool is clean", || self.pgs().iter().all(|pg| pg["state"] == "active+clean"));
    }

    fn on_files(&self, words: &str) -> Value {
        on_files(&self.daemon, words, &ceph(&format!("pg ls-by-pool {}", self.name)), &ceph("osd tree"))
    }

    /// Also the order, which gives the primary or the positions.
    fn assert_mirrored(&self) {
        let acting = self.acting();
        let located = self.daemon.run(&format!("locate --pool {} {}", self.name, itertools::join(acting.keys(), " ")));
        for (placement, osds) in located["placements"].as_array().unwrap().iter().zip(acting.values()) {
            let osds: Vec<_> = osds.iter().map(|osd| Value::from(format!("osd.{osd}"))).collect();
            let (nodes, shards) = (placement["nodes"].as_array().unwrap(), placement["shards"].as_array().unwrap());
            assert!(
                nodes.len() == osds.len() && osds.iter().all(|osd| nodes.contains(osd)),
                "{placement} and {osds:?}"
            );
            assert!(shards.iter().zip(&osds).all(|(shard, osd)| shard["node"] == *osd), "{placement} and {osds:?}");
            assert!(!shards.is_empty() || nodes[0] == osds[0], "{placement} and {osds:?}");
        }
        assert_eq!(self.daemon.run(&format!("pool show {}", self.name))["objects"], acting.len());
    }

    fn delete(self) {
        ceph(&format!("osd pool delete {0} {0} --yes-i-really-really-mean-it", self.name));
    }
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn a_coded_pool_follows_a_plan_and_the_way_back_and_is_driven_and_unpinned() {
    ceph("osd erasure-code-profile set two-one k=2 m=1 crush-failure-domain=rack");
    let pool = Pool::create("coded", "8 8 erasure two-one");
    let (start, before) = (pool.acting(), pool.on_files("risk --erasure 2+1 --failures 2"));
    let script = pool.daemon.path("plan.sh");
    let advice = pool.on_files(&format!(
        "advise --erasure 2+1 --failures 2 --scatter-width 2 --max-move 100% --out {}",
        script.display()
    ));
    run(Command::new("sh").arg(&script), "");
    let (moves, name) = (advice["moves"].as_array().unwrap(), |osd: &u64| Value::from(format!("osd.{osd}")));
    wait_until("the plan is carried out", || {
        let acting = pool.acting();
        moves.iter().all(|one| one["to"] == acting[one["object"].as_str().unwrap()].iter().map(name).collect::<Value>())
    });
    pool.wait_until_clean();
    assert_eq!(pool.on_files("risk --erasure 2+1")["copysets_in_use"], advice["chosen"]["copysets"]);
    run(Command::new("sh").arg(pool.daemon.path("plan.undo.sh")), "");
    wait_until("the plan is undone", || pool.acting() == start);

    pool.drive("--apply --until-settled --strategy partition --slack 0 --tolerance 50%").wait().unwrap();
    pool.assert_mirrored();
    let after = pool.on_files("risk --erasure 2+1 --failures 2");
    print_change("Ceph, 2+1", &before, &after);
    assert!(summary(&after).1 <= 4 && summary(&before).1 > 4);

    assert!(pool.drive("--unpin").wait().unwrap().contains("add --apply"));
    pool.daemon.run("moves throttle --per-node 4");
    pool.drive("--unpin --apply").wait().unwrap();
    assert_eq!((pool.acting(), &query("osd dump")["pg_upmap"]), (start, &Value::Array(Vec::new())));
    pool.assert_readable(OBJECTS);
    pool.delete();
}

fn assert_every_form_is_read(pool: &Pool, expected: &Value) {
    let map = pool.daemon.path("osdmap").display().to_string();
    ceph(&format!("osd getmap -o {map}"));
    let offline = ["--test-map-pgs-dump", "--test-map-pgs-dump-all"]
        .map(|flag| run(Command::new("osdmaptool").args([&map, flag]), ""));
    let listings =
        ["pg dump", "pg dump -f json", "pg dump pgs -f json-pretty", "pg dump pgs_brief", "pg ls", "pg ls -f json"]
            .map(ceph);
    let trees = ["osd tree", "osd tree -f json", "osd df tree", "osd df tree -f json"].map(ceph);
    for (placement, inventory) in listings.iter().chain(&offline).zip(trees.iter().cycle()) {
        assert_eq!(
            summary(&on_files(&pool.daemon, "risk", placement, inventory)),
            summary(expected),
            "{placement}{inventory}"
        );
    }
    for flat in ["osd df", "osd df -f json"] {
        fs::write(pool.daemon.path("flat"), ceph(flat)).unwrap();
        let added =
            pool.daemon.cli(&["node", "add", "--dry-run", "--from", pool.daemon.path("flat").to_str().unwrap()]);
        assert!(String::from_utf8_lossy(&added.stdout).contains("Would add 12 nodes"), "{added:?}");
    }
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn a_replicated_pool_is_migrated_under_load_through_failures_and_splits() {
    ceph("osd crush rule create-replicated racks default rack");
    ceph("config set mgr target_max_misplaced_ratio 1");
    let pool = Pool::create("data", "24 24 replicated racks");
    let (daemon, before) = (&pool.daemon, pool.on_files("risk"));
    assert_every_form_is_read(&pool, &before);

    let epoch = query("osd stat")["epoch"].clone();
    assert!(
        pool.drive("--until-settled --scatter-width 2 --slack 0 --tolerance 50%")
            .wait()
            .unwrap()
            .contains("add --apply")
    );
    assert_eq!(query("osd stat")["epoch"], epoch, "a driver without --apply has changed the map");
    assert_eq!(daemon.run("pool show data")["spec"]["mirror_only"], true);
    assert_eq!(daemon.run("status")["moves"], 0);
    assert_eq!(summary(&daemon.run("risk --pool data")), summary(&before));
    assert_eq!(node(daemon, "osd.5")["spec"]["labels"]["rack"], "rack1");
    daemon.run("moves throttle --per-node 4");

    ceph("balancer mode none");
    ceph("balancer on");
    assert!(pool.drive("--apply --until-settled").wait().unwrap_err().contains("ceph balancer off"));
    ceph("balancer off");

    let written = under_load(
        OBJECTS,
        |number| pool.write(number),
        || {
            ceph("osd set nobackfill");
            let (driver, mut target) = (pool.drive("--apply"), None);
            wait_until("a move is under way", || {
                let newcomer = |pg: &Value| {
                    pg["up"].as_array()?.iter().find(|&osd| !pg["acting"].as_array().unwrap().contains(osd))?.as_u64()
                };
                target = pool.pgs().iter().find_map(newcomer);
                target.is_some()
            });
            drop(driver);
            let dead = target.unwrap();
            kill(&directory().join(format!("osd.{dead}.pid")));
            ceph("osd unset nobackfill");
            let twins = [pool.drive("--apply"), pool.drive("--apply")];
            wait_until("the OSD is down", || {
                let nodes = daemon.run("status")["nodes"].clone();
                nodes["down"] == 1 && node(daemon, &format!("osd.{dead}"))["health"] == "NODE_HEALTH_DOWN"
            });
            ceph(&format!("osd out {dead}"));
            wait_until("the OSD is out", || daemon.run("status")["nodes"]["out"] == 1);
            drop(twins);
            pool.settle();
        },
    );
    pool.assert_mirrored();
    let after = pool.on_files("risk");
    print_change("Ceph, 3 replicas", &before, &after);
    let layout = || daemon.run("pool show data")["copysets"].as_u64().unwrap();
    assert!(summary(&after).1 <= layout() && 2 * summary(&after).1 < summary(&before).1);

    // A move by hand is adopted.
    let (pg, mut osds) = pool.acting().pop_first().unwrap();
    let is_in = |osd: &u64| node(daemon, &format!("osd.{osd}"))["spec"]["labels"]["in"] == "true";
    osds[2] = (0..12).filter(|osd| osd / 4 == osds[2] / 4 && *osd != osds[2]).find(is_in).unwrap();
    ceph(&format!("osd pg-upmap {pg} {}", itertools::join(&osds, " ")));
    wait_until("the move by hand has ended", || pool.acting()[&pg] == osds);
    pool.wait_until_clean();
    pool.drive("--until-settled").wait().unwrap();
    let located = daemon.run(&format!("locate --pool data {pg}"));
    assert!(
        located["placements"][0]["nodes"].as_array().unwrap().contains(&format!("osd.{}", osds[2]).into()),
        "{located}"
    );

    daemon.run(&format!("node drain osd.{}", osds[0]));
    for pgs in [26, 25] {
        ceph(&format!("osd pool set data pg_num {pgs}"));
        let driver = pool.drive("--apply");
        wait_until("the pool has its new number of groups", || pool.pgs().len() == pgs);
        drop(driver);
    }
    pool.settle();
    pool.assert_mirrored();
    assert!(pool.acting().values().all(|acting| !acting.contains(&osds[0])));
    assert!(summary(&pool.on_files("risk")).1 <= layout());
    pool.assert_readable(written);
}
