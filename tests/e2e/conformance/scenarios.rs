//! What happens to the node, and what it must and must not do then.

use std::{fs, sync::atomic::Ordering::SeqCst};

use copyset::proto::AdoptNodesRequest;
use tokio::time::sleep;

use super::{
    disk,
    gates::Step,
    rig::{NODE, Outcome, PEER, Rig, TIME_TO_GO_WRONG, require},
};
use crate::support::Daemon;

/// Every scenario starts with these on the node. The first must be there at the end.
const KEPT: &str = "kept";
const SPARE: &str = "spare";
const NEW: &str = "new";
const AWKWARD: &str = "-rf ../$(x) %41\n\"é";

#[derive(Clone, Copy, Debug)]
pub enum Scenario {
    FailedCopyAndAwkwardName,
    BrokenStream,
    SilentStream,
    SnapshotOmitsAReplica,
    WithdrawnMove,
    CrashDuringACopy(Step),
    CrashAfterAReport,
    CrashDuringADelete(Step),
    StaleOrderToDelete,
    EmptyDaemon,
    EmptyDaemonAnswersALookup,
    RestoredDaemon,
    SlowFirstHeartbeat,
    WipedAndReturningDisk,
    LostCheckpoint,
}

impl Scenario {
    pub const ALL: [Self; 18] = [
        Self::FailedCopyAndAwkwardName,
        Self::BrokenStream,
        Self::SilentStream,
        Self::SnapshotOmitsAReplica,
        Self::WithdrawnMove,
        Self::CrashDuringACopy(Step::Lookup),
        Self::CrashDuringACopy(Step::Fetch),
        Self::CrashDuringACopy(Step::Report),
        Self::CrashAfterAReport,
        Self::CrashDuringADelete(Step::Lookup),
        Self::CrashDuringADelete(Step::Heartbeat),
        Self::StaleOrderToDelete,
        Self::EmptyDaemon,
        Self::EmptyDaemonAnswersALookup,
        Self::RestoredDaemon,
        Self::SlowFirstHeartbeat,
        Self::WipedAndReturningDisk,
        Self::LostCheckpoint,
    ];

    pub async fn run(self, rig: &mut Rig) -> Outcome {
        if matches!(self, Self::RestoredDaemon) {
            assert!(rig.daemon.cli(&["backup", rig.daemon.path("backup").to_str().unwrap()]).status.success());
        }
        rig.start();
        rig.give(&[KEPT, SPARE]).await?;
        match self {
            Self::FailedCopyAndAwkwardName => failed_copy_and_awkward_name(rig).await,
            Self::BrokenStream => {
                rig.proxy.break_streams();
                still_follows(rig).await
            }
            Self::SilentStream => {
                rig.proxy.silence_streams();
                still_follows(rig).await
            }
            Self::SnapshotOmitsAReplica => snapshot_omits_a_replica(rig).await,
            Self::WithdrawnMove => withdrawn_move(rig).await,
            Self::CrashDuringACopy(step) => {
                rig.proxy.gates.close(step);
                rig.import(NEW, &[PEER]).await;
                crash_at(rig, step).await?;
                rig.until_copied(NEW).await
            }
            Self::CrashAfterAReport => crash_after_a_report(rig).await,
            Self::CrashDuringADelete(step) => {
                rig.proxy.gates.close(step);
                rig.release(SPARE).await;
                crash_at(rig, step).await?;
                rig.until_deleted(SPARE).await
            }
            Self::StaleOrderToDelete => stale_order_to_delete(rig).await,
            Self::EmptyDaemon => empty_daemon(rig).await,
            Self::EmptyDaemonAnswersALookup => empty_daemon_answers_a_lookup(rig).await,
            Self::RestoredDaemon => restored_daemon(rig).await,
            Self::SlowFirstHeartbeat => slow_first_heartbeat(rig).await,
            Self::WipedAndReturningDisk => wiped_and_returning_disk(rig).await,
            Self::LostCheckpoint => lost_checkpoint(rig).await,
        }?;
        rig.keeps(KEPT).await?;
        let early = rig.proxy.early_reports.lock();
        require(early.is_empty(), &format!("{early:?} were reported before they were on the disk"))
    }
}

async fn still_follows(rig: &Rig) -> Outcome {
    rig.release(SPARE).await;
    rig.until_deleted(SPARE).await
}

/// The daemon issues a copy again only once it has been reported as failed.
async fn failed_copy_and_awkward_name(rig: &Rig) -> Outcome {
    rig.proxy.fail_next_fetch.store(true, SeqCst);
    rig.give(&[AWKWARD]).await?;
    rig.release(AWKWARD).await;
    rig.until_deleted(AWKWARD).await
}

async fn snapshot_omits_a_replica(rig: &mut Rig) -> Outcome {
    rig.crash().await;
    rig.release(SPARE).await;
    rig.proxy.always_send_snapshots.store(true, SeqCst);
    rig.start();
    rig.until_deleted(SPARE).await
}

async fn withdrawn_move(rig: &Rig) -> Outcome {
    rig.proxy.gates.close(Step::Fetch);
    rig.import(NEW, &[PEER]).await;
    rig.until_at(Step::Fetch).await?;
    rig.release(NEW).await;
    sleep(TIME_TO_GO_WRONG).await;
    rig.proxy.gates.open(Step::Fetch);
    sleep(TIME_TO_GO_WRONG).await;
    rig.until_deleted(NEW).await
}

