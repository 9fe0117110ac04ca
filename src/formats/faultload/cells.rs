//! The columns, times and counts of faultload and workload files.

use itertools::Itertools;
use jiff::{Timestamp, civil, tz::TimeZone};

use crate::formats::{
    escape::safe,
    text::{Row, Text, column_key},
    values,
};
use crate::study::min_cost::Millis;

/// A number of seconds in this range is a Unix time, from 2001 on. One below it is an offset.
const UNIX_SECONDS: std::ops::Range<f64> = 1e9..1e10;

/// The rows under a header.
pub struct Sheet {
    keys: Vec<String>,
    pub rows: Vec<Row>,
    /// Where semicolons part the cells, a dot may group thousands.
    dot_may_group: bool,
}

impl Sheet {
    /// The header is the first row with one of `marks`. Titles above it and repeats of it are passed over.
    pub fn new(text: &Text, marks: &[&str], example: &str) -> anyhow::Result<Self> {
        let mut rows = text.rows()?.into_iter();
        let keys_of = |row: &Row| row.cells.iter().map(|cell| column_key(cell)).collect_vec();
        let is_header = |row: &Row| row.cells.len() > 1 && keys_of(row).iter().any(|key| marks.contains(&key.as_str()));
        let Some(header) = rows.find(is_header) else {
            anyhow::bail!("{}: there is no header: begin with a line such as {example}", text.name);
        };
        let keys = keys_of(&header);
        if let Some(twice) = keys.iter().filter(|key| !key.is_empty()).duplicates().next() {
            return Err(text.error_at(header.line, format!("two columns are named {}: rename one", quoted(twice))));
        }
        let dot_may_group = text.content.lines().nth(header.line - 1).is_some_and(|line| line.contains(';'));
        Ok(Self { keys, rows: rows.filter(|row| row.cells != header.cells).collect(), dot_may_group })
    }

    /// The column with the first of these names that the header has.
    pub fn column(&self, names: &[&str]) -> Option<usize> {
        names.iter().find_map(|name| self.keys.iter().position(|key| key == name))
    }

    pub fn width(&self) -> usize {
        self.keys.len()
    }

    pub fn moment(&self, cell: &str) -> Result<Moment, String> {
        let is_grouped = |mark| {
            cell.split_once(mark)
                .is_some_and(|(high, low)| is_digits(high, 1..=3) && !high.starts_with('0') && is_digits(low, 3..=3))
        };
        if is_grouped(',') || self.dot_may_group && is_grouped('.') {
            return Err(format!(
                "the mark in {} could be for decimals or for thousands: write it as 1234 or 1.234s",
                quoted(cell)
            ));
        }
        seconds(cell).or_else(|| offset(cell)).or_else(|| date(cell)).ok_or_else(|| {
            format!(
                "{} is not a time: write seconds (90), a duration (1m30s, 0:01:30) or a date (2026-01-31T12:00:00Z)",
                quoted(cell)
            )
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    Offset(Millis),
    /// From the Unix epoch.
    Date(Millis),
}

/// Holds the times of one file to one kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clock {
    /// `None` until the first time is read.
    pub has_dates: Option<bool>,
}

impl Clock {
    pub fn read(&mut self, moment: Moment) -> Result<Millis, String> {
        let (Moment::Offset(time) | Moment::Date(time)) = moment;
        let is_date = matches!(moment, Moment::Date(_));
        if *self.has_dates.get_or_insert(is_date) != is_date {
            return Err("the file has both dates and offsets from the start: write all times in one way".into());
        }
        Ok(time)
    }
}

fn is_digits(text: &str, lengths: std::ops::RangeInclusive<usize>) -> bool {
    lengths.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn seconds(cell: &str) -> Option<Moment> {
    let seconds = cell
        .replace(',', ".")
        .replace(['\u{a0}', '\u{202f}'], "")
        .parse()
        .ok()
        .filter(|seconds| (0.0..UNIX_SECONDS.end).contains(seconds))?;
    let time = (seconds * 1000.0).round() as Millis;
    Some(if UNIX_SECONDS.contains(&seconds) { Moment::Date(time) } else { Moment::Offset(time) })
}

fn offset(cell: &str) -> Option<Moment> {
    let spelled = match cell.split(':').collect_tuple() {
        Some((hours, minutes, seconds)) if is_digits(hours, 1..=6) => format!("{hours}h {minutes}m {seconds}s"),
        _ => cell.to_owned(),
    };
    values::duration(&spelled).ok().map(Moment::Offset)
}

/// Year first, since the other orders cannot be told apart. Without a zone it is UTC.
fn date(cell: &str) -> Option<Moment> {
    let cell = cell.trim_end_matches(" UTC").replacen('/', "-", 2);
    let in_utc = || TimeZone::UTC.to_timestamp(cell.parse::<civil::DateTime>().ok()?).ok();
    dated(cell.parse().ok().or_else(in_utc)?)
}

pub fn dated(time: Timestamp) -> Option<Moment> {
    Millis::try_from(time.as_millisecond()).ok().map(Moment::Date)
}

/// A whole number, perhaps with its thousands set apart or with zeros after the point.
pub fn count(cell: &str) -> Result<u32, String> {
    let whole = [".0", ".00", ",0", ",00"].iter().find_map(|zeros| cell.strip_suffix(zeros)).unwrap_or(cell);
    let groups = whole.split([',', ' ', '\'', '\u{2019}', '\u{a0}', '\u{202f}']).collect_vec();
    let count = groups.concat().parse().ok().filter(|_| groups[1..].iter().all(|group| is_digits(group, 3..=3)));
    count.ok_or_else(|| {
        format!("{} is not a count: write a whole number from 0 to {}, such as 1200", quoted(cell), u32::MAX)
    })
}

/// Users' text for a message, cut short if it is long.
pub fn quoted(text: &str) -> String {
    let short: String = text.chars().take(60).collect();
    format!("`{}{}`", safe(&short), if short.len() < text.len() { "…" } else { "" })
}

/// Numbers names as they first appear.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Names {
    pub list: Vec<String>,
    numbers: std::collections::HashMap<String, usize>,
}

impl Names {
    pub fn add(&mut self, name: &str) -> usize {
        self.find(name).unwrap_or_else(|| {
            self.numbers.insert(name.to_owned(), self.list.len());
            self.list.push(name.to_owned());
            self.list.len() - 1
        })
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.numbers.get(name).copied()
    }
}
