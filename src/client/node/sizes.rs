//! Tells the daemon how large objects are.

use std::{convert::Infallible, time::Duration};

use itertools::Itertools;
use tokio::time::sleep;
use tonic::Code;

use super::{Storage, StorageNode};
use crate::proto::{ObjectName, ObjectSize, UpdateSizesRequest};

/// The writes of this long are reported together.
const INTERVAL: Duration = Duration::from_secs(1);
/// With the longest names, this many stay well under the limit on a message.
const BATCH: usize = 2_000;

impl<S: Storage> StorageNode<S> {
    pub(super) fn report_sizes_soon(&self, objects: impl IntoIterator<Item = ObjectName>) {
        self.unreported_sizes.lock().extend(objects.into_iter().map(|name| (name.pool, name.object)));
    }

    pub(super) async fn report_sizes(&self) -> Infallible {
        loop {
            sleep(INTERVAL).await;
            // A daemon that the node does not follow may be of another cluster.
            if !self.status.lock().following {
                continue;
            }
            let unreported = std::mem::take(&mut *self.unreported_sizes.lock());
            for (pool, objects) in unreported.into_iter().into_grouping_map().collect::<Vec<_>>().into_iter().sorted() {
                for batch in objects.chunks(BATCH) {
                    self.report_batch(&pool, batch).await;
                }
            }
        }
    }

    async fn report_batch(&self, pool: &str, objects: &[String]) {
        let name = |object: &String| ObjectName { pool: pool.to_owned(), object: object.clone() };
        let mut request = UpdateSizesRequest { pool: pool.to_owned(), objects: Vec::new(), per_node: true };
        for name in objects.iter().map(name) {
            let is_being_written = self.locks.is_in_use(&name);
            if is_being_written {
                self.report_sizes_soon([name]);
            } else if let Some(size_bytes) = self.storage.size(&name).await {
                request.objects.push(ObjectSize { object: name.object, size_bytes });
            }
        }
        if !request.objects.is_empty()
            && let Err(error) = Box::pin(self.client.call(request)).await
        {
            tracing::debug!(node = ?self.id, %error, "cannot report sizes");
            // A daemon that predates sizes, or has no such pool, would refuse them again.
            if !matches!(error.code(), Code::Unimplemented | Code::NotFound | Code::InvalidArgument) {
                self.report_sizes_soon(objects.iter().map(name));
            }
        }
    }
}
