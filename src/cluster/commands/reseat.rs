//! A change of nodes, and how every pool's layout follows it.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::{
    cluster::{
        context::Context,
        error::{Error, some_names},
        planning::{
            domains, impact,
            planners::{NextLayout, Planners},
        },
        state::{Budget, Node, Pool, State, StateMachine},
    },
    layout::{Change, CopysetId, NodeSets},
    model::{Member, NodeIx},
    proto::Impact,
};

/// Why nodes change.
#[derive(Clone, Debug, PartialEq)]
pub enum Cause {
    Add,
    Drain,
    CancelDrain,
    Remove {
        force: bool,
        accept_data_loss: bool,
    },
    /// An administrator takes nodes out, and accepts the new disks of some others as such.
    MarkOut {
        new_disks: Vec<NodeIx>,
    },
    /// The rest are the daemon's own decisions.
    Silence,
    Return,
    UnevenDisks,
}

impl Cause {
    /// For the audit trail.
    fn action(&self) -> &'static str {
        match self {
            Self::Add => "node add",
            Self::Drain => "node drain",
            Self::CancelDrain => "node undrain",
            Self::Remove { force: false, .. } => "node remove",
            Self::Remove { force: true, .. } => "node remove --force",
            Self::MarkOut { .. } | Self::Silence => "node out",
            Self::Return => "node back",
            Self::UnevenDisks => "weights scaled to disks",
        }
    }

    /// Whether the nodes go even if a pool cannot do without them.
    fn is_forced(&self) -> bool {
        !matches!(self, Self::Add | Self::Drain | Self::CancelDrain | Self::Remove { force: false, .. })
    }
}

/// A change to some nodes that applies as one.
pub struct Update {
    pub cause: Cause,
    /// Of a node that exists, only what decides its seats is taken from here. Heartbeats may have changed the rest.
    pub set: Vec<Node>,
    /// In order.
    pub remove: Vec<NodeIx>,
    /// A node that leaves, and the one that takes over its seats.
    pub successor: Option<(NodeIx, NodeIx)>,
    /// For the audit trail.
    pub detail: String,
}

/// What an update means for one pool.
struct Reseating {
    /// Each node that it concerns, with what that becomes.
    members: BTreeMap<NodeIx, Option<Member>>,
    /// The new domains, in a pool that stores them.
    domains: Vec<(NodeIx, u32)>,
}

/// An update with all the planning that would take too long under the lock.
pub struct NodePlan {
    pub update: Update,
    /// By pool.
    domains: Vec<(u32, Vec<(NodeIx, u32)>)>,
    /// The changes that a pool's planner can follow at once, or in slices.
    quick_changes: Vec<(u32, Change)>,
    layouts: Vec<NextLayout>,
    impact: Impact,
}

impl Update {
    pub fn setting(cause: Cause, set: Vec<Node>) -> Self {
        let detail = some_names(set.iter().map(Node::id));
        Self { cause, set, remove: Vec::new(), successor: None, detail }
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

    /// Works out what it does to every pool. It fails if a pool cannot do without the nodes, unless it is forced.
    pub fn plan(self, machine: &StateMachine, planners: &Planners) -> Result<NodePlan, Error> {
        let mut impact = Impact::default();
        let mut domains = Vec::new();
        let mut changes = Vec::new();
        for pool in machine.pools() {
            let reseating = self.reseating(machine, pool);
            impact.warnings.extend(check_domains(pool, &reseating, self.cause.is_forced())?);
            let change = self.change_of(pool, &reseating);
            for &(node, _) in &change.left {
                let replicas = pool.load().of(node).replicas;
                impact.replicas_to_move += replicas;
                // A removed node is told nothing.
                if self.remove.binary_search(&node).is_err() {
                    impact.replicas_to_delete += replicas;
                }
            }
            domains.push((pool.index(), reseating.domains));
            changes.push((pool.index(), change));
        }
        let mut plan = NodePlan { update: self, domains, quick_changes: changes, layouts: Vec::new(), impact };
        plan.work_out_slow_layouts(machine, planners);
        Ok(plan)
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

impl NodePlan {
    /// If the layouts with seats would take longer than a slice together, follows the change for them on a copy.
    fn work_out_slow_layouts(&mut self, machine: &StateMachine, planners: &Planners) {
        let micros = |(index, change): &(u32, Change)| {
            let changed = change.joined.len() + change.left.len() + change.altered.len();
            let found = machine.pool(*index).zip(planners.get(*index)).filter(|_| changed > 0);
            found.map_or(0, |(pool, planner)| planner.reseat_micros(pool.view(), changed))
        };
        if self.quick_changes.iter().map(micros).sum::<usize>() <= machine.slice().left() {
            return;
        }
        let slow: Vec<_> = self.quick_changes.extract_if(.., |entry| micros(entry) > 0).collect();
        let mut machine = machine.fork();
        let mut planners = planners.fork();
        self.store_nodes(&mut machine);
        for (index, change) in slow {
            let Some((pool, layout)) = machine.pool(index).zip(planners.next_layout(&machine, index, change)) else {
                continue;
            };
            impact::count_copysets(pool.table(), &layout.edits, &mut self.impact);
            self.layouts.push(layout);
        }
    }

    fn store_nodes(&self, machine: &mut StateMachine) {
        for proposed in &self.update.set {
            let mut record = machine.nodes().get(proposed.index()).unwrap_or(proposed).record.clone();
            record.draining = proposed.record.draining;
            record.out = proposed.record.out;
            record.weight_factor = proposed.record.weight_factor;
            if matches!(self.update.cause, Cause::MarkOut { .. }) {
                record.maintenance = None;
                record.storage_replaced = false;
                record.held = None;
            }
            machine.put_node(&Node::new(proposed.spec.clone(), record));
        }
        for &node in &self.update.remove {
            machine.remove_node(node);
        }
        for (index, domains) in &self.domains {
            machine.set_domains(*index, domains);
        }
    }

    /// The layout version is the one that it was planned on.
    pub fn store(self, machine: &mut StateMachine, planners: &mut Planners, context: Context<'_>) -> Impact {
        self.store_nodes(machine);
        let Self { update, quick_changes, layouts, mut impact, .. } = self;
        let is_sliced = |pool: &&Pool| pool.policy().node_sets() != NodeSets::Pattern;
        let sliced_pools = machine.pools().filter(is_sliced).count().max(1);
        let limit = Some(machine.slice().allows(Budget::COPYSET * sliced_pools));
        for (index, change) in quick_changes {
            let edits = planners.reseat(machine, index, &Change { limit, ..change });
            if let Some(pool) = machine.pool(index) {
                impact::count_copysets(pool.table(), &edits, &mut impact);
            }
            impact.copysets_changed += planners.backlog(index) as u64;
            machine.edit_layout(index, edits);
        }
        planners.accept_layouts(machine, layouts);
        if !(update.set.is_empty() && update.remove.is_empty()) {
            machine.bump_layout_version();
            machine.audit(context, update.cause.action(), &update.detail);
        }
        Impact { layout_version: machine.layout_version(), ..impact }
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
