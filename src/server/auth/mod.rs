//! Who a caller is, and whether they may do what they ask.

mod directory;
mod file;
mod roles;

use std::{borrow::Cow, path::PathBuf, sync::Arc};

use anyhow::Context;
use http::{HeaderMap, HeaderValue};
use tonic::{Code, Status, metadata::MetadataMap};

use self::directory::Directory;
pub use self::roles::{Access, Role};
use super::{Caller, errors::status};
use crate::net::Reloading;

/// No variant holds anything of a token.
#[derive(Debug, thiserror::Error)]
pub enum Denial {
    #[error("this daemon needs credentials; give a token or a client certificate")]
    NoCredentials,
    #[error("the token is not known here; give one that is in the daemon's auth file")]
    UnknownToken,
    #[error("the client certificate names {0:?}, which has no role; add it to the daemon's auth file")]
    UnknownCertificate(Vec<String>),
    #[error("{name:?} has the role {role}, and this needs {needed}; use other credentials")]
    WrongRole { name: Arc<str>, role: Role, needed: Access },
}

impl From<Denial> for Status {
    fn from(denial: Denial) -> Self {
        let (code, reason) = match denial {
            Denial::NoCredentials => (Code::Unauthenticated, "NO_CREDENTIALS"),
            Denial::UnknownToken => (Code::Unauthenticated, "UNKNOWN_TOKEN"),
            Denial::UnknownCertificate(_) => (Code::Unauthenticated, "UNKNOWN_CERTIFICATE"),
            Denial::WrongRole { .. } => (Code::PermissionDenied, "WRONG_ROLE"),
        };
        status(code, reason, denial.to_string())
    }
}

/// The auth file, as it is now.
#[derive(Clone)]
pub struct Auth(Arc<Reloading<Directory>>);

impl Auth {
    pub fn follow(path: PathBuf) -> anyhow::Result<Self> {
        let name = path.display().to_string();
        let parse = move |texts: &[String]| file::parse(&texts[0]).with_context(|| name.clone());
        Reloading::start("the auth file", vec![path], parse).map(Self)
    }

    pub(super) fn is_stale(&self) -> bool {
        self.0.is_stale()
    }

    /// The caller, who may be unknown only if `access` is open to all.
    pub(super) fn admit(
        &self,
        access: Access,
        authorization: Option<&HeaderValue>,
        certificate_names: Option<&[String]>,
    ) -> Result<Option<Caller>, Denial> {
        match self.identify(authorization, certificate_names) {
            Ok(caller) if access.allows(caller.role) => Ok(Some(caller)),
            Ok(Caller { name, role, .. }) => Err(Denial::WrongRole { name, role, needed: access }),
            Err(_) if access == Access::Open => Ok(None),
            Err(denial) => Err(denial),
        }
    }

    /// A token decides if there is one: a wrong token is a mistake to report, whatever the certificate.
    fn identify(
        &self,
        authorization: Option<&HeaderValue>,
        certificate_names: Option<&[String]>,
    ) -> Result<Caller, Denial> {
        let directory = self.0.current();
        match (authorization, certificate_names) {
            (Some(header), _) => {
                token_in(header).and_then(|token| directory.by_token(&token)).ok_or(Denial::UnknownToken)
            }
            (None, Some(names)) => {
                directory.by_certificate(names).ok_or_else(|| Denial::UnknownCertificate(names.to_vec()))
            }
            (None, None) => Err(Denial::NoCredentials),
        }
    }
}

/// A bearer token, or for browsers the password of a Basic login.
fn token_in(header: &HeaderValue) -> Option<Cow<'_, [u8]>> {
    let (scheme, value) = header.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().as_bytes().into());
    }
    let login = from_base64(value.trim()).filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let colon = login.iter().position(|&byte| byte == b':')?;
    Some(login[colon + 1..].trim_ascii().to_vec().into())
}

/// gRPC's binary metadata is Base64, so tonic has a decoder.
fn from_base64(text: &str) -> Option<bytes::Bytes> {
    let headers = HeaderMap::from_iter([(http::HeaderName::from_static("login-bin"), text.parse().ok()?)]);
    MetadataMap::from_headers(headers).get_bin("login-bin")?.to_bytes().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_comes_as_a_bearer_or_as_a_password() {
        let token = |header| token_in(&HeaderValue::from_static(header)).map(Cow::into_owned);
        for header in ["Bearer a:b", "bearer  a:b", "Basic dXNlcjphOmI=", "BASIC OmE6Yg=="] {
            assert_eq!(token(header).unwrap(), b"a:b", "{header}");
        }
        for header in ["", "Bearer", "a:b", "Basic dXNlcg==", "Basic !", "Digest dXNlcjphOmI="] {
            assert_eq!(token(header), None, "{header}");
        }
    }
}
