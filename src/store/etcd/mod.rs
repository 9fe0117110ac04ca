//! The log on etcd, and the election of the one daemon that may write it.
//!
//! Beside the keys of `table`, the prefix holds `leader`, which is tied to a lease, and
//! `head`, the number of the last whole commit. Every call here blocks.

mod client;
mod config;
mod keys;
mod lease;
mod log;
mod member;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;

use prost::Message;

use self::keys::{HEAD, LEADER};
use self::{client::Client, lease::Lease};
pub use self::{config::Config, log::EtcdLog};
use super::{Cause, Error};
pub use crate::stored::Claim;

/// One cluster's keys in an etcd.
#[derive(Clone)]
pub struct Etcd {
    client: Arc<Client>,
}

impl Etcd {
    /// Checks the settings. Connections are made when they are needed.
    pub fn new(config: Config) -> Result<Self, Error> {
        Ok(Self { client: Arc::new(Client::new(config)?) })
    }

    /// The log for reading only, which needs no leadership.
    pub fn follower(&self) -> EtcdLog {
        EtcdLog::follower(self.client.clone())
    }

    /// Who leads now.
    pub fn leader(&self) -> Result<Option<Claim>, Error> {
        let damaged = |_| Cause::Damaged("its key `leader` was not written by copyset".into());
        let found = self.client.get(LEADER, self.client.deadline());
        found
            .and_then(|found| found.map(|row| Claim::decode(&row.value[..]).map_err(damaged)).transpose())
            .map_err(|cause| cause.at(&self.client.name))
    }

    /// Becomes the leader unless there is one, and stays so until the log is dropped, resigns or fails.
    pub fn campaign(&self, claim: &Claim) -> Result<Option<EtcdLog>, Error> {
        Lease::acquire(&self.client, claim.encode_to_vec())
            .and_then(|lease| lease.map(|lease| EtcdLog::leader(self.client.clone(), lease)).transpose())
            .map_err(|cause| cause.at(&self.client.name))
    }
}
