//! The widest scatter that fits, for nodes whose group has too few nodes to give it.

use std::cmp::Reverse;

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::handover::occupant;
use super::seats::Occupant;
use crate::layout::{NodeIx, NodeMap, Nodes, Roster};

/// The candidates that are compared for each place in a new copyset.
const COMPARED: usize = 32;

/// Who shares a copyset with whom, as far as it concerns the watched nodes.
pub struct Scatter<'a> {
    roster: &'a Roster,
    width: usize,
    watched: Vec<Occupant>,
    /// `None` for a node that is not watched.
    partners: NodeMap<Option<FxHashSet<NodeIx>>>,
    copysets: NodeMap<usize>,
}

impl<'a> Scatter<'a> {
    pub fn new(roster: &'a Roster, width: usize, watched: Vec<Occupant>) -> Self {
        let mut partners = NodeMap::default();
        for who in &watched {
            partners[who.node] = Some(FxHashSet::default());
        }
        Self { roster, width, watched, partners, copysets: NodeMap::default() }
    }

    pub fn count(&mut self, copyset: &[NodeIx]) {
        for &node in copyset {
            self.copysets[node] += 1;
            if let Some(partners) = &mut self.partners[node] {
                partners.extend(copyset.iter().filter(|&&other| other != node));
            }
        }
    }

    /// The partners that a copyset would bring to members that lack some.
    pub fn gain(&self, copyset: &[NodeIx]) -> usize {
        let lacking = copyset.iter().filter(|&&node| self.lack(node) > 0);
        lacking.map(|&node| copyset.iter().filter(|&&other| other != node && !self.have_met(node, other)).count()).sum()
    }

    /// Up to `most` new copysets, after which no watched node lacks partners.
    pub fn widen(mut self, replicas: usize, most: usize) -> Vec<Nodes> {
        let mut added = Vec::new();
        for who in std::mem::take(&mut self.watched) {
            let mut non_partners = Vec::new();
            while self.lack(who.node) > 0 && added.len() < most {
                if non_partners.is_empty() {
                    non_partners = self.non_partners(who);
                }
                let copyset = self.compose(who, &non_partners, replicas);
                non_partners.retain(|other| !copyset.contains(&other.node));
                self.count(&copyset);
                added.push(copyset);
            }
        }
        added
    }

    fn lack(&self, node: NodeIx) -> usize {
        let Some((partners, member)) = self.partners[node].as_ref().zip(self.roster.get(node)) else { return 0 };
        let outsiders = self.roster.len() - self.roster.nodes_in(member.domain).len();
        self.width.min(outsiders).saturating_sub(partners.len())
    }

    fn have_met(&self, node: NodeIx, other: NodeIx) -> bool {
        self.partners[node].as_ref().is_some_and(|partners| partners.contains(&other))
    }

    /// Some nodes of other domains that share no copyset with this one. Those that lack the most partners come first.
    fn non_partners(&self, who: Occupant) -> Vec<Occupant> {
        let enough = self.width + COMPARED;
        let others = self.roster.domains().filter(|&(domain, _)| domain != who.domain).take(2 * enough);
        let non_partners = others.flat_map(|(domain, _)| {
            let unmet = self.roster.nodes_in(domain).iter().filter(|&&node| !self.have_met(who.node, node));
            unmet.take(enough).map(move |&node| Occupant { node, domain })
        });
        non_partners.sorted_by_cached_key(|other| (Reverse(self.lack(other.node)), self.copysets[other.node])).collect()
    }

    /// A copyset around one node, each further member being the one that brings most.
    fn compose(&self, who: Occupant, non_partners: &[Occupant], replicas: usize) -> Nodes {
        let mut members = vec![who];
        while members.len() < replicas {
            let suits = |other: &Occupant| members.iter().all(|member| member.domain != other.domain);
            let rank = |other: &Occupant| {
                let new = members.iter().filter(|member| !self.have_met(other.node, member.node)).count();
                (Reverse(new.min(self.lack(other.node))), self.copysets[other.node])
            };
            let anyone =
                self.roster.domains().flat_map(|(domain, _)| self.roster.nodes_in(domain).iter().take(COMPARED));
            let anyone = anyone.filter_map(|&node| occupant(self.roster, node));
            let non_partner = non_partners.iter().copied().filter(suits).take(COMPARED).min_by_key(rank);
            let Some(next) = non_partner.or_else(|| anyone.filter(suits).take(COMPARED).min_by_key(rank)) else {
                break;
            };
            members.push(next);
        }
        members.iter().map(|member| member.node).collect()
    }
}
