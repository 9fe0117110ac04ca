//! The flags that describe how nodes fail and repair. `durability` and `serve` share them.

use std::time::Duration;

use crate::{cli::words, risk::durability::Assumptions};

const HEADING: &str = "Durability";

#[derive(Debug, clap::Args)]
pub struct Hardware {
    /// What each node stores, such as 8TB [default: from the objects' sizes]
    #[arg(long, value_name = "SIZE", value_parser = bytes, help_heading = HEADING)]
    pub node_bytes: Option<f64>,
    /// What a node can send, and receive, for repairs in a second, such as 100MB
    #[arg(long, value_name = "SIZE", value_parser = bytes, requires = "failure_rate", help_heading = HEADING)]
    repair_bandwidth: Option<f64>,
    /// The part of the nodes that fail in a year, each by itself, such as 2%
    #[arg(long, value_name = "PERCENT", value_parser = yearly_rate, requires = "repair_bandwidth", help_heading = HEADING)]
    failure_rate: Option<f64>,
    /// The part of the nodes that fail for good at once, as after a power cut
    #[arg(long, value_name = "PERCENT", default_value = "1%", value_parser = words::percentage, help_heading = HEADING)]
    correlated_fraction: f64,
    /// How often in a year that happens
    #[arg(long, value_name = "TIMES", default_value_t = 1.0, value_parser = times, help_heading = HEADING)]
    correlated_per_year: f64,
}

impl Hardware {
    /// `None` without the bandwidth and the failure rate. `delay` is from a node's failure to the start of its repair.
    pub fn assumptions(&self, delay: Duration) -> Option<Assumptions> {
        Some(Assumptions {
            repair_bandwidth: self.repair_bandwidth?,
            failure_rate: self.failure_rate?,
            delay_seconds: delay.as_secs_f64(),
            correlated_fraction: self.correlated_fraction,
            correlated_per_year: self.correlated_per_year,
        })
    }
}

fn bytes(text: &str) -> Result<f64, String> {
    match words::size(text.trim_end_matches("/s"))? {
        0 => Err("write a size above zero, such as 100MB".into()),
        bytes => Ok(bytes as f64),
    }
}

/// A node may be expected to fail more than once a year.
fn yearly_rate(text: &str) -> Result<f64, String> {
    let percent = text.trim().strip_suffix('%').and_then(|percent| words::positive(percent.trim()).ok());
    percent.filter(|&percent| percent <= 1e5).map_or_else(|| words::percentage(text), |percent| Ok(percent / 100.0))
}

fn times(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|times| (0.0..=1e6).contains(times)).ok_or("write a number such as 0.5, or 0 for never")
}
