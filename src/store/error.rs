//! Why a store cannot be used, and what to do about it.

use std::io;

/// A failure, with the name of the store that it happened in.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{store} {cause}")]
pub struct Error {
    /// Such as "the store in /var/lib/copyset".
    pub store: String,
    pub cause: Cause,
}

/// Each message continues a sentence that starts with the store's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("is in use by {holder}; stop that process first, or use another directory")]
    InUse { holder: String },
    #[error("is damaged: {0}; set it aside and run `copyset restore` with a good backup")]
    Damaged(String),
    #[error("has format {found}, and this copyset reads up to format {known}; run a newer copyset")]
    Newer { found: u32, known: u32 },
    #[error("has no room left: {0}; free some space and start again, nothing acknowledged is lost")]
    Full(String),
    #[error("cannot be read or written: {0}")]
    Io(String),
    #[error("cannot be reached as told: {0}")]
    Misconfigured(String),
    #[error("does not answer: {0}; check that etcd is running, has a quorum and can be reached from here")]
    Unreachable(String),
    #[error("refuses access: {0}; check the --etcd-* settings, and that the user may read and write the prefix")]
    Refused(String),
    #[error(
        "is over etcd's quota; raise --quota-backend-bytes or compact and defragment etcd, \
         then run `etcdctl alarm disarm`; nothing acknowledged is lost"
    )]
    OverQuota,
    #[error("has already been compacted that far")]
    Compacted,
    #[error("is not led by this daemon any more")]
    Deposed,
    #[error("was handed commit {given} when its last is {last}; this is a bug in copyset")]
    OutOfOrder { given: u64, last: u64 },
}

impl Cause {
    pub(super) fn at(self, store: &str) -> Error {
        Error { store: store.to_owned(), cause: self }
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                Self::Full(error.kind().to_string())
            }
            _ => Self::Io(error.to_string()),
        }
    }
}
