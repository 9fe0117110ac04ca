//! What both ports serve from.

use std::sync::Arc;

use super::{auth::Auth, front::Front, ha::Authorities, limits::Quotas, methods::Methods};
use crate::net::{Reloading, tls::Tls};

pub struct Daemon {
    pub front: Front,
    pub security: Security,
    pub quotas: Quotas,
    pub methods: Methods,
}

pub struct Security {
    pub tls: Option<Arc<Reloading<Tls>>>,
    /// Absent means that a leader with TLS cannot be reached.
    pub peer_authorities: Option<Authorities>,
    /// Absent means that every caller may do everything.
    pub auth: Option<Auth>,
    /// The administrator has accepted that, wherever callers come from.
    pub insecure: bool,
}
