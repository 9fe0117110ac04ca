//! Workloads from CSV, or from a web server's log in the Common Log Format.

use anyhow::{bail, ensure};
use jiff::Timestamp;

use super::cells::{self, Clock, Moment, Names, Sheet, quoted};
use crate::formats::text::{Row, Text};
use crate::study::min_cost::Access;

const HEADER: &str = "time,client,operation, or give a log in the Common Log Format";
const TIME: [&str; 3] = ["time", "timestamp", "at"];
/// How many lines decide whether a file is a log.
const SAMPLE_LINES: usize = 20;

/// Times are still those of the file.
#[derive(Debug, Default, PartialEq)]
pub struct Trace {
    pub clients: Names,
    /// Never empty once parsed.
    pub accesses: Vec<Access>,
    pub clock: Clock,
    /// The lines of a log that hold no request.
    pub skipped: Vec<usize>,
}

pub fn parse(text: &Text) -> anyhow::Result<Trace> {
    let mut sample = text.content.lines().filter(|line| !line.trim().is_empty()).take(SAMPLE_LINES);
    let trace = if sample.any(|line| log_entry(line).is_some()) { parse_log(text)? } else { parse_csv(text)? };
    ensure!(!trace.accesses.is_empty(), "{}: there are no accesses in it", text.name);
    Ok(trace)
}

impl Trace {
    fn add(&mut self, moment: Moment, client: &str, is_write: bool, count: u32) -> Result<(), String> {
        let at = self.clock.read(moment)?;
        if count > 0 {
            self.accesses.push(Access { at, client: self.clients.add(client) as u32, count, is_write });
        }
        Ok(())
    }
}

fn is_write(operation: &str) -> Option<bool> {
    match operation.to_ascii_lowercase().as_str() {
        "read" | "r" | "get" | "head" | "options" | "trace" | "propfind" | "report" | "query" => Some(false),
        "write" | "w" | "put" | "post" | "patch" | "delete" | "proppatch" | "mkcol" | "copy" | "move" => Some(true),
        _ => None,
    }
}

/// Real logs hold probes that are no requests, and lines cut short by a crash. Many of the latter mean another format.
fn parse_log(text: &Text) -> anyhow::Result<Trace> {
    let (mut trace, mut malformed) = (Trace::default(), Vec::new());
    let lines = (1..).zip(text.content.lines().map(str::trim));
    for (number, line) in lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
        match log_entry(line).map(|(client, moment, method)| (client, moment, is_write(method))) {
            Some((client, moment, Some(is_write))) => {
                trace.add(moment, client, is_write, 1).map_err(|why| text.error_at(number, why))?;
            }
            entry => {
                trace.skipped.push(number);
                malformed.extend(entry.is_none().then_some(number));
            }
        }
    }
    if malformed.len() > 1 + trace.accesses.len() / 10 {
        let example = r#"host - - [31/Jan/2026:12:00:00 +0000] "GET / HTTP/1.1" 200 512"#;
        let why = format!("this and {} more lines are not in the Common Log Format: {example}", malformed.len() - 1);
        return Err(text.error_at(malformed[0], why));
    }
    Ok(trace)
}

/// The client, time and method of `[vhost] client ident user [time] "method ...`.
fn log_entry(line: &str) -> Option<(&str, Moment, &str)> {
    let (who, rest) = line.split_once(" [")?;
    let (time, request) = rest.split_once("] \"")?;
    let time = Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", time).ok()?;
    Some((who.split_whitespace().nth_back(2)?, cells::dated(time)?, request.split([' ', '"']).next()?))
}

struct Columns {
    time: usize,
    client: Option<usize>,
    operation: Option<usize>,
    count: Option<usize>,
    reads: Option<usize>,
    writes: Option<usize>,
}

fn parse_csv(text: &Text) -> anyhow::Result<Trace> {
    let sheet = Sheet::new(text, &TIME, HEADER)?;
    let columns = Columns {
        time: sheet.column(&TIME).unwrap_or(0),
        client: sheet.column(&["client", "host", "site"]),
        operation: sheet.column(&["operation", "op", "method", "type", "kind"]),
        count: sheet.column(&["count"]),
        reads: sheet.column(&["reads"]),
        writes: sheet.column(&["writes"]),
    };
    if columns.operation.is_some() == columns.reads.or(columns.writes).is_some() {
        bail!("{}: give either a column `operation`, or columns `reads` and `writes`", text.name);
    }
    let mut trace = Trace::default();
    for row in &sheet.rows {
        add_row(&mut trace, row, &sheet, &columns).map_err(|why| text.error_at(row.line, why))?;
    }
    Ok(trace)
}

fn add_row(trace: &mut Trace, row: &Row, sheet: &Sheet, columns: &Columns) -> Result<(), String> {
    if row.cells.len() > sheet.width() {
        return Err("the row is longer than the header: put quotes around a cell with a comma in it".into());
    }
    let cell = |column: Option<usize>| column.map_or("", |column| row.cell(column));
    let count = |column, if_empty| if cell(column).is_empty() { Ok(if_empty) } else { cells::count(cell(column)) };
    let (moment, client) = (sheet.moment(row.cell(columns.time))?, cell(columns.client));
    if columns.operation.is_none() {
        trace.add(moment, client, false, count(columns.reads, 0)?)?;
        return trace.add(moment, client, true, count(columns.writes, 0)?);
    }
    let operation = cell(columns.operation);
    let unknown = || format!("{} is not an operation: write read or write", quoted(operation));
    trace.add(moment, client, is_write(operation).ok_or_else(unknown)?, count(columns.count, 1)?)
}
