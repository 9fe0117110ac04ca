//! Inventories, and the rule that nothing is deleted while one is owed.

use std::fs;

use copyset::proto::*;
use tokio::{
    sync::{MutexGuard, mpsc::UnboundedSender},
    time::sleep,
};
use xxhash_rust::xxh64::xxh64;

use super::{Node, RETRY_INTERVAL, Result, Rule};

/// Counts the reasons for an inventory, and how many of them there were when the last complete one began.
#[derive(Clone, Copy, Default)]
pub struct Debt {
    owed: u64,
    paid: u64,
}

impl Debt {
    fn is_paid(&self) -> bool {
        self.paid == self.owed
    }
}

impl Node {
    pub(super) fn owe_inventory(&self) {
        self.inventories.send_modify(|debt| debt.owed += 1);
    }

    /// For a request that is repeated until an inventory has met it.
    pub(super) fn ask_for_inventory(&self) {
        if self.inventories.borrow().is_paid() {
            self.owe_inventory();
        }
    }

    pub(super) async fn until_no_inventory_is_owed(&self) {
        self.inventories.subscribe().wait_for(Debt::is_paid).await.unwrap();
    }

    pub(super) async fn permit_to_delete(&self) -> MutexGuard<'_, ()> {
        loop {
            let permit = self.deleting.lock().await;
            if self.inventories.borrow().is_paid() || !self.obeys(Rule::NoDeleteDuringAnInventory) {
                return permit;
            }
            drop(permit);
            self.until_no_inventory_is_owed().await;
        }
    }

    pub(super) async fn take_inventories(&self, unwanted: UnboundedSender<ObjectName>) {
        loop {
            self.inventories.subscribe().wait_for(|debt| !debt.is_paid()).await.unwrap();
            drop(self.deleting.lock().await);
            let owed = self.inventories.borrow().owed;
            if self.take_inventory(&unwanted).await.is_ok() {
                self.inventories.send_modify(|debt| debt.paid = owed);
            } else {
                sleep(RETRY_INTERVAL).await;
            }
        }
    }

    async fn take_inventory(&self, unwanted: &UnboundedSender<ObjectName>) -> Result {
        let disk = self.identity();
        let cluster_id = disk.cluster_id.clone();
        let mut here = self.list()?;
        let request = StartInventoryRequest {
            disk: Some(disk),
            digest: here.iter().map(digest_term).fold(0, u64::wrapping_add),
            has_generations: false,
            unknown_replicas: self.unknown_replicas().into(),
        };
        let records = self.fetch_records(request).await?;
        let mut unknown = 0;
        if records.ticket != 0 {
            if self.obeys(Rule::ListAfterTheRecords) {
                here = self.list()?;
            }
            let report = self.compare(records, &here);
            let answer = self.client.call(report.clone()).await?;
            for at in answer.unwanted {
                let StoredReplica { pool, object, .. } = report.found[at as usize].clone();
                unwanted.send(ObjectName { pool, object })?;
            }
            unknown = answer.unknown;
        }
        if unknown == 0 && !cluster_id.is_empty() && cluster_id == self.saved().cluster_id {
            self.save(|saved| {
                saved.accounted_for = true;
                saved.adopting = false;
            });
        }
        Ok(())
    }

    fn unknown_replicas(&self) -> UnknownReplicas {
        let saved = self.saved();
        if saved.adopting && self.obeys(Rule::AdoptAfterANewClusterId) {
            UnknownReplicas::Adopt
        } else if saved.accounted_for || !self.obeys(Rule::KeepUnknownReplicas) {
            UnknownReplicas::Delete
        } else {
            UnknownReplicas::Unspecified
        }
    }

    fn list(&self) -> Result<Vec<StoredReplica>> {
        let mut replicas = Vec::new();
        for entry in fs::read_dir(self.dir.join("replicas"))? {
            let file = fs::read_to_string(entry?.path())?;
            let (pool, object) = serde_json::from_str(file.lines().next().unwrap_or_default())?;
            replicas.push(StoredReplica { pool, object, ..Default::default() });
        }
        Ok(replicas)
    }

    /// Returns all parts of the stream as one.
    async fn fetch_records(&self, request: StartInventoryRequest) -> Result<StartInventoryResponse> {
        let mut stream = self.client.stream(request).await?;
        let mut records = StartInventoryResponse::default();
        while !records.last {
            let part = stream.message().await?.ok_or("the records ended early")?;
            records.known.extend(part.known);
            records.claimed.extend(part.claimed);
            records.ticket = part.ticket;
            records.last = part.last;
        }
        Ok(records)
    }

    /// The suite has so few objects that one report takes all findings.
    fn compare(&self, records: StartInventoryResponse, here: &[StoredReplica]) -> ReportInventoryRequest {
        let mut report = ReportInventoryRequest {
            node_id: self.id.into(),
            ticket: records.ticket,
            last: true,
            ..Default::default()
        };
        for replica in here {
            if !has(&records.known, replica) {
                report.found.push(replica.clone());
            }
        }
        for record in records.known.into_iter().chain(records.claimed) {
            if !has(here, &record) {
                report.missing.push(record);
            }
        }
        report
    }
}

fn has(replicas: &[StoredReplica], wanted: &StoredReplica) -> bool {
    replicas.iter().any(|replica| replica.pool == wanted.pool && replica.object == wanted.object)
}

fn digest_term(replica: &StoredReplica) -> u64 {
    xxh64(format!("{}\0{}", replica.pool, replica.object).as_bytes(), 0)
}
