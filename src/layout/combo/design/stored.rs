//! Steiner systems for which no formula is used. `systems.txt` has a line for each: `t k n; moduli; multipliers;
//! base blocks`. The system is the orbits of its base blocks under that [`Group`].
//!
//! `tests/tools/find_designs.rs` found every line.

use std::{
    collections::BTreeSet,
    sync::{LazyLock, OnceLock},
};

use itertools::Itertools;

use super::group::{Group, image};

pub static SYSTEMS: LazyLock<Vec<StoredSystem>> =
    LazyLock::new(|| include_str!("systems.txt").lines().filter_map(StoredSystem::parse).collect());

/// S(`size`, `len`, `points`).
#[derive(Debug)]
pub struct StoredSystem {
    pub size: usize,
    pub len: usize,
    pub points: usize,
    group: Group,
    base_blocks: Vec<Vec<u8>>,
    /// For each point, the blocks through it, one after another. They are listed when they are first needed.
    by_point: OnceLock<Vec<Vec<u8>>>,
}

fn numbers<T: std::str::FromStr>(text: &str) -> Option<Vec<T>> {
    text.split_whitespace().map(|number| number.parse().ok()).collect()
}

impl StoredSystem {
    fn parse(line: &str) -> Option<Self> {
        let (shape, moduli, multipliers, blocks) = line.split(';').collect_tuple()?;
        let (size, len, points) = numbers(shape)?.into_iter().collect_tuple()?;
        let group = Group { moduli: numbers(moduli)?, multipliers: numbers(multipliers)? };
        let base_blocks = blocks.split(',').map(numbers).collect::<Option<_>>()?;
        Some(Self { size, len, points, group, base_blocks, by_point: OnceLock::new() })
    }

    /// One of the blocks through a point.
    pub fn block(&self, point: usize, index: usize) -> Option<&[u8]> {
        self.by_point.get_or_init(|| self.list()).get(point)?.chunks(self.len).nth(index)
    }

    fn list(&self) -> Vec<Vec<u8>> {
        let permutations = self.group.permutations(self.points);
        let images = permutations.iter().cartesian_product(&self.base_blocks);
        let mut by_point = vec![Vec::new(); self.points];
        for block in images.map(|(permutation, block)| image(permutation, block)).collect::<BTreeSet<_>>() {
            for &point in &block {
                by_point[usize::from(point)].extend(&block);
            }
        }
        by_point
    }
}
