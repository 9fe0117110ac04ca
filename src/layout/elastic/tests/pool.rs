//! A pool under test, which checks the rules that always hold after every step.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use rand::{RngExt, SeedableRng};

use crate::layout::elastic::Elastic;
use crate::layout::{
    Change, CopysetId, DomainIx, Edit, Group, Member, NodeIx, Policy, Rng, Role, Roster, Seating, Strategy, Table, View,
};

/// A node's zone, `None` for a domain of its own, and its weight.
pub type Spec = (Option<u32>, f64);

pub const PLAIN: Spec = (None, 1.0);

pub fn zones(sizes: &[usize]) -> Vec<Spec> {
    (0..).zip(sizes).flat_map(|(zone, &size)| vec![(Some(zone), 1.0); size]).collect()
}

pub fn member(node: NodeIx, (zone, weight): Spec) -> Member {
    Member { domain: DomainIx(zone.unwrap_or(1000 + node.0)), weight, accepts: true }
}

pub fn policy(replicas: usize, scatter_width: usize) -> Policy {
    Policy::replicated(replicas, Strategy::Elastic { scatter_width })
}

/// What a step did to the copysets.
#[derive(Debug, Default, PartialEq)]
pub struct Effect {
    pub opened: usize,
    pub rewritten: usize,
    pub retired: usize,
    /// Members that rewritten copysets gained.
    pub copies: usize,
    pub planner_states: usize,
}

#[derive(Clone)]
pub struct Pool {
    pub policy: Policy,
    pub roster: Roster,
    pub table: Table,
    pub elastic: Elastic,
    pub rng: Rng,
}

impl Pool {
    pub fn new(policy: Policy, nodes: &[Spec], seed: u64) -> Self {
        let (mut roster, table, mut rng) = (Roster::default(), Table::default(), Rng::seed_from_u64(seed));
        for (node, &spec) in (0..).map(NodeIx).zip(nodes) {
            roster.set(node, Some(member(node, spec)));
        }
        let (elastic, edits) = Elastic::plan(policy, View { roster: &roster, table: &table }, &mut rng);
        let mut pool = Self { policy, roster, table, elastic, rng };
        pool.apply(&edits);
        pool
    }

    pub fn view(&self) -> View<'_> {
        View { roster: &self.roster, table: &self.table }
    }

    pub fn nodes(&self) -> Vec<NodeIx> {
        self.roster.iter().map(|(node, _)| node).collect()
    }

    pub fn any_node(&mut self) -> NodeIx {
        self.nodes()[self.rng.random_range(0..self.roster.len())]
    }

    pub fn unused_nodes(&self) -> impl Iterator<Item = NodeIx> {
        (0..).map(NodeIx).filter(|&node| self.roster.get(node).is_none())
    }

    pub fn join(&mut self, specs: &[Spec]) -> Effect {
        let steps = self.unused_nodes().zip(specs).map(|(node, &spec)| (node, Some(spec))).collect_vec();
        self.change(&steps, Change::default())
    }

    pub fn leave(&mut self, nodes: &[NodeIx]) -> Effect {
        self.change(&nodes.iter().map(|&node| (node, None)).collect_vec(), Change::default())
    }

    pub fn change(&mut self, steps: &[(NodeIx, Option<Spec>)], mut change: Change) -> Effect {
        for &(node, spec) in steps {
            change.set(&mut self.roster, node, spec.map(|spec| member(node, spec)));
        }
        let edits = self.elastic.reseat(View { roster: &self.roster, table: &self.table }, &change, &mut self.rng);
        self.apply(&edits)
    }

    pub fn replan(&mut self, policy: Policy) -> Effect {
        let (elastic, edits) = Elastic::plan(policy, View { roster: &self.roster, table: &self.table }, &mut self.rng);
        (self.policy, self.elastic) = (policy, elastic);
        self.apply(&edits)
    }

    pub fn mend(&mut self) -> Effect {
        let edits = self.elastic.mend(View { roster: &self.roster, table: &self.table }, &mut self.rng);
        self.apply(&edits)
    }

    pub fn swap(&mut self, a: NodeIx, b: NodeIx) -> Option<Effect> {
        let edits = self.elastic.swap(View { roster: &self.roster, table: &self.table }, a, b);
        let effect = self.apply(edits.as_deref().unwrap_or_default());
        edits.map(|_| effect)
    }

    pub fn restart(&mut self) {
        let groups = self.groups();
        self.elastic = Elastic::restore(self.policy, self.view()).unwrap();
        assert_eq!(self.groups(), groups);
    }

    pub fn groups(&self) -> Vec<Group> {
        self.elastic.groups(0, usize::MAX)
    }

    pub fn roles(&self) -> BTreeMap<NodeIx, Role> {
        self.groups().into_iter().flat_map(|group| group.seats).flatten().collect()
    }

    pub fn with_role(&self, role: Role) -> Vec<NodeIx> {
        self.roles().into_iter().filter(|&(_, own)| own == role).map(|(node, _)| node).collect()
    }

    pub fn copysets(&self) -> BTreeMap<CopysetId, Vec<NodeIx>> {
        self.table.open().map(|(id, copyset)| (id, copyset.nodes.to_vec())).collect()
    }

    pub fn seats_of(&self, node: NodeIx) -> Vec<(u32, usize)> {
        self.elastic.seats.held_by(node).iter().map(|seat| (seat.group, seat.index)).collect()
    }

    pub fn scatter_width(&self, node: NodeIx) -> usize {
        self.table.copysets_of(node).iter().flat_map(|&id| self.table.nodes(id)).collect::<BTreeSet<_>>().len() - 1
    }

    fn apply(&mut self, edits: &[Edit]) -> Effect {
        let mut effect = Effect::default();
        for edit in edits {
            match edit {
                Edit::PlannerState { .. } => effect.planner_states += 1,
                Edit::Set { nodes, .. } if nodes.is_empty() => effect.retired += 1,
                Edit::Set { id, .. } if self.table.nodes(*id).is_empty() => effect.opened += 1,
                Edit::Set { id, nodes, .. } => {
                    effect.rewritten += 1;
                    effect.copies += nodes.iter().filter(|node| !self.table.nodes(*id).contains(node)).count();
                }
            }
            self.table.apply(edit);
        }
        self.check();
        effect
    }

    fn check(&self) {
        let size = self.policy.replicas.min(self.roster.domain_count());
        for (id, copyset) in self.table.open() {
            let domains = copyset.nodes.iter().map(|&node| self.roster.get(node).expect("only members").domain);
            assert_eq!((copyset.nodes.len(), domains.sorted().dedup().count()), (size, size), "{id:?} is {copyset:?}");
        }
        for (node, _) in self.roster.iter() {
            assert!(!self.table.copysets_of(node).is_empty(), "{node:?} is in no copyset");
        }
    }
}
