//! The time of day in which planned moves may start.

use std::fmt;

use jiff::{
    Timestamp,
    civil::Time,
    tz::{TimeZone, TimeZoneDatabase},
};

use crate::cluster::{context::Millis, error::quote};

const CLOCK: &str = "%H:%M";

/// It runs past midnight if it closes earlier than it opens.
#[derive(Clone, Debug, PartialEq)]
pub struct Window {
    opens: Time,
    closes: Time,
    zone: TimeZone,
}

impl Window {
    /// Reads "22:00-06:00", which is in UTC, or "22:00-06:00 Europe/Berlin". The error says what is wrong with it.
    pub fn parse(text: &str) -> Result<Self, String> {
        let malformed = || format!("is {}; write it as 22:00-06:00, or as \"22:00-06:00 Europe/Berlin\"", quote(text));
        let (opens, rest) = text.split_once(['-', '\u{2013}']).ok_or_else(malformed)?;
        let (closes, zone) = rest.trim().split_once(char::is_whitespace).unwrap_or((rest, "UTC"));
        let time = |time: &str| match time.trim() {
            "24:00" => Ok(Time::midnight()),
            time => Time::strptime(CLOCK, time).map_err(|_| malformed()),
        };
        let (opens, closes) = (time(opens)?, time(closes)?);
        if opens == closes {
            return Err("opens and closes at the same time; leave it empty to let moves start at any time".to_owned());
        }
        let known = TimeZoneDatabase::bundled().get(zone.trim()).ok().filter(|zone| zone.iana_name().is_some());
        let unknown = || format!("names the unknown time zone {}; give one such as Europe/Berlin", quote(zone.trim()));
        Ok(Self { opens, closes, zone: known.ok_or_else(unknown)? })
    }

    pub fn contains(&self, now: Millis) -> bool {
        let instant = i64::try_from(now).ok().and_then(|now| Timestamp::from_millisecond(now).ok());
        let time = self.zone.to_datetime(instant.unwrap_or(Timestamp::MAX)).time();
        if self.opens < self.closes {
            self.opens <= time && time < self.closes
        } else {
            self.opens <= time || time < self.closes
        }
    }
}

impl fmt::Display for Window {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let zone = self.zone.iana_name().unwrap_or("UTC");
        write!(formatter, "{}-{} {zone}", self.opens.strftime(CLOCK), self.closes.strftime(CLOCK))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_open(window: &str, at: &str) -> bool {
        Window::parse(window).unwrap().contains(at.parse::<Timestamp>().unwrap().as_millisecond() as Millis)
    }

    #[test]
    fn a_window_may_run_past_midnight_and_follows_its_zones_summer_time() {
        for (window, at, open) in [
            ("22:00-06:00", "2027-01-02T22:00Z", true),
            ("22:00-06:00", "2027-01-03T05:59Z", true),
            ("22:00-06:00", "2027-01-03T06:00Z", false),
            ("09:00-24:00", "2027-01-03T08:59Z", false),
            ("09:00-24:00", "2027-01-03T23:59Z", true),
            ("22:00-06:00 Europe/Berlin", "2027-01-02T20:30Z", false),
            ("22:00-06:00 Europe/Berlin", "2027-07-02T20:30Z", true),
        ] {
            assert_eq!(is_open(window, at), open, "{window} at {at}");
        }
    }

    #[test]
    fn a_window_as_people_type_it_is_stored_in_one_form() {
        for typed in ["22:00-06:00", "22:00 - 6:00", "22:00\u{2013}06:00  utc"] {
            assert_eq!(Window::parse(typed).unwrap().to_string(), "22:00-06:00 UTC");
        }
        let with_hyphen = "22:00-06:00 America/Port-au-Prince";
        assert_eq!(Window::parse(with_hyphen).unwrap().to_string(), with_hyphen);
    }

    #[test]
    fn a_wrong_window_is_refused_with_its_cause() {
        for (typed, words) in [
            ("22-6", "write it as"),
            ("25:00-06:00", "write it as"),
            ("22:00", "write it as"),
            ("06:00-06:00", "same time"),
            ("22:00-06:00 Mars/Olympus", "unknown time zone"),
        ] {
            assert!(Window::parse(typed).unwrap_err().contains(words), "{typed}");
        }
    }
}
