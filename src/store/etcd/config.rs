//! The settings of a store on etcd.

use std::time::Duration;

use tonic::transport::ClientTlsConfig;

/// How to reach etcd. Not `Debug`, for it holds a password.
#[derive(Clone)]
pub struct Config {
    /// The members' client URLs.
    pub endpoints: Vec<String>,
    /// Keeps this cluster's keys apart from all others.
    pub prefix: String,
    /// For `https` endpoints.
    pub tls: Option<ClientTlsConfig>,
    /// A user's name and password.
    pub login: Option<(String, String)>,
    /// How long a silent leader stays leader, and how long any one call is retried.
    pub lease: Duration,
    /// Whether to compact etcd's history after each snapshot. That affects every user of the etcd.
    pub compact: bool,
}
