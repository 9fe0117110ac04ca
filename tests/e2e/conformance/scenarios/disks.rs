//! Which disk the node has.

use std::{fs, sync::atomic::Ordering::SeqCst};

use tokio::time::sleep;

use crate::conformance::{
    disk,
    gates::Step,
    rig::{KEPT, Outcome, Rig, SPARE, STRANGER, TIME_TO_GO_WRONG, require},
};

pub async fn slow_first_heartbeat(rig: &mut Rig) -> Outcome {
    rig.crash().await;
    let watches = rig.proxy.gates.arrivals(Step::Watch);
    rig.proxy.gates.close(Step::Heartbeat);
    rig.start();
    rig.until_at(Step::Heartbeat).await?;
    sleep(TIME_TO_GO_WRONG).await;
    require(rig.proxy.gates.arrivals(Step::Watch) == watches, "the node called Watch before a heartbeat was answered")?;
    rig.proxy.gates.open(Step::Heartbeat);
    rig.still_follows().await
}

pub async fn wiped_and_returning_disk(rig: &mut Rig) -> Outcome {
    let storage_id = |rig: &Rig| rig.proxy.heartbeats.lock().last().unwrap().storage_id.clone();
    let first = storage_id(rig);
    let unmounted = rig.dir().with_extension("unmounted");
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
pub async fn lost_checkpoint(rig: &mut Rig) -> Outcome {
    rig.crash().await;
    rig.release(KEPT).await;
    disk::remove_all_but_replicas(&rig.dir());
    rig.start_and_follow().await?;
    rig.keeps(KEPT).await?;
    rig.crash().await;
    rig.proxy.always_send_snapshots.store(true, SeqCst);
    rig.start_and_follow().await
}

/// The node has to notice by itself, since a restored daemon may not know whose disk it is.
pub async fn another_nodes_disk(rig: &mut Rig) -> Outcome {
    rig.crash().await;
    rig.start_as(STRANGER);
    rig.until_stopped().await?;
    let has_called = rig.proxy.heartbeats.lock().iter().any(|heartbeat| heartbeat.node_id == STRANGER);
    require(!has_called, "the node sent a heartbeat for another node's disk")
}

/// The daemon notices only if the storage id is long enough to name one disk.
pub async fn daemon_refuses_the_disk(rig: &mut Rig) -> Outcome {
    *rig.proxy.rename_node.lock() = Some(STRANGER);
    rig.until_stopped().await
}
