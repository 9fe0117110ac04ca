//! `copyset advise`, through the binary.

use std::{collections::BTreeMap, fs, process::Output};

use rand::{RngExt, SeedableRng};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{copyset, json_of};

/// 18 brokers, of which number n is in rack n % 3.
struct Cluster {
    directory: TempDir,
    partitions: BTreeMap<String, Vec<u64>>,
}

impl Cluster {
    /// Topic `wide` has three replicas, and `narrow` two.
    fn new() -> Self {
        let rng = &mut rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let replicas = |(topic, width, index): (&str, u64, u64)| {
            (
                format!("{topic}-{index}"),
                (index..index + width).map(|rack| rng.random_range(0..6) * 3 + rack % 3).collect(),
            )
        };
        let partitions = (0..240)
            .map(|index| ("wide", 3, index))
            .chain((0..90).map(|index| ("narrow", 2, index)))
            .map(replicas)
            .collect();
        let cluster = Self { directory: TempDir::new().unwrap(), partitions };
        let brokers: String = (0..18).map(|id| format!("k{id}:9092 (id: {id} rack: r{}) -> (\n)\n", id % 3)).collect();
        fs::write(cluster.directory.path().join("brokers"), brokers).unwrap();
        cluster
    }

    fn copyset(&self, words: &str) -> Output {
        let describe = |(name, replicas): (&String, &Vec<u64>)| {
            let ((topic, index), list) = (name.split_once('-').unwrap(), itertools::join(replicas, ","));
            format!("\tTopic: {topic}\tPartition: {index}\tLeader: {}\tReplicas: {list}\tIsr: {list}\n", replicas[0])
        };
        fs::write(self.directory.path().join("topics"), self.partitions.iter().map(describe).collect::<String>())
            .unwrap();
        let files = ["--placement", "topics", "--inventory", "brokers"];
        copyset().args(words.split(' ')).args(files).current_dir(&self.directory).output().unwrap()
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.directory.path().join(file)).unwrap()
    }

    /// Returns the copies that it takes.
    fn reassign(&mut self, file: &str) -> usize {
        let plan: Value = serde_json::from_str(&self.read(file)).unwrap();
        let copies = plan["partitions"].as_array().unwrap().iter().map(|entry| {
            let new: Vec<u64> = serde_json::from_value(entry["replicas"].clone()).unwrap();
            let name = format!("{}-{}", entry["topic"].as_str().unwrap(), entry["partition"]);
            let old = self.partitions.insert(name, new.clone()).unwrap();
            assert!(
                new.len() == old.len() && itertools::Itertools::all_unique(&mut new.iter().map(|id| id % 3)),
                "{entry}"
            );
            new.iter().filter(|id| !old.contains(id)).count()
        });
        copies.sum()
    }
}

#[test]
fn a_plan_gives_the_risk_that_it_promises_and_can_be_undone() {
    let mut cluster = Cluster::new();
    let before = cluster.partitions.clone();
    let advice =
        json_of(&cluster.copyset("advise --scatter-width 4 --max-move 20% --out plan.json --plot curve.svg --json"));
    assert_eq!(advice["rules"], "at most 1 for each rack");
    assert!(cluster.read("curve.svg").contains("Data moved"));

    let copies = cluster.reassign("plan.json");
    assert!(advice["chosen"]["replicas_copied"] == copies && (170..=180).contains(&copies), "{copies}");
    let risk = json_of(&cluster.copyset("risk --failure-domain rack --json"));
    assert_eq!(risk["copysets_in_use"], advice["chosen"]["copysets"]);
    let chance = |point: &Value| point["loss_probability"].as_f64().unwrap();
    assert!((chance(&risk) - chance(&advice["chosen"])).abs() < 0.01 && chance(&risk) < chance(&advice["curve"][0]));

    let again = cluster.copyset("advise --scatter-width 4 --out plan.json");
    assert!(String::from_utf8_lossy(&again.stderr).contains("would overwrite plan.undo.json"));
    cluster.reassign("plan.undo.json");
    assert_eq!(cluster.partitions, before);
}

#[test]
fn a_placement_that_has_been_advised_is_left_alone() {
    let mut cluster = Cluster::new();
    json_of(&cluster.copyset("advise --scatter-width 4 --out plan.json --json"));
    cluster.reassign("plan.json");
    let again = cluster.copyset("advise --scatter-width 4 --out second.json");
    assert!(String::from_utf8_lossy(&again.stdout).contains("No move is worth its copies"), "{again:?}");
    assert!(!cluster.directory.path().join("second.json").exists());
}

#[test]
fn what_cannot_be_done_is_refused_with_its_remedy() {
    let cluster = Cluster::new();
    for (flags, expected) in [
        ("--format ceph --out plan.sh", "give `ceph pg ls-by-pool NAME`"),
        ("--failure-domain zone", "its labels are [\"rack\"]"),
        ("--node-selector rack=r1", "the nodes cannot meet the rules"),
        ("--erasure 2+1", "check --erasure"),
        ("--max-move 20", "with its sign"),
    ] {
        let output = cluster.copyset(&format!("advise {flags}"));
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(expected),
            "{flags}: {output:?}"
        );
    }
}
