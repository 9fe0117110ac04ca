//! Packings with lambda 1. A design gives the blocks through a point, one at a time and in any order, so that a large
//! one is never listed in full.

mod catalogue;
mod cyclic;
mod field;
mod group;
mod stored;
#[cfg(test)]
mod tests;
mod triples;

use std::fmt;

use smallvec::SmallVec;

pub use catalogue::{Catalogue, best, columns, expected_blocks};
use field::Field;
use stored::StoredSystem;

use super::{MAX_REPLICAS, binomial};

pub type Points = SmallVec<[u32; MAX_REPLICAS]>;

/// Blocks of `len` points, of which no two share `size` points.
#[derive(Clone, Debug)]
pub struct Design {
    pub points: u32,
    len: usize,
    size: usize,
    kind: Kind,
}

#[derive(Clone, Debug)]
enum Kind {
    /// Every choice of points.
    Complete,
    /// The choices with one sum modulo the number of points.
    Sum,
    Triples,
    /// The lines of a space over the field of `len` elements.
    Affine(Field),
    /// The planes through zero of a space over the field of `len - 1` elements.
    Projective(Field),
    /// The circles of such a space with a point at infinity.
    Inversive(Field),
    Stored(&'static StoredSystem),
    /// The rotations of these blocks.
    Cyclic(Vec<Points>),
    /// A point from each of `len` columns: the values of a polynomial over the
    /// field, or without one any values that have the right sum.
    Transversal(Option<Field>),
}

impl Design {
    /// The number of blocks. For sums it is the mean over the copies.
    pub fn blocks(&self) -> f64 {
        let points = self.points as usize;
        match &self.kind {
            Kind::Sum => binomial(points, self.len) as f64 / points as f64,
            Kind::Cyclic(base) => (base.len() * points) as f64,
            Kind::Transversal(_) => f64::from(self.column_len()).powi(self.size as i32),
            _ => (binomial(points, self.size) / binomial(self.len, self.size)) as f64,
        }
    }

    /// Whether the points are `len` columns, one after another, and a block has one of each.
    pub fn has_columns(&self) -> bool {
        matches!(self.kind, Kind::Transversal(_))
    }

    /// How many successive copies have no block in common, as long as the points keep their nodes.
    pub fn disjoint_copies(&self) -> u32 {
        match self.kind {
            Kind::Sum => self.points,
            Kind::Transversal(_) if self.size < self.len => self.column_len(),
            _ => 1,
        }
    }

    /// The indices that [`Self::block`] takes.
    pub fn indices(&self) -> u64 {
        let (points, len) = (u64::from(self.points), self.len as u32);
        match &self.kind {
            Kind::Complete => points.pow(len - 1),
            Kind::Sum => points.pow(len - 2),
            Kind::Triples => points,
            Kind::Affine(field) => field.directions(len).into(),
            Kind::Projective(_) => points,
            Kind::Inversive(field) => u64::from(field.directions(len - 1) * field.order()),
            Kind::Stored(_) => self.blocks() as u64 * u64::from(len) / points,
            Kind::Cyclic(base) => (base.len() * self.len) as u64,
            Kind::Transversal(_) => u64::from(self.column_len()).pow(self.size as u32 - 1),
        }
    }

    /// Each block through `point` has exactly one index. The other indices give `None`.
    pub fn block(&self, copy: u32, point: u32, index: u64) -> Option<Points> {
        let mut block = match &self.kind {
            Kind::Complete => digits(index, self.points).take(self.len - 1).collect(),
            Kind::Sum => self.with_sum(copy, point, index),
            Kind::Triples if index == u64::from(point) => return None,
            Kind::Triples => Points::from_slice(&[index as u32, triples::third(self.points, point, index as u32)]),
            Kind::Affine(field) => return Some(field.line(self.len as u32, point, index as u32).collect()),
            Kind::Projective(field) => return self.projective_line(field, point, index as u32),
            Kind::Inversive(field) => return self.circle(field, point, index as u32),
            Kind::Stored(system) => {
                return Some(system.block(point as usize, index as usize)?.iter().copied().map(u32::from).collect());
            }
            Kind::Cyclic(base) => return Some(self.rotation(base, point, index as usize)),
            Kind::Transversal(field) => return Some(self.transversal(field.as_ref(), copy, point, index)),
        };
        // Of the orders in which the other points can come, only the rising one counts.
        let counts = block.is_sorted_by(|a, b| a < b) && !block.contains(&point);
        block.push(point);
        counts.then_some(block)
    }

