//! One sub-faultload as an integer program.
//!
//! The paper solves a program for each serialization order. Here the order is a path of binary steps within the
//! one program, so that the solver's own bounds discard most orders unseen.

use std::ops::Range;
use std::time::Duration;

use good_lp::{
    Constraint, Expression, ProblemVariables, Solution, SolverModel, Variable, VariableDefinition, WithMipGap,
    WithTimeLimit, microlp, variable,
};
use itertools::Itertools;

use super::admission::{excess, triggers};
use super::evolution::Evolution;
use super::placement::Lease;
use super::plan::Plan;
use super::rules::{Limit, Rules};
use super::split::Candidates;

/// The solver looks at its clock only once in a thousand pivots, so only small programs keep a time limit.
const MAX_TERMS: usize = 60_000;
/// Larger counts of writes are left fractional and rounded down afterwards.
const MAX_INTEGER: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Objective {
    /// The fewest rejections, with a replica wherever one helps.
    Rejections,
    /// The least cost, if each rejection costs this.
    Priced(f64),
    /// The least cost with at most this many rejections.
    CostWithin(u64),
    /// The fewest rejections at this cost or less.
    RejectionsWithin(f64),
}

/// What the solver proposes, and the least value of the objective that it has not ruled out.
pub struct Advice {
    pub accepted: Vec<u64>,
    pub leases: Vec<Lease>,
    pub bound: f64,
}

pub struct Program<'a> {
    graph: &'a Evolution,
    window: &'a Range<usize>,
    /// Meets every constraint. The solver reports a bound only beside a solution, so it is given this one.
    start: &'a Plan,
    batches: Range<usize>,
    variables: ProblemVariables,
    constraints: Vec<Constraint>,
    terms: usize,
    /// For each batch: whether its partition accepts anything, whether any of the batch is accepted, and how many.
    serving: Vec<Variable>,
    any: Vec<Variable>,
    accepted: Vec<Expression>,
    /// For each candidate location, whether it has a replica in each interval.
    deployed: Vec<(usize, Vec<Variable>)>,
    cost: Expression,
}

fn terms_per_location(graph: &Evolution, window: &Range<usize>) -> usize {
    window.len() * if graph.costs.usage == 0.0 { 1 } else { 5 }
}

/// More candidates than this cannot fit in a program.
pub fn most_candidates(graph: &Evolution, window: &Range<usize>) -> usize {
    MAX_TERMS / terms_per_location(graph, window)
}

impl<'a> Program<'a> {
    /// The consistency constraints. `None` if there are too many.
    pub fn new(graph: &'a Evolution, window: &'a Range<usize>, rules: &Rules, start: &'a Plan) -> Option<Self> {
        let batches = graph.batches_in(window);
        let terms = batches.len() + rules.limits.iter().map(|limit| 2 + limit.writes.len()).sum::<usize>();
        if terms > MAX_TERMS {
            return None;
        }
        let (variables, constraints, serving, any, accepted, deployed, cost) = Default::default();
        let mut program = Self {
            graph,
            window,
            start,
            batches,
            variables,
            constraints,
            terms,
            serving,
            any,
            accepted,
            deployed,
            cost,
        };
        // With orders missing, a bound must do without them all. With one that binds nothing, there is no choice.
        let ordered = rules.has_every_order && rules.best_order(|_| 1).1 > 0;
        let limits = &rules.limits[..if ordered { rules.limits.len() } else { rules.unconditional }];
        program.add_accesses(limits);
        let gates = program.gates(limits);
        for (limit, &gate) in limits.iter().zip(&gates).take(rules.unconditional) {
            program.add_limit(limit, gate);
        }
        if ordered {
            program.add_orders(rules, &gates);
        }
        Some(program)
    }

    fn add_accesses(&mut self, limits: &[Limit]) {
        let (graph, first) = (self.graph, self.batches.start);
        let (mut limited, mut divisible) = (vec![false; self.batches.len()], vec![false; self.batches.len()]);
        for limit in limits {
            limit.writes.iter().for_each(|at| (limited[at], divisible[at]) = (true, divisible[at] || limit.most > 0));
            triggers(graph, first, limit).for_each(|at| limited[at] |= limit.on_write);
        }
        for partition in &graph.partitions[graph.partitions_in(self.window)] {
            let own = partition.batches.start - first..partition.batches.end - first;
            if own.is_empty() {
                continue;
            }
            let serving = self.binary(self.start.accepted[own.clone()].iter().any(|&count| count > 0));
            for at in own.clone() {
                let any = if limited[at] && own.len() > 1 { self.binary(self.start.accepted[at] > 0) } else { serving };
                if any != serving {
                    self.constraints.push(Expression::from(any).leq(serving));
                }
                let accepted = self.share_of(at, any, divisible[at]);
                self.serving.push(serving);
                self.any.push(any);
                self.accepted.push(accepted);
            }
        }
    }

