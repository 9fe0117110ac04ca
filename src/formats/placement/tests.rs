use itertools::Itertools;
use rand::SeedableRng;

use super::*;
use crate::{fuzz, layout::Rng};

const CSV: &str = "Placement of May\nObject ID,Node 1,Node 2\n\"a,1\",n1,n2\nb,,n3\n";
const CRUSH: &str = "rule 1 (wide), x = 0..2, numrep = 3..3\nCRUSH rule 1 x 0 [4,0,11]\n\
    CRUSH rule 1 x 1 [2,2147483647,7]\nbad mapping rule 1 x 1 num_rep 3 result [2,2147483647,7]\n\
    CRUSH rule 1 x 2 []\nrule 1 (wide) num_rep 3 result size == 3:\t2/3\n";
const KAFKA: &str =
    r#"{"version":1,"partitions":[{"topic":"logs","partition":4,"replicas":[2,0],"log_dirs":["any","any"]}]}"#;

const PG_LS: &str = "PG  OBJECTS BYTES STATE UP ACTING SCRUB_STAMP\n\
    3.a 11 720 active+remapped [1,NONE,5]p1 [1,2147483647,4]p1 2026-01-01\n3.b 0 0 active+clean [1,2,3]p1 [1,2,3]p1 x\n\
    \n* NOTE: Omap statistics are gathered during deep scrub\n";
const PG_JSON: &str = r#"dumped pgs
    {"pg_ready":true,"pg_stats":[{"pgid":"1.0","acting":[1,2,3],"avail_no_missing":["1(0)","3(2)"],
    "stat_sum":{"num_bytes":9},"reported_epoch":"7"},{"pgid":"1.1","acting":[4,5]}]}"#;
const DESCRIBED: &str = "Topic: t\tTopicId: x\tPartitionCount: 2\tReplicationFactor: 2\tConfigs: a=[1,2]\n\
    \tTopic: t\tPartition: 0\tLeader: 1\tReplicas: 3,1,2\tIsr: 1,2\tAdding Replicas: 3\tRemoving Replicas: 2\n\
    \tTopic: t\tPartition: 1\tLeader: none\tReplicas: 1,2\tIsr: \tElr: 1\tLastKnownElr: \n\
    Querying brokers for log directories information\n{\"brokers\":[{\"broker\":1,\"logDirs\":[{\"partitions\":[\
    {\"partition\":\"t-0\",\"size\":70,\"isFuture\":false},{\"partition\":\"t-1\",\"size\":5,\"isFuture\":true}]}]}]}";
const KCAT: &str = " 1 topics:\n  topic \"t\" with 1 partitions:\n    partition 0, leader 1, replicas: 1,2, isrs: 2\n";
const SHARDS: &str = "a 0 r STARTED 5 2kb 2kb ::1 node two\n\
    a 0 p RELOCATING 5 1kb 1kb 192.0.2.1 one -> 192.0.2.3 Xy three\na 0 r UNASSIGNED\nb 0 p INITIALIZING 192.0.2.1 one\n";
const FSCK: &str = "/f 9 bytes, replicated: replication=3, 2 block(s):  OK\n\
    0. BP-1-192.0.2.9-1:blk_7_1 len=4 Live_repl=2  [/r1/192.0.2.1:9866, /r2/192.0.2.2:9866]\n\
    1. BP-1-192.0.2.9-1:blk_8_1 len=5 MISSING!\n/g 6 bytes, erasure-coded: policy=XOR-2-1-1024k, 1 block(s):  OK\n\
    0. BP-1-192.0.2.9-1:blk_-32_1 len=6 Live_repl=2  [blk_-30:DatanodeInfoWithStorage[h:2,DS-2,DISK], \
    blk_-32:DatanodeInfoWithStorage[h:1,DS-1,DISK]]\n";

/// Gives `object=node+-+node/wanted/size` for each object.
fn in_full(content: &str) -> String {
    let placement = Placement::parse(&Text::decode("f", content.into()).unwrap()).unwrap();
    let places = |object: &Object| object.places.iter().map(|node| node.as_deref().unwrap_or("-")).join("+");
    placement.objects.iter().map(|one| format!("{}={}/{}/{}", one.name, places(one), one.wanted, one.size)).join(" ")
}

