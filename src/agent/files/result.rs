//! How the agent's operations on files end.

use crate::client::StorageError;

pub(super) type Result<T> = std::result::Result<T, StorageError>;
