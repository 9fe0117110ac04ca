//! Counting and hashing.

/// The ways to choose `some` of `all`, where `some` is at most [`MAX_REPLICAS`].
pub fn binomial(all: usize, some: usize) -> u128 {
    (0..some).fold(1, |ways, taken| ways * all.saturating_sub(taken) as u128 / (taken as u128 + 1))
}

/// Mixes two numbers into one that looks random, the same on every machine.
pub(super) fn scramble(seed: u64, value: u64) -> u64 {
    let round = |x: u64| (x ^ x >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    let mixed = round(round(seed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ value));
    mixed ^ mixed >> 32
}
