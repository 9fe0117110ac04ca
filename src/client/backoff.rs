//! Pauses between tries.

use std::time::Duration;

use super::random::random;

const FIRST: Duration = Duration::from_millis(50);
const LONGEST: Duration = Duration::from_secs(2);

/// Doubling pauses with jitter, so that a fleet does not return to a restarted daemon all at once.
#[derive(Debug, Default)]
pub struct Backoff {
    last: Duration,
}

impl Backoff {
    pub fn next_pause(&mut self) -> Duration {
        self.last = (self.last * 2).clamp(FIRST, LONGEST);
        self.last.mul_f64(0.5 + random::<f64>() / 2.0)
    }
}