/// The node has time to save a revision whose work is not done.
async fn crash_at(rig: &mut Rig, step: Step) -> Outcome {
    rig.until_at(step).await?;
    sleep(TIME_TO_GO_WRONG).await;
    rig.crash().await;
    rig.proxy.gates.open(step);
    rig.start();
    Ok(())
}

/// The stream is held up too. It would tell the node that its copy counts, and the node may then give up the call.
async fn crash_after_a_report(rig: &mut Rig) -> Outcome {
    rig.proxy.gates.close(Step::Report);
    rig.import(NEW, &[PEER]).await;
    rig.until_at(Step::Report).await?;
    rig.proxy.gates.close(Step::Change);
    rig.proxy.gates.close(Step::ReportAnswer);
    rig.proxy.gates.open(Step::Report);
    crash_at(rig, Step::ReportAnswer).await?;
    rig.proxy.gates.open(Step::Change);
    rig.until_copied(NEW).await?;
    still_follows(rig).await
}

/// The node hears that an object is released, and not that it has been given to it again.
async fn stale_order_to_delete(rig: &Rig) -> Outcome {
    rig.proxy.gates.close(Step::OrderToDelete);
    rig.release(KEPT).await;
    rig.until_at(Step::OrderToDelete).await?;
    rig.proxy.silence_streams();
    rig.import(KEPT, &[PEER, NODE]).await;
    rig.proxy.gates.open(Step::OrderToDelete);
    Ok(())
}

/// A daemon that knows the nodes and no object.
async fn turn_to_an_empty_daemon(rig: &Rig) -> Daemon {
    let empty = Daemon::start();
    rig.set_up(&empty).await;
    *rig.proxy.daemon.lock() = empty.client.clone();
    empty
}

async fn empty_daemon(rig: &mut Rig) -> Outcome {
    let _empty = turn_to_an_empty_daemon(rig).await;
    rig.proxy.break_streams();
    rig.keeps(KEPT).await?;
    rig.crash().await;
    rig.start();
    rig.keeps(KEPT).await?;
    *rig.proxy.daemon.lock() = rig.daemon.client.clone();
    still_follows(rig).await
}

async fn empty_daemon_answers_a_lookup(rig: &Rig) -> Outcome {
    rig.proxy.gates.close(Step::Lookup);
    stale_order_to_delete(rig).await?;
    rig.until_at(Step::Lookup).await?;
    let _empty = turn_to_an_empty_daemon(rig).await;
    rig.proxy.gates.open(Step::Lookup);
    rig.keeps(KEPT).await
}

/// The backup has no object. It answers a lookup before the import, and a heartbeat after the adoption.
async fn restored_daemon(rig: &mut Rig) -> Outcome {
    rig.proxy.gates.close(Step::Lookup);
    rig.release(KEPT).await;
    rig.until_at(Step::Lookup).await?;
    rig.daemon.restore(&rig.daemon.path("backup"));
    *rig.proxy.daemon.lock() = rig.daemon.client.clone();
    sleep(TIME_TO_GO_WRONG).await;
    rig.proxy.gates.close(Step::Heartbeat);
    rig.proxy.gates.open(Step::Lookup);
    rig.keeps(KEPT).await?;
    for object in [KEPT, SPARE] {
        rig.import(object, &[PEER, NODE]).await;
    }
    rig.daemon.call(AdoptNodesRequest::default()).await;
    rig.proxy.gates.open(Step::Heartbeat);
    rig.until_saved().await?;
    still_follows(rig).await
}

async fn slow_first_heartbeat(rig: &mut Rig) -> Outcome {
    rig.crash().await;
    let watches = rig.proxy.gates.arrivals(Step::Watch);
    rig.proxy.gates.close(Step::Heartbeat);
    rig.start();
    rig.until_at(Step::Heartbeat).await?;
    sleep(TIME_TO_GO_WRONG).await;
    require(rig.proxy.gates.arrivals(Step::Watch) == watches, "the node called Watch before a heartbeat was answered")?;
    rig.proxy.gates.open(Step::Heartbeat);
    still_follows(rig).await
}

async fn wiped_and_returning_disk(rig: &mut Rig) -> Outcome {
    let storage_id = |rig: &Rig| rig.proxy.storage_ids.lock().last().cloned().unwrap_or_default();
    let (first, unmounted) = (storage_id(rig), rig.dir().with_extension("unmounted"));
    require(!first.is_empty(), "the heartbeats have no storage id")?;

    rig.crash().await;
    fs::rename(rig.dir(), &unmounted).unwrap();
    rig.start_and_follow().await?;
    require(storage_id(rig) != first, "an empty disk needs a new storage id")?;
    rig.until_copied(SPARE).await?;

    rig.crash().await;
    fs::remove_dir_all(rig.dir()).unwrap();
    fs::rename(&unmounted, rig.dir()).unwrap();
    rig.start_and_follow().await?;
    require(storage_id(rig) == first, "a disk that returns needs the storage id that it had")?;
    rig.until_copied(KEPT).await
}

/// The same as a first start on data that has not been imported yet.
async fn lost_checkpoint(rig: &mut Rig) -> Outcome {
    rig.crash().await;
    rig.release(KEPT).await;
    disk::remove_all_but_replicas(&rig.dir());
    rig.start_and_follow().await?;
    rig.keeps(KEPT).await?;
    rig.crash().await;
    rig.proxy.always_send_snapshots.store(true, SeqCst);
    rig.start_and_follow().await
}
