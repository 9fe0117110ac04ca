//! Draws the nodes of a copyset: each the emptiest of a few, from a domain not yet in it.

use rustc_hash::FxHashMap;

use crate::layout::assign::{Ledger, Rank, Urn, better};
use crate::layout::{Change, DomainIx, NodeIx, Nodes, Rng, View};
use crate::model::{Fullness, Shares};

/// Suitable nodes that are compared for one replica.
const CHOICES: usize = 5;
/// The same, while the best so far has kin to avoid or is being paced.
const PATIENT_CHOICES: usize = 24;
/// Draws after which an urn is searched instead.
const DRAWS: usize = 128;

/// An urn for each domain that holds every object, however few its nodes, and then one for the rest.
#[derive(Clone, Debug, Default)]
pub struct Urns {
    capped: Vec<(DomainIx, Urn)>,
    rest: Urn,
}

impl Urns {
    /// Refills what is stale. That takes time in the pool's size, and is as rare as that is large.
    pub fn refresh(&mut self, view: View<'_>, shares: &Shares) {
        let is_capped = |domain| shares.capped().any(|capped| capped == domain);
        let same =
            self.capped.len() == shares.capped().count() && self.capped.iter().all(|&(domain, _)| is_capped(domain));
        if !same {
            *self =
                Self { capped: shares.capped().map(|domain| (domain, Urn::default())).collect(), rest: Urn::default() };
        }
        let urn_of = |within: &dyn Fn(DomainIx) -> bool| {
            Urn::new(
                view.roster
                    .iter()
                    .filter(|(_, member)| within(member.domain))
                    .map(|(node, member)| (node, member.weight)),
            )
        };
        for (domain, urn) in self.capped.iter_mut().filter(|(_, urn)| urn.is_stale()) {
            *urn = urn_of(&|other| other == *domain);
        }
        if self.rest.is_stale() {
            self.rest = urn_of(&|domain| !is_capped(domain));
        }
    }

    pub fn follow(&mut self, view: View<'_>, change: &Change) {
        for (_, was) in change.left.iter().chain(&change.altered) {
            self.of(was.domain).void(was.weight);
        }
        for &node in change.joined.iter().chain(change.altered.iter().map(|(node, _)| node)) {
            if let Some(member) = view.roster.get(node) {
                self.of(member.domain).add(node, member.weight);
            }
        }
    }

    fn of(&mut self, domain: DomainIx) -> &mut Urn {
        self.capped.iter_mut().find(|(capped, _)| *capped == domain).map_or(&mut self.rest, |(_, urn)| urn)
    }
}

pub struct Drawer<'a> {
    pub view: View<'a>,
    pub replicas: usize,
    pub fullness: Option<&'a Fullness<'a>>,
    ledger: &'a Ledger,
    urns: &'a Urns,
    /// Replicas that edits not yet applied give to each node.
    promised: FxHashMap<NodeIx, u64>,
}

impl<'a> Drawer<'a> {
    pub fn new(view: View<'a>, ledger: &'a Ledger, urns: &'a Urns, replicas: usize) -> Self {
        Self { view, replicas, fullness: None, ledger, urns, promised: FxHashMap::default() }
    }

    pub fn promise(&mut self, node: NodeIx, objects: u32) {
        *self.promised.entry(node).or_default() += u64::from(objects);
    }

    /// Adds accepting nodes until there are enough, or none is left that suits.
    pub fn fill(&self, nodes: &mut Nodes, rng: &mut Rng) {
        for (domain, urn) in &self.urns.capped {
            if nodes.len() < self.replicas && !self.has(nodes, *domain) {
                nodes.extend(self.draw(urn, Some(*domain), nodes, rng));
            }
        }
        while nodes.len() < self.replicas
            && let Some(node) = self.draw(&self.urns.rest, None, nodes, rng)
        {
            nodes.push(node);
        }
    }

    /// Adds nodes that are down or full, for domains that have no other. They get their replicas later.
    pub fn fill_regardless(&self, nodes: &mut Nodes) {
        for (domain, _) in self.view.roster.domains() {
            if nodes.len() == self.replicas {
                break;
            }
            if !self.has(nodes, domain) {
                nodes.extend(self.view.roster.nodes_in(domain).iter().copied().min_by_key(|&node| self.load(node)));
            }
        }
    }

    fn has(&self, nodes: &[NodeIx], domain: DomainIx) -> bool {
        nodes.iter().any(|&node| self.view.domain_of(node) == Some(domain))
    }

    fn candidate(&self, node: NodeIx, beside: &[NodeIx]) -> Option<(Rank, NodeIx)> {
        self.view.domain_of(node).filter(|&domain| !self.has(beside, domain))?;
        let mut rank =
            self.ledger.rank(self.view, self.fullness, node, self.promised.get(&node).copied().unwrap_or(0))?;
        // A repair is not paced: the emptiest node is where its replica would end up anyway.
        rank.hurried &= self.promised.is_empty();
        Some((rank, node))
    }

    fn load(&self, node: NodeIx) -> u64 {
        self.view.table.load(node) + self.promised.get(&node).unwrap_or(&0)
    }

    /// A domain's urn may still have tickets of nodes that have moved to another.
    fn draw(&self, urn: &Urn, domain: Option<DomainIx>, beside: &[NodeIx], rng: &mut Rng) -> Option<NodeIx> {
        let candidate =
            |node| self.candidate(node, beside).filter(|_| domain.is_none() || self.view.domain_of(node) == domain);
        let mut best = None;
        let drawn = (0..DRAWS).map_while(|_| urn.draw(rng)).filter_map(candidate);
        for (compared, candidate) in (1..=PATIENT_CHOICES).zip(drawn) {
            best = better(best, Some(candidate));
            if compared >= CHOICES && best.is_some_and(|(rank, _)| rank.kin == 0 && !rank.hurried) {
                break;
            }
        }
        best.or_else(|| urn.all(rng).find_map(candidate)).map(|(_, node)| node)
    }
}
