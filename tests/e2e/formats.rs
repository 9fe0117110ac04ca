//! What people paste from other tools is read with its true counts.

use crate::support::{Daemon, copyset, json_of};

fn sample(name: &str) -> String {
    format!("{}/tests/data/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn each_placement_has_six_objects_on_its_true_nodes() {
    let on_three =
        ["kafka_describe_pasted.txt", "kafka_describe.txt", "kcat.json", "es_cat_shards.txt", "hdfs_fsck.txt"];
    let on_six = ["ceph_pg_dump_awk.txt", "osdmaptool_rows.txt", "ceph_pg_dump.txt", "ceph_pg_dump.json"];
    for (name, nodes) in on_three.map(|name| (name, 3)).into_iter().chain(on_six.map(|name| (name, 6))) {
        let risk = json_of(&copyset().args(["risk", "--json", "--placement", &sample(name)]).output().unwrap());
        assert_eq!((&risk["objects"], &risk["nodes"]), (&6.into(), &nodes.into()), "{name}");
    }
}

#[test]
fn each_inventory_has_three_nodes_in_three_places() {
    let files = [("ceph_osd_tree.json", "host"), ("kubectl_nodes.json", "zone"), ("ansible_hosts.ini", "zone")];
    for (name, label) in files.into_iter().chain([("yaml_many_comments.yml", "zone")]) {
        let daemon = Daemon::start();
        daemon.run(&format!("node add --from {}", sample(name)));
        let nodes = daemon.run("node list")["nodes"].as_array().unwrap().clone();
        let places: std::collections::BTreeSet<_> =
            nodes.iter().map(|node| node["spec"]["labels"][label].as_str().unwrap()).collect();
        assert_eq!((nodes.len(), places.len()), (3, 3), "{name}");
    }
}

#[test]
fn an_import_keeps_the_sizes_of_a_stores_own_list() {
    let daemon = Daemon::start();
    daemon.run("node add es1 es2 es3");
    daemon.run("pool create shards --replicas 2");
    assert_eq!(daemon.run(&format!("pool import shards --from {}", sample("es_cat_shards.txt")))["imported"], 6);
    assert_eq!(daemon.run("pool show shards")["bytes"], 12 << 20);
}

#[test]
fn a_file_of_the_other_kind_is_refused_with_the_command_to_run() {
    let refusal = |placement: &str, inventory: &str| {
        let output = copyset()
            .args(["risk", "--placement", &sample(placement), "--inventory", &sample(inventory)])
            .output()
            .unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(refusal("ceph_osd_tree.json", "ceph_osd_tree.json").contains("`ceph pg dump`"));
    assert!(refusal("ceph_pg_dump.json", "ceph_pg_dump.json").contains("`ceph osd tree`"));
    assert!(refusal("kafka_describe.txt", "kafka_describe.txt").contains("kafka-broker-api-versions.sh"));
}
