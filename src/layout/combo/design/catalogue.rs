//! Finds the design that gives a roster the most blocks.
//!
//! A design may have fewer points than there are nodes, or more. Blocks with an
//! empty point, or with two nodes of one domain, are passed over.

use itertools::Itertools;
use rand::SeedableRng;

use super::field::{Field, prime_of};
use super::stored::SYSTEMS;
use super::{Design, Kind, cyclic};
use crate::layout::combo::binomial;
use crate::layout::combo::topology::TopologyCache;
use crate::layout::{NodeIx, Rng};

/// Beyond this a search has room for any likely number of objects, and needs no tables.
const MAX_NODES: usize = 4096;

/// The designs to choose from. A plan stores which it was made with, because its design is looked up again after a
/// restart, and the blocks of two designs do not fit together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Catalogue {
    Formulas,
    WithStoredSystems,
}

/// The best design in which no two blocks share `size` nodes. The same seed gives the same one.
pub fn best(catalogue: Catalogue, topology: &TopologyCache, size: usize, seed: u64) -> Option<Design> {
    if size == 1 || !topology.equal_weights || topology.nodes.len() > MAX_NODES {
        return None;
    }
    let (nodes, len) = (topology.nodes.len() as u32, topology.replicas);
    let better = |a: &Design, b: &Design| expected_blocks(a, topology).total_cmp(&expected_blocks(b, topology));
    let stored = stored_systems(nodes, len, size).filter(|_| catalogue == Catalogue::WithStoredSystems);
    let known = stored.chain(constructions(nodes, len, size)).chain(transversals(topology, size)).max_by(better);
    let to_beat = known.as_ref().map_or(0.0, |design| expected_blocks(design, topology));
    let within_reach = (cyclic::most_base_blocks(nodes, len) * nodes as usize) as f64 * topology.spread_fraction();
    let searched = (size == 2 && len > 3 && within_reach > to_beat).then(|| {
        let base = cyclic::base_blocks(nodes, len, &mut Rng::seed_from_u64(seed));
        Design { points: nodes, len, size, kind: Kind::Cyclic(base) }
    });
    searched.into_iter().chain(known).max_by(better).filter(|design| expected_blocks(design, topology) >= 1.0)
}

/// The blocks of one copy that the roster can use, when nodes take points at random.
pub fn expected_blocks(design: &Design, topology: &TopologyCache) -> f64 {
    let usable = if design.has_columns() {
        let rows = f64::from(design.column_len());
        columns(topology).iter().map(|column| (column.len() as f64 / rows).min(1.0)).product()
    } else {
        let choices = |points: usize| binomial(points, design.len) as f64;
        (choices(topology.nodes.len()) / choices(design.points as usize)).min(1.0) * topology.spread_fraction()
    };
    design.blocks() * usable
}

/// Splits the domains, each whole, into as many columns as there are replicas, as evenly as it can.
pub fn columns(topology: &TopologyCache) -> Vec<Vec<NodeIx>> {
    let mut columns = vec![Vec::new(); topology.replicas];
    for domain in topology.domains.iter().sorted_by_key(|nodes| std::cmp::Reverse(nodes.len())) {
        if let Some(shortest) = columns.iter_mut().min_by_key(|column| column.len()) {
            shortest.extend(domain);
        }
    }
    columns
}

/// Those that have from half as many points as there are nodes to twice as many.
pub(super) fn stored_systems(nodes: u32, len: usize, size: usize) -> impl Iterator<Item = Design> {
    let of_shape = SYSTEMS.iter().filter(move |system| (system.len, system.size) == (len, size));
    let designs =
        of_shape.map(move |system| Design { points: system.points as u32, len, size, kind: Kind::Stored(system) });
    designs.filter(move |design| (nodes / 2..=2 * nodes).contains(&design.points))
}

/// Of each family, the members next to `nodes` in their number of points.
pub(super) fn constructions(nodes: u32, len: usize, size: usize) -> Vec<Design> {
    let mut found = Vec::new();
    let mut offer = |points: u32, kind: Option<Kind>| found.extend(kind.map(|kind| Design { points, len, size, kind }));
    offer(nodes, (size == len).then_some(Kind::Complete));
    offer(nodes, (size + 1 == len).then_some(Kind::Sum));
    let near = |points: &u32| (nodes / 2..=2 * nodes).contains(points) && *points as usize >= len;
    let orders = |base: usize| (2..=9).map(move |exponent| (base as u32).pow(exponent));
    if (size, len) == (2, 3) {
        let systems = (nodes.saturating_sub(3)..=nodes + 3).filter(|points| [1, 3].contains(&(points % 6)));
        systems.filter(near).for_each(|points| offer(points, Some(Kind::Triples)));
    }
    if size == 2 && len > 3 {
        orders(len).filter(near).for_each(|order| offer(order, Field::new(order).map(Kind::Affine)));
        let spaces = orders(len - 1).map(|order| (order, (order - 1) / (len as u32 - 2)));
        for (order, points) in spaces.filter(|(_, points)| near(points)) {
            offer(points, Field::new(order).map(Kind::Projective));
        }
    }
    if size == 3 && len > 3 {
        for order in orders(len - 1).filter(|order| near(&(order + 1))) {
            offer(order + 1, Field::new(order).map(Kind::Inversive));
        }
    }
    found
}

/// Each column gets a replica of every object, so the columns must be the domains or else be even.
fn transversals(topology: &TopologyCache, size: usize) -> Vec<Design> {
    let len = topology.replicas;
    let Some((shortest, longest)) = columns(topology).iter().map(|column| column.len() as u32).minmax().into_option()
    else {
        return Vec::new();
    };
    if topology.domains.len() > len && (longest - shortest) * 25 > shortest {
        return Vec::new();
    }
    let below = (len as u32..longest).rev().find(|&rows| prime_of(rows).is_some());
    let above = (longest.max(len as u32)..).find(|&rows| prime_of(rows).is_some());
    let heights = if size + 1 >= len { [Some(longest), None] } else { [below, above] };
    heights.into_iter().flatten().filter_map(|rows| transversal(rows, len, size)).collect()
}

pub(super) fn transversal(rows: u32, len: usize, size: usize) -> Option<Design> {
    let field = if size + 1 >= len { None } else { Some(Field::new(rows).filter(|_| rows as usize >= len)?) };
    Some(Design { points: rows * len as u32, len, size, kind: Kind::Transversal(field) })
}
