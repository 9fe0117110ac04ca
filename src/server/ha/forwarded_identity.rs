//! How a forwarded call keeps its caller.
//!
//! A token travels on in its header. A client's certificate cannot, so the standby says
//! which names it proved, and the leader believes that of whoever knows its term's secret.
//! The secret is in etcd, whose readers and writers own the cluster anyway.

use http::{HeaderMap, HeaderValue, Request};
use subtle::ConstantTimeEq;
use tonic::Status;

use super::routes::{Route, Routes};
use crate::server::errors::not_leader;

/// Marks a forwarded call, with the secret of the leader's term.
pub const FORWARDED: &str = "copyset-forwarded";
/// One for each name in the caller's certificate.
const NAME: &str = "copyset-certificate-name";

/// What a call's client proved to this daemon, in the extensions of a call that may be forwarded.
#[derive(Clone)]
pub struct CertificateNames(pub Vec<String>);

/// Whatever the client itself put in these headers is dropped.
pub fn sign<B>(request: &mut Request<B>, secret: &str) -> Result<(), Status> {
    let mut secret = HeaderValue::from_str(secret).map_err(|_| not_leader())?;
    secret.set_sensitive(true);
    let names = request.extensions_mut().remove::<CertificateNames>().map_or_else(Vec::new, |names| names.0);
    let headers = request.headers_mut();
    headers.insert(FORWARDED, secret);
    headers.remove(NAME);
    for name in names.iter().filter_map(|name| HeaderValue::from_str(name).ok()) {
        headers.append(NAME, name);
    }
    Ok(())
}

impl Routes {
    /// The names in the client's certificate, if it had one and a standby forwarded this call.
    pub fn forwarded_names(&self, headers: &HeaderMap) -> Result<Option<Vec<String>>, Status> {
        let Some(given) = headers.get(FORWARDED) else { return Ok(None) };
        match &*self.subscribe().borrow() {
            Route::Here { secret } if secret.as_bytes().ct_eq(given.as_bytes()).into() => {}
            _ => return Err(not_leader()),
        }
        let names = headers.get_all(NAME).iter().map(|name| String::from_utf8_lossy(name.as_bytes()).into_owned());
        Ok(Some(names.collect::<Vec<_>>()).filter(|names| !names.is_empty()))
    }
}
