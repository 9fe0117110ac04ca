//! Gathers a faultload and a workload, and puts them on one clock and one list of clients.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::ensure;
use itertools::Itertools;
use rand::SeedableRng;

use super::flags;
use crate::cli::{Exit, Globals, output, words};
use crate::formats::{
    faultload::{
        faults::{self, FOREVER, Recording},
        workload::{self, Trace},
    },
    text,
};
use crate::layout::Rng;
use crate::proto::ListOutagesRequest;
use crate::study::min_cost::generate::{self, FailureRates};
use crate::study::min_cost::{Access, Faultload, MAX_LOCATIONS, MINUTE, Millis};

const DAY: Millis = 24 * 60 * MINUTE;
const FAULTLOAD: &str = "Faultload";
const WORKLOAD: &str = "Workload";

#[derive(Debug, clap::Args)]
pub struct Sources {
    /// Read partitions and crashes from CSV, with the columns event, start, end, machines
    #[arg(long, value_name = "FILE", conflicts_with_all = ["locations", "path_failures"], help_heading = FAULTLOAD)]
    faultload: Option<PathBuf>,
    /// Take the outages that the daemon has recorded, with its nodes as the locations
    #[arg(long, conflicts_with_all = ["faultload", "locations", "path_failures"], help_heading = FAULTLOAD)]
    outages: bool,
    /// Generate a network of this many locations, each with one client
    #[arg(long, value_name = "N", default_value_t = 100, help_heading = FAULTLOAD)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_LOCATIONS as i64))]
    locations: u16,
    /// How much of the time two of them cannot talk: 0.1%, 0.5%, 1% or 3%
    #[arg(long, value_name = "SHARE", default_value = "1%", value_parser = flags::failure_rates)]
    #[arg(help_heading = FAULTLOAD)]
    path_failures: FailureRates,
    /// How much time to study [default: all that the files cover, or a day]
    #[arg(long, value_parser = flags::period, help_heading = FAULTLOAD)]
    duration: Option<Millis>,
    /// The same seed generates the same loads
    #[arg(long, default_value_t = 1, help_heading = FAULTLOAD)]
    seed: u64,

    /// Read accesses from CSV (time, client, operation) or from a log in the Common Log Format
    #[arg(long, value_name = "FILE", conflicts_with_all = ["rate", "writes"], help_heading = WORKLOAD)]
    workload: Option<PathBuf>,
    /// Start it when the faultload starts, whatever its dates
    #[arg(long, requires = "workload", help_heading = WORKLOAD)]
    replay: bool,
    /// Spread the clients that the faultload does not name among those it does, as for a generated one
    #[arg(long, requires = "workload", help_heading = WORKLOAD)]
    spread_clients: bool,
    /// Generate this many accesses a second, over all clients
    #[arg(long, value_name = "N", default_value_t = 3.0, value_parser = words::positive, help_heading = WORKLOAD)]
    rate: f64,
    /// The share of them that are writes
    #[arg(long, value_name = "SHARE", default_value = "10%", value_parser = flags::share, help_heading = WORKLOAD)]
    writes: f64,
}

pub struct Scenario {
    pub faultload: Faultload,
    pub workload: Vec<Access>,
    pub location_names: Vec<String>,
    /// The Unix time of the start, if the faultload has dates.
    pub date: Option<Millis>,
}

impl Sources {
    pub fn load(&self, globals: &Globals) -> anyhow::Result<Scenario> {
        let trace = self.workload.as_deref().map(|path| workload::parse(&text::read(path)?)).transpose()?;
        let recording = match &self.faultload {
            Some(path) => Some(faults::parse(&text::read(path)?)?),
            None if self.outages => Some(fetch_outages(globals, self.duration.unwrap_or(DAY))?),
            None => None,
        };
        self.combine(recording, trace, &mut |warning| output::note(format_args!("note: {warning}")))
    }

    /// Generates what is not given.
    pub(super) fn combine(
        &self,
        recording: Option<Recording>,
        mut trace: Option<Trace>,
        note: &mut dyn FnMut(String),
    ) -> anyhow::Result<Scenario> {
        let rng = &mut Rng::seed_from_u64(self.seed);
        let is_generated = recording.is_none();
        let mut recording = recording.unwrap_or_default();
        let span = self.span(&recording, trace.as_mut())?;
        let duration = span.end - span.start;
        if is_generated {
            (0..self.locations).for_each(|site| _ = recording.add_location(&format!("site{site}")));
            let generated = generate::faultload(self.locations.into(), duration, self.path_failures, rng);
            let too_large = "that is too many failures to generate: lower --locations or --duration";
            recording.faults = generated.ok_or_else(|| Exit::Usage.because(too_large))?.faults;
        }
        let (locations, clients) = (recording.locations.list.len(), recording.clients.list.len());
        ensure!(
            locations <= MAX_LOCATIONS,
            "there are {locations} locations, and at most {MAX_LOCATIONS} can be studied"
        );
        let workload = match trace {
            Some(trace) => place(trace, &recording, &span, self.spread_clients || is_generated, note)?,
            None => generate::workload(clients as u32, duration, self.rate, self.writes, rng).ok_or_else(|| {
                let most = output::number(generate::MAX_ACCESSES as u64);
                Exit::Usage.because(format!("at most {most} accesses can be generated: lower --rate or --duration"))
            })?,
        };
        for fault in &mut recording.faults {
            fault.during = fault.during.start.saturating_sub(span.start)..fault.during.end.saturating_sub(span.start);
        }
        Ok(Scenario {
            // One more client stands for all that no fault names.
            faultload: Faultload { locations, clients: clients + 1, duration, faults: recording.faults },
            workload,
            location_names: recording.locations.list,
            date: (recording.clock.has_dates == Some(true)).then_some(span.start),
        })
    }

