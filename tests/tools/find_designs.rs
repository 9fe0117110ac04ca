//! Finds the base blocks in `src/layout/combo/design/systems.txt`, by the method of Kramer and Mesner.
//!
//! `cargo run --release --example find_designs -- 3 4 26` prints the line for S(3,4,26). The search is seeded, so it
//! prints the same line each time.
//!
//! If a group maps a Steiner system S(t,k,n) to itself, then the system is a union of orbits of k-subsets that covers
//! each orbit of t-subsets once. That is an exact cover problem, and the larger the group, the smaller the problem.

#[path = "../../src/layout/combo/design/group.rs"]
mod group;

use std::{cmp::Reverse, collections::BTreeMap, process::ExitCode};

use group::{Group, image};
use itertools::Itertools;
use rand::{SeedableRng, seq::SliceRandom};
use rand_pcg::Pcg64Mcg;

/// The most orbits of t-subsets that a problem may have.
const MAX_ROWS: usize = 256;
/// The columns looked at for one group in the first round. Each later round looks at eight times as many.
const FIRST_BUDGET: u64 = 10_000_000;
const ROUNDS: u32 = 4;
/// A budget is spent on this many searches in different orders, since a bad first choice is never undone.
const RESTARTS: u64 = 4;

#[derive(Clone, Copy)]
struct Shape {
    t: usize,
    k: usize,
    n: usize,
}

/// An orbit of blocks in which no two share t points.
#[derive(Clone)]
struct Column {
    base_block: Vec<u8>,
    rows: Vec<usize>,
    mask: [u64; MAX_ROWS / 64],
}

struct Problem {
    rows: usize,
    columns: Vec<Column>,
}

fn main() -> ExitCode {
    let numbers: Vec<usize> = std::env::args().skip(1).filter_map(|argument| argument.parse().ok()).collect();
    let shape = numbers.into_iter().collect_tuple().map(|(t, k, n)| Shape { t, k, n });
    let Some(shape @ Shape { t, k, n }) =
        shape.filter(|&Shape { t, k, n }| 1 < t && t < k && k <= 5 && k < n && n < 128)
    else {
        eprintln!("usage: find_designs T K N, where 1 < T < K <= 5 and K < N < 128");
        return ExitCode::FAILURE;
    };
    let mut open = groups(shape);
    for round in 0..ROUNDS {
        for group in std::mem::take(&mut open) {
            let Some(mut problem) = Problem::new(shape, &group) else { continue };
            match problem.solve(FIRST_BUDGET << (3 * round)) {
                Outcome::Found(blocks) => {
                    let [moduli, multipliers] = [group.moduli, group.multipliers].map(|list| list.iter().join(" "));
                    let blocks = blocks.iter().sorted().map(|block| block.iter().join(" ")).join(", ");
                    println!("{t} {k} {n}; {moduli}; {multipliers}; {blocks}");
                    return ExitCode::SUCCESS;
                }
                Outcome::OutOfBudget => open.push(group),
                Outcome::Impossible => {}
            }
        }
    }
    eprintln!("no S({t},{k},{n}) was found");
    ExitCode::FAILURE
}

/// The groups to try, the largest first: those with up to four copies, and up to two points that stay fixed.
fn groups(Shape { n, .. }: Shape) -> Vec<Group> {
    let mut groups = Vec::new();
    for order in (3..=n).filter(|order| n % order <= 2 && n / order <= 4) {
        let primes = prime_factors(order);
        let units = (1..order).filter(|unit| primes.iter().all(|prime| unit % prime != 0)).collect_vec();
        let is_cyclic = primes.iter().all_unique();
        for moduli in [Some(vec![order]), (!is_cyclic).then(|| primes.clone())].into_iter().flatten() {
            let generators = (0..=2).flat_map(|count| units.iter().copied().combinations(count));
            let all = generators.map(|multipliers| Group { moduli: moduli.clone(), multipliers });
            groups.extend(all.unique_by(Group::units));
        }
    }
    groups.sort_by_cached_key(|group| Reverse(group.permutations(n).len()));
    groups
}

fn prime_factors(number: usize) -> Vec<usize> {
    let Some(prime) = (2..=number).find(|factor| number.is_multiple_of(*factor)) else { return Vec::new() };
    [vec![prime], prime_factors(number / prime)].concat()
}

/// The orbits of t-subsets, which are the rows of the problem.
struct Rows {
    n: usize,
    /// By [`Self::key`].
    of_subset: Vec<Option<u16>>,
    /// How many elements of the group map a subset of each row to itself.
    stabilisers: Vec<usize>,
}

