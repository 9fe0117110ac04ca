//! What the HTTP routes share.

use super::super::daemon::Daemon;
use super::{forecast::Forecasts, recent::Recent};
use std::{sync::Arc, time::Duration};

/// How long a reading of the cluster may wait for the store. A daemon whose store hangs must still answer.
pub(super) const STORE_PATIENCE: Duration = Duration::from_secs(3);

/// What the handlers share.
pub(super) struct Shared {
    pub(super) daemon: Arc<Daemon>,
    pub(super) forecasts: Arc<Forecasts>,
    pub(super) cluster_view: Recent,
    pub(super) pool_view: Recent,
}
