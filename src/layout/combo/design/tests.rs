//! Lists each design in full and counts its subsets, without a counter.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use rand::SeedableRng;

use super::catalogue::{constructions, stored_systems, transversal};
use super::*;
use crate::layout::Rng;

/// The blocks of a copy, each of which must turn up once through each of its points.
fn verified(design: &Design, copy: u32) -> BTreeSet<Vec<u32>> {
    let mut seen = BTreeMap::<Vec<u32>, Vec<u32>>::new();
    for (point, index) in (0..design.points).cartesian_product(0..design.indices()) {
        if let Some(block) = design.block(copy, point, index) {
            seen.entry(block.into_iter().sorted().collect()).or_default().push(point);
        }
    }
    for (block, through) in &seen {
        assert_eq!((block, block.len()), (through, design.len), "{design}");
    }
    let subsets = seen.keys().flat_map(|block| block.iter().combinations(design.size));
    assert_eq!(subsets.duplicates().next(), None, "{design}");
    seen.into_keys().collect()
}

#[test]
fn steiner_systems_cover_every_subset_once() {
    let mut names = BTreeSet::new();
    let shapes = [(2, 2, 9), (3, 2, 60), (3, 3, 9), (4, 2, 130), (4, 3, 20), (5, 2, 130), (5, 3, 40), (5, 5, 7)];
    for (len, size, most) in shapes {
        for design in (len as u32..=most).flat_map(|nodes| constructions(nodes, len, size)) {
            if !matches!(design.kind, Kind::Sum) && names.insert(design.to_string()) {
                let all = binomial(design.points as usize, size) / binomial(len, size);
                assert_eq!(verified(&design, 0).len() as u128, all, "{design}");
            }
        }
    }
    for name in ["Skolem triples S(2,3,31)", "affine geometry S(2,4,256)", "inversive geometry S(3,5,65)"] {
        assert!(names.contains(name), "{name}");
    }
    assert!(names.contains("projective geometry S(2,5,85)") && names.contains("Bose triples S(2,3,57)"));
}

#[test]
fn every_stored_system_covers_every_subset_once() {
    assert_eq!(stored::SYSTEMS.len(), include_str!("systems.txt").lines().count());
    for &StoredSystem { size, len, points, .. } in stored::SYSTEMS.iter() {
        let design = stored_systems(points as u32, len, size).find(|design| design.points as usize == points).unwrap();
        assert_eq!(verified(&design, 0).len() as u128, binomial(points, size) / binomial(len, size), "{design}");
    }
}

#[test]
fn sums_split_all_subsets_into_disjoint_packings() {
    for (points, len) in [(8, 3), (9, 3), (12, 4), (11, 5)] {
        let design = Design { points, len, size: len - 1, kind: Kind::Sum };
        let blocks = (0..design.disjoint_copies()).flat_map(|copy| verified(&design, copy)).collect_vec();
        assert!(blocks.iter().all_unique());
        assert_eq!(blocks.len() as u128, binomial(points as usize, len));
    }
}

#[test]
fn transversal_copies_are_full_and_disjoint() {
    for (rows, len, size) in [(6, 3, 2), (4, 3, 3), (6, 4, 3), (4, 4, 2), (9, 5, 2), (8, 5, 3), (5, 5, 3)] {
        let design = transversal(rows, len, size).unwrap();
        let blocks = (0..design.disjoint_copies()).flat_map(|copy| verified(&design, copy)).collect_vec();
        assert!(blocks.iter().all_unique(), "{design}");
        assert_eq!(blocks.len() as u32, rows.pow(size as u32) * design.disjoint_copies());
    }
}

#[test]
fn the_cyclic_search_comes_close_to_the_limit() {
    for (points, len, least) in [(71, 4, 5), (71, 5, 3), (100, 4, 8), (257, 5, 11)] {
        let base = cyclic::base_blocks(points, len, &mut Rng::seed_from_u64(1));
        let design = Design { points, len, size: 2, kind: Kind::Cyclic(base) };
        assert!(verified(&design, 0).len() >= least * points as usize, "{design}");
    }
}
