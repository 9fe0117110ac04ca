//! The exact distribution of lost objects, one component at a time.
//!
//! The problem is #P-hard, so a component must be small or narrow. Nothing is
//! ever subtracted, so a tiny chance keeps its precision.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Operation;
use crate::risk::chance::choose;
use crate::risk::counting::{TABLE_NODES, tabulate};
use crate::risk::exposure::{Component, Damage, Exposure};
use crate::risk::meter::Meter;

/// The most nodes whose state a sweep remembers at once.
const SWEEP_WIDTH: usize = 12;
/// The largest component whose every state is visited.
const WALK_NODES: usize = 26;
/// Work that would take more steps than this is not begun.
const MAX_STEPS: f64 = 4e9;
/// The most outcomes that are remembered at once.
const MAX_OUTCOMES: usize = 2 << 20;
/// Updating one outcome takes about this many steps.
const OUTCOME_STEPS: usize = 16;

/// The chance of each number of lost objects. The fatal number stands for all above it too.
type Losses = FxHashMap<u64, f64>;

enum Method {
    Sweep(Vec<Visit>),
    Table,
    Walk,
}

/// The chance of losing `fatal` objects or more. `None` if that is too hard, or was stopped.
pub fn chance_of_losing(operation: &Operation, fatal: u64, meter: &mut Meter<'_>) -> Option<f64> {
    let exposure = &operation.exposure;
    let components = exposure.components(usize::MAX)?;
    let methods: Vec<_> = components.iter().map(|part| method(exposure, part, fatal)).collect::<Option<_>>()?;
    if methods.iter().map(|(_, steps)| steps).sum::<f64>() > MAX_STEPS {
        return None;
    }
    let mut walker = Walker { damage: Damage::new(exposure), chance: operation.node_chance, fatal };
    let mut total = Losses::from_iter([(0, 1.0)]);
    for (component, (method, _)) in components.iter().zip(methods) {
        let mut losses = Losses::default();
        match method {
            Method::Sweep(visits) => losses = sweep(&visits, operation.node_chance, fatal, meter)?,
            Method::Table => losses = from_table(operation, component, meter)?,
            Method::Walk => walker.walk(&component.nodes, 1.0, &mut losses, meter)?,
        }
        total = join(&total, &losses, fatal, meter)?;
    }
    Some(total.get(&fatal).copied().unwrap_or(0.0))
}

/// The way to solve a component, and roughly its steps.
fn method(exposure: &Exposure, component: &Component, fatal: u64) -> Option<(Method, f64)> {
    let nodes = component.nodes.len();
    if let Some(visits) = plan_sweep(exposure, component) {
        return Some((Method::Sweep(visits), 0.0));
    }
    if nodes <= TABLE_NODES && component.sets.iter().all(|&id| exposure.set(id).objects >= fatal) {
        return Some((Method::Table, (nodes << nodes) as f64 / 64.0));
    }
    let degree = component.nodes.iter().map(|&node| exposure.sets_of(node).len()).sum::<usize>() / nodes;
    (nodes <= WALK_NODES).then(|| (Method::Walk, ((OUTCOME_STEPS + degree) << nodes) as f64))
}

/// Counts some outcomes, and gives `None` if it is time to give up.
fn afford(outcomes: usize, held: usize, meter: &mut Meter<'_>) -> Option<()> {
    meter.spend(outcomes * OUTCOME_STEPS);
    (!meter.stopped() && held <= MAX_OUTCOMES).then_some(())
}

/// The losses of two independent parts together.
fn join(large: &Losses, small: &Losses, fatal: u64, meter: &mut Meter<'_>) -> Option<Losses> {
    let mut both = Losses::with_capacity_and_hasher(large.len(), Default::default());
    for (&lost, &chance) in small {
        for (&more, &other) in large.iter().filter(|&(_, &other)| chance * other >= f64::MIN_POSITIVE) {
            *both.entry((lost + more).min(fatal)).or_default() += chance * other;
        }
        afford(large.len(), both.len(), meter)?;
    }
    Some(both)
}

