//! Draws the nodes of a copyset: each the emptiest of a few, from a domain not yet in it.

use rustc_hash::FxHashMap;

use crate::layout::assign::{LoadTracker, Rank, WeightedSampler, better};
use crate::layout::{Change, DomainIx, NodeIx, Nodes, Rng, View};
use crate::model::{Fullness, Shares};

/// Suitable nodes that are compared for one replica.
const CHOICES: usize = 5;
/// The same, while the best so far has affinity peers to avoid or is being rate limited.
const PATIENT_CHOICES: usize = 24;
/// Draws after which a sampler is searched instead.
const DRAWS: usize = 128;

/// A sampler for each domain that holds every object, however few its nodes, and then one for the rest.
#[derive(Clone, Debug, Default)]
pub struct Samplers {
    capped: Vec<(DomainIx, WeightedSampler)>,
    rest: WeightedSampler,
}

impl Samplers {
    /// Refills what is stale. That takes time in the pool's size, and is as rare as that is large.
    pub fn refresh(&mut self, view: View<'_>, shares: &Shares) {
        let is_capped = |domain| shares.capped().any(|capped| capped == domain);
        let same =
            self.capped.len() == shares.capped().count() && self.capped.iter().all(|&(domain, _)| is_capped(domain));
        if !same {
            *self = Self {
                capped: shares.capped().map(|domain| (domain, WeightedSampler::default())).collect(),
                rest: WeightedSampler::default(),
            };
        }
        let sampler_of = |within: &dyn Fn(DomainIx) -> bool| {
            WeightedSampler::new(
                view.roster
                    .iter()
                    .filter(|(_, member)| within(member.domain))
                    .map(|(node, member)| (node, member.weight)),
            )
        };
        for (domain, sampler) in self.capped.iter_mut().filter(|(_, sampler)| sampler.is_stale()) {
            *sampler = sampler_of(&|other| other == *domain);
        }
        if self.rest.is_stale() {
            self.rest = sampler_of(&|domain| !is_capped(domain));
        }
    }

    pub fn follow(&mut self, view: View<'_>, change: &Change) {
        for (_, was) in change.left.iter().chain(&change.altered) {
            self.of(was.domain).note_departure(was.weight);
        }
        for &node in change.joined.iter().chain(change.altered.iter().map(|(node, _)| node)) {
            if let Some(member) = view.roster.get(node) {
                self.of(member.domain).add(node, member.weight);
            }
        }
    }

    fn of(&mut self, domain: DomainIx) -> &mut WeightedSampler {
        self.capped.iter_mut().find(|(capped, _)| *capped == domain).map_or(&mut self.rest, |(_, sampler)| sampler)
    }
}

pub struct NodePicker<'a> {
    pub view: View<'a>,
    pub replicas: usize,
    pub fullness: Option<&'a Fullness<'a>>,
    tracker: &'a LoadTracker,
    samplers: &'a Samplers,
    /// Replicas that edits not yet applied give to each node.
    promised: FxHashMap<NodeIx, u64>,
}

impl<'a> NodePicker<'a> {
    pub fn new(view: View<'a>, tracker: &'a LoadTracker, samplers: &'a Samplers, replicas: usize) -> Self {
        Self { view, replicas, fullness: None, tracker, samplers, promised: FxHashMap::default() }
    }

    pub fn promise(&mut self, node: NodeIx, objects: u32) {
        *self.promised.entry(node).or_default() += u64::from(objects);
    }

    /// Adds accepting nodes until there are enough, or none is left that suits.
    pub fn fill(&self, nodes: &mut Nodes, rng: &mut Rng) {
        for (domain, sampler) in &self.samplers.capped {
            if nodes.len() < self.replicas && !self.has(nodes, *domain) {
                nodes.extend(self.draw(sampler, Some(*domain), nodes, rng));
            }
        }
        while nodes.len() < self.replicas
            && let Some(node) = self.draw(&self.samplers.rest, None, nodes, rng)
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
            self.tracker.rank(self.view, self.fullness, node, self.promised.get(&node).copied().unwrap_or(0))?;
        // A repair is not rate limited: the emptiest node is where its replica would end up anyway.
        rank.rate_limited &= self.promised.is_empty();
        Some((rank, node))
    }

    fn load(&self, node: NodeIx) -> u64 {
        self.view.table.load(node) + self.promised.get(&node).unwrap_or(&0)
    }

    /// A domain's sampler may still have entries of nodes that have moved to another.
    fn draw(
        &self,
        sampler: &WeightedSampler,
        domain: Option<DomainIx>,
        beside: &[NodeIx],
        rng: &mut Rng,
    ) -> Option<NodeIx> {
        let candidate =
            |node| self.candidate(node, beside).filter(|_| domain.is_none() || self.view.domain_of(node) == domain);
        let mut best = None;
        let drawn = (0..DRAWS).map_while(|_| sampler.draw(rng)).filter_map(candidate);
        for (compared, candidate) in (1..=PATIENT_CHOICES).zip(drawn) {
            best = better(best, Some(candidate));
            if compared >= CHOICES && best.is_some_and(|(rank, _)| rank.affinity_peers == 0 && !rank.rate_limited) {
                break;
            }
        }
        best.or_else(|| sampler.all(rng).find_map(candidate)).map(|(_, node)| node)
    }
}