    fn with_sum(&self, copy: u32, point: u32, index: u64) -> Points {
        let mut others: Points = digits(index, self.points).take(self.len - 2).collect();
        others.push(missing(copy, point + others.iter().sum::<u32>(), self.points));
        others
    }

    /// Points are logarithms, so multiplying by the generator rotates the lines through point zero.
    fn projective_line(&self, field: &Field, point: u32, other: u32) -> Option<Points> {
        if other == 0 {
            return None;
        }
        let others = field.line(self.len as u32 - 1, field.power(other), 0);
        let others: Points = others.map(|vector| field.log(vector) % self.points).collect();
        let line = others.iter().chain(&[0]).map(|offset| (point + offset) % self.points);
        others.iter().all(|&offset| offset >= other).then(|| line.collect())
    }

    /// The circles through infinity are the lines, and x -> point + 1/x takes them to those through `point`.
    fn circle(&self, field: &Field, point: u32, index: u32) -> Option<Points> {
        let (infinity, start) = (field.order(), index % field.order());
        let line: Points = field.line(self.len as u32 - 1, start, index / field.order()).collect();
        let image = |&x: &u32| match x {
            _ if point == infinity => x,
            0 => infinity,
            _ => field.add(point, field.inverse(x)),
        };
        line.iter().all(|&x| x >= start).then(|| line.iter().map(image).chain([point]).collect())
    }

    fn rotation(&self, base: &[Points], point: u32, index: usize) -> Points {
        let block = &base[index / self.len];
        let shift = point + self.points - block[index % self.len];
        block.iter().map(|member| (member + shift) % self.points).collect()
    }

    fn transversal(&self, field: Option<&Field>, copy: u32, point: u32, index: u64) -> Points {
        let rows = self.column_len();
        let (own, row) = (point / rows, point % rows);
        let mut values: Points = digits(index, rows).take(self.size - 1).collect();
        if let Some(field) = field {
            // Copies differ in a term of the next degree, so that none shares a block with another.
            let term = |x: u32| (0..self.size).fold(copy % rows, |product, _| field.multiply(product, x));
            let value = |column: u32| {
                let x = field.subtract(column, own);
                let rest = values.iter().fold(0, |sum, &coefficient| field.multiply(field.add(sum, coefficient), x));
                field.add(field.add(row, rest), field.subtract(term(column), term(own)))
            };
            values = (0..self.len as u32).map(value).collect();
        } else {
            if self.size < self.len {
                values.push(missing(copy, row + values.iter().sum::<u32>(), rows));
            }
            values.insert(own as usize, row);
        }
        (0..).zip(values).map(|(column, value)| column * rows + value).collect()
    }

    fn column_len(&self) -> u32 {
        self.points / self.len as u32
    }
}

impl fmt::Display for Design {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { points, len, size, kind } = self;
        match kind {
            Kind::Complete => write!(f, "all {len}-subsets of {points}"),
            Kind::Sum => write!(f, "{len}-subsets of equal sum modulo {points}"),
            Kind::Triples if points % 6 == 3 => write!(f, "Bose triples S(2,3,{points})"),
            Kind::Triples => write!(f, "Skolem triples S(2,3,{points})"),
            Kind::Affine(_) => write!(f, "affine geometry S(2,{len},{points})"),
            Kind::Projective(_) => write!(f, "projective geometry S(2,{len},{points})"),
            Kind::Inversive(_) => write!(f, "inversive geometry S(3,{len},{points})"),
            Kind::Stored(_) => write!(f, "Steiner system S({size},{len},{points})"),
            Kind::Cyclic(base) => write!(f, "cyclic packing modulo {points} of {} base blocks", base.len()),
            Kind::Transversal(_) => write!(f, "transversal design TD{size}({len},{})", self.column_len()),
        }
    }
}

/// What `partial` lacks to equal `sum` modulo `modulus`.
fn missing(sum: u32, partial: u32, modulus: u32) -> u32 {
    (sum % modulus + modulus - partial % modulus) % modulus
}

fn digits(number: u64, base: u32) -> impl Iterator<Item = u32> {
    let base = u64::from(base);
    std::iter::successors(Some(number), move |rest| Some(rest / base)).map(move |rest| (rest % base) as u32)
}
