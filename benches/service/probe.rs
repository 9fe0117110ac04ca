//! A bystander that keeps calling, to find out how long some work holds up other calls.

use std::{
    thread,
    time::{Duration, Instant},
};

use copyset::client::Client;
use tokio::sync::oneshot;

use crate::{
    load::new_key,
    support::{Daemon, assignment},
};

/// The pool in which the bystander assigns objects.
pub const POOL: &str = "p0";
/// How long the daemon is watched after the work, for what the work has set off.
const AFTERMATH: Duration = Duration::from_secs(2);

/// The longest that an assignment takes while `work` runs and in the time after it, in milliseconds.
pub async fn longest_wait(daemon: &Daemon, what: &str, work: impl Future) -> f64 {
    let (connected, has_connected) = oneshot::channel();
    let (stop, stopped) = oneshot::channel();
    // A thread and a connection of its own, so that it waits only for the daemon, and not for this program's other work.
    let address = daemon.grpc.clone();
    let bystander = thread::spawn(move || keep_assigning(address, connected, stopped));
    has_connected.await.unwrap();

    let started = Instant::now();
    work.await;
    let took = started.elapsed().as_secs_f64() * 1e3;
    tokio::time::sleep(AFTERMATH).await;
    stop.send(()).unwrap();
    let longest = bystander.join().unwrap().as_secs_f64() * 1e3;
    println!("    {what:<22}{took:>8.0} ms, longest wait of another call {longest:>6.0} ms");
    longest
}

#[tokio::main(flavor = "current_thread")]
async fn keep_assigning(address: String, connected: oneshot::Sender<()>, stopped: oneshot::Receiver<()>) -> Duration {
    let client = Client::builder([address]).build().unwrap();
    client.call(assignment(POOL, &new_key())).await.unwrap();
    connected.send(()).unwrap();
    let mut longest = Duration::ZERO;
    while stopped.is_empty() {
        let asked = Instant::now();
        client.call(assignment(POOL, &new_key())).await.unwrap();
        longest = longest.max(asked.elapsed());
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    longest
}
