//! Applies a change of nodes to every pool's layout.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::{
    cluster::{
        context::Context,
        error::Error,
        planning::{domains, impact, jobs::Question, planners::Planners},
        state::{Node, Pool, State, StateMachine},
    },
    layout::{Change, CopysetId, NodeSets},
    model::{Member, NodeIx},
    proto::Impact,
};

/// A change to some nodes that applies as one.
#[derive(Default)]
pub struct Update {
    pub set: Vec<Node>,
    /// In order.
    pub remove: Vec<NodeIx>,
    /// A node that leaves, and the one that takes over its seats.
    pub successor: Option<(NodeIx, NodeIx)>,
    /// The nodes go whether the pools can do without them or not.
    pub forced: bool,
}

/// What an update means for one pool.
struct Reseating {
    /// Each node that it concerns, with what that becomes.
    members: BTreeMap<NodeIx, Option<Member>>,
    /// The new domains, in a pool that stores them.
    domains: Vec<(NodeIx, u32)>,
}

impl Update {
    pub fn setting(set: Vec<Node>) -> Self {
        Self { set, ..Self::default() }
    }

    fn reseating(&self, state: &State, pool: &Pool) -> Reseating {
        let set = self.set.iter().map(|node| (node.index(), node.member_of(pool.spec())));
        let mut members: BTreeMap<_, _> = set.chain(self.remove.iter().map(|&node| (node, None))).collect();
        let mut changed = Vec::new();
        if pool.has_stored_domains() {
            let others = state.nodes().iter().filter(|node| !members.contains_key(&node.index()));
            let after: BTreeMap<_, _> = others.chain(&self.set).map(|node| (node.index(), node)).collect();
            let inside = after.values().filter(|node| node.member_of(pool.spec()).is_some());
            let inside: Vec<_> = inside.map(|node| (node.index(), &node.spec)).collect();
            for (node, domain) in domains::assign(pool.spec(), &inside, pool.stored_domains()) {
                if members.contains_key(&node) || pool.stored_domains()[node] != domain {
                    members.insert(node, after[&node].member_in(pool.spec(), domain));
                    changed.push((node, domain));
                }
            }
        }
        Reseating { members, domains: changed }
    }

    /// Applies it to the nodes and to every layout. If it fails, nothing has changed. A forced update fails only with
    /// [`Error::NeedsJobs`].
    pub fn apply(
        &self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        context: Context<'_>,
        (action, detail): (&str, &str),
    ) -> Result<Impact, Error> {
        planners.store_plans(machine, None);
        let (mut impact, mut questions, mut new_domains) = (Impact::default(), Vec::new(), Vec::new());
        let sliced_pools = machine.pools().filter(|pool| pool.policy().node_sets() != NodeSets::Pattern).count();
        let limit = Planners::copysets_per_slice(machine, sliced_pools);
        for pool in machine.pools() {
            let reseating = self.reseating(machine, pool);
            impact.warnings.extend(check_domains(pool, &reseating, self.forced)?);
            let change = Change { limit, ..self.change_of(pool, &reseating) };
            for &(node, _) in &change.left {
                let replicas = pool.load().of(node).replicas;
                impact.replicas_to_move += replicas;
                // A removed node is told nothing.
                if self.remove.binary_search(&node).is_err() {
                    impact.replicas_to_delete += replicas;
                }
            }
            questions.push((pool.index(), Question::Reseat(reseating.members, change)));
            new_domains.push(reseating.domains);
        }
        planners.prepare(machine, &questions)?;
        self.set.iter().for_each(|node| machine.put_node(node));
        self.remove.iter().for_each(|&node| machine.remove_node(node));
        for ((index, question), domains) in questions.iter().zip(new_domains) {
            machine.set_domains(*index, &domains);
            let edits = planners.answer(machine, *index, question);
            machine.pool(*index).into_iter().for_each(|pool| impact::count_copysets(pool.table(), &edits, &mut impact));
            impact.copysets_changed += planners.get(*index).map_or(0, |planner| planner.backlog() as u64);
            machine.edit_layout(*index, edits);
        }
        planners.record_backlogs(machine);
        if !(self.set.is_empty() && self.remove.is_empty()) {
            machine.bump_layout_version();
            machine.audit(context, action, detail);
        }
        Ok(Impact { layout_version: machine.layout_version(), ..impact })
    }

