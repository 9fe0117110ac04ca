//! When the node takes an inventory, and what races with one.

use std::sync::atomic::Ordering::SeqCst;

use crate::conformance::{
    disk,
    gates::Step,
    rig::{KEPT, NEW, NODE, Outcome, PEER, Rig, SPARE, require},
};

pub async fn snapshot_at_a_start_omits_a_replica(rig: &mut Rig) -> Outcome {
    rig.crash().await;
    rig.release(SPARE).await;
    rig.proxy.always_send_snapshots.store(true, SeqCst);
    rig.start();
    rig.until_deleted(SPARE).await
}

pub async fn later_snapshot_omits_a_replica(rig: &Rig) -> Outcome {
    rig.proxy.always_send_snapshots.store(true, SeqCst);
    rig.proxy.gates.close(Step::Watch);
    rig.proxy.break_streams();
    rig.until_at(Step::Watch).await?;
    rig.release(SPARE).await;
    rig.proxy.gates.open(Step::Watch);
    rig.until_deleted(SPARE).await
}

pub async fn file_vanishes_before_a_start(rig: &mut Rig) -> Outcome {
    rig.crash().await;
    disk::remove_replica(&rig.dir(), SPARE);
    rig.start();
    rig.until_copied(SPARE).await
}

pub async fn file_vanishes_and_an_inventory_is_due(rig: &Rig) -> Outcome {
    disk::remove_replica(&rig.dir(), SPARE);
    rig.proxy.ask_for_inventories.store(true, SeqCst);
    rig.until_copied(SPARE).await
}

/// The node has found a replica that is not wanted just then. By the time its report arrives, the replica counts.
pub async fn order_to_delete_during_an_inventory(rig: &mut Rig) -> Outcome {
    rig.proxy.gates.close(Step::OrderToDelete);
    rig.proxy.gates.close(Step::ReportInventory);
    rig.release(KEPT).await;
    rig.proxy.ask_for_inventories.store(true, SeqCst);
    rig.until_at(Step::ReportInventory).await?;
    rig.proxy.ask_for_inventories.store(false, SeqCst);
    rig.proxy.gates.open(Step::OrderToDelete);
    rig.keeps(KEPT).await?;

    // A report from before a crash may still be on its way, so a start does not end the wait.
    rig.crash().await;
    rig.start_and_follow().await?;
    rig.keeps(KEPT).await?;

    rig.import(KEPT, &[PEER, NODE]).await;
    rig.proxy.gates.open(Step::ReportInventory);
    rig.until_counted(KEPT).await?;
    rig.still_follows().await
}

/// The daemon's records have a replica that the listing for the digest lacked.
pub async fn copy_during_an_inventory(rig: &Rig) -> Outcome {
    rig.proxy.gates.close(Step::StartInventory);
    rig.proxy.ask_for_inventories.store(true, SeqCst);
    rig.until_at(Step::StartInventory).await?;
    rig.proxy.ask_for_inventories.store(false, SeqCst);
    rig.give(&[NEW]).await?;
    let inventories = rig.proxy.complete_inventories.load(SeqCst);
    rig.proxy.gates.open(Step::StartInventory);
    rig.until_inventories(inventories + 1).await?;
    let missing = rig.proxy.reported_missing.lock();
    require(missing.is_empty(), &format!("{missing:?} were reported missing, and are on the disk"))
}