    /// The time to study, on the recording's clock, to which this also moves the trace.
    fn span(&self, recording: &Recording, trace: Option<&mut Trace>) -> anyhow::Result<Range<Millis>> {
        let has_dates = recording.clock.has_dates == Some(true);
        let times = recording.faults.iter().flat_map(|fault| [fault.during.start, fault.during.end]);
        let faults = times.filter(|&time| time != FOREVER).minmax().into_option();
        let mut start = recording.start.or(faults.map(|(first, _)| first).filter(|_| has_dates)).unwrap_or(0);
        let mut end = faults.map(|(_, last)| last);
        if let Some(trace) = trace {
            let first = trace.accesses.iter().map(|access| access.at).min().unwrap_or(0);
            let trace_has_dates = trace.clock.has_dates == Some(true);
            if self.replay || trace_has_dates != has_dates {
                let zero = if trace_has_dates { first } else { 0 };
                trace.accesses.iter_mut().for_each(|access| access.at = access.at - zero + start);
            } else if has_dates && recording.start.is_none() {
                start = if faults.is_some() { start.min(first) } else { first };
            }
            let last = trace.accesses.iter().map(|access| access.at).max().unwrap_or(0);
            if has_dates && trace_has_dates && !self.replay && recording.end.is_none() {
                let apart = faults.filter(|&(from, to)| last + DAY < from || to + DAY < first);
                ensure!(apart.is_none(), "the workload's dates are days away from the faultload's: add --replay");
            }
            end = end.max(Some((last + 1).next_multiple_of(1000)));
        }
        let limit = self.duration.map(|duration| start + duration);
        let end = limit.into_iter().chain(recording.end).min().or(end).unwrap_or(start + DAY);
        ensure!(
            start < end,
            "the faultload covers no time: give its start and end in the locations row, or --duration"
        );
        ensure!(
            end - start <= crate::formats::values::LONGEST,
            "the loads cover more than 100 years: check their times"
        );
        Ok(start..end)
    }
}

/// The accesses within the span, from the recording's clients.
fn place(
    trace: Trace,
    recording: &Recording,
    span: &Range<Millis>,
    spread: bool,
    note: &mut dyn FnMut(String),
) -> anyhow::Result<Vec<Access>> {
    if let Some(first) = trace.skipped.first() {
        let lines = output::count(trace.skipped.len() as u64, "line");
        note(format!("passed over {lines} of the log with no request, from line {first} on"));
    }
    let known = &recording.clients;
    let stranger = |name: &str| {
        if spread { crc32fast::hash(name.as_bytes()) as usize % known.list.len() } else { known.list.len() }
    };
    let clients =
        trace.clients.list.iter().map(|name| known.find(name).unwrap_or_else(|| stranger(name))).collect_vec();
    let strangers = trace.clients.list.iter().filter(|name| !spread && known.find(name).is_none()).collect_vec();
    if !strangers.is_empty() && recording.faults.iter().any(|fault| !fault.clients.is_empty()) {
        let names = words::names(strangers.iter().map(|name| if name.is_empty() { "(unnamed)" } else { name }));
        note(format!(
            "no partition cuts off the clients that the faultload does not name ({names}): see --spread-clients"
        ));
    }
    if trace.clients.find("").is_some() {
        note("the accesses that name no client all come from one: name theirs in a column `client`".into());
    }
    let (within, outside): (Vec<_>, Vec<_>) = trace.accesses.into_iter().partition(|access| span.contains(&access.at));
    ensure!(!within.is_empty(), "no access is within the faultload's time: add --replay, or a longer --duration");
    if !outside.is_empty() {
        let left_out = output::number(outside.iter().map(|access| u64::from(access.count)).sum());
        note(format!("left out the accesses before or after the faultload's time: {left_out}"));
    }
    let moved = |access: Access| Access {
        at: access.at - span.start,
        client: clients[access.client as usize] as u32,
        ..access
    };
    Ok(within.into_iter().map(moved).collect())
}

fn fetch_outages(globals: &Globals, duration: Millis) -> anyhow::Result<Recording> {
    // The listing's items lack the daemon's time, which one more page gives.
    let nodes = globals.list(ListOutagesRequest::default())?;
    let now = globals.call(ListOutagesRequest { page_size: 1, ..Default::default() })?.now_unix_ms;
    ensure!(!nodes.is_empty(), "the daemon has no record of any node: it keeps one for each that sends heartbeats");
    Ok(Recording::of_outages(&nodes, now, duration))
}
