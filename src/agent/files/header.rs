//! The format of a replica's file: a line of JSON, then the data.

use std::io::{self, BufRead, Read};

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::proto::ObjectName;

/// Room for the longest name, with every byte of it escaped.
const MAX_HEADER_BYTES: u64 = 16 << 10;

#[derive(Serialize, Deserialize)]
pub struct Header {
    pool: String,
    object: String,
    /// Of the data.
    pub sha256: String,
    /// Zero if it is not known, as in a file from before generations were kept.
    #[serde(default)]
    pub generation: u64,
    /// Of a shard. Absent for a whole replica, and in a file from before generations were kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<u32>,
    /// Covers the generation and the position, since the daemon would take a generation that has rotted into a higher
    /// one as proof that its store was rolled back. The name needs no checksum: its hash names the file.
    crc32: Option<u32>,
}

impl Header {
    pub fn new(name: &ObjectName, generation: u64, position: Option<u32>, data: &[u8]) -> Self {
        Self {
            pool: name.pool.clone(),
            object: name.object.clone(),
            sha256: sha256(data),
            generation,
            position,
            crc32: Some(crc32(generation, position)),
        }
    }

    /// Reads the first line of a file. `None` if that is not an intact header.
    pub fn read(file: &mut impl BufRead) -> io::Result<Option<Self>> {
        let mut line = Vec::new();
        file.take(MAX_HEADER_BYTES).read_until(b'\n', &mut line)?;
        Ok(serde_json::from_slice(&line).ok().filter(Self::is_intact))
    }

    fn is_intact(&self) -> bool {
        match self.crc32 {
            Some(stored) => stored == crc32(self.generation, self.position),
            None => self.generation == 0 && self.position.is_none(),
        }
    }

    /// The whole content of the file.
    pub fn with_data(&self, data: &[u8]) -> serde_json::Result<Vec<u8>> {
        Ok([&serde_json::to_vec(self)?, &b"\n"[..], data].concat())
    }

    pub fn name(&self) -> ObjectName {
        ObjectName { pool: self.pool.clone(), object: self.object.clone() }
    }

    /// Whether the replica counts as one of this generation. Zero, on either side, matches any.
    pub fn matches(&self, generation: u64) -> bool {
        self.generation == generation || self.generation == 0 || generation == 0
    }
}

fn crc32(generation: u64, position: Option<u32>) -> u32 {
    let position = position.unwrap_or(u32::MAX);
    crc32fast::hash(&[&generation.to_be_bytes()[..], &position.to_be_bytes()].concat())
}

/// Names can be long and hold any character, so their hash names the file.
pub fn file_name(name: &ObjectName) -> String {
    sha256(format!("{}:{}{}", name.pool.len(), name.pool, name.object).as_bytes())
}

/// Whether [`file_name`] could have given this.
pub fn is_file_name(text: &str) -> bool {
    text.len() == 2 * SHA256.output_len() && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub fn sha256(data: &[u8]) -> String {
    digest(&SHA256, data).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flipped_bit_gives_a_header_another_generation_or_position() {
        let name = ObjectName { pool: "cold".into(), object: "a".into() };
        let file = Header::new(&name, 1_798_000_000_000_123, Some(3), b"data").with_data(b"data").unwrap();
        for bit in 0..file.len() * 8 {
            let mut rotten = file.clone();
            rotten[bit / 8] ^= 1 << (bit % 8);
            if let Some(header) = Header::read(&mut &rotten[..]).unwrap() {
                assert_eq!((header.generation, header.position), (1_798_000_000_000_123, Some(3)));
            }
        }
    }

    #[test]
    fn the_longest_name_fits_and_an_endless_line_is_no_header() {
        let name = ObjectName { pool: "p".repeat(253), object: "\0".repeat(1_024) };
        let file = Header::new(&name, u64::MAX, Some(31), b"").with_data(b"").unwrap();
        assert_eq!(Header::read(&mut &file[..]).unwrap().unwrap().name(), name);
        assert!(Header::read(&mut io::BufReader::new(io::repeat(b' '))).unwrap().is_none());
    }
}