    fn change_of(&self, pool: &Pool, reseating: &Reseating) -> Change {
        let mut change = Change::default();
        reseating
            .members
            .iter()
            .for_each(|(&node, &member)| change.note(node, pool.roster().get(node).copied(), member));
        let swaps = |(old, new): &(NodeIx, NodeIx)| {
            change.joined.contains(new) && change.left.iter().any(|(left, _)| left == old)
        };
        change.successor = self.successor.filter(swaps);
        let mut vacancies = None;
        for &node in change.joined.iter().filter(|&&node| change.successor.is_none_or(|(_, new)| new != node)) {
            let held = pool.groups(pool.cohorts().of_node(node)).filter(|(placement, _)| placement.is_held_by(node));
            let mut copysets = held.map(|(placement, _)| placement.copyset).sorted_unstable().dedup().collect_vec();
            if copysets.is_empty() {
                let vacancies = vacancies.get_or_insert_with(|| seats_out_on_handoffs(pool));
                let domain = |node: NodeIx| pool.roster().get(node).map(|member| member.domain);
                let own = reseating.members[&node].map(|member| member.domain);
                let suits = |(absent, ids): &(NodeIx, Vec<CopysetId>)| {
                    ids.iter()
                        .flat_map(|&id| pool.table().nodes(id))
                        .all(|other| other == absent || domain(*other) != own)
                };
                copysets = vacancies.iter().position(suits).map(|at| vacancies.remove(at).1).unwrap_or_default();
            }
            change.returning.extend((!copysets.is_empty()).then_some((node, copysets)));
        }
        change
    }
}

/// The members that lack most of their seat's data because it is out on handoffs, each with the copysets of that seat.
/// A newcomer takes such a seat, and then that data has only one copy to make to be home. The fullest seats come first.
fn seats_out_on_handoffs(pool: &Pool) -> Vec<(NodeIx, Vec<CopysetId>)> {
    let mut absent = BTreeMap::<NodeIx, BTreeMap<CopysetId, usize>>::new();
    let handoffs = pool.cohorts().on_handoffs().filter(|_| pool.policy().node_sets() == NodeSets::Pattern);
    for (placement, slots) in pool.groups(handoffs) {
        let nodes = placement.counted();
        for &member in pool.table().nodes(placement.copyset).iter().filter(|member| !nodes.contains(member)) {
            *absent.entry(member).or_default().entry(placement.copyset).or_default() += slots.len();
        }
    }
    let mut seats = Vec::new();
    for (member, mut lacking) in absent {
        lacking
            .retain(|&id, objects| pool.table().get(id).is_some_and(|copyset| 2 * *objects > copyset.objects as usize));
        let objects: usize = lacking.values().sum();
        seats.extend((objects > 0).then(|| (std::cmp::Reverse(objects), member, lacking.into_keys().collect())));
    }
    seats.sort();
    seats.into_iter().map(|(_, member, copysets)| (member, copysets)).collect()
}

/// Refuses to leave a pool that has objects with too few domains. Gives a warning in the other cases.
fn check_domains(pool: &Pool, reseating: &Reseating, forced: bool) -> Result<Option<String>, Error> {
    let mut gains = BTreeMap::new();
    for (&node, &member) in &reseating.members {
        for (member, sign) in [(pool.roster().get(node).copied(), -1), (member, 1)] {
            if let Some(member) = member {
                *gains.entry(member.domain).or_insert(0_isize) += sign;
            }
        }
    }
    let difference = gains.into_iter().map(|(domain, gain)| {
        let before = pool.roster().nodes_in(domain).len() as isize;
        isize::from(before + gain > 0) - isize::from(before > 0)
    });
    let (needed, before, has_objects) =
        (pool.policy().replicas, pool.roster().domain_count(), pool.table().objects() > 0);
    let found = before.saturating_add_signed(difference.sum());
    if found >= needed || (found == before && !has_objects) {
        return Ok(None);
    }
    let error = Error::too_few_domains(pool.spec(), needed, found, found < before);
    if found < before && has_objects && !forced { Err(error) } else { Ok(Some(error.to_string())) }
}