impl Rows {
    fn new(Shape { t, n, .. }: Shape, permutations: &[Vec<u8>]) -> Option<Self> {
        let mut rows = Self { n, of_subset: vec![None; n.pow(t as u32)], stabilisers: Vec::new() };
        for subset in (0..n as u8).combinations(t) {
            if rows.of_subset[rows.key(&subset)].is_none() {
                let row = Some(rows.stabilisers.len()).filter(|&row| row < MAX_ROWS)?;
                for permutation in permutations {
                    let key = rows.key(&image(permutation, &subset));
                    rows.of_subset[key] = Some(row as u16);
                }
                rows.stabilisers.push(stabiliser(permutations, &subset));
            }
        }
        Some(rows)
    }

    fn key<'a>(&self, subset: impl IntoIterator<Item = &'a u8>) -> usize {
        subset.into_iter().fold(0, |key, &point| key * self.n + usize::from(point))
    }
}

fn stabiliser(permutations: &[Vec<u8>], points: &[u8]) -> usize {
    let keeps = |permutation: &&Vec<u8>| points.iter().all(|&point| points.contains(&permutation[usize::from(point)]));
    permutations.iter().filter(keeps).count()
}

enum Outcome {
    Found(Vec<Vec<u8>>),
    Impossible,
    OutOfBudget,
}

impl Problem {
    /// `None` if the group is too small.
    fn new(shape @ Shape { t, k, n }: Shape, group: &Group) -> Option<Self> {
        let permutations = group.permutations(n);
        let rows = Rows::new(shape, &permutations)?;
        let choices = (0..k).combinations(t).collect_vec();
        let (mut by_rows, mut covered) = (BTreeMap::new(), Vec::new());
        // Every orbit has a block that starts with the first point of a copy.
        for first in (0..n as u8).step_by(group.translations()) {
            for mut block in (first + 1..n as u8).combinations(k - 1) {
                block.insert(0, first);
                let row_of = |choice: &Vec<usize>| rows.of_subset[rows.key(choice.iter().map(|&at| &block[at]))];
                covered.clear();
                covered.extend(choices.iter().filter_map(row_of).map(usize::from));
                covered.sort_unstable();
                // The orbit covers each subset of a row this many times, divided by the block's stabiliser.
                let times = covered.iter().dedup_with_count().map(|(count, &row)| count * rows.stabilisers[row]);
                if times
                    .dedup()
                    .exactly_one()
                    .is_ok_and(|times| times == 1 || times == stabiliser(&permutations, &block))
                {
                    by_rows.entry(covered.iter().copied().dedup().collect_vec()).or_insert(block);
                }
            }
        }
        let column = |(rows, base_block): (Vec<usize>, _)| {
            let mut mask = [0; MAX_ROWS / 64];
            for row in &rows {
                mask[row / 64] |= 1 << (row % 64);
            }
            Column { base_block, rows, mask }
        };
        Some(Self { rows: rows.stabilisers.len(), columns: by_rows.into_iter().map(column).collect() })
    }

    fn solve(&mut self, budget: u64) -> Outcome {
        let mut rng = Pcg64Mcg::seed_from_u64(budget);
        for _ in 0..RESTARTS {
            self.columns.shuffle(&mut rng);
            match cover(&(0..self.rows).collect_vec(), &self.columns.iter().collect_vec(), &mut (budget / RESTARTS)) {
                Outcome::OutOfBudget => {}
                outcome => return outcome,
            }
        }
        Outcome::OutOfBudget
    }
}

/// Covers each row once. It branches on the row that has the fewest columns.
fn cover(rows: &[usize], columns: &[&Column], budget: &mut u64) -> Outcome {
    let mut counts = [0_u32; MAX_ROWS];
    columns.iter().flat_map(|column| &column.rows).for_each(|&row| counts[row] += 1);
    let Some(&row) = rows.iter().min_by_key(|&&row| counts[row]) else { return Outcome::Found(Vec::new()) };
    for chosen in columns.iter().filter(|column| column.rows.contains(&row)) {
        let Some(left) = budget.checked_sub((columns.len() + rows.len()) as u64) else { return Outcome::OutOfBudget };
        *budget = left;
        let is_disjoint = |column: &&Column| column.mask.iter().zip(chosen.mask).all(|(a, b)| a & b == 0);
        let other_rows = rows.iter().copied().filter(|row| chosen.mask[row / 64] >> (row % 64) & 1 == 0).collect_vec();
        match cover(&other_rows, &columns.iter().copied().filter(is_disjoint).collect_vec(), budget) {
            Outcome::Found(blocks) => return Outcome::Found([blocks, vec![chosen.base_block.clone()]].concat()),
            Outcome::OutOfBudget => return Outcome::OutOfBudget,
            Outcome::Impossible => {}
        }
    }
    Outcome::Impossible
}
