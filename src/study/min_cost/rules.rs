//! A consistency level as limits on the writes that may be accepted.
//!
//! A replica chooses which of the writes that it has seen to apply. It does best to apply those in order and then
//! as many others as its order error allows, the stale ones first. That leaves, of inequalities 1 to 4:
//!
//! ```text
//! unseen <= NE      unseen + out of order <= NE + OE      stale unseen = 0      stale out of order <= OE
//! ```
//!
//! A replica that accepts a write must also have applied all that it has seen: `out of order <= OE`. Without that,
//! an order error of zero would bind nothing (footnote 4), and it is meant to be one-copy serializability.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::Consistency;
use super::bits::Bits;
use super::evolution::{Evolution, Kind};
use super::orders::{Extension, Visibility};

/// The rules grow with the square of a window's batches, and their orders with its cube.
pub const MAX_BATCHES: usize = 3_000;
/// Bounds the extensions of orders times the batches.
const ORDER_WORK: usize = 500_000;

/// If `partition` accepts anything (or, with `on_write`, a write), at most `most` of `writes` are accepted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Limit {
    pub partition: usize,
    pub on_write: bool,
    pub writes: Bits,
    pub most: u64,
}

/// A step of a serialization order, and the limits that come with it.
pub struct Step {
    pub from: usize,
    pub to: usize,
    pub limits: Vec<usize>,
}

/// The rules of one window, as if it began in sync. Its batches are counted from its first.
pub struct Rules {
    /// Only such as the submitted writes could break.
    pub limits: Vec<Limit>,
    /// How many of the first limits hold under every order.
    pub unconditional: usize,
    /// An order is a path of these from prefix 0. Each comes after all that lead to it.
    pub steps: Vec<Step>,
    /// False if there were too many orders and only one is kept. That is enough for a schedule, but not for a bound.
    pub has_every_order: bool,
}

impl Rules {
    /// `None` if the window is too large.
    pub fn new(graph: &Evolution, window: &Range<usize>) -> Option<Self> {
        let mut rules = Self { limits: Vec::new(), unconditional: 0, steps: Vec::new(), has_every_order: true };
        let batches = graph.batches_in(window);
        if graph.consistency == Consistency::NONE {
            return Some(rules);
        } else if batches.len() > MAX_BATCHES {
            return None;
        }
        let view = View { graph, visibility: visibility(graph, window), batches };
        rules.limits = view.visibility.observers.iter().flat_map(|observer| view.on_unseen(observer)).collect();
        rules.unconditional = rules.limits.len();
        if let Some(order_error) = graph.consistency.order_error.filter(|_| !graph.consistency.has_one_primary()) {
            let every = view.visibility.orders(usize::MAX, ORDER_WORK / view.batches.len().max(1));
            rules.has_every_order = every.is_some();
            rules.add_orders(&view, &every.or_else(|| view.visibility.orders(1, usize::MAX))?, order_error);
        }
        Some(rules)
    }

    fn add_orders(&mut self, view: &View<'_>, extensions: &[Extension], order_error: u64) {
        let mut numbers = FxHashMap::default();
        for Extension { from, to, in_order, dropped } in extensions {
            let limits = dropped.iter().flat_map(|observer| view.on_disorder(observer, in_order, order_error));
            let number = |limit| {
                *numbers.entry(limit).or_insert_with_key(|limit: &Limit| {
                    self.limits.push(limit.clone());
                    self.limits.len() - 1
                })
            };
            let limits = limits.map(number).collect();
            self.steps.push(Step { from: *from, to: *to, limits });
        }
    }

    /// The steps of the order with the least sum of `harm` over its limits, and that sum.
    pub fn best_order(&self, harm: impl Fn(&Limit) -> u64) -> (Vec<usize>, u64) {
        let harms: Vec<u64> = self.limits.iter().map(harm).collect();
        // For each prefix, the least harm on the way to it and the step that arrives.
        let mut best = vec![(u64::MAX, None); self.steps.len() + 1];
        best[0].0 = 0;
        for (index, step) in self.steps.iter().enumerate() {
            let sum = step.limits.iter().fold(best[step.from].0, |sum, &limit| sum.saturating_add(harms[limit]));
            if best[step.to].1.is_none() || sum < best[step.to].0 {
                best[step.to] = (sum, Some(index));
            }
        }
        let (harm, last) = best[self.steps.last().map_or(0, |step| step.to)];
        (std::iter::successors(last, |&step| best[self.steps[step].from].1).collect(), harm)
    }
}

