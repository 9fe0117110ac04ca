//! Turns nested rules, such as "at most 2 in a zone, at most 1 on a host", into the flat domains that layouts know.
//!
//! A layout puts at most one replica in a domain. So a zone with a limit of two is split into two domains, each of
//! whole hosts, and any copyset then obeys both rules. The split is stored, so that a change of nodes alters it little.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use crate::{
    cluster::spec,
    model::{NodeIx, NodeMap},
    proto::{NodeSpec, PoolSpec},
};

/// A node's value of a label. One without the label has a value of its own.
type Value<'a> = Result<&'a str, NodeIx>;

/// Nodes that must be in one domain.
struct Unit {
    nodes: Vec<NodeIx>,
    weight: f64,
    /// The groups that limit it, as places in [`Split::groups`].
    groups: Vec<usize>,
    domain: Option<u32>,
}

/// The nodes with one value of a label, within one group of each outer label.
struct Group {
    limit: usize,
    /// The domains that have units of it, and how many each.
    domains: BTreeMap<u32, usize>,
}

#[derive(Default)]
struct Split {
    units: Vec<Unit>,
    groups: Vec<Group>,
    /// Each domain's weight and number of units.
    domains: BTreeMap<u32, (f64, usize)>,
}

/// The domain of each member, from 1 on. `before` has those that they had, or zero.
pub fn assign(pool: &PoolSpec, members: &[(NodeIx, &NodeSpec)], before: &NodeMap<u32>) -> Vec<(NodeIx, u32)> {
    let mut split = Split::of(pool, members);
    let previous = |unit: &Unit| unit.nodes.iter().map(|&node| before[node]).find(|&domain| domain > 0);
    for unit in 0..split.units.len() {
        if let Some(domain) = previous(&split.units[unit]).filter(|&domain| split.allows(unit, domain)) {
            split.put(unit, Some(domain));
        }
    }
    let heaviest_first =
        (0..split.units.len()).sorted_by(|&a, &b| split.units[b].weight.total_cmp(&split.units[a].weight));
    let (placed, new): (Vec<_>, Vec<_>) = heaviest_first.partition(|&unit| split.units[unit].domain.is_some());
    for &unit in &new {
        split.improve(unit);
    }
    // Each move makes the domains more, or more even, so the moves come to an end. New units move before old ones.
    while new.iter().chain(placed.iter().rev()).filter(|&&unit| split.improve(unit)).count() > 0 {}
    split.units.iter().flat_map(|unit| unit.nodes.iter().map(|&node| (node, unit.domain.unwrap_or(0)))).collect()
}

