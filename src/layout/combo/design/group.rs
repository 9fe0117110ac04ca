//! The permutation groups whose orbits make up the stored Steiner systems.
//!
//! `tests/tools/find_designs.rs` compiles this file too, so it uses nothing else of the crate.

use std::collections::BTreeSet;

/// The maps x -> ux + a of a product of cyclic groups, where u is a product of the multipliers.
///
/// The points are as many copies of that product as fit, and each map acts on every copy alike. It leaves the other
/// points where they are.
#[derive(Clone, Debug)]
pub struct Group {
    pub moduli: Vec<usize>,
    /// Each is coprime to every modulus.
    pub multipliers: Vec<usize>,
}

impl Group {
    /// The number of points in one copy.
    pub fn translations(&self) -> usize {
        self.moduli.iter().product()
    }

    /// Every product of the multipliers.
    pub fn units(&self) -> BTreeSet<usize> {
        let (mut units, mut unvisited) = (BTreeSet::from([1]), vec![1]);
        while let Some(unit) = unvisited.pop() {
            let products = self.multipliers.iter().map(|multiplier| unit * multiplier % self.translations());
            unvisited.extend(products.filter(|&product| units.insert(product)));
        }
        units
    }

    /// Each element as the list of where it takes each point. There are at most 256 points.
    pub fn permutations(&self, points: usize) -> Vec<Vec<u8>> {
        let copy_len = self.translations();
        let permutation = |unit, shift| {
            let image = |point: usize| match point - point % copy_len {
                first if first + copy_len <= points => first + self.map(unit, shift, point - first),
                _ => point,
            };
            (0..points).map(|point| image(point) as u8).collect()
        };
        let maps = self.units().into_iter().flat_map(|unit| (0..copy_len).map(move |shift| (unit, shift)));
        maps.map(|(unit, shift)| permutation(unit, shift)).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// An element is a number with one digit for each modulus.
    fn map(&self, unit: usize, shift: usize, element: usize) -> usize {
        let (mut image, mut place) = (0, 1);
        for modulus in &self.moduli {
            image += (element / place * unit + shift / place) % modulus * place;
            place *= modulus;
        }
        image
    }
}

/// Where a permutation takes a set of points, in order.
pub fn image(permutation: &[u8], points: &[u8]) -> Vec<u8> {
    let mut image: Vec<_> = points.iter().map(|&point| permutation[usize::from(point)]).collect();
    image.sort_unstable();
    image
}
