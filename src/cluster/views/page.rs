//! Listings come a page at a time.
//!
//! A page token is the key of the next entry. Keys do not change while an entry
//! exists, so one that exists throughout a listing appears exactly once.

use prost::Message;

use crate::cluster::{error::Error, spec::RESPONSE_BYTES};

const DEFAULT_PAGE: usize = 1_000;
const MAX_PAGE: usize = 10_000;

/// The page that a request asks for.
#[derive(Clone, Copy)]
pub struct Page {
    pub first: u64,
    pub size: usize,
}

impl Page {
    pub fn new(size: u32, token: &str) -> Result<Self, Error> {
        let invalid = |_| Error::invalid("page_token", "is not from an earlier page; leave it empty to start again");
        let first = if token.is_empty() { 0 } else { token.parse().map_err(invalid)? };
        Ok(Self { first, size: if size == 0 { DEFAULT_PAGE } else { (size as usize).min(MAX_PAGE) } })
    }

    pub fn first_u32(self) -> u32 {
        self.first.try_into().unwrap_or(u32::MAX)
    }

    /// Takes entries, which come in order of key, and gives the next page's token.
    pub fn fill<K: ToString, T: Message>(self, entries: impl Iterator<Item = (K, T)>) -> (Vec<T>, String) {
        let (mut page, mut bytes) = (Vec::new(), 0);
        for (key, entry) in entries {
            bytes += entry.encoded_len() + 4;
            if page.len() == self.size || (bytes > RESPONSE_BYTES && !page.is_empty()) {
                return (page, key.to_string());
            }
            page.push(entry);
        }
        (page, String::new())
    }
}