#[test]
fn sizes_positions_and_missing_replicas_come_along() {
    assert_eq!(in_full(PG_LS), "3.a=osd.1+-+osd.4/3/720 3.b=osd.1+osd.2+osd.3/3/1");
    assert_eq!(in_full(PG_JSON), "1.0=osd.1+-+osd.3/3/9 1.1=osd.4+osd.5/3/0");
    assert_eq!(in_full("1.0 raw ([1,2], p1) up ([1,3], p1) acting ([1,4], p1)"), "1.0=osd.1+osd.4/2/0");
    assert_eq!(in_full(DESCRIBED), "t-0=-+1+2/2/70 t-1=-+-/2/0");
    assert_eq!(in_full(DESCRIBED.split_once("information").unwrap().1), "t-0=1/1/70");
    assert_eq!(in_full(KCAT), "t-0=-+2/2/0");
    assert_eq!(in_full(SHARDS), "a/0=one+node two+-/3/2048 b/0=-/1/0");
    let shards = r#"[{"index":"a","shard":"0","prirep":"p","state":"STARTED","store":"230b","node":"n"}]"#;
    assert_eq!(in_full(shards), "a/0=n/1/230");
    assert_eq!(in_full(FSCK), "blk_7=192.0.2.1:9866+192.0.2.2:9866/3/4 blk_8=/3/5 blk_-32=h:1+-+h:2/3/6");
}

#[test]
fn a_row_of_headings_above_the_header_is_no_object() {
    assert_eq!(in_full("Details,,Where,\nobject,size,node1,node2\no1,15,a1,b1\n"), "o1=a1+b1/2/15");
    assert_eq!(
        outcome("log,node1,node2\nfile,node2,node3\nx,node1,node3"),
        "log=node1+node2 file=node2+node3 x=node1+node3"
    );
}

/// Gives `object=node+node object=node`, or the error.
fn outcome(content: &str) -> String {
    match Text::decode("f", content.into()).and_then(|text| Placement::parse(&text)) {
        Ok(Placement { objects, .. }) => {
            objects.iter().map(|object| format!("{}={}", object.name, object.holders().join("+"))).join(" ")
        }
        Err(error) => format!("{error:#}"),
    }
}

#[test]
fn each_format_is_told_from_its_content() {
    assert_eq!(outcome(CSV), "a,1=n1+n2 b=n3");
    assert_eq!(outcome(CRUSH), "1.0=osd.4+osd.0+osd.11 1.1=osd.2+osd.7 1.2=");
    assert_eq!(outcome(KAFKA), "logs-4=2+0");
    let proposed = format!("Proposed partition reassignment configuration\n{}", KAFKA.replace("2,0", "5,6"));
    assert_eq!(outcome(&proposed), "logs-4=5+6");
    assert_eq!(outcome(&format!("Current partition replica assignment\n\n{KAFKA}\n\n{proposed}")), "logs-4=2+0");
    assert_eq!(outcome("{1f-2e},n1,n2"), "{1f-2e}=n1+n2");
}

#[test]
fn a_header_is_not_taken_for_an_object() {
    let headers = ["object,node1,node2", "name,nodes", "id,first,second", "Objekt,Replica 1,Replica 2", "pg,r1,r2"];
    for header in headers {
        assert_eq!(outcome(&format!("{header}\na,x,y\n{header}\nb,y,z")), "a=x+y b=y+z", "{header}");
    }
    assert_eq!(outcome("object,node1,node2\na,node1,node2"), "a=node1+node2");
    assert_eq!(outcome("node 1,node 2,object\nx,y,a"), "a=x+y");
    assert_eq!(outcome(",a,x,y\n,b,y,z"), "a=x+y b=y+z");
}

#[test]
fn an_object_is_not_taken_for_a_header() {
    assert_eq!(outcome("A,node1,node2\nB,node3,node4"), "A=node1+node2 B=node3+node4");
    assert_eq!(outcome("object0,n1,n2\nobject1,m3,m4"), "object0=n1+n2 object1=m3+m4");
    assert_eq!(outcome("file.txt,host1,host2"), "file.txt=host1+host2");
    assert_eq!(outcome("key,x,y\nvalue,y,z"), "key=x+y value=y+z");
}

