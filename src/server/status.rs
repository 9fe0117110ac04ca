//! The cluster's status, with what only the daemon knows.

use std::sync::atomic::Ordering::Relaxed;

use tonic::Status;

use super::leader::Leader;
use crate::proto::{GetStatusResponse, Problem, Severity};

impl Leader {
    pub async fn status(&self) -> Result<GetStatusResponse, Status> {
        let mut status = match self.try_run(|cluster| (!cluster.lacks_warnings()).then(|| cluster.status())).await? {
            Some(status) => status,
            None => {
                let warnings = self.on_copy(|copy| copy.find_warnings()).await?;
                self.try_run(|cluster| {
                    cluster.keep_warnings(warnings);
                    cluster.status()
                })
                .await?
            }
        };
        (status.version, status.leader) = (env!("CARGO_PKG_VERSION").to_owned(), self.settings.advertise.clone());
        if self.compaction_refused.load(Relaxed) {
            let after_critical = status.problems.partition_point(|problem| problem.severity() == Severity::Critical);
            status.problems.insert(after_critical, compaction_refused());
        }
        Ok(status)
    }
}

fn compaction_refused() -> Problem {
    Problem {
        severity: Severity::Warning.into(),
        code: "ETCD_COMPACTION_REFUSED".to_owned(),
        summary: "etcd does not let this user compact its history, which grows until the quota stops all service"
            .into(),
        remedy:
            "Start etcd with `--auto-compaction-retention 5m` and the daemons with `--etcd-no-compaction`, or give \
                 the user etcd's role root."
                .to_owned(),
    }
}
