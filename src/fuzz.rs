//! Seeded damage for the tests of whatever parses bytes from outside.

use proptest::test_runner::{Config as ProptestConfig, RngSeed};
use rand::{RngExt, seq::IndexedRandom};

use crate::layout::Rng;

/// How many inputs to try: the quick number, times `FUZZ_FACTOR` for a longer run.
pub fn rounds(quick: usize) -> usize {
    quick * std::env::var("FUZZ_FACTOR").map_or(1, |factor| factor.parse().expect("FUZZ_FACTOR is a whole number"))
}

/// A sample with a few short stretches cut, repeated, or replaced by punctuation, a stray byte or one of `words`.
pub fn mutate(sample: &str, words: &[&str], rng: &mut Rng) -> Vec<u8> {
    const BYTES: &[u8] = b",;|\t\n\r\"'[]{}:=#-. 019xn\0\xc3\xa9\xff";
    let mut bytes = sample.as_bytes().to_vec();
    for _ in 0..rng.random_range(1..5) {
        let start = rng.random_range(0..=bytes.len());
        let end = bytes.len().min(start + rng.random_range(0..6));
        let insert = match rng.random_range(0..4) {
            0 => Vec::new(),
            1 => bytes[rng.random_range(0..=start)..end].to_vec(),
            2 => words.choose(rng).map_or(Vec::new(), |word| word.as_bytes().to_vec()),
            _ => vec![BYTES[rng.random_range(0..BYTES.len())]],
        };
        bytes.splice(start..end, insert);
    }
    bytes
}

/// For a property test that tries the same cases in each run, unless `PROPTEST_RNG_SEED` asks for others.
pub fn seeded(cases: u32) -> ProptestConfig {
    let defaults = ProptestConfig::default();
    let rng_seed = if defaults.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { defaults.rng_seed };
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..defaults }
}