    /// A batch is accepted whole or not at all, unless some limit has room for a part of it.
    fn share_of(&mut self, at: usize, any: Variable, divisible: bool) -> Expression {
        let count = self.count(at);
        if !divisible || count == 1 {
            return any * count as f64;
        }
        let range = variable().clamp(0, count as f64).initial(self.start.accepted[at] as f64);
        let share = self.variables.add(if count <= MAX_INTEGER { range.integer() } else { range });
        self.constraints.push(Expression::from(share).leq(any * count as f64));
        share.into()
    }

    /// For each limit, the variable that puts it in force.
    fn gates(&mut self, limits: &[Limit]) -> Vec<Variable> {
        let (graph, first) = (self.graph, self.batches.start);
        let mut writing = rustc_hash::FxHashMap::default();
        let gate = |limit: &Limit| match triggers(graph, first, limit).collect_vec() {
            own if !limit.on_write => self.serving[own[0]],
            own if own.len() == 1 => self.any[own[0]],
            own => *writing.entry(limit.partition).or_insert_with(|| {
                let gate = self.binary(own.iter().any(|&at| self.start.accepted[at] > 0));
                self.constraints.extend(own.iter().map(|&at| Expression::from(self.any[at]).leq(gate)));
                gate
            }),
        };
        limits.iter().map(gate).collect()
    }

    fn add_limit(&mut self, limit: &Limit, gate: Variable) {
        if limit.most > 0 {
            return self.add_sum(limit, 1 - gate);
        }
        // Conflicts bind the relaxation more tightly than a sum does, and those of rival primaries add up.
        let rivalry = |&at: &usize| {
            let batch = &self.graph.batches[self.batches.start + at];
            let alone = (!self.graph.consistency.has_one_primary()).then_some(at);
            (self.graph.partitions[batch.partition].interval, batch.kind, alone)
        };
        for (_, rivals) in &limit.writes.iter().sorted_by_key(rivalry).chunk_by(rivalry) {
            self.constraints.push((rivals.map(|at| self.any[at]).sum::<Expression>() + gate).leq(1));
        }
    }

    /// The limit holds while `waived` is zero.
    fn add_sum(&mut self, limit: &Limit, waived: Expression) {
        let slack = limit.writes.iter().map(|at| self.count(at)).sum::<u64>() - limit.most;
        let sum: Expression = limit.writes.iter().map(|at| &self.accepted[at]).sum();
        self.constraints.push(sum.leq(waived * slack as f64 + limit.most as f64));
    }

    fn add_orders(&mut self, rules: &Rules, gates: &[Variable]) {
        let (graph, first) = (self.graph, self.batches.start);
        let (start_order, _) = rules.best_order(|limit| excess(graph, first, limit, &self.start.accepted));
        let mut outflow = vec![Expression::default(); rules.steps.len() + 1];
        let mut chosen = vec![Expression::default(); rules.limits.len()];
        for (index, step) in rules.steps.iter().enumerate() {
            let taken = self.binary(start_order.contains(&index));
            outflow[step.from] += taken;
            outflow[step.to] -= taken;
            step.limits.iter().unique().for_each(|&limit| chosen[limit] += taken);
        }
        for prefix in rules.steps.iter().map(|step| step.from).dedup() {
            self.constraints.push(outflow[prefix].clone().eq(u8::from(prefix == 0)));
        }
        let conditional = || (rules.unconditional..rules.limits.len()).map(|index| (index, &rules.limits[index]));
        for (index, limit) in conditional() {
            self.add_sum(limit, 2 - chosen[index].clone() - gates[index]);
        }
        // Implied, but not by the relaxation: a partition out of order accepts at most the order error.
        let on_writes = conditional().filter(|(_, limit)| limit.on_write).sorted_by_key(|(_, limit)| limit.partition);
        for (_, limits) in &on_writes.chunk_by(|(_, limit)| limit.partition) {
            let limits = limits.collect_vec();
            let (own, most) = (triggers(graph, first, limits[0].1).collect_vec(), limits[0].1.most);
            let submitted: u64 = own.iter().map(|&at| self.count(at)).sum();
            let counting = limits.iter().filter(|(_, limit)| limit.writes.contains(own[0]));
            let disordered: Expression = counting.map(|&(index, _)| &chosen[index]).sum();
            if submitted > most {
                let accepted: Expression = own.iter().map(|&at| &self.accepted[at]).sum();
                self.constraints.push((accepted + disordered * (submitted - most) as f64).leq(submitted as f64));
            }
        }
    }

