//! What the node's requests and its scrub share: its loop, and its connection to the daemon.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{
    client::{Client, StorageNode},
    directory::{Content, Directory},
    located::Located,
    peers::Peers,
    proto::{GetPlacementRequest, ObjectName},
    reply::{Refusal, Reply},
    result::Result,
};

/// Long enough for a node that has just started, or whose daemon has, to reach the daemon.
const FOLLOW_PATIENCE: Duration = Duration::from_secs(4);
const FOLLOW_POLL: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Server {
    pub client: Client,
    pub id: String,
    pub node: Arc<StorageNode<Directory>>,
}

impl Server {
    pub fn peers(&self) -> &Peers {
        &self.node.storage().peers
    }

    /// `None` if the daemon has no such object, or no such pool.
    pub async fn look_up(&self, name: &ObjectName) -> Reply<Option<Located>> {
        let request = GetPlacementRequest { pool: name.pool.clone(), object: name.object.clone(), disk: None };
        match self.client.call(request).await {
            Ok(found) => {
                let addresses = found.addresses.into_iter().collect();
                Ok(Some(Located { placement: found.placement.unwrap_or_default(), addresses }))
            }
            Err(error) if error.code() == tonic::Code::NotFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// The same, for a caller that changes something on the strength of the answer. A daemon that the node does not
    /// follow may have been rolled back, and would then call a name free that is in use.
    pub async fn look_up_as_follower(&self, name: &ObjectName) -> Reply<Option<Located>> {
        self.until_following().await?;
        let found = self.look_up(name).await?;
        // The call may have been repeated across a restart of the daemon.
        self.check_following()?;
        Ok(found)
    }

    /// Waits for a few seconds at most.
    pub async fn until_following(&self) -> Reply<()> {
        let deadline = Instant::now() + FOLLOW_PATIENCE;
        while !self.node.status().following && Instant::now() < deadline {
            sleep(FOLLOW_POLL).await;
        }
        self.check_following()
    }

    pub fn check_following(&self) -> Reply<()> {
        let status = self.node.status();
        if status.following {
            return Ok(());
        }
        let cause = status.error.unwrap_or_else(|| "it has had no answer yet".to_owned());
        Err(Refusal::unavailable(format!(
            "node {:?} is not following the daemon ({cause}); see `copyset status`, and try again",
            self.id
        )))
    }

    /// Has a replica rebuilt that was found damaged. It is read again under its lock, since a copy may have replaced it.
    pub async fn report_if_damaged(&self, name: &ObjectName) -> Result<()> {
        let _lock = self.node.lock(name).await;
        if let Content::Damaged = self.node.storage().read(name).await? {
            tracing::warn!(node = ?self.id, object = ?name, "a replica is damaged, and is to be rebuilt");
            self.node.report_lost(name).await?;
        }
        Ok(())
    }
}
