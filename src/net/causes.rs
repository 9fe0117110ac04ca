//! Why a connection failed, in words that say what to do.

use std::{error::Error, io, iter};

/// rustls gives this refusal no variant and no message, only the name.
const AUTHORITY_AS_SERVER: &str = "CaUsedAsEndEntity";

/// The innermost cause, which is the one that says "connection refused" or "unknown issuer".
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    let cause = causes(error).last().unwrap_or(error).to_string();
    if cause.contains(AUTHORITY_AS_SERVER) {
        return "the server's certificate is marked as an authority's, as `openssl req -x509` does by default; \
                make it again with `-addext basicConstraints=critical,CA:FALSE`"
            .to_owned();
    }
    cause
}

/// The chain of sources, and also what an I/O error wraps, which `source` passes over.
pub fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |&error| match error.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as _),
        None => error.source(),
    })
}
