//! An allowance that refills steadily.

use crate::cluster::context::Millis;

#[derive(Default)]
pub struct RateLimiter {
    /// What has been used and not yet earned back.
    debt: f64,
    at: Millis,
}

impl RateLimiter {
    /// What is left of `burst`, having earned `per_ms` since the last call.
    pub fn available(&mut self, now: Millis, per_ms: f64, burst: f64) -> f64 {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.at, now));
        self.debt = (self.debt - elapsed as f64 * per_ms).max(0.0);
        burst - self.debt
    }

    pub fn spend(&mut self, amount: f64) {
        self.debt += amount;
    }
}
