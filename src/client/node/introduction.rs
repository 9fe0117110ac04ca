//! Whether the daemon has answered a heartbeat since the node started, and so knows which disk it has. The
//! daemon takes that back if another machine runs under the same id.

use tokio::sync::watch;

#[derive(Clone, Debug, Default, PartialEq)]
enum Stage {
    #[default]
    Pending,
    /// With the last error.
    Refused(String),
    Accepted,
}

#[derive(Default)]
pub struct Introduction(watch::Sender<Stage>);

impl Introduction {
    pub fn restart(&self) {
        self.0.send_replace(Stage::Pending);
    }

    pub fn accept(&self) {
        self.0.send_replace(Stage::Accepted);
    }

    /// A heartbeat that fails after one has been answered changes nothing.
    pub fn refuse(&self, error: String) {
        if *self.0.borrow() != Stage::Accepted {
            self.0.send_replace(Stage::Refused(error));
        }
    }

    /// The daemon takes another machine's disk for this node's, whatever it has answered before.
    pub fn revoke(&self, error: String) {
        self.0.send_replace(Stage::Refused(error));
    }

    pub async fn until_revoked(&self) {
        // It fails only without a sender, and that is part of this.
        _ = self.0.subscribe().wait_for(|stage| *stage != Stage::Accepted).await;
    }

    /// Hands each refusal to `report` until a heartbeat is answered.
    pub async fn until_accepted(&self, report: impl Fn(String)) {
        let mut stages = self.0.subscribe();
        loop {
            let stage = stages.borrow_and_update().clone();
            match stage {
                Stage::Accepted => return,
                Stage::Refused(error) => report(error),
                Stage::Pending => {}
            }
            // It fails only without a sender, and that is part of this.
            _ = stages.changed().await;
        }
    }
}
