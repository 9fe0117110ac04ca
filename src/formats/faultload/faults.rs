//! Faultloads as they were recorded: in a CSV file, or by the daemon.

use anyhow::{Context, ensure};
use itertools::Itertools;

use super::cells::{Clock, Names, Sheet, quoted};
use crate::formats::text::{Row, Text, column_key};
use crate::proto::NodeHistory;
use crate::study::min_cost::{Fault, Millis};

const HEADER: &str = "event,start,end,machines";
/// The end of a fault that is never mended.
pub const FOREVER: Millis = Millis::MAX;

/// Times are still those of the source.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Recording {
    pub locations: Names,
    /// Every location is a client too, at the same place in the network.
    pub clients: Names,
    pub faults: Vec<Fault>,
    pub clock: Clock,
    /// When the record begins and ends, where the source says so.
    pub start: Option<Millis>,
    pub end: Option<Millis>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Locations,
    Clients,
    Partition,
    Down,
}

struct Columns {
    event: usize,
    start: usize,
    end: usize,
    machines: usize,
}

pub fn parse(text: &Text) -> anyhow::Result<Recording> {
    let sheet = Sheet::new(text, &["event"], HEADER)?;
    let column = |name: &str| {
        sheet
            .column(&[name])
            .with_context(|| format!("{}: there is no column `{name}`: the header is {HEADER}", text.name))
    };
    let columns = Columns {
        event: column("event")?,
        start: column("start")?,
        end: column("end")?,
        machines: column("machines")?,
    };
    let classify = |row: &'_ Row| event(row.cell(columns.event)).map_err(|why| text.error_at(row.line, why));
    let events: Vec<Event> = sheet.rows.iter().map(classify).try_collect()?;
    ensure!(
        events.contains(&Event::Locations),
        "{}: no row lists the locations: add one such as locations,,,a b c",
        text.name
    );
    let mut recording = Recording::default();
    for (event, row) in events.into_iter().zip(&sheet.rows).sorted_by_key(|(event, _)| (*event).min(Event::Partition)) {
        recording.add_row(event, row, &sheet, &columns).map_err(|why| text.error_at(row.line, why))?;
    }
    Ok(recording)
}

fn event(cell: &str) -> Result<Event, String> {
    match column_key(cell).as_str() {
        "locations" | "location" => Ok(Event::Locations),
        "clients" | "client" => Ok(Event::Clients),
        "partition" => Ok(Event::Partition),
        "down" => Ok(Event::Down),
        _ => Err(format!("{} is not an event: write locations, clients, partition or down", quoted(cell))),
    }
}

impl Recording {
    /// The last `duration` before `now`, or as much of it as any record covers. Clients reach every node that is up.
    /// A node is of no use before its record begins.
    pub fn of_outages(nodes: &[NodeHistory], now: Millis, duration: Millis) -> Self {
        let oldest = nodes.iter().map(|node| node.since_unix_ms).fold(now, Millis::min);
        let (start, clock) = (oldest.max(now.saturating_sub(duration)), Clock { has_dates: Some(true) });
        let mut recording = Self { clock, start: Some(start), end: Some(now), ..Self::default() };
        for node in nodes {
            let location = recording.add_location(&node.node_id);
            let outages = node.outages.iter().map(|outage| match outage.end_unix_ms {
                0 => outage.start_unix_ms..FOREVER,
                end => outage.start_unix_ms..end,
            });
            let down = |during| Fault { during, locations: vec![location], clients: Vec::new() };
            recording.faults.extend(outages.chain(std::iter::once(0..node.since_unix_ms)).map(down));
        }
        recording
    }

    pub fn add_location(&mut self, name: &str) -> usize {
        self.clients.add(name);
        self.locations.add(name)
    }

    fn add_row(&mut self, event: Event, row: &Row, sheet: &Sheet, columns: &Columns) -> Result<(), String> {
        // A list typed with commas and no quotes runs on past the last column.
        let overflow = row.cells.get(sheet.width()..).unwrap_or_default();
        if !overflow.is_empty() && columns.machines + 1 != sheet.width() {
            return Err("the row is longer than the header: part the machines with spaces".into());
        }
        let cells = std::iter::once(row.cell(columns.machines)).chain(overflow.iter().map(String::as_str));
        let names = cells.flat_map(|cell| cell.split(|c: char| c.is_whitespace() || ",;".contains(c)));
        let names = names.filter(|name| !name.is_empty()).collect_vec();
        let mut time = |column: usize| match row.cell(column) {
            "" => Ok(None),
            cell => sheet.moment(cell).and_then(|moment| self.clock.read(moment)).map(Some),
        };
        let (start, end) = (time(columns.start)?, time(columns.end)?);
        if names.is_empty() {
            return Err("the row names no machine: list them, parted by spaces".into());
        } else if end.is_some_and(|end| end < start.unwrap_or(0)) {
            return Err("the end is before the start: give the time at which it ends, not how long it lasts".into());
        }
        match event {
            Event::Locations => {
                (self.start, self.end) = (agree(self.start, start)?, agree(self.end, end)?);
                for name in &names {
                    self.add_location(name);
                }
            }
            Event::Clients if start.or(end).is_some() => return Err("clients have no times: leave them empty".into()),
            Event::Clients => names.iter().for_each(|name| _ = self.clients.add(name)),
            Event::Partition | Event::Down => {
                let during = start.ok_or("the fault has no start: give one")?..end.unwrap_or(FOREVER);
                return self.add_fault(event, during, &names);
            }
        }
        Ok(())
    }

    fn add_fault(&mut self, event: Event, during: std::ops::Range<Millis>, names: &[&str]) -> Result<(), String> {
        let (known, rows) = match event {
            Event::Down => (&self.locations, "locations"),
            _ => (&self.clients, "locations or clients"),
        };
        let find = |name: &&str| {
            known.find(name).ok_or_else(|| format!("{} is in no {rows} row: correct it or add it", quoted(name)))
        };
        let machines: Vec<usize> = names.iter().map(find).try_collect()?;
        if event == Event::Down {
            let alone = |location| Fault { during: during.clone(), locations: vec![location], clients: Vec::new() };
            self.faults.extend(machines.into_iter().map(alone));
        } else {
            let locations = names.iter().filter_map(|name| self.locations.find(name)).collect();
            self.faults.push(Fault { during, locations, clients: machines });
        }
        Ok(())
    }
}

fn agree(earlier: Option<Millis>, given: Option<Millis>) -> Result<Option<Millis>, String> {
    if earlier.zip(given).is_some_and(|(earlier, given)| earlier != given) {
        return Err("the times of a locations row are those of the whole record, and another row gave others: \
                    use a down row for a location that is away"
            .into());
    }
    Ok(earlier.or(given))
}
