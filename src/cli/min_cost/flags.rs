//! The values of flags.

pub use crate::formats::values::duration;
use crate::study::min_cost::generate::FailureRates;
use crate::study::min_cost::{Consistency, Millis};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Level {
    /// Any replica accepts anything
    None,
    /// One-copy serializability (1sr): any replica reads, and writes follow one line of primaries
    #[value(alias = "1sr")]
    Serializable,
    /// Reads, too, see every earlier write (lin)
    #[value(alias = "lin")]
    Linearizable,
}

impl Level {
    pub fn bounds(self) -> Consistency {
        match self {
            Self::None => Consistency::NONE,
            Self::Serializable => Consistency::SERIALIZABLE,
            Self::Linearizable => Consistency::LINEARIZABLE,
        }
    }
}

/// `99.9%` or `0.999`. A bare number over 1 can only be a percentage.
pub fn share(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').trim_end().parse::<f64>().ok();
    let share = number.map(|number| if text.contains('%') || number > 1.0 { number / 100.0 } else { number });
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| "write a share from 0% to 100%, such as 99.9%".into())
}

pub fn amount(text: &str) -> Result<f64, String> {
    let amount = text.trim().parse().ok().filter(|amount: &f64| amount.is_finite() && *amount >= 0.0);
    amount.map(f64::abs).ok_or_else(|| "write a number that is not negative, such as 1.5".into())
}

/// The range is what the solver's arithmetic can take.
pub fn cost(text: &str) -> Result<f64, String> {
    let cost = amount(text)?;
    if cost == 0.0 || (1e-9..=1e12).contains(&cost) { Ok(cost) } else { Err("write 0, or 1e-9 to 1e12".into()) }
}

pub fn period(text: &str) -> Result<Millis, String> {
    Some(duration(text)?).filter(|&time| time > 0).ok_or_else(|| "give at least 1ms".into())
}

pub fn failure_rates(text: &str) -> Result<FailureRates, String> {
    match text.trim().trim_end_matches('%') {
        "0.1" => Ok(FailureRates::TENTH_PERCENT),
        "0.5" => Ok(FailureRates::HALF_PERCENT),
        "1" => Ok(FailureRates::ONE_PERCENT),
        "3" => Ok(FailureRates::THREE_PERCENT),
        _ => Err("write 0.1%, 0.5%, 1% or 3%".into()),
    }
}
