//! Applies a change of nodes to every pool's layout.

use std::collections::{BTreeMap, BTreeSet};

use rand::SeedableRng;

use crate::{
    cluster::{
        context::Context,
        error::Error,
        impact,
        moves::recall_drops,
        planners::Planners,
        state::{Node, Pool, State, StateMachine},
    },
    layout::{Change, Member, NodeIx, Rng, View},
    proto::{ChangeOptions, Impact},
};

/// A change to some nodes that applies as one.
#[derive(Default)]
pub struct Update {
    pub set: Vec<Node>,
    pub remove: Vec<NodeIx>,
    /// A node that leaves, and the one that takes over its seats.
    pub successor: Option<(NodeIx, NodeIx)>,
    /// The nodes go whether the pools can do without them or not.
    pub forced: bool,
    pub dry_run: bool,
}

impl Update {
    pub fn setting(set: Vec<Node>, options: ChangeOptions) -> Self {
        Self { set, dry_run: options.dry_run, ..Self::default() }
    }

    /// Each node with what it becomes in a pool.
    fn members<'a>(&'a self, pool: &'a Pool) -> impl Iterator<Item = (NodeIx, Option<Member>)> {
        let set = self.set.iter().map(|node| (node.index(), node.member_of(pool.spec())));
        set.chain(self.remove.iter().map(|&node| (node, None)))
    }

    /// What it amounts to for a pool.
    fn change_of(&self, pool: &Pool) -> Change {
        let mut change = Change::default();
        self.members(pool).for_each(|(node, member)| change.note(node, pool.roster().get(node).copied(), member));
        let swaps = |(old, new): &(NodeIx, NodeIx)| {
            change.joined.contains(new) && change.left.iter().any(|(left, _)| left == old)
        };
        change.successor = self.successor.filter(swaps);
        for &node in &change.joined {
            let held = pool.groups(pool.cohorts().of_node(node)).filter(|(placement, _)| placement.is_held_by(node));
            let copysets: BTreeSet<_> = held.map(|(placement, _)| placement.copyset).collect();
            change.returning.extend((!copysets.is_empty()).then(|| (node, copysets.into_iter().collect())));
        }
        change
    }

    /// The failure domains that a pool would have.
    fn domains_after(&self, pool: &Pool) -> usize {
        let mut gains = BTreeMap::new();
        for (node, member) in self.members(pool) {
            for (member, sign) in [(pool.roster().get(node).copied(), -1), (member, 1)] {
                member.into_iter().for_each(|member| *gains.entry(member.domain).or_insert(0_isize) += sign);
            }
        }
        let difference = gains.into_iter().map(|(domain, gain)| {
            let before = pool.roster().nodes_in(domain).len() as isize;
            isize::from(before + gain > 0) - isize::from(before > 0)
        });
        pool.roster().domain_count().saturating_add_signed(difference.sum())
    }

    /// Refuses to leave a pool that has objects with too few domains. Returns warnings about the other cases.
    fn check_domains(&self, state: &State) -> Result<Vec<String>, Error> {
        let mut warnings = Vec::new();
        for pool in state.pools() {
            let (needed, before, found) =
                (pool.policy().replicas, pool.roster().domain_count(), self.domains_after(pool));
            let has_objects = pool.table().objects() > 0;
            if found >= needed || (found == before && !has_objects) {
                continue;
            }
            let error = Error::too_few_domains(pool.spec(), needed, found, found < before);
            if found < before && has_objects && !self.forced {
                return Err(error);
            }
            warnings.push(error.to_string());
        }
        Ok(warnings)
    }

    /// Applies it to the nodes and to every layout, or with `dry_run` to copies of the layouts.
    pub fn apply(
        &self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        context: Context<'_>,
        (action, detail): (&str, &str),
    ) -> Result<Impact, Error> {
        let mut impact = Impact { warnings: self.check_domains(machine)?, ..Impact::default() };
        // Seeded alike for a preview and for the change that follows it.
        let mut rng = Rng::seed_from_u64(machine.layout_version());
        let changes: Vec<_> = machine.pools().map(|pool| (pool.index(), self.change_of(pool))).collect();
        let commits = !(self.dry_run || (self.set.is_empty() && self.remove.is_empty()));
        if commits {
            self.set.iter().for_each(|node| machine.put_node(node));
            self.remove.iter().for_each(|&node| machine.unseat_node(node));
        }
        for (index, change) in changes {
            let Some((pool, (planner, _))) = machine.pool(index).zip(planners.get_mut(index)) else { continue };
            let edits = if change.is_empty() {
                Vec::new()
            } else if commits {
                planner.reseat(pool.view(), &change, &mut rng)
            } else {
                let mut roster = pool.roster().clone();
                self.members(pool).for_each(|(node, member)| _ = roster.set(node, member));
                planner.fork().reseat(View { roster: &roster, table: pool.table() }, &change, &mut rng)
            };
            impact::measure(pool, &edits, pool.policy().replicas, &mut impact);
            if commits {
                machine.edit_layout(index, edits);
            }
        }
        if commits {
            self.remove.iter().for_each(|&node| machine.remove_node(node));
            if !self.remove.is_empty() {
                recall_drops(machine);
            }
            machine.bump_layout_version();
            machine.audit(context, action, detail);
        }
        Ok(Impact { layout_version: machine.layout_version(), ..impact })
    }
}
