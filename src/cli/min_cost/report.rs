//! The answer as text, JSON, CSV and a chart.

use std::path::Path;
use std::time::Duration;

use crate::formats::escape::csv_cell;
use anyhow::Context;
use itertools::Itertools;
use serde::Serialize;

use super::scenario::Scenario;
use crate::cli::Exit;
use crate::cli::output::{self, Table, count, number, say};
use crate::cli::plot::{Axis, Chart, Series};
use crate::study::min_cost::{Answer, Consistency, CurvePoint, Ending, Error, Goal, Millis, Problem, Replica};

/// How many replicas of the schedule a terminal gets.
const SHOWN: usize = 12;

#[derive(Serialize)]
pub struct Report<'a> {
    lower_bound: f64,
    achievable_cost: f64,
    /// Null if the bound is zero and the cost is not.
    ratio: Option<f64>,
    availability: f64,
    availability_upper_bound: f64,
    accesses: u64,
    rejected: u64,
    #[serde(with = "EndingName")]
    ending: Ending,
    locations: usize,
    intervals: usize,
    sub_faultloads: usize,
    distinct_locations: usize,
    start_unix_ms: Option<Millis>,
    duration_ms: Millis,
    schedule: Vec<Kept<'a>>,
    curve: Vec<Point>,
}

#[derive(Serialize)]
#[serde(remote = "Ending", rename_all = "snake_case")]
enum EndingName {
    WithinGap,
    TimeLimit,
    SolverLimit,
}

#[derive(Serialize)]
struct Kept<'a> {
    location: &'a str,
    start_ms: Millis,
    end_ms: Millis,
}

#[derive(Serialize)]
struct Point {
    availability: f64,
    lower_bound: f64,
    achievable_cost: f64,
}

impl<'a> Report<'a> {
    pub fn new(scenario: &'a Scenario, answer: &Answer) -> Self {
        let Answer { lower_bound, cost, accesses, rejected, ending, size, .. } = *answer;
        let kept = |Replica { location, during }: &Replica| Kept {
            location: &scenario.location_names[*location],
            start_ms: during.start,
            end_ms: during.end,
        };
        let point = |&CurvePoint { rejected, lower_bound, cost }: &CurvePoint| Point {
            availability: availability(rejected, accesses),
            lower_bound,
            achievable_cost: cost,
        };
        Self {
            lower_bound,
            achievable_cost: cost,
            ratio: if cost == 0.0 { Some(1.0) } else { (lower_bound > 0.0).then(|| cost / lower_bound) },
            availability: availability(rejected, accesses),
            availability_upper_bound: availability(answer.fewest_rejected, accesses),
            accesses,
            rejected,
            ending,
            locations: scenario.faultload.locations,
            intervals: size.intervals,
            sub_faultloads: size.sub_faultloads,
            distinct_locations: size.distinct_locations,
            start_unix_ms: scenario.date,
            duration_ms: scenario.faultload.duration,
            schedule: answer.schedule.iter().map(kept).collect(),
            curve: answer.curve.iter().map(point).collect(),
        }
    }

    pub fn print(&self, problem: &Problem<'_>) {
        let (locations, level) = (count(self.locations as u64, "location"), describe(problem.consistency));
        say!("{locations} for {}, {level}\n", spell(self.duration_ms));
        say!("Lower bound      {}", amount(self.lower_bound));
        say!("Achievable cost  {}", amount(self.achievable_cost));
        say!("Ratio            {}", self.ratio.map_or("-".into(), |ratio| format!("{ratio:.3}")));
        let (rejected, accesses) = (number(self.rejected), number(self.accesses));
        say!("Availability     {} ({rejected} of {accesses} rejected)", percent(self.availability, f64::floor));
        let within = if matches!(problem.goal, Goal::Budget(_)) { "within the budget" } else { "at any cost" };
        say!("At most          {} {within}\n", percent(self.availability_upper_bound, f64::ceil));
        let mut table = Table::new(["LOCATION", ">FROM", ">UNTIL"]);
        self.schedule.iter().take(SHOWN).for_each(|kept| table.row(self.row(kept, kept.location.to_owned())));
        table.print();
        if self.schedule.len() > SHOWN {
            say!("and {} more: --schedule FILE writes them all", number((self.schedule.len() - SHOWN) as u64));
        }
        match self.ending {
            Ending::WithinGap => {}
            Ending::TimeLimit => output::note("note: the bounds hold, and a longer --time-limit may narrow them"),
            Ending::SolverLimit => {
                output::note("note: the bounds hold, and a longer --time-limit or --interval may narrow them");
            }
        }
    }

