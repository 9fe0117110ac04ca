use rand::SeedableRng;

use super::*;
use crate::{fuzz, layout::Rng};

const CSV: &str = "Placement of May\nObject ID,Node 1,Node 2\n\"a,1\",n1,n2\nb,,n3\n";
const CRUSH: &str = "rule 1 (wide), x = 0..2, numrep = 3..3\nCRUSH rule 1 x 0 [4,0,11]\n\
    CRUSH rule 1 x 1 [2,2147483647,7]\nbad mapping rule 1 x 1 num_rep 3 result [2,2147483647,7]\n\
    CRUSH rule 1 x 2 []\nrule 1 (wide) num_rep 3 result size == 3:\t2/3\n";
const KAFKA: &str =
    r#"{"version":1,"partitions":[{"topic":"logs","partition":4,"replicas":[2,0],"log_dirs":["any","any"]}]}"#;

/// Gives `object=node+node object=node`, or the error.
fn outcome(content: &str) -> String {
    match Text::decode("f", content.into()).and_then(|text| Placement::parse(&text)) {
        Ok(Placement { placed, .. }) => {
            placed.iter().map(|(object, nodes)| format!("{object}={}", nodes.join("+"))).join(" ")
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
    for sample in [CSV, CRUSH, KAFKA].into_iter().cycle().take(rounds) {
        let bytes = fuzz::mutate(sample, &["2147483647", "-1", "null", "CRUSH rule ", "node"], rng);
        if let Ok(Placement { placed, .. }) = Text::decode("f", bytes).and_then(|text| Placement::parse(&text)) {
            assert!(placed.iter().map(|(object, _)| object).all_unique());
            assert!(placed.iter().all(|(object, nodes)| !object.is_empty() && nodes.iter().all_unique()));
            accepted += 1;
        }
    }
    assert!((rounds / 10..rounds * 9 / 10).contains(&accepted), "{accepted} were accepted");
}
