//! Keeps a partition pool's table in step with its nodes.
//!
//! Planner state 0 holds the numbers of replicas in use, as bits, and a digest of the
//! roster that was laid out. Planner state `id + 1` holds a copyset's age: covering takes
//! the oldest first, so that it comes to the same copysets again.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use itertools::Itertools;

use super::cover::{Block, cover};
use super::groups::Groups;
use super::writer::{Old, SUMMARY, Writer, age, free_ids};
use crate::layout::assign::replicas_wanted;
use crate::layout::{BadPlannerState, Change, Edit, Group, NodeIx, Nodes, Policy, Rng, Seating, View};
use crate::model::Shares;

#[derive(Clone, Debug)]
pub struct Seats {
    pub replicas: usize,
    groups: Groups,
}

impl Seating for Seats {
    fn plan(policy: Policy, view: View<'_>, _: &mut Rng) -> (Self, Vec<Edit>) {
        let mut seats = Self::read(policy, view);
        let laid_out = view.table.planner_state(SUMMARY).get(1) == Some(&digest(view, policy.replicas));
        let edits = if laid_out { Vec::new() } else { seats.lay_out(view, &Change::default()) };
        (seats, edits)
    }

    fn restore(policy: Policy, view: View<'_>) -> Result<Self, BadPlannerState> {
        match view.table.planner_states().find(|&(key, values)| values.len() != if key == SUMMARY { 2 } else { 1 }) {
            Some((key, _)) => Err(BadPlannerState { key, why: "it has the wrong length for a partition pool" }),
            None => Ok(Self::read(policy, view)),
        }
    }

    fn reseat(&mut self, view: View<'_>, change: &Change, _: &mut Rng) -> Vec<Edit> {
        if change.is_empty() { Vec::new() } else { self.lay_out(view, change) }
    }

    fn swap(&mut self, view: View<'_>, a: NodeIx, b: NodeIx) -> Option<Vec<Edit>> {
        let shares = Shares::new(view.roster, self.replicas);
        if (shares.of(view.roster.get(a)?) / shares.of(view.roster.get(b)?) - 1.0).abs() > 0.01 {
            return None;
        }
        let mut edits = Vec::new();
        for (leaves, comes) in [(a, b), (b, a)] {
            for &id in view.table.copysets_of(leaves).iter().filter(|&&id| !view.table.nodes(id).contains(&comes)) {
                edits.push(view.admits(id, leaves, comes).then(|| view.substitute(id, leaves, comes))?);
            }
        }
        self.groups.swap(a, b);
        Some(edits)
    }

    fn groups(&self, first: u32, limit: usize) -> Vec<Group> {
        self.groups.list(first, limit, self.replicas)
    }
}

impl Seats {
    fn read(policy: Policy, view: View<'_>) -> Self {
        let full = view.table.open().filter(|(_, copyset)| copyset.replicas == 0);
        Self { replicas: policy.replicas, groups: Groups::new(full.map(|(id, copyset)| (id, &copyset.nodes[..]))) }
    }

    /// The edits that make copysets of `size` nodes, if there are none yet.
    pub fn offer(&self, view: View<'_>, size: usize) -> Vec<Edit> {
        let &[sizes, digest] = view.table.planner_state(SUMMARY) else { return Vec::new() };
        if size == self.replicas || sizes & 1 << size != 0 {
            return Vec::new();
        }
        let full = view.table.open().filter(|(_, copyset)| copyset.replicas == 0);
        let blocks = full.map(|(_, copyset)| Block { nodes: copyset.nodes.clone(), part: 0.0 }).collect_vec();
        let made = parts(&blocks, size).into_iter().zip(free_ids(view.table));
        let sets = made.map(|(block, id)| Edit::Set { id, nodes: block.nodes, replicas: size as u8 });
        sets.chain([Edit::PlannerState { key: SUMMARY, values: vec![sizes | 1 << size, digest] }]).collect()
    }

    fn lay_out(&mut self, view: View<'_>, change: &Change) -> Vec<Edit> {
        let table = view.table;
        let succeed = |node: NodeIx| change.successor.filter(|&(old, _)| old == node).map_or(node, |(_, new)| new);
        let mut old: Vec<Vec<Old>> = vec![Vec::new(); self.replicas + 1];
        for (id, copyset) in table.open() {
            let size = replicas_wanted(copyset.replicas, self.replicas);
            let nodes = view.distinct(copyset.nodes.iter().copied().map(succeed), size);
            old[size].push(Old { id, nodes, objects: copyset.objects });
        }
        old[self.replicas].sort_by_cached_key(|old| (age(table, old.id).unwrap_or(u64::MAX), Reverse(old.objects)));
        let seeds = old[self.replicas].iter().map(|old| old.nodes.clone()).collect_vec();
        let blocks = cover(view.roster, self.replicas, &seeds);

        let mut writer = Writer { table, free: free_ids(table), edits: Vec::new() };
        let full = writer.replace(&old[self.replicas], blocks, self.replicas, 0);
        writer.record_ages(&full);
        self.groups = Groups::new(full.iter().map(|written| (written.id, &written.block.nodes[..])));
        let blocks = full.into_iter().map(|written| written.block).collect_vec();
        let in_use = table.planner_state(SUMMARY).first().unwrap_or(&0);
        let mut sizes = 0;
        for size in (1..self.replicas).filter(|&size| in_use & 1 << size != 0 || !old[size].is_empty()) {
            writer.replace(&old[size], parts(&blocks, size), size, size as u8);
            sizes |= 1 << size;
        }
        writer.edits.push(Edit::PlannerState { key: SUMMARY, values: vec![sizes, digest(view, self.replicas)] });
        writer.edits
    }
}

/// Runs of `size` neighbouring members of each block, as few as load its members evenly.
fn parts(blocks: &[Block], size: usize) -> Vec<Block> {
    let mut parts: BTreeMap<Nodes, f64> = BTreeMap::new();
    for Block { nodes, part } in blocks {
        let size = size.min(nodes.len());
        let count = (1..=nodes.len()).find(|count| count * size % nodes.len() == 0).unwrap_or(1);
        for run in 0..count {
            let members = nodes.iter().cycle().skip(run * size).take(size).copied().sorted().collect();
            *parts.entry(members).or_default() += part / count as f64;
        }
    }
    parts.into_iter().map(|(nodes, part)| Block { nodes, part }).collect()
}

/// Tells a roster from another. A domain is named by its first node, since its own number is not stable.
fn digest(view: View<'_>, replicas: usize) -> u64 {
    let values = view.roster.iter().flat_map(|(node, member)| {
        let first = view.roster.nodes_in(member.domain).first().unwrap_or(&node);
        [u64::from(node.0) << 32 | u64::from(first.0), member.weight.to_bits()]
    });
    values.fold(replicas as u64, |digest, value| (digest ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29))
}
