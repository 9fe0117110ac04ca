//! The digest of a node's replicas, by which an inventory that matches the daemon's records costs next to nothing.
//!
//! It is a sum, so the daemon keeps it up to date as replicas come and go. `StartInventoryRequest` defines it.

use xxhash_rust::xxh64::Xxh64;

/// Stands for an object among those of all pools.
pub fn name_hash(pool: &str, object: &str) -> u64 {
    let mut hasher = Xxh64::new(0);
    hasher.update(pool.as_bytes());
    hasher.update(&[0]);
    hasher.update(object.as_bytes());
    hasher.digest()
}

/// What one replica adds to a digest. Where the generation is not known, the position is left out too.
pub fn term(name_hash: u64, generation: u64, position: u32) -> u64 {
    if generation == 0 {
        return name_hash;
    }
    // The factor is odd, so no bit of the hash is lost.
    name_hash.wrapping_mul(generation.wrapping_mul(64).wrapping_add(2 * u64::from(position) + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes in other languages have to arrive at the same numbers.
    #[test]
    fn terms_are_as_the_api_defines_them() {
        let hash = name_hash("default", "a");
        assert_eq!(hash, xxhash_rust::xxh64::xxh64(b"default\0a", 0));
        assert_eq!(term(hash, 0, 5), hash);
        assert_eq!(term(hash, 3, 5), hash.wrapping_mul(203));
    }
}
