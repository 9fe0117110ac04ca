//! Lets a crowd of connections in no faster than their first calls are served.
//!
//! Otherwise the calls of a whole cluster that connects at once would all be queued ahead of any other. The connections
//! that are not let in yet wait in the kernel.

use std::time::Duration;

use tokio::{
    runtime::Handle,
    time::{Instant, sleep_until},
};

/// Fewer connections than this are no crowd.
const SMALLEST_CROWD: usize = 32;
/// A crowd has passed when no connection has come for this long.
const QUIET: Duration = Duration::from_millis(100);
/// After this long the rest of a crowd comes in at full speed, or its nodes would count as down for their silence.
const LONGEST_PACING: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(1);
/// A timer is up to a millisecond late on an idle runtime. One that is later has waited behind other tasks.
const LATE: Duration = Duration::from_micros(1_500);
/// So that a daemon which stays busy still accepts connections.
const MOST_PAUSES: usize = 10;

pub struct Pace {
    crowd: usize,
    first: Instant,
    last: Instant,
}

impl Pace {
    pub fn new() -> Self {
        Self { crowd: 0, first: Instant::now(), last: Instant::now() }
    }

    /// Counts a connection. In a crowd, it pauses after one for each thread, until the threads have caught up.
    pub async fn after_connection(&mut self) {
        if self.last.elapsed() > QUIET {
            *self = Self::new();
        }
        self.crowd += 1;
        let is_paced = self.crowd >= SMALLEST_CROWD && self.first.elapsed() < LONGEST_PACING;
        if is_paced && self.crowd.is_multiple_of(Handle::current().metrics().num_workers()) {
            until_caught_up().await;
        }
        self.last = Instant::now();
    }
}

async fn until_caught_up() {
    for _ in 0..MOST_PAUSES {
        let due = Instant::now() + PAUSE;
        sleep_until(due).await;
        if due.elapsed() < LATE {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// On tokio's paused clock, which moves only when something sleeps.
    async fn time_for(pace: &mut Pace, connections: usize) -> Duration {
        let started = Instant::now();
        for _ in 0..connections {
            pace.after_connection().await;
        }
        started.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_crowd_waits_and_not_for_ever() {
        let mut pace = Pace::new();
        assert_eq!(time_for(&mut pace, SMALLEST_CROWD - 1).await, Duration::ZERO);
        assert_eq!(time_for(&mut pace, 100_000).await, LONGEST_PACING);

        tokio::time::sleep(2 * QUIET).await;
        assert_eq!(time_for(&mut pace, SMALLEST_CROWD).await, PAUSE);
    }
}
