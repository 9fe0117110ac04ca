//! `copyset plan`.

use itertools::Itertools;
use serde_json::{Value, json};

use crate::risk::{Desk, assert_close};

fn line([nodes, replicas, fatal, failures, objects]: [u64; 5]) -> String {
    format!("plan --nodes {nodes} --replicas {replicas} --fatal {fatal} --failures {failures} --objects {objects}")
}

fn figure(report: &Value, path: &str) -> u64 {
    report.pointer(path).and_then(Value::as_u64).unwrap_or_else(|| panic!("no {path} in {report}"))
}

/// The nodes of each object in a written placement.
fn blocks(csv: &str) -> Vec<Vec<&str>> {
    csv.lines().skip(1).map(|row| row.split(',').skip(1).sorted().collect()).collect()
}

/// The most blocks that share `size` nodes.
fn lambda(blocks: &[Vec<&str>], size: usize) -> usize {
    blocks.iter().flat_map(|block| block.iter().combinations(size)).counts().into_values().max().unwrap()
}

#[test]
fn the_papers_case_is_told_in_full() {
    let desk = Desk::with(&[]);
    let report = desk.json(&line([31, 3, 3, 5, 4800]));
    let layers = report["layers"].as_array().unwrap().iter();
    assert_eq!(
        layers.map(|layer| (figure(layer, "/overlap"), figure(layer, "/lambda"))).collect_vec(),
        [(2, 1), (1, 2)]
    );
    let figures = ["/planned_bound", "/placed/proven_bound", "/random_worst_case"].map(|path| figure(&report, path));
    assert_eq!(figures, [16, 16, 28]);
    // The layer of pairs decides: 10/3 objects lost for every 155.
    assert_close(&report["competitive"]["ratio"], 1.0 / (1.0 - 10.0 / 3.0 / 155.0));
    assert_eq!(report["sensitivity"][0], json!({"failures": 3, "bound": 3, "best_bound": 2}));
    assert_eq!(report["sensitivity"][4], json!({"failures": 7, "bound": 49, "best_bound": 49}));

    let text = desk.text(&line([31, 3, 3, 5, 4800])).split_whitespace().join(" ");
    for words in ["Simple(2,1) 2 1 4,495", "proven as placed 16", "Random, expected 28", "Competitive ratio 1.0220"] {
        assert!(text.contains(words), "{words} is not in {text}");
    }
}

#[test]
fn a_sample_of_the_table_meets_both_targets() {
    let desk = Desk::with(&[]);
    // Cells that leave no slack, or in which the paper's bound is far behind Random.
    let hard =
        ["31,3,2,2,4800,", "31,5,2,7,1200,", "71,4,3,3,9600,", "71,5,3,5,4800,", "257,4,2,2,4800,", "257,5,2,2,2400,"];
    let rows = include_str!("../data/combo.csv").lines().skip(1).enumerate();
    let sample = rows.filter(|(at, row)| at % 72 == 0 || hard.iter().any(|start| row.starts_with(start)));
    let cells = sample.map(|(_, row)| row.split(',').map(|cell| cell.parse::<u64>().unwrap()).collect_vec());
    for cell in cells.filter(|cell| cell[4] <= 9600) {
        let report = desk.json(&(line(cell[..5].try_into().unwrap()) + " --compare"));
        let placed = |path| figure(&report["placed"], path);
        assert!(placed("/proven_bound") <= cell[5].min(figure(&report, "/planned_bound")), "{report}");
        assert!(placed("/worst_found/combo") <= placed("/worst_found/random").min(placed("/proven_bound")), "{report}");
        assert_eq!(figure(&report, "/random_worst_case"), cell[6]);
        let mean = (cell[1] * cell[4]) as f64 / cell[0] as f64;
        let is_even =
            [placed("/least_load"), placed("/most_load")].map(|load| (load as f64 / mean - 1.0).abs() <= 0.05);
        let is_excused = report["notes"].to_string().contains("an even load would cost the bound");
        assert!(mean < 100.0 || (is_even == [true; 2]) != is_excused, "{report}");
    }
}

#[test]
fn the_written_placement_has_the_worst_case_that_was_told() {
    let desk = Desk::with(&[]);
    let report = desk.json(&(line([13, 4, 2, 3, 130]) + " --csv out.csv"));
    let csv = desk.read("out.csv");
    assert!(csv.starts_with("object,node1,node2,node3,node4\no0,n"));
    let blocks = blocks(&csv);
    let nodes = blocks.iter().flatten().unique().collect_vec();
    let disabled = |down: Vec<&&&str>| {
        blocks.iter().filter(|block| block.iter().filter(|node| down.contains(&node)).count() >= 2).count()
    };
    let truth = nodes.iter().combinations(3).map(disabled).max().unwrap() as u64;
    assert_eq!((blocks.len(), lambda(&blocks, 2), truth), (130, 10, figure(&report, "/placed/proven_bound")));
    assert_eq!(desk.json("risk --placement out.csv --fatal 2 --failures 3")["worst_case_bound"], truth);

    desk.json(&(line([13, 4, 2, 3, 130]) + " --csv same.csv"));
    desk.json(&(line([13, 4, 2, 3, 130]) + " --csv other.csv --seed 2"));
    assert!(desk.read("same.csv") == csv && desk.read("other.csv") != csv);
}

