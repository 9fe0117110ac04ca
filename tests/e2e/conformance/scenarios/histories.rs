//! Daemons that lack what the node has seen: an empty one, a restored one, and one whose store was rolled back.

use std::{fs, path::Path, sync::atomic::Ordering::SeqCst};

use copyset::proto::AdoptNodesRequest;
use rustix::process::Signal;

use crate::{
    conformance::{
        disk,
        gates::Step,
        rig::{KEPT, NEW, NODE, Outcome, PEER, Rig, SPARE},
    },
    support::{Daemon, command},
};

/// A daemon that knows the nodes and no object.
async fn turn_to_an_empty_daemon(rig: &Rig) -> Daemon {
    let empty = Daemon::start();
    rig.set_up(&empty).await;
    *rig.proxy.daemon.lock() = empty.client.clone();
    empty
}

pub async fn empty_daemon(rig: &mut Rig) -> Outcome {
    let _empty = turn_to_an_empty_daemon(rig).await;
    rig.proxy.break_streams();
    rig.keeps(KEPT).await?;
    rig.crash().await;
    rig.start();
    rig.keeps(KEPT).await?;
    rig.connect_daemon();
    rig.still_follows().await
}

/// The object is the node's again by then, which only the real daemon could say.
pub async fn empty_daemon_answers_a_lookup(rig: &Rig) -> Outcome {
    rig.proxy.gates.close(Step::Lookup);
    rig.release(KEPT).await;
    rig.until_at(Step::Lookup).await?;
    rig.proxy.silence_streams();
    let _empty = turn_to_an_empty_daemon(rig).await;
    rig.import(KEPT, &[PEER, NODE]).await;
    rig.proxy.gates.open(Step::Lookup);
    rig.keeps(KEPT).await
}

/// The node is about to look up an object that the backup lacks, and that only the node's replica can bring back.
async fn restore_during_a_lookup(rig: &mut Rig) -> Outcome {
    rig.proxy.gates.close(Step::Lookup);
    rig.release(KEPT).await;
    rig.until_at(Step::Lookup).await?;
    rig.restore();
    Ok(())
}

pub async fn restored_daemon_answers_a_lookup(rig: &mut Rig) -> Outcome {
    restore_during_a_lookup(rig).await?;
    rig.proxy.gates.open(Step::Lookup);
    rig.keeps(KEPT).await?;
    for object in [KEPT, SPARE] {
        rig.import(object, &[PEER, NODE]).await;
    }
    adopt(rig).await?;
    rig.still_follows().await
}

pub async fn adoption_overtakes_a_lookup(rig: &mut Rig) -> Outcome {
    restore_during_a_lookup(rig).await?;
    rig.daemon.call(AdoptNodesRequest::default()).await;
    rig.proxy.gates.open(Step::Lookup);
    rig.until_counted(KEPT).await?;
    rig.still_follows().await
}

/// Waits until the node has saved the new cluster id.
async fn adopt(rig: &Rig) -> Outcome {
    rig.daemon.call(AdoptNodesRequest::default()).await;
    rig.until_saved().await
}

/// The daemon learns of what was written since the backup while it still turns the node away.
pub async fn adoption_without_an_import(rig: &mut Rig) -> Outcome {
    rig.restore();
    rig.until_counted(KEPT).await?;
    rig.until_counted(SPARE).await?;
    adopt(rig).await?;
    rig.still_follows().await
}

/// The first inventory to arrive names the new cluster id, so only the node can say where its replicas come from.
pub async fn adoption_before_an_inventory(rig: &mut Rig) -> Outcome {
    rig.proxy.refuse_inventories.store(true, SeqCst);
    rig.restore();
    adopt(rig).await?;
    rig.crash().await;
    rig.proxy.refuse_inventories.store(false, SeqCst);
    rig.start();
    rig.until_counted(KEPT).await?;
    rig.still_follows().await
}

pub async fn rolled_back_daemon(rig: &mut Rig) -> Outcome {
    copy_the_store(rig);
    rig.give(&[NEW]).await?;
    roll_back(rig).await;
    is_turned_away_and_adopted(rig).await
}

/// Only what the node has saved before its report can tell the daemon that it has lost the move.
pub async fn rollback_after_a_crash_at_a_report(rig: &mut Rig) -> Outcome {
    copy_the_store(rig);
    rig.proxy.gates.close(Step::Report);
    rig.import(NEW, &[PEER]).await;
    rig.until_at(Step::Report).await?;
    rig.crash().await;
    roll_back(rig).await;
    rig.start();
    is_turned_away_and_adopted(rig).await
}

/// As a snapshot of its disk would. A restart would begin a timeline, and that alone would give the rollback away.
fn copy_the_store(rig: &Rig) {
    rig.daemon.signal(Signal::STOP);
    let copied = command(Path::new("cp")).arg("-R").arg(rig.daemon.data_dir()).arg(rig.daemon.path("older")).status();
    rig.daemon.signal(Signal::CONT);
    assert!(copied.unwrap().success());
}

/// Puts the copy back, and takes it past the revisions that it lacks before the node can reach it.
async fn roll_back(rig: &mut Rig) {
    const FILLER: &str = "filler";
    rig.disconnect_daemon();
    let last_lost_revision = rig.release(FILLER).await;
    rig.daemon.kill();
    fs::remove_dir_all(rig.daemon.data_dir()).unwrap();
    fs::rename(rig.daemon.path("older"), rig.daemon.data_dir()).unwrap();
    rig.daemon.restart();
    while rig.release(FILLER).await <= last_lost_revision {
        rig.import(FILLER, &[PEER]).await;
    }
}

/// A daemon that notices a rollback takes a new cluster id.
async fn is_turned_away_and_adopted(rig: &Rig) -> Outcome {
    let cluster_id = rig.daemon.status().await.cluster_id;
    // A node that goes on following would then learn that its new replica is unwanted.
    rig.proxy.ask_for_inventories.store(true, SeqCst);
    rig.connect_daemon();
    let is_settled = async || rig.daemon.status().await.cluster_id != cluster_id || !disk::holds(&rig.dir(), NEW);
    rig.until("the daemon notices the rollback", is_settled).await?;
    rig.proxy.ask_for_inventories.store(false, SeqCst);
    rig.has_kept(NEW)?;
    adopt(rig).await?;
    rig.until_counted(NEW).await?;
    rig.still_follows().await?;
    rig.has_kept(NEW)
}