/// For a component in which the loss of any set is fatal, so that only the number of failures matters.
fn from_table(operation: &Operation, component: &Component, meter: &mut Meter<'_>) -> Option<Losses> {
    let counts = tabulate(&operation.exposure, component, meter);
    afford(0, 0, meter)?;
    let nodes = component.nodes.len();
    let each = |size: usize| operation.all_fail(size) * (1.0 - operation.node_chance).powi((nodes - size) as i32);
    let safe = (0..=nodes).map(|size| (choose(nodes, size) - counts[size]) * each(size)).sum();
    let lost = (0..=nodes).map(|size| counts[size] * each(size)).sum();
    Some(Losses::from_iter([(0, safe), (operation.exposure.objects(), lost)]))
}

struct Walker<'a> {
    damage: Damage<'a>,
    chance: f64,
    fatal: u64,
}

impl Walker<'_> {
    /// Visits every state of `nodes`, given a state of the earlier ones that has the chance `mass`.
    fn walk(&mut self, nodes: &[u32], mut mass: f64, losses: &mut Losses, meter: &mut Meter<'_>) -> Option<()> {
        if self.damage.objects < self.fatal {
            for (index, &node) in nodes.iter().enumerate() {
                meter.spend(self.damage.cost(&[node]));
                self.damage.fail(node);
                self.walk(&nodes[index + 1..], mass * self.chance, losses, meter)?;
                self.damage.restore(node);
                mass *= 1.0 - self.chance;
            }
        }
        *losses.entry(self.damage.objects.min(self.fatal)).or_default() += mass;
        afford(1, losses.len(), meter)
    }
}

/// One node's turn in a sweep. A node has a bit for as long as one of its sets is undecided.
struct Visit {
    bit: u32,
    /// The sets that this node completes: their bits and their objects.
    completes: Vec<(u32, u64)>,
    /// The bits that are still in use afterwards.
    keep: u32,
}

/// Orders the nodes breadth first. `None` if that is too wide, which a ring or a chain never is.
fn plan_sweep(exposure: &Exposure, component: &Component) -> Option<Vec<Visit>> {
    let mut order = vec![*component.nodes.iter().min_by_key(|&&node| exposure.sets_of(node).len())?];
    let mut queued = FxHashSet::from_iter(order.clone());
    // Each remembered node's bit, and the number of its undecided sets.
    let mut remembered = FxHashMap::<u32, (u32, usize)>::default();
    let (mut visits, mut keep) = (Vec::new(), 0_u32);
    while let Some(&node) = order.get(visits.len()) {
        if remembered.len() == SWEEP_WIDTH {
            return None;
        }
        let bit = 1 << keep.trailing_ones();
        remembered.insert(node, (bit, exposure.sets_of(node).len()));
        let mut completes = Vec::new();
        for set in exposure.sets_of(node).iter().map(|&id| exposure.set(id)) {
            order.extend(set.nodes.iter().filter(|&&other| queued.insert(other)));
            if let Some(bits) = set.nodes.iter().map(|other| Some(remembered.get(other)?.0)).sum() {
                completes.push((bits, set.objects));
                remembered.values_mut().filter(|(bit, _)| bits & bit != 0).for_each(|(_, open)| *open -= 1);
            }
        }
        remembered.retain(|_, &mut (_, open)| open > 0);
        keep = remembered.values().map(|&(bit, _)| bit).sum();
        visits.push(Visit { bit, completes, keep });
    }
    Some(visits)
}

fn sweep(visits: &[Visit], chance: f64, fatal: u64, meter: &mut Meter<'_>) -> Option<Losses> {
    // The chance of each state of the remembered nodes with each number of objects lost so far.
    let mut states = FxHashMap::from_iter([((0_u32, 0_u64), 1.0)]);
    for Visit { bit, completes, keep } in visits {
        let mut next = FxHashMap::with_capacity_and_hasher(states.len(), Default::default());
        for ((failed, lost), mass) in states.into_iter().filter(|&(_, mass)| mass >= f64::MIN_POSITIVE) {
            let with = failed | bit;
            let more: u64 = completes.iter().filter(|&(bits, _)| bits & with == *bits).map(|(_, lost)| lost).sum();
            *next.entry((failed & keep, lost)).or_default() += mass * (1.0 - chance);
            *next.entry((with & keep, (lost + more).min(fatal))).or_default() += mass * chance;
            afford(2 + completes.len() / OUTCOME_STEPS, next.len(), meter)?;
        }
        states = next;
    }
    Some(states.into_iter().map(|((_, lost), mass)| (lost, mass)).collect())
}
