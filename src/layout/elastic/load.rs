//! How evenly a set of copysets could be loaded, and which further copyset would help most.
//!
//! It is a least-squares fit of each node's load to its share, over copyset loads
//! that are not negative. At the best fit, a copyset whose members are on the
//! whole under their shares would improve it, and if there is none the fit is exact. A fit may also keep each copyset
//! under its [`Ceiling`].

use itertools::Itertools;
use rustc_hash::FxHashSet;

use crate::layout::assign::Ceiling;
use crate::layout::{NodeIx, NodeMap, Roster};
use crate::model::Shares;

/// Copysets are changed until every node can come this near its share, which
/// leaves the rebalancer some of its 5% for whole objects.
pub const ENOUGH: f64 = 0.035;
/// A new copyset is worth having if its members' errors sum to this much under zero.
pub const LEAST_GAIN: f64 = 0.01;
/// Members of copysets that a fit may visit before no more is tried: a few tenths of a second.
const WORK: usize = 40_000_000;
/// Each step is this multiple of the one that would be best for its copyset alone (successive over-relaxation), which
/// makes the fit converge sooner.
const OVERSHOOT: f64 = 1.5;
/// A fit stops after this many passes, or once a pass moves no node by more than `SETTLED`.
const PASSES: usize = 300;
const SETTLED: f64 = 1e-4;

/// Pairs of nodes, each in both orders.
pub type Pairs = FxHashSet<(NodeIx, NodeIx)>;

#[derive(Clone, Debug)]
pub struct Fit {
    replicas: usize,
    /// The members of every copyset, end to end.
    members: Vec<NodeIx>,
    /// `None` for a copyset that was taken out.
    loads: Vec<Option<f64>>,
    /// By node: its load over its share, less one, and the inverse of its share. Zeros for others.
    nodes: Vec<(f64, f64)>,
    /// By node: the most load that it allows in one copyset. Empty if there is no ceiling.
    allowed: Vec<f64>,
    /// The members visited so far.
    pub work: usize,
}

impl Fit {
    /// Starts with each copyset at the load that its most constrained member suggests.
    pub fn new<'a>(
        roster: &Roster,
        replicas: usize,
        ceiling: Option<Ceiling>,
        copysets: impl Iterator<Item = &'a [NodeIx]>,
    ) -> Self {
        let shares = Shares::new(roster, replicas);
        let mut nodes = Vec::new();
        for (node, member) in roster.iter() {
            nodes.resize(node.0 as usize, (0.0, 0.0));
            nodes.push((-1.0, shares.of(member).recip()));
        }
        let members = copysets.flatten().copied().collect_vec();
        let mut degrees = NodeMap::<f64>::default();
        for &node in &members {
            degrees[node] += 1.0;
        }
        let mut allowed = Vec::new();
        if let Some(ceiling) = ceiling {
            allowed.resize(nodes.len(), 0.0);
            for (node, member) in roster.iter() {
                allowed[node.0 as usize] = ceiling.allowed_by(shares.of(member), degrees[node] as usize);
            }
        }
        let loads = vec![Some(0.0); members.len() / replicas];
        let mut fit = Self { replicas, loads, members, nodes, allowed, work: 0 };
        for copyset in 0..fit.loads.len() {
            let tightest = fit.members(copyset).iter().map(|&node| degrees[node] * fit.nodes[node.0 as usize].1);
            fit.set(copyset, Some(tightest.fold(0.0, f64::max).recip()));
        }
        fit
    }

    pub fn members(&self, copyset: usize) -> &[NodeIx] {
        &self.members[copyset * self.replicas..][..self.replicas]
    }

    /// The nodes that share a copyset.
    pub fn pairs(&self) -> Pairs {
        let mut pairs = Pairs::default();
        for members in self.members.chunks(self.replicas) {
            pairs.extend(members.iter().copied().cartesian_product(members.iter().copied()));
        }
        pairs
    }

    pub fn load(&self, copyset: usize) -> f64 {
        self.loads[copyset].unwrap_or(0.0)
    }

    /// How far a node is over its share, as a fraction of it.
    pub fn error(&self, node: NodeIx) -> f64 {
        self.nodes[node.0 as usize].0
    }

    pub fn worst(&self) -> f64 {
        self.nodes.iter().map(|(error, _)| error.abs()).fold(0.0, f64::max)
    }

    /// The sum that the fit makes least.
    pub fn misfit(&self) -> f64 {
        self.nodes.iter().filter(|node| node.1 > 0.0).map(|(error, inverse_share)| error * error / inverse_share).sum()
    }

    /// The fraction of its share that one member has in a copyset.
    pub fn part(&self, copyset: usize, member: usize) -> f64 {
        self.load(copyset) * self.nodes[self.members(copyset)[member].0 as usize].1
    }

    /// From now on a copyset may have any load, and the fit may do as much work again.
    pub fn lift_ceiling(&mut self) {
        self.allowed.clear();
        self.work = 0;
    }

    pub fn has_ceiling(&self) -> bool {
        !self.allowed.is_empty()
    }

    fn most_load(&self, copyset: usize) -> f64 {
        if !self.has_ceiling() {
            return f64::INFINITY;
        }
        self.members(copyset).iter().map(|node| self.allowed[node.0 as usize]).fold(0.0, f64::max)
    }

    pub fn is_spent(&self) -> bool {
        self.work > WORK
    }

    pub fn replace(&mut self, copyset: usize, member: usize, node: NodeIx) {
        self.set(copyset, Some(0.0));
        self.members[copyset * self.replicas + member] = node;
    }

    /// Returns the new copyset's number.
    pub fn push(&mut self, copyset: &[NodeIx]) -> usize {
        self.members.extend(copyset);
        self.loads.push(Some(0.0));
        self.loads.len() - 1
    }

    pub fn remove(&mut self, copyset: usize) {
        self.set(copyset, None);
    }

    /// Improves the fit, and says whether every node came within `tolerance`.
    pub fn solve(&mut self, tolerance: f64) -> bool {
        for _ in 0..PASSES {
            if self.worst() <= tolerance || self.pass() < SETTLED {
                break;
            }
        }
        self.worst() <= tolerance
    }

    /// Gives each copyset in turn its best load. Returns about how far that moved a node at most.
    fn pass(&mut self) -> f64 {
        self.work += self.members.len();
        let mut furthest = 0.0_f64;
        for copyset in 0..self.loads.len() {
            let Some(load) = self.loads[copyset] else { continue };
            let nodes = self.members(copyset).iter().map(|node| self.nodes[node.0 as usize]);
            let (error, stiffness) = nodes.fold((0.0, 0.0), |sum, node| (sum.0 + node.0, sum.1 + node.1));
            let best = (load - OVERSHOOT * error / stiffness).max(0.0).min(self.most_load(copyset));
            furthest = furthest.max((best - load).abs() * stiffness);
            self.set(copyset, Some(best));
        }
        furthest
    }

    fn set(&mut self, copyset: usize, load: Option<f64>) {
        let step = load.unwrap_or(0.0) - self.load(copyset);
        self.loads[copyset] = load;
        for node in &self.members[copyset * self.replicas..][..self.replicas] {
            let (error, inverse_share) = &mut self.nodes[node.0 as usize];
            *error += step * *inverse_share;
        }
    }
}