    /// Times as dates, or else from the start, in forms that a faultload can have too.
    fn row(&self, kept: &Kept<'_>, location: String) -> [String; 3] {
        let time = |offset: Millis| {
            let date =
                self.start_unix_ms.and_then(|start| jiff::Timestamp::from_millisecond((start + offset) as i64).ok());
            let (hours, minutes, seconds) = (offset / 3_600_000, offset / 60_000 % 60, offset / 1000 % 60);
            date.map_or(format!("{hours}:{minutes:02}:{seconds:02}.{:03}", offset % 1000), |date| format!("{date:.3}"))
        };
        [location, time(kept.start_ms), time(kept.end_ms)]
    }

    pub fn save_schedule(&self, path: &Path) -> anyhow::Result<()> {
        let write = || -> csv::Result<()> {
            let mut writer = csv::Writer::from_path(path)?;
            writer.write_record(["location", "start", "end"])?;
            for kept in &self.schedule {
                writer.write_record(self.row(kept, csv_cell(kept.location, "'")))?;
            }
            Ok(writer.flush()?)
        };
        write().with_context(|| format!("cannot write the schedule to {path:?}"))
    }

    pub fn chart(&self, consistency: Consistency) -> Chart {
        let line =
            |cost: fn(&Point) -> f64| self.curve.iter().map(move |point| (100.0 * point.availability, cost(point)));
        Chart {
            title: format!("The cost of availability: {}", describe(consistency)),
            x: Axis::linear("Availability (%)"),
            y: Axis::linear("Replication cost"),
            series: vec![
                Series::new("Achievable", line(|point| point.achievable_cost)),
                Series::new("Lower bound", line(|point| point.lower_bound)),
                Series::new("This schedule", [(100.0 * self.availability, self.achievable_cost)]),
            ],
        }
    }
}

/// The error for a problem without an answer. With `json`, what could be had instead goes to standard output.
pub fn refuse<T>(error: &Error, json: bool) -> anyhow::Result<T> {
    let (exit, message, instead) = match *error {
        Error::NoAccesses => (Exit::Usage, format!("{error}: raise --rate or --duration"), None),
        Error::TooLarge { .. } => (Exit::Usage, format!("{error}: lower --duration, or raise --interval"), None),
        Error::BudgetTooSmall { least } => {
            let message = format!("the budget is too small: one replica throughout costs {least}");
            (Exit::Refused, message, Some(serde_json::json!({ "least_budget": least })))
        }
        Error::Unreachable { accesses, fewest, found } | Error::Undecided { accesses, fewest, found } => {
            let (best, most) = (availability(found, accesses), availability(fewest, accesses));
            let instead = serde_json::json!({ "best_availability": best, "availability_upper_bound": most });
            let (best, most) = (percent(best, f64::floor), percent(most, f64::ceil));
            let range = format!("the best found is {best}, and none is over {most}");
            let (exit, message) = match error {
                Error::Undecided { .. } => (
                    Exit::TimedOut,
                    format!("the target is neither met nor ruled out: {range}. Raise --time-limit or --interval"),
                ),
                _ if fewest == found => {
                    (Exit::Refused, format!("the target cannot be reached: the best reachable is {best}"))
                }
                _ => (Exit::Refused, format!("the target cannot be reached: {range}")),
            };
            (exit, format!("{message}. Try --availability {best}"), Some(instead))
        }
    };
    instead.filter(|_| json).map_or(Ok(()), |instead| output::json(&instead))?;
    Err(exit.because(message))
}

fn availability(rejected: u64, accesses: u64) -> f64 {
    (accesses - rejected) as f64 / accesses as f64
}

/// Rounded down for what is reached and up for a limit, so that neither claims too much.
fn percent(share: f64, round: fn(f64) -> f64) -> String {
    let millionths = share * 1e6;
    let is_exact = (millionths - millionths.round()).abs() < 1e-9;
    format!("{}%", if is_exact { millionths.round() } else { round(millionths) } / 1e4)
}

fn amount(cost: f64) -> String {
    if cost == 0.0 || cost >= 1.0 { format!("{cost:.2}") } else { format!("{cost:.3e}") }
}

fn spell(time: Millis) -> String {
    humantime::format_duration(Duration::from_millis(time)).to_string().replace("day", " day")
}

fn describe(consistency: Consistency) -> String {
    match consistency {
        Consistency::NONE => "no consistency".into(),
        Consistency::SERIALIZABLE => "serializable".into(),
        Consistency::LINEARIZABLE => "linearizable".into(),
        Consistency { order_error, numerical_error, staleness } => {
            let bounds = [
                order_error.map(|most| format!("order error {most}")),
                numerical_error.map(|most| format!("numerical error {most}")),
                staleness.map(|most| format!("staleness {}", spell(most))),
            ];
            bounds.into_iter().flatten().join(", ")
        }
    }
}