    /// Adds the replicas and their cost. `None` if that makes the program too large.
    pub fn with_placement(mut self, candidates: &Candidates) -> Option<Self> {
        let (graph, window) = (self.graph, self.window);
        if self.terms + candidates.kept.len() * terms_per_location(graph, window) > MAX_TERMS {
            return None;
        }
        let mut at_start = vec![vec![false; window.len()]; candidates.kept.len()];
        for Lease { location, window: held } in &self.start.leases {
            at_start[candidates.stand_in[*location]][held.start - window.start..held.end - window.start].fill(true);
        }
        candidates.kept.iter().zip(&at_start).for_each(|(&location, at_start)| self.add_location(location, at_start));
        for (offset, interval) in graph.intervals[window.clone()].iter().enumerate() {
            let replicas = |wanted: &dyn Fn(usize) -> bool| -> Expression {
                let within = self.deployed.iter().filter(|(location, _)| wanted(interval.home_of(*location)));
                within.map(|(_, deployed)| deployed[offset]).sum()
            };
            if offset == 0 || graph.costs.usage > 0.0 {
                self.constraints.push(replicas(&|_| true).geq(1));
            }
            for partition in interval.partitions.clone() {
                if let Some(batch) = graph.partitions[partition].batches.clone().next() {
                    let serving = self.serving[batch - self.batches.start];
                    self.constraints.push(replicas(&|home| home == partition).geq(serving));
                }
            }
        }
        Some(self)
    }

    /// Mirrors [`super::placement::cost`].
    fn add_location(&mut self, location: usize, at_start: &[bool]) {
        let (costs, window) = (self.graph.costs, self.window);
        // Where usage is free, a replica may as well stay throughout, and one variable does.
        let deployed = match costs.usage == 0.0 {
            true => vec![self.binary(at_start.contains(&true)); window.len()],
            false => at_start.iter().map(|&held| self.binary(held)).collect_vec(),
        };
        for (interval, &held) in self.graph.intervals[window.clone()].iter().zip(&deployed) {
            self.cost += held * costs.of_keeping(interval.length());
        }
        for (&before, &after) in deployed.iter().dedup().tuple_windows() {
            let created = self.variables.add(variable().clamp(0, 1));
            self.constraints.push((after - before).leq(created));
            self.cost += created * costs.turnover();
        }
        if window.start == 0 {
            self.cost += deployed[0] * costs.turnover();
        }
        if window.end == self.graph.intervals.len() {
            self.cost -= deployed[window.len() - 1] * costs.teardown;
        }
        self.deployed.push((location, deployed));
    }

    /// `None` if the time ran out before the first solution, or the solver failed. Either proves nothing.
    pub fn solve(mut self, objective: Objective, gap: f64, time: Duration) -> Option<Advice> {
        // The solver drops constants, and would then measure its gap against the wrong total.
        let one = self.variables.add(variable().clamp(1, 1));
        let rejected = one * self.graph.submitted(self.window) as f64 - self.accepted.iter().sum::<Expression>();
        // Its tolerances are absolute, so costs are given in a unit of their own size.
        let unit = (self.graph.usage(self.window) / self.window.len() as f64 + self.graph.costs.turnover()).max(1e-30);
        let cost = std::mem::take(&mut self.cost) / unit;
        let (value, scale, side) = match objective {
            Objective::Rejections => (rejected, 1.0, None),
            Objective::Priced(price) => (cost + rejected * (price / unit), unit, None),
            Objective::CostWithin(most) => (cost, unit, Some(rejected.leq(most as f64))),
            Objective::RejectionsWithin(budget) => (rejected, 1.0, Some(cost.leq(budget / unit))),
        };
        let model = std::mem::take(&mut self.variables).minimise(value).using(microlp);
        let model = model.with_all(self.constraints.drain(..).chain(side)).with_time_limit(time.as_secs_f64());
        let solution = model.with_mip_gap(gap as f32).ok()?.solve().ok()?;
        let whole = |(at, count)| ((solution.eval(count) + 1e-4) as u64).min(self.count(at));
        let accepted = self.accepted.iter().enumerate().map(whole).collect();
        let leases = self.leases(&solution);
        let bound = solution.into_inner().stats().best_bound.filter(|bound| bound.is_finite())? * scale;
        Some(Advice { accepted, leases, bound })
    }

    fn leases(&self, solution: &impl Solution) -> Vec<Lease> {
        let of_location = |(location, deployed): &(usize, Vec<Variable>)| {
            let held = self.window.clone().zip(deployed).filter(|(_, held)| solution.value(**held) > 0.5);
            held.map(|(interval, _)| Lease { location: *location, window: interval..interval + 1 }).collect_vec()
        };
        self.deployed.iter().flat_map(of_location).collect()
    }

    fn binary(&mut self, at_start: bool) -> Variable {
        self.variables.add(VariableDefinition::new().binary().initial(u8::from(at_start)))
    }

    fn count(&self, at: usize) -> u64 {
        self.graph.batches[self.batches.start + at].count
    }
}
