use itertools::Itertools;
use rand::SeedableRng;

use super::*;
use crate::{fuzz, layout::Rng};

#[test]
fn fuzzed_inventories_are_refused_or_well_formed() {
    let samples = [
        "Nodes in May\nID;Address;Zone;Weight;labels\nn1;h:1;a;1,5;\"rack=r1;disk=ssd\"\nn2;h:2;b;2;\n",
        r#"{"nodes":[{"id":"n1","labels":{"zone":"a"},"weight":1.5},{"spec":{"id":"n2"}},"n3"]}"#,
        "nodes:\n  - &first\n    id: n1\n    labels: {zone: a}\n  - id: n2\n    nines: 3\n  - n3\n",
    ];
    let words = ["1e999", "nan", "-1", "1.500", "*first", "<<: ", "sep=", "label.", "id", "total", "null", "\n  - "];
    let (rng, rounds, mut accepted) = (&mut Rng::seed_from_u64(8), fuzz::rounds(3_000), 0);
    for sample in samples.into_iter().chain([OSD_TREE, KUBECTL, ANSIBLE]).cycle().take(rounds) {
        if let Ok(read) = Text::decode("f", fuzz::mutate(sample, &words, rng)).and_then(|text| Inventory::parse(&text))
        {
            let nodes = read.into_all();
            assert!(nodes.iter().map(|node| &node.id).all_unique());
            assert!(nodes.iter().all(|node| !node.id.is_empty() && node.weight.is_finite() && node.weight >= 0.0));
            accepted += 1;
        }
    }
    assert!((rounds / 20..rounds * 9 / 10).contains(&accepted), "{accepted} were accepted");
}

const OSD_TREE: &str = "ID  CLASS  WEIGHT   TYPE NAME       STATUS  REWEIGHT  PRI-AFF
-1         5.00000  root default
-3         3.00000      rack r1
-2         3.00000          host h1
 0    ssd  1.81898              osd.0      up   1.00000  1.00000
 1         1.00000              osd.1    down         0  1.00000
-4         2.00000      host h2
 2    hdd  2.00000          osd.2      up   1.00000  1.00000
 3               0  osd.3            down         0  1.00000
";
const KUBECTL: &str = "NAME   STATUS   ROLES    AGE   VERSION   OS-IMAGE       ZONE   LABELS
wa     Ready    <none>   1d    v1.33.0   Debian 12 x    a      kubernetes.io/hostname=wa,kubernetes.io/os=linux
wb     Ready    <none>   1d    v1.33.0   Debian 12 x           topology.rook.io/rack=r2
";
const ANSIBLE: &str = "; ours\n[east]\ns[08:09].x ansible_password='a b' rack=\"r1\"  # two\n[east:vars]\nzone=a\nrack=r0\n\
    [west]\nw:2222 ansible_host=192.0.2.1 weight=2\n[stores:children]\neast\nwest\n[stores:vars]\nzone=b\n[db]\nw\n";

/// Gives `id@address*weight:label=value,...` for each node, with a `!` before those that are retired.
fn outcome(content: &str) -> String {
    let describe = |mark: &str, node: &NodeSpec| {
        let labels = node.labels.iter().map(|(key, value)| format!("{key}={value}")).join(",");
        format!("{mark}{}@{}*{}:{labels}", node.id, node.address, node.weight)
    };
    match Text::decode("f", content.into()).and_then(|text| Inventory::parse(&text)) {
        Ok(Inventory { nodes, retired }) => {
            nodes.iter().map(|node| describe("", node)).chain(retired.iter().map(|node| describe("!", node))).join(" ")
        }
        Err(error) => format!("{error:#}"),
    }
}

#[test]
fn cephs_buckets_become_labels_and_osds_that_are_out_are_retired() {
    assert_eq!(
        outcome(OSD_TREE),
        "osd.0@*1.81898:class=ssd,host=h1,rack=r1,root=default osd.2@*2:class=hdd,host=h2,root=default \
         !osd.1@*1:host=h1,rack=r1,root=default !osd.3@*0:"
    );
    let flat =
        "ID CLASS WEIGHT REWEIGHT SIZE\n 0 ssd 1.5 1.00000 1 GiB\n 1 ssd 1.5 0 0 B\n TOTAL 1 GiB\nMIN/MAX VAR: 1/1";
    assert_eq!(outcome(flat), "osd.0@*1.5:class=ssd !osd.1@*1.5:class=ssd");
    let squeezed = OSD_TREE.lines().map(|line| line.split_whitespace().join(" ")).join("\n");
    assert!(outcome(&squeezed).contains("--format json"), "{}", outcome(&squeezed));
    assert!(outcome("7.0 [0,2,4]").contains("give the output of `ceph osd tree`"));
}

#[test]
fn kafkas_brokers_have_their_racks() {
    let versions =
        "k1:9092 (id: 1 rack: a isFenced: false) -> (\n\tProduce(0): 0 to 13\n)\nk2:9092 (id: 2 rack: null) -> (";
    assert_eq!(outcome(versions), "1@k1:9092*0:rack=a 2@k2:9092*0:");
    let endpoints = "ID HOST PORT RACK STATE ENDPOINT_TYPE\n1 k1 9092 a unfenced broker\n2 k2 9092 null fenced broker";
    assert_eq!(outcome(endpoints), "1@k1:9092*0:rack=a 2@k2:9092*0:");
    assert_eq!(outcome(r#"{"brokers":[{"id":1,"name":"k1:9092"}],"topics":[]}"#), "1@k1:9092*0:");
}

#[test]
fn only_the_labels_of_topology_are_taken_from_kubernetes() {
    assert_eq!(outcome(KUBECTL), "wa@*0:host=wa,zone=a wb@*0:rack=r2");
    let yaml = "apiVersion: v1\nitems:\n- kind: Node\n  metadata:\n    name: wa\n    labels:\n      \
        topology.kubernetes.io/zone: \"01\"\n  status:\n    addresses:\n    - {type: InternalIP, address: 192.0.2.1}\n";
    assert_eq!(outcome(yaml), "wa@192.0.2.1*0:zone=01");
    assert!(outcome(&yaml.replace("Node", "Pod")).contains("kubectl get nodes"));
}

#[test]
fn ansibles_hosts_inherit_from_their_groups_and_keep_their_secrets() {
    let expected = "s08.x@*0:rack=r1,zone=a s09.x@*0:rack=r1,zone=a w@192.0.2.1*2:zone=b";
    assert_eq!(outcome(ANSIBLE), expected);
    let yaml = "all:\n  vars: {zone: b, users: [x]}\n  children:\n    east:\n      vars: {zone: a}\n      hosts:\n        \
        s[08:09].x: {rack: r1}\n    west:\n      hosts:\n        w: {ansible_host: 192.0.2.1, weight: 2}\n";
    assert_eq!(outcome(yaml), expected);
    let listed = r#"{"_meta":{"hostvars":{"a":{"zone":"x"}}},"all":{"children":["g"]},"g":{"hosts":["a","b"]}}"#;
    assert_eq!(outcome(listed), "a@*0:zone=x b@*0:");
    assert!(outcome("[g]\nh[0:99999999]").contains("line 2"));
}
