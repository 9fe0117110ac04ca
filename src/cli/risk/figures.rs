//! Probabilities in words.

use crate::proto::ProbabilityMethod;
use crate::risk::Probability;

/// Always in percent, with four significant digits. Only certainty is written as 0% or 100%.
pub fn chance(value: f64) -> String {
    match value {
        0.0 | 1.0 => format!("{}%", value * 100.0),
        0.99995.. => "over 99.99%".into(),
        ..1e-4 => format!("{:.3e}%", value * 100.0),
        _ => format!("{:.*}%", (1.0 - value.log10().floor()) as usize, value * 100.0),
    }
}

/// How far a probability can be trusted.
pub fn certainty(probability: &Probability) -> String {
    let range = format!("{} to {}", chance(probability.low), chance(probability.high));
    match probability.method {
        ProbabilityMethod::Exact => "exact".into(),
        ProbabilityMethod::Sampled => format!("sampled: {range} with 99% confidence"),
        _ => format!("estimated: proven to be {range}"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_chance_is_never_rounded_to_certainty() {
        let written = [0.0, 1.2344e-9, 0.00012344, 0.05, 0.5, 0.999_999, 1.0].map(super::chance);
        assert_eq!(written, ["0%", "1.234e-7%", "0.01234%", "5.000%", "50.00%", "over 99.99%", "100%"]);
    }
}
