//! Copies and deletes, through failures and crashes.

use std::sync::atomic::Ordering::SeqCst;

use tokio::time::sleep;

use crate::conformance::{
    gates::Step,
    rig::{KEPT, NEW, NODE, Outcome, PEER, Rig, SPARE, TIME_TO_GO_WRONG},
};

const AWKWARD: &str = "-rf ../$(x) %41\n\"é";

/// The daemon issues a copy again only once it has been reported as failed.
pub async fn failed_copy_and_awkward_name(rig: &Rig) -> Outcome {
    rig.proxy.fail_next_fetch.store(true, SeqCst);
    rig.give(&[AWKWARD]).await?;
    rig.release(AWKWARD).await;
    rig.until_deleted(AWKWARD).await
}

pub async fn broken_stream(rig: &Rig) -> Outcome {
    rig.proxy.break_streams();
    rig.still_follows().await
}

pub async fn silent_stream(rig: &Rig) -> Outcome {
    rig.proxy.silence_streams();
    rig.still_follows().await
}

pub async fn withdrawn_move(rig: &Rig) -> Outcome {
    rig.proxy.gates.close(Step::Fetch);
    rig.import(NEW, &[PEER]).await;
    rig.until_at(Step::Fetch).await?;
    rig.release(NEW).await;
    sleep(TIME_TO_GO_WRONG).await;
    rig.proxy.gates.open(Step::Fetch);
    sleep(TIME_TO_GO_WRONG).await;
    rig.until_deleted(NEW).await
}

pub async fn crash_during_a_copy(rig: &mut Rig, step: Step) -> Outcome {
    rig.proxy.gates.close(step);
    rig.import(NEW, &[PEER]).await;
    crash_at(rig, step).await?;
    rig.until_copied(NEW).await
}

pub async fn crash_during_a_delete(rig: &mut Rig, step: Step) -> Outcome {
    rig.proxy.gates.close(step);
    rig.release(SPARE).await;
    crash_at(rig, step).await?;
    rig.until_deleted(SPARE).await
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
pub async fn crash_after_a_report(rig: &mut Rig) -> Outcome {
    rig.proxy.gates.close(Step::Report);
    rig.import(NEW, &[PEER]).await;
    rig.until_at(Step::Report).await?;
    rig.proxy.gates.close(Step::Change);
    rig.proxy.gates.close(Step::ReportAnswer);
    rig.proxy.gates.open(Step::Report);
    crash_at(rig, Step::ReportAnswer).await?;
    rig.proxy.gates.open(Step::Change);
    rig.until_copied(NEW).await?;
    rig.still_follows().await
}

/// The node hears that an object is released, and not that it has been given to it again.
pub async fn stale_order_to_delete(rig: &Rig) -> Outcome {
    // Otherwise a replica that the node deletes would be rebuilt before anyone looks.
    rig.proxy.gates.close(Step::Fetch);
    rig.proxy.gates.close(Step::OrderToDelete);
    rig.release(KEPT).await;
    rig.until_at(Step::OrderToDelete).await?;
    rig.proxy.silence_streams();
    rig.import(KEPT, &[PEER, NODE]).await;
    rig.proxy.gates.open(Step::OrderToDelete);
    Ok(())
}