#[test]
fn awkward_sizes_get_a_verified_packing() {
    let desk = Desk::with(&[]);
    for (nodes, replicas, objects, most) in
        [(1, 1, 9, 9), (7, 3, 7, 1), (8, 3, 8, 1), (127, 5, 600, 1), (200, 3, 6500, 1), (1000, 4, 5000, 1)]
    {
        let fatal = replicas.min(2);
        let report = desk.json(&(line([nodes, replicas, fatal, fatal, objects]) + " --csv out.csv"));
        assert_eq!(lambda(&blocks(&desk.read("out.csv")), fatal as usize), most, "{report}");
        assert_eq!(figure(&report, "/placed/proven_bound"), most as u64);
    }
}

#[test]
fn failure_domains_hold_and_their_cost_is_told() {
    let desk = Desk::with(&[]);
    let report = desk.json(&(line([30, 3, 2, 2, 500]) + " --domains 3 --csv out.csv"));
    let zone = |node: &&str| node[1..].parse::<u32>().unwrap() % 3;
    assert_eq!(blocks(&desk.read("out.csv")).iter().filter(|block| block.iter().map(zone).all_unique()).count(), 500);
    assert!(report["notes"][0].as_str().unwrap().contains("4 instead of 5"), "{report}");
}

#[test]
fn a_billion_objects_are_planned_for_and_not_placed() {
    let report = Desk::with(&[]).json(&line([3, 3, 1, 1, 1_000_000_000]));
    assert_eq!((figure(&report, "/planned_bound"), &report["placed"]), (1_000_000_000, &Value::Null));
}

#[test]
fn impossible_parameters_are_refused_with_the_limit() {
    let desk = Desk::with(&[]);
    let cases = [
        ([2, 3, 2, 2, 10], "at least 3 nodes"),
        ([9, 6, 2, 2, 10], "1 to 5 replicas"),
        ([9, 0, 0, 2, 10], "1 to 5 replicas"),
        ([9, 3, 4, 4, 10], "1 to 3 can be fatal"),
        ([9, 3, 3, 2, 10], "plan for 3 or more"),
        ([9, 3, 3, 10, 10], "at most 9 of 9 nodes"),
        ([9, 3, 3, 3, 0], "1 to 1000000000 objects"),
        ([u64::MAX, 3, 3, 3, 10], "at most 100000 nodes"),
    ];
    for (question, words) in cases {
        desk.assert_refused(&line(question), 2, words);
    }
    desk.assert_refused(&(line([9, 3, 3, 3, 10]) + " --domains 2"), 2, "3 to 9 failure domains");
    desk.assert_refused(&(line([9, 3, 3, 3, 3_000_000]) + " --csv out.csv"), 2, "at most 2000000 objects");
    desk.assert_refused(&(line([9, 3, 3, 3, 10]) + " --csv missing/out.csv"), 1, "cannot write missing/out.csv");
}

/// The plan's bound and the proven one, for a full Steiner system's worth of objects, against one failure more than
/// is fatal. With them comes the bound that such a system has.
fn bounds_of_a_full_design(desk: &Desk, (t, k, n): (u64, u64, u64)) -> ([u64; 2], u64) {
    let choose = |all: u64, some: u64| (0..some).fold(1, |ways, taken| ways * (all - taken) / (taken + 1));
    let report = desk.json(&line([n, k, t, t + 1, choose(n, t) / choose(k, t)]));
    (["/planned_bound", "/placed/proven_bound"].map(|path| figure(&report, path)), t + 1)
}

#[test]
fn a_full_steiner_system_reaches_its_bound() {
    let desk = Desk::with(&[]);
    for shape in [(3, 4, 16), (3, 4, 14), (2, 4, 25), (2, 5, 45), (3, 5, 26), (4, 5, 11)] {
        let (bounds, best) = bounds_of_a_full_design(&desk, shape);
        assert!(bounds.iter().all(|&bound| bound <= best), "{shape:?}: {bounds:?}");
    }
}

#[test]
fn a_size_beside_a_steiner_system_uses_it() {
    let desk = Desk::with(&[]);
    for (nodes, objects) in [(15, 105), (17, 140)] {
        let report = desk.json(&line([nodes, 4, 3, 4, objects]));
        assert_eq!(figure(&report, "/planned_bound"), 4, "{report}");
    }
}

#[test]
fn a_time_limit_leaves_the_plan_and_says_what_is_missing() {
    let (desk, late) = (Desk::with(&[]), line([31, 3, 3, 5, 4_800]) + " --time-limit 1ms");
    let report = desk.json(&late);
    assert_eq!((&report["placed"], &report["out_of_time"]), (&Value::Null, &json!(true)));
    assert!(figure(&report, "/planned_bound") > 0);
}
