//! When a node takes an inventory, and the rule that it deletes nothing meanwhile.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, Semaphore, SemaphorePermit},
    time::Instant,
};

const DELETES_AT_ONCE: u32 = 32;
/// A node that waits for adoption cannot be asked for an inventory, so it repeats one this often. That tells a daemon
/// which has restarted, or has been given a missing pool.
const TURNED_AWAY_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Status {
    /// Counts the reasons for which an inventory must be complete before the next delete, and how many of them the
    /// last complete one has met.
    owed: u64,
    paid: u64,
    /// One is called for, and deletes may go on until it begins.
    asked: bool,
    /// A snapshot has come, so the next inventory reports every size.
    wants_sizes: bool,
    completed: u64,
    asked_while_turned_away: Option<Instant>,
}

impl Status {
    fn is_owed(&self) -> bool {
        self.paid < self.owed
    }
}

pub struct InventoryGate {
    status: Mutex<Status>,
    /// A `watch` channel would wake its waiters in a random order, and the simulation has to be repeatable.
    changed: Notify,
    deletes: Semaphore,
}

/// An inventory that has begun. Deletes wait until one is handed to [`InventoryGate::complete`].
pub struct Begun {
    owed: u64,
    pub wants_sizes: bool,
}

impl Default for InventoryGate {
    fn default() -> Self {
        Self { status: Mutex::default(), changed: Notify::new(), deletes: Semaphore::new(DELETES_AT_ONCE as usize) }
    }
}

impl InventoryGate {
    /// Stops all deletes until an inventory that begins after this is complete.
    pub fn owe(&self) {
        self.change(|status| status.owed += 1);
    }

    pub fn ask_after_snapshot(&self) {
        self.change(|status| {
            status.asked = true;
            status.wants_sizes = true;
        });
    }

    pub fn completed(&self) -> u64 {
        self.status.lock().completed
    }

    /// For the daemon's request, which an inventory that is under way, or has ended since, may have met. If it has not,
    /// the next heartbeat brings the request again.
    pub fn ask_unless_done_since(&self, completed: u64) {
        self.change(|status| status.asked |= !status.is_owed() && status.completed == completed);
    }

    pub fn ask_while_turned_away(&self) {
        self.change(|status| {
            if status.asked_while_turned_away.is_none_or(|last| last.elapsed() >= TURNED_AWAY_INTERVAL) {
                status.asked = true;
                status.asked_while_turned_away = Some(Instant::now());
            }
        });
    }

    pub async fn until_owed(&self) {
        self.wait_for(Status::is_owed).await;
    }

    pub async fn until_none_owed(&self) {
        self.wait_for(|status| !status.is_owed()).await;
    }

    /// Waits until an inventory is called for, and then until the deletes under way have ended.
    pub async fn begin(&self) -> Begun {
        self.wait_for(|status| status.asked || status.is_owed()).await;
        let mut begun = Begun { owed: 0, wants_sizes: false };
        self.change(|status| {
            status.asked = false;
            status.owed += 1;
            begun = Begun { owed: status.owed, wants_sizes: std::mem::take(&mut status.wants_sizes) };
        });
        drop(self.deletes.acquire_many(DELETES_AT_ONCE).await);
        begun
    }

    pub fn complete(&self, begun: Begun) {
        self.change(|status| {
            status.paid = begun.owed;
            status.completed += 1;
        });
    }

    /// The inventory stays owed, since a report of it may still be on its way to the daemon.
    pub fn fail(&self, begun: Begun) {
        self.change(|status| status.wants_sizes |= begun.wants_sizes);
    }

    /// Hold it from before the lookup until the delete has ended.
    pub async fn permit_to_delete(&self) -> SemaphorePermit<'_> {
        loop {
            self.until_none_owed().await;
            if let Ok(permit) = self.deletes.acquire().await
                && !self.status.lock().is_owed()
            {
                return permit;
            }
        }
    }

    fn change(&self, change: impl FnOnce(&mut Status)) {
        change(&mut self.status.lock());
        self.changed.notify_waiters();
    }

    async fn wait_for(&self, test: impl Fn(&Status) -> bool) {
        loop {
            // Made before the look, so that no change in between is missed.
            let changed = self.changed.notified();
            if test(&self.status.lock()) {
                return;
            }
            changed.await;
        }
    }
}
