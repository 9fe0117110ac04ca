//! Limits on how fast things start.

use crate::{cluster::context::Millis, proto::MoveSettings};

/// An allowance that refills steadily.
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

/// The limits on how fast moves start. A large object overdraws its allowance, and the next waits that much longer.
#[derive(Default)]
pub struct Throttle {
    moves: RateLimiter,
    bytes: RateLimiter,
}

impl Throttle {
    pub fn allows(&mut self, settings: MoveSettings, now: Millis) -> bool {
        let within = |limiter: &mut RateLimiter, per_second: f64| {
            per_second == 0.0 || limiter.available(now, per_second / 1_000.0, (per_second / 4.0).max(1.0)) >= 1.0
        };
        within(&mut self.moves, settings.per_second.into()) & within(&mut self.bytes, settings.bytes_per_second as f64)
    }

    /// Counts one copy, which may be the first of a move.
    pub fn spend(&mut self, settings: MoveSettings, starts_move: bool, bytes: f64) {
        self.moves.spend(if starts_move && settings.per_second > 0 { 1.0 } else { 0.0 });
        self.bytes.spend(if settings.bytes_per_second > 0 { bytes } else { 0.0 });
    }
}
