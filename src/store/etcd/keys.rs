//! The keys beside the log.

pub(super) const LEADER: &str = "leader";

pub(super) const HEAD: &str = "head";
