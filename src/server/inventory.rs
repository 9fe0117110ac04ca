//! The calls of an inventory, paced so that a whole cluster's inventories hold up no other call.

use std::{iter, sync::Arc};

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, codegen::BoxStream};

use super::{Leader, errors, watch::relay};
use crate::{
    cluster::MAX_FINDINGS,
    proto::{ReportInventoryRequest, ReportInventoryResponse, StartInventoryRequest, StartInventoryResponse},
};

/// What a call costs beside its findings, counted in findings.
const CALL_COST: usize = 16;

pub async fn start(
    leader: Arc<Leader>,
    request: StartInventoryRequest,
) -> Result<BoxStream<StartInventoryResponse>, Status> {
    let Some((node, ticket)) = leader.run_patiently(|cluster| cluster.start_inventory(&request, leader.now())).await?
    else {
        let nothing_differs = StartInventoryResponse { last: true, ..StartInventoryResponse::default() };
        return Ok(Box::pin(tokio_stream::once(Ok(nothing_differs))));
    };
    // The records come from a copy of the state, as a snapshot does.
    let turn = leader.watchers.snapshots.clone().acquire_owned().await.map_err(errors::internal)?;
    let mut holdings = Some(leader.run(|cluster| Ok(cluster.holdings(Some(node)))).await?);
    let parts = iter::from_fn(move || {
        let part = holdings.as_mut()?.next_expected(node);
        if part.last {
            holdings = None;
        }
        Some(StartInventoryResponse { ticket, ..part })
    });
    let (sender, receiver) = mpsc::channel(2);
    tokio::spawn(async move {
        relay(parts, sender, &leader).await;
        drop(turn);
    });
    Ok(Box::pin(ReceiverStream::new(receiver)))
}

pub async fn report(leader: &Leader, request: &ReportInventoryRequest) -> Result<ReportInventoryResponse, Status> {
    let cost = (request.found.len() + request.missing.len() + CALL_COST).min(MAX_FINDINGS);
    let _turn = leader.findings.acquire_many(cost as u32).await.map_err(errors::internal)?;
    leader.change(|cluster| cluster.report_inventory(request, leader.now())).await
}
