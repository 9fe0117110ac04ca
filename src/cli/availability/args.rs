//! The flags of `copyset availability`.

use super::super::risk::time_limit;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The pool that holds the objects
    #[arg(long, default_value = "default", conflicts_with = "placement")]
    pub(super) pool: String,
    /// Read a file instead, without a daemon: CSV with a row per object, its name and then its nodes
    #[arg(long, value_name = "FILE")]
    pub(super) placement: Option<PathBuf>,
    /// The chance that each node is down, independently of the others, such as 0.01 or 1%
    #[arg(long, value_name = "P", value_parser = probability, allow_negative_numbers = true)]
    pub(super) node_failure_probability: f64,
    /// How many of its objects the operation needs [default: all]
    #[arg(long, value_name = "T", value_parser = clap::value_parser!(u64).range(1..))]
    pub(super) need: Option<u64>,
    /// The operation asks only for the objects whose names start with this
    #[arg(long, value_name = "TEXT")]
    pub(super) prefix: Option<String>,
    /// How long to compute at most. More time narrows a sampled answer
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = time_limit)]
    pub(super) time_limit: Duration,
    /// Draw the chance of failure against the objects needed, as SVG
    #[arg(long, value_name = "FILE")]
    pub(super) plot: Option<PathBuf>,
}

pub(super) fn probability(text: &str) -> Result<f64, String> {
    let (number, scale) = text.trim().strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let value = number.trim().parse::<f64>().ok().map(|number| number / scale);
    let value = value.filter(|value| (0.0..=1.0).contains(value));
    value
        .map(f64::abs)
        .ok_or_else(|| "give a probability from 0 to 1, such as 0.01, or a percentage, such as 1%".into())
}
