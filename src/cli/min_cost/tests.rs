use std::time::Duration;

use clap::Parser;
use rand::SeedableRng;
use rand::seq::IndexedRandom;

use super::scenario::{Scenario, Sources};
use super::*;
use crate::formats::{
    faultload::{
        cells::{self, Moment, Sheet},
        faults, workload,
    },
    text::Text,
};
use crate::fuzz;
use crate::layout::Rng;
use crate::proto::{NodeHistory, Outage};

const FAULTLOAD: &str = include_str!("../../../examples/min-cost/faultload.csv");
const WORKLOAD: &str = include_str!("../../../examples/min-cost/workload.csv");
const LOG: &str = include_str!("../../../examples/min-cost/access.log");
const DATED: &str =
    "event,start,end,machines\nlocations,,,tokyo virginia\ndown,2026-03-02 09:10:00,2026-03-02T09:20Z,tokyo";

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    sources: Sources,
}

fn text(content: &str) -> Text {
    Text { name: "f".into(), content: content.into() }
}

/// The scenario, and the notes that came with it.
fn load(faults: &str, accesses: &str, flags: &[&str]) -> anyhow::Result<(Scenario, Vec<String>)> {
    let sources = Flags::parse_from(["min-cost", "--workload", "f"].iter().chain(flags)).sources;
    let (recording, trace) = (faults::parse(&text(faults))?, workload::parse(&text(accesses))?);
    let mut notes = Vec::new();
    Ok((sources.combine(Some(recording), Some(trace), &mut |note| notes.push(note))?, notes))
}

#[test]
fn times_and_counts_are_read_as_people_write_them() {
    let sheet = Sheet::new(&text("time;client"), &["time"], "").unwrap();
    for cell in ["90.5", "90,5", "1m 30s 500ms", "90.5s", "0:01:30.500", "9.05e1"] {
        assert_eq!(sheet.moment(cell), Ok(Moment::Offset(90_500)), "{cell}");
    }
    assert_eq!(sheet.moment("1\u{a0}560"), Ok(Moment::Offset(1_560_000)));
    for cell in ["1772442000", "2026-03-02T09:00:00Z", "2026-03-02T18:00+09:00", "2026/03/02 09:00:00 UTC"] {
        assert_eq!(sheet.moment(cell), Ok(Moment::Date(1_772_442_000_000)), "{cell}");
    }
    for cell in ["", "-1", "nan", "1:30", "1,200", "1.200", "02/03/2026", "1772442000000", "1969-01-01"] {
        assert!(sheet.moment(cell).is_err(), "{cell}");
    }
    assert_eq!(["1200", "1,200", "1 200", "1200.0"].map(cells::count), [const { Ok(1200) }; 4]);
    assert!(["1.200", "1,2", "-1", "4294967296"].map(cells::count).iter().all(Result::is_err));
    assert_eq!(["50%", "0.5", "50"].map(flags::share), [const { Ok(0.5) }; 3]);
}

#[test]
fn a_spreadsheets_copy_reads_the_same() {
    let saved = format!("Outages in March\n\n{}\n;;;\n", FAULTLOAD.replace(',', ";").replace("event", "Event"));
    let with_commas = FAULTLOAD.replace("tokyo osaka", "tokyo,osaka");
    for copy in [saved, with_commas] {
        assert_eq!(faults::parse(&text(&copy)).unwrap(), faults::parse(&text(FAULTLOAD)).unwrap());
    }
}

#[test]
fn mistakes_name_their_line_and_remedy() {
    let mistakes = [
        ("tokyo osaka\ndown", "tokio osaka\ndown", "f: line 4: `tokio` is in no locations or clients row"),
        ("1800,virginia", "1800,osaka", "f: line 5: `osaka` is in no locations row"),
        ("1500,1800", "1500,300", "f: line 5: the end is before the start"),
        ("1500,1800", "2026-03-02,", "f: line 5: the file has both dates and offsets"),
        ("down", "crash", "f: line 5: `crash` is not an event"),
        ("locations,0,1h", "clients,,", "f: no row lists the locations"),
        ("700,tokyo,80", "700,tokyo,many", "f: line 5: `many` is not a count"),
        ("1200,90", "1,200,90", "f: line 2: the row is longer than the header"),
        ("700,tokyo", "#DIV/0!,tokyo", "f: line 5: `#DIV/0!` is not a time"),
        ("reads,writes", "a,b", "f: give either a column `operation`"),
    ];
    for (right, wrong, message) in mistakes {
        let error = load(&FAULTLOAD.replace(right, wrong), &WORKLOAD.replace(right, wrong), &[]).err().unwrap();
        assert!(error.to_string().starts_with(message), "{error}");
    }
}