#[test]
fn nodes_may_share_a_cell() {
    assert_eq!(outcome("a,\"[1, 2]\"\nb,\"[2, 3]\""), "a=1+2 b=2+3");
    assert_eq!(outcome("a,[1,2]\nb,['2', '3']\nc,[4]"), "a=1+2 b=2+3 c=4");
    assert_eq!(outcome("a,[::1]:80\nb,[::2]:80"), "a=[::1]:80 b=[::2]:80");
    assert_eq!(outcome("object,nodes\na,x y\nb,z"), "a=x+y b=z");
    assert_eq!(outcome("object,nodes\na,rack 1,rack 2"), "a=rack 1+rack 2");
}

#[test]
fn refusals_name_the_line_and_the_remedy() {
    let wide = format!("a,{}", (0..33).join(","));
    let cases = [
        ("", "f lists no objects"),
        ("object,node\n", "f lists no objects"),
        ("a,x,y\nb", "line 2: \"b\" has no nodes"),
        ("a x y", "line 1: \"a x y\" has no nodes"),
        ("a,x\n,y", "line 2: the object has no name"),
        ("a,x y", "line 1: \"x y\" may be one node or several"),
        ("a,x\n\na,y", "line 3: \"a\" is listed twice"),
        ("a,x,y,x", "line 1: \"a\" has node \"x\" twice"),
        (&wide, "has 33 nodes, and at most 32"),
        ("object,owner,node\na,4,x", "line 1: column \"owner\" does not seem to hold nodes"),
        (
            "CRUSH rule 0 x 0 [1]\nCRUSH rule 0 x 0 [1,2]",
            "line 2: input 0.0 is mapped a second time: run crushtool with --num-rep",
        ),
        ("CRUSH rule 0 x 0 [1]\nCRUSH rule 0 x 1 [1,", "line 2: expected a mapping"),
        ("CRUSH rule 0 x 0 [1]\nUSH rule 0 x 1 [2]", "line 2: expected a mapping"),
        ("\"CRUSH rule 0 x 0 [1\",\"2]\"", "line 1: expected a mapping"),
        ("pg7 [0,2,4]\npg8 [1,3,5]", "line 1: \"4]\" has a bracket or a label in it"),
        ("p0 Replicas: 1,2 InSync: 1,2", "has a bracket or a label in it"),
        ("7.0 [0,2] [0,2]\n7.1 [1,3] [1,", "line 2: expected a placement group"),
        ("{\"pg_ready\":false}", "while a manager is up"),
        ("Topic: t Partition: 0 Leader: 1 Replicas: 1,2\nIsr: 1,2", "line 1: expected `Topic: t"),
        ("Topic: t PartitionCount: 2", "give `kafka-topics.sh --describe`"),
        ("ID CLASS WEIGHT TYPE NAME", "give it as --inventory"),
        ("0. BP-1:blk_7_1 len=4 Live_repl=2", "-locations"),
        ("a 0 p STARTED 5 1kb", "ask for `_cat/shards?format=json`"),
        ("CRUSH rule 0 x 0 [-2,-3]", "-2 is a bucket"),
        ("rule 0 (data), x = 0..9, numrep = 3..3", "--show-mappings"),
        ("{\n\"topics\":[]}", "missing field `partitions` at line 2"),
        ("{\"partitions\":[]}", "lists no partitions"),
        (&format!("{KAFKA}\n{KAFKA}"), "trailing characters at line 2"),
    ];
    for (content, expected) in cases {
        assert!(outcome(content).contains(expected), "{content:?} gave {}", outcome(content));
    }
}

#[test]
fn fuzzed_placements_are_refused_or_well_formed() {
    let (rng, rounds, mut accepted) = (&mut Rng::seed_from_u64(7), fuzz::rounds(9_000), 0);
    for sample in [CSV, CRUSH, KAFKA, PG_LS, PG_JSON, DESCRIBED, KCAT, SHARDS, FSCK].into_iter().cycle().take(rounds) {
        let bytes = fuzz::mutate(sample, &["2147483647", "-1", "null", "CRUSH rule ", "node"], rng);
        if let Ok(Placement { objects, .. }) = Text::decode("f", bytes).and_then(|text| Placement::parse(&text)) {
            assert!(objects.iter().map(|object| &object.name).all_unique());
            assert!(objects.iter().all(|object| !object.name.is_empty() && object.holders().all_unique()));
            accepted += 1;
        }
    }
    assert!((rounds / 10..rounds * 9 / 10).contains(&accepted), "{accepted} were accepted");
}
