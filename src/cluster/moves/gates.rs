//! What holds back all moves of one kind in a pool: the administrator's settings, the guard, and the pool's backlog.

use std::collections::BTreeSet;

use super::{need::Urgency, queue::Wait, window::Window};
use crate::{
    cluster::{context::Millis, state::State},
    proto::MoveSettings,
};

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

/// As of the last tick.
#[derive(Default)]
pub struct Gates {
    /// The pools that have yet to catch up with some change.
    pub lagging: BTreeSet<u32>,
    /// The pools that the mass-failure guard holds some node for.
    pub guarded: BTreeSet<u32>,
    /// The setting, and what it means.
    window: (String, Option<Window>),
    is_outside_window: bool,
    /// A large object overdraws its allowance, and the next waits that much longer.
    moves: RateLimiter,
    bytes: RateLimiter,
    is_throttled: bool,
    now: Millis,
}

impl Gates {
    pub fn follow(&mut self, settings: &MoveSettings, now: Millis) {
        if self.window.0 != settings.window {
            self.window = (settings.window.clone(), Window::parse(&settings.window).ok());
        }
        self.is_outside_window = self.window.1.as_ref().is_some_and(|window| !window.contains(now));
        self.now = now;
        self.weigh_throttle(settings);
    }

    /// Whether a pool's work of some urgency may go on.
    pub fn check(&self, state: &State, pool: u32, urgency: Urgency) -> Result<(), Wait> {
        if state.pool(pool).is_some_and(|pool| pool.spec().mirror_only) {
            return Err(Wait::MirrorOnly);
        }
        if urgency != Urgency::Cleanup && state.move_settings().paused {
            return Err(Wait::Paused);
        }
        if self.lagging.contains(&pool) {
            return Err(Wait::CatchingUp);
        }
        match urgency {
            Urgency::Cleanup | Urgency::Repair { .. } => Ok(()),
            Urgency::Rebalance if self.guarded.contains(&pool) => Err(Wait::Guard),
            _ if self.is_outside_window => Err(Wait::Window),
            _ if self.is_throttled => Err(Wait::Throttle),
            _ => Ok(()),
        }
    }

    /// Counts one planned copy against the throttle. It may be the first of a move.
    pub fn spend(&mut self, settings: &MoveSettings, starts_move: bool, bytes: f64) {
        if starts_move && settings.per_second > 0 {
            self.moves.spend(1.0);
        }
        if settings.bytes_per_second > 0 {
            self.bytes.spend(bytes);
        }
        self.weigh_throttle(settings);
    }

    fn weigh_throttle(&mut self, settings: &MoveSettings) {
        let now = self.now;
        let is_spent = |limiter: &mut RateLimiter, per_second: f64| {
            per_second > 0.0 && limiter.available(now, per_second / 1_000.0, (per_second / 4.0).max(1.0)) < 1.0
        };
        let too_many_moves = is_spent(&mut self.moves, settings.per_second.into());
        let too_many_bytes = is_spent(&mut self.bytes, settings.bytes_per_second as f64);
        self.is_throttled = too_many_moves || too_many_bytes;
    }
}