#[test]
fn a_log_keeps_its_zones_and_says_what_it_passed_over() {
    let probe = r#"tokyo - - [02/Mar/2026:09:56:00 +0000] "\x16\x03" 400 0 "-" "-""#;
    let (scenario, notes) = load(FAULTLOAD, &format!("{LOG}{probe}\ndubl"), &[]).unwrap();
    let third = scenario.workload[2];
    assert_eq!((scenario.workload.len(), third.at, third.client, third.is_write), (10, 620_000, 3, false));
    assert_eq!(scenario.workload.iter().filter(|access| access.is_write).count(), 3);
    assert_eq!(notes, ["passed over 2 lines of the log with no request, from line 11 on"]);
    assert!(load(FAULTLOAD, &format!("{LOG}a\nb\nc\n"), &[]).is_err());
}

#[test]
fn dates_are_matched_unless_the_workload_is_replayed() {
    let (scenario, _) = load(DATED, LOG, &[]).unwrap();
    assert_eq!((scenario.date, &scenario.faultload.faults[0].during), (Some(1_772_442_000_000), &(600_000..1_200_000)));
    let older = LOG.replace("2026", "1995");
    assert!(load(DATED, &older, &[]).err().unwrap().to_string().contains("--replay"));
    let (scenario, _) = load(DATED, &older, &["--replay"]).unwrap();
    assert_eq!((scenario.workload[1].at, &scenario.faultload.faults[0].during), (610_000, &(0..600_000)));
}

#[test]
fn strangers_are_named_or_spread() {
    let accesses = WORKLOAD.replace("osaka", "kyoto");
    let (scenario, notes) = load(FAULTLOAD, &accesses, &[]).unwrap();
    assert!(notes[0].contains("(kyoto)") && scenario.workload.iter().any(|access| access.client == 4));
    let (scenario, notes) = load(FAULTLOAD, &accesses, &["--spread-clients"]).unwrap();
    assert!(notes.is_empty() && scenario.workload.iter().all(|access| access.client < 4));
}

#[test]
fn a_node_is_down_in_its_outages_and_before_its_record() {
    let outages = vec![Outage { start_unix_ms: 700, end_unix_ms: 800 }, Outage { start_unix_ms: 900, end_unix_ms: 0 }];
    let nodes = [NodeHistory { node_id: "a".into(), since_unix_ms: 200, outages }];
    let recording = faults::Recording::of_outages(&nodes, 1000, 5000);
    assert_eq!((recording.start, recording.end), (Some(200), Some(1000)));
    let down: Vec<_> = recording.faults.into_iter().map(|fault| fault.during).collect();
    assert_eq!(down, [700..800, 900..faults::FOREVER, 0..200]);
    assert_eq!(faults::Recording::of_outages(&nodes, 1000, 300).start, Some(700));
}

fn mutate(sample: &str, rng: &mut Rng) -> String {
    let numbers = ["9999999", "1e9", "inf", "99y", "4294967295", "18446744073709551615s"];
    let words = ["9999-12-31T00:00Z", "1970-01-01", "] \"", "locations", "down", "time", "tokyo"];
    String::from_utf8_lossy(&fuzz::mutate(sample, &[&numbers[..], &words].concat(), rng)).into_owned()
}

#[test]
fn fuzzed_faultloads_and_workloads_are_refused_or_solved() {
    let rng = &mut Rng::seed_from_u64(6);
    let (mut read, rounds) = (0, fuzz::rounds(3_000));
    for round in 0..rounds {
        let (faults, accesses) = (*[FAULTLOAD, DATED].choose(rng).unwrap(), *[WORKLOAD, LOG].choose(rng).unwrap());
        let loaded = match round % 2 {
            0 => load(&mutate(faults, rng), accesses, &[]),
            _ => load(faults, &mutate(accesses, rng), &[]),
        };
        let Ok((scenario, _)) = loaded else { continue };
        read += 1;
        let problem = Problem {
            faultload: &scenario.faultload,
            workload: &scenario.workload,
            costs: Costs { usage: 1.0, creation: 5.0, teardown: 1.0 },
            consistency: Consistency { order_error: Some(2), numerical_error: Some(9), staleness: Some(30_000) },
            goal: Goal::Availability(0.5),
            interval: scenario.faultload.duration.div_ceil(20),
        };
        let time_left = || Duration::from_secs(if read % 10 == 0 { 100 } else { 0 });
        if let Ok(answer) =
            min_cost::solve(&problem, Effort { gap: 0.1, curve: false, time_left: &time_left, progress: &|_, _| {} })
        {
            assert!(answer.lower_bound <= answer.cost);
            output::json_text(&Report::new(&scenario, &answer)).unwrap();
        }
    }
    assert!((rounds / 10..rounds * 9 / 10).contains(&read), "{read} files were read");
}
