//! The load generator: callers that each wait for one answer before they ask again.

use std::{
    fmt,
    sync::atomic::{AtomicU64, Ordering},
    time::{Duration, Instant},
};

use hdrhistogram::Histogram;
use tonic::transport::{Channel, Endpoint};

const WARM_UP: Duration = Duration::from_millis(300);

/// The length of every [`new_key`].
pub const KEY_BYTES: usize = 16;

/// A key that has not been used, in no order.
pub fn new_key() -> String {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    format!("{:016x}", NEXT.fetch_add(1, Ordering::Relaxed).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

pub async fn connect(url: &str) -> Channel {
    Endpoint::new(url.to_owned()).unwrap().connect().await.unwrap()
}

/// The latencies of some calls, and the time over which they were made.
pub struct Sample {
    micros: Histogram<u64>,
    elapsed: Duration,
}

impl Sample {
    pub fn new() -> Self {
        Self { micros: Histogram::new_with_max(100_000_000, 3).unwrap(), elapsed: Duration::ZERO }
    }

    pub fn record(&mut self, latency: Duration) {
        self.micros.saturating_record(latency.as_micros() as u64);
    }

    pub fn add(&mut self, other: &Self) {
        self.micros += &other.micros;
        self.elapsed += other.elapsed;
    }

    pub fn len(&self) -> u64 {
        self.micros.len()
    }

    pub fn rate(&self) -> f64 {
        self.len() as f64 / self.elapsed.as_secs_f64()
    }

    /// In milliseconds.
    pub fn quantile(&self, quantile: f64) -> f64 {
        self.micros.value_at_quantile(quantile) as f64 / 1e3
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.elapsed.is_zero() {
            write!(out, "{:.0} a second, ", self.rate())?;
        }
        let [median, p99, worst] = [0.5, 0.99, 1.0].map(|quantile| self.quantile(quantile));
        write!(out, "median {median:.3} ms, p99 {p99:.3} ms, worst {worst:.1} ms")
    }
}

/// Runs callers over one connection for a time, after a warm-up.
pub async fn drive<C: Clone + Send + 'static, F: Future<Output = ()> + Send + 'static>(
    channel: &C,
    callers: usize,
    time: Duration,
    call: fn(C) -> F,
) -> Sample {
    let from = Instant::now() + WARM_UP;
    let caller = |channel: C| async move {
        let mut latencies = Vec::new();
        while let Some(started) = Some(Instant::now()).filter(|now| *now < from + time) {
            call(channel.clone()).await;
            latencies.extend((started >= from).then(|| started.elapsed()));
        }
        latencies
    };
    let tasks: Vec<_> = (0..callers).map(|_| tokio::spawn(caller(channel.clone()))).collect();
    let mut sample = Sample { elapsed: time, ..Sample::new() };
    for task in tasks {
        task.await.unwrap().into_iter().for_each(|latency| sample.record(latency));
    }
    sample
}