fn visibility(graph: &Evolution, window: &Range<usize>) -> Visibility {
    let batches = graph.batches_in(window);
    let writes_among = |among: Range<usize>| {
        Bits::of(batches.len(), among.filter(|&at| graph.batches[at].is_write()).map(|at| at - batches.start))
    };
    let (mut seen, mut observers) = (Vec::with_capacity(batches.len()), Vec::new());
    let mut before = FxHashMap::<usize, Bits>::default();
    for interval in &graph.intervals[window.clone()] {
        let look = |index: usize| {
            let partition = &graph.partitions[index];
            let inherited = partition.parents.iter().filter_map(|parent| before.get(parent));
            let all = inherited.fold(writes_among(partition.batches.clone()), |all, more| all.or(more));
            observers.extend((!partition.batches.is_empty()).then_some(seen.len()));
            seen.extend(partition.batches.clone().map(|_| all.clone()));
            (index, all)
        };
        before = interval.partitions.clone().map(look).collect();
    }
    Visibility { writes: writes_among(batches.clone()), observers: Bits::of(batches.len(), observers), seen }
}

struct View<'a> {
    graph: &'a Evolution,
    batches: Range<usize>,
    visibility: Visibility,
}

impl View<'_> {
    fn on_unseen(&self, observer: usize) -> impl Iterator<Item = Limit> {
        let Consistency { order_error, numerical_error, staleness } = self.graph.consistency;
        let unseen = self.unseen(observer);
        let misses_none = numerical_error == Some(0);
        let limits = [
            numerical_error.map(|most| (false, unseen.clone(), most)),
            staleness.filter(|_| !misses_none).map(|_| (false, self.stale(observer, &unseen), 0)),
            // Lemma 1: each partition that writes descends from all that wrote before.
            (order_error == Some(0) && !misses_none).then_some((true, unseen, 0)),
        ];
        self.binding(observer, limits)
    }

    fn on_disorder(&self, observer: usize, in_order: &Bits, order_error: u64) -> impl Iterator<Item = Limit> {
        let Consistency { numerical_error, staleness, .. } = self.graph.consistency;
        let disorder = self.visibility.seen[observer].without(in_order);
        let limits = [
            numerical_error.map(|most| (false, disorder.or(&self.unseen(observer)), most.saturating_add(order_error))),
            staleness.map(|_| (false, self.stale(observer, &disorder), order_error)),
            Some((true, disorder, order_error)),
        ];
        self.binding(observer, limits)
    }

    fn binding(&self, observer: usize, limits: [Option<(bool, Bits, u64)>; 3]) -> impl Iterator<Item = Limit> {
        let batches = &self.graph.batches[self.batches.clone()];
        let partition = batches[observer].partition;
        let has_writes = self.graph.partitions[partition].batches.clone().any(|at| self.graph.batches[at].is_write());
        (limits.into_iter().flatten())
            .map(move |(on_write, writes, most)| Limit { partition, on_write, writes, most })
            .filter(move |limit| has_writes || !limit.on_write)
            .filter(|limit| limit.writes.iter().map(|write| batches[write].count).sum::<u64>() > limit.most)
    }

    fn interval_of(&self, observer: usize) -> usize {
        self.graph.partitions[self.graph.batches[self.batches.start + observer].partition].interval
    }

    /// The writes up to the end of the observer's interval that it has not seen.
    fn unseen(&self, observer: usize) -> Bits {
        let interval = self.interval_of(observer);
        let end = self.graph.batches_in(&(interval..interval + 1)).end - self.batches.start;
        let missing = self.visibility.writes.without(&self.visibility.seen[observer]);
        Bits::of(self.batches.len(), missing.iter().take_while(|&write| write < end))
    }

    fn stale(&self, observer: usize, writes: &Bits) -> Bits {
        let latest = Kind::Writes { due: self.interval_of(observer) };
        let is_due = |write: &usize| self.graph.batches[self.batches.start + write].kind <= latest;
        Bits::of(self.batches.len(), writes.iter().filter(is_due))
    }
}