impl Split {
    fn of(pool: &PoolSpec, members: &[(NodeIx, &NodeSpec)]) -> Self {
        let value = |label: &str, at: usize| -> Value<'_> {
            members[at].1.labels.get(label).map(String::as_str).ok_or(members[at].0)
        };
        let values = |label: &str| (0..members.len()).map(|at| value(label, at)).collect::<BTreeSet<_>>().len();
        let binding = spec::limits(pool).filter(|&(_, limit)| limit < pool.replicas as usize);
        let mut rules =
            binding.sorted_by_cached_key(|&(label, limit)| (values(label), std::cmp::Reverse(limit))).collect_vec();
        // Within a group that holds one replica, inner rules have nothing to add.
        let whole = rules.iter().position(|&(_, limit)| limit == 1);
        rules.truncate(whole.map_or(rules.len(), |at| at + 1));
        let (mut split, mut groups, mut units) = (Self::default(), BTreeMap::new(), BTreeMap::new());
        for (at, &(node, spec)) in members.iter().enumerate() {
            let mut path = Vec::new();
            for &(label, limit) in &rules {
                let group = *groups.entry((path.last().copied(), value(label, at))).or_insert(split.groups.len());
                split.groups.extend((group == split.groups.len()).then(|| Group { limit, domains: BTreeMap::new() }));
                path.push(group);
            }
            let unit = *units.entry(whole.and(path.last().copied()).ok_or(node)).or_insert(split.units.len());
            split.units.extend((unit == split.units.len()).then(|| Unit {
                nodes: Vec::new(),
                weight: 0.0,
                groups: path,
                domain: None,
            }));
            split.units[unit].nodes.push(node);
            split.units[unit].weight += spec.weight;
        }
        split
    }

    /// Whether a unit that is in no domain may join one.
    fn allows(&self, unit: usize, domain: u32) -> bool {
        let mut groups = self.units[unit].groups.iter().map(|&group| &self.groups[group]);
        groups.all(|group| group.domains.len() < group.limit || group.domains.contains_key(&domain))
    }

    fn put(&mut self, at: usize, domain: Option<u32>) {
        let unit = &mut self.units[at];
        for (domain, sign) in [(std::mem::replace(&mut unit.domain, domain), -1), (domain, 1)] {
            let Some(domain) = domain else { continue };
            let (weight, units) = self.domains.entry(domain).or_default();
            (*weight, *units) = (*weight + unit.weight * sign as f64, units.wrapping_add_signed(sign));
            if *units == 0 {
                self.domains.remove(&domain);
            }
            for &group in &unit.groups {
                let units = self.groups[group].domains.entry(domain).or_default();
                *units = units.wrapping_add_signed(sign);
                if *units == 0 {
                    self.groups[group].domains.remove(&domain);
                }
            }
        }
    }

    /// Gives a unit a domain of its own if the limits allow, or else the lightest that they do. True if it has moved.
    fn improve(&mut self, unit: usize) -> bool {
        let (old, weight) = (self.units[unit].domain, self.units[unit].weight);
        let unused = self.domains.keys().next_back().map_or(1, |last| last + 1);
        self.put(unit, None);
        let groups = self.units[unit].groups.iter().map(|&group| &self.groups[group]);
        let full = groups.rev().find(|group| group.domains.len() >= group.limit);
        let options = full.map_or(vec![unused], |group| group.domains.keys().copied().collect());
        let weight_of = |domain: &u32| self.domains.get(domain).map_or(0.0, |&(weight, _)| weight);
        let best = options.into_iter().min_by(|a, b| weight_of(a).total_cmp(&weight_of(b)));
        // A unit moves only for a gain that is worth the copying.
        let gains = |old: &u32, new: &u32| {
            let (here, there) = (weight_of(old), weight_of(new));
            self.domains.contains_key(old)
                && (!self.domains.contains_key(new) || here - there > (weight / 2.0).max(here / 50.0))
        };
        let new = best.filter(|new| old.is_none_or(|old| gains(&old, new))).or(old);
        self.put(unit, new);
        new != old
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LABELS: [&str; 3] = ["region", "zone", "host"];

    /// A node at these places in each of [`LABELS`], each within the one before.
    fn node(path: [u8; 3]) -> NodeSpec {
        let labels = (0..3).map(|depth| (LABELS[depth].to_owned(), format!("{:?}", &path[..=depth]))).collect();
        NodeSpec { labels, weight: 1.0, ..Default::default() }
    }

    fn split(limits: [u32; 3], nodes: &[NodeSpec], before: &[(NodeIx, u32)]) -> Vec<(NodeIx, u32)> {
        let at_most = LABELS.map(str::to_owned).into_iter().zip(limits).collect();
        let (members, mut known) = ((0..).map(NodeIx).zip(nodes).collect_vec(), NodeMap::default());
        for &(node, domain) in before {
            known[node] = domain;
        }
        assign(&PoolSpec { replicas: 16, at_most, ..Default::default() }, &members, &known)
            .into_iter()
            .sorted()
            .collect()
    }

    #[test]
    fn a_zone_with_a_limit_of_two_is_split_into_even_halves_of_whole_hosts() {
        let nodes = (0..24).map(|disk| node([0, disk / 12, disk / 3])).collect_vec();
        let sizes = split([16, 2, 1], &nodes, &[]).into_iter().counts_by(|(_, domain)| domain);
        assert_eq!(sizes.into_values().collect_vec(), [6; 4]);
    }

    proptest! {
        #[test]
        fn no_limit_can_be_passed_no_domain_is_missing_and_a_second_look_changes_nothing(
            limits in [1..5_u32, 1..4_u32, 1..3_u32],
            paths in prop::collection::vec([0..2_u8, 0..3_u8, 0..4_u8], 1..40),
            known in 0..40_usize,
        ) {
            let nodes = paths.iter().copied().map(node).collect_vec();
            let domains = split(limits, &nodes, &split(limits, &nodes[..known.min(nodes.len())], &[]));
            for (label, limit) in LABELS.into_iter().zip(limits) {
                let spans = domains.iter().map(|&(node, domain)| (&nodes[node.0 as usize].labels[label], domain)).unique();
                prop_assert!(spans.counts_by(|(value, _)| value).values().all(|&count| count <= limit as usize));
            }
            fn capacity(paths: &[[u8; 3]], limits: &[u32], depth: usize) -> usize {
                let Some(&limit) = limits.get(depth) else { return paths.len() };
                let groups = paths.iter().copied().into_group_map_by(|path| path[depth]).into_values();
                groups.map(|group| capacity(&group, limits, depth + 1).min(limit as usize)).sum()
            }
            prop_assert_eq!(domains.iter().map(|(_, domain)| domain).unique().count(), capacity(&paths, &limits, 0));
            prop_assert_eq!(split(limits, &nodes, &domains), domains);
        }
    }
}
