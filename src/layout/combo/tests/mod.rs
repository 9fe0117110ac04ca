//! A pool without a daemon, whose checks share nothing with the planner.

mod changes;
mod filling;

use std::collections::BTreeMap;

use itertools::Itertools;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::balance::model::Model;
use crate::layout::Strategy;
use crate::layout::{CopysetId, DomainIx, Member, Nodes, Roster, Table};
use crate::model::Shares;

fn combo(replicas: usize, fatal_replicas: usize, failures: usize, objects: u64) -> Policy {
    Policy::replicated(replicas, Strategy::Combo { fatal_replicas, objects, failures })
}

fn member(domain: u32, weight: f64) -> Option<Member> {
    Some(Member { domain: DomainIx(domain), weight, accepts: true })
}

/// Equal nodes, dealt into so many domains.
fn roster(nodes: u32, domains: u32) -> Roster {
    weighted(nodes, domains, |_| 1.0)
}

fn weighted(nodes: u32, domains: u32, weight: impl Fn(u32) -> f64) -> Roster {
    let mut roster = Roster::default();
    (0..nodes).for_each(|node| _ = roster.set(NodeIx(node), member(node % domains, weight(node))));
    roster
}

struct Pool {
    policy: Policy,
    roster: Roster,
    table: Table,
    planner: Box<dyn Planner>,
    rng: Rng,
    objects: Vec<CopysetId>,
}

impl Pool {
    fn new(roster: Roster, policy: Policy) -> Self {
        let (mut table, mut rng) = (Table::default(), Rng::seed_from_u64(7));
        let (planner, edits) = policy.plan(View { roster: &roster, table: &table }, &mut rng).unwrap();
        for edit in &edits {
            table.apply(edit);
        }
        Self { policy, roster, table, planner, rng, objects: Vec::new() }
    }

    fn filled(roster: Roster, policy: Policy) -> Self {
        let mut pool = Self::new(roster, policy);
        pool.fill(Goal::of(policy).unwrap().objects);
        pool
    }

    fn view(&self) -> View<'_> {
        View { roster: &self.roster, table: &self.table }
    }

    fn allocation(&self) -> Allocation {
        self.planner.allocation(self.view()).unwrap()
    }

    fn has_note(&self, values: &str) -> bool {
        self.allocation().notes.iter().any(|note| note.contains(values))
    }

    /// Gives the replicas that the edits copy.
    fn apply(&mut self, edits: &[Edit]) -> u64 {
        let mut copied = 0;
        for edit in edits {
            if let Edit::Set { id, nodes, .. } = edit {
                let new = nodes.iter().filter(|node| !self.table.nodes(*id).contains(node)).count() as u64;
                copied += new * self.table.get(*id).map_or(0, |copyset| u64::from(copyset.objects));
            }
            self.table.apply(edit);
        }
        copied
    }

    fn choose(&mut self, request: &PlacementRequest<'_>) -> Result<Choice, Refusal> {
        if self.planner.needs_plan(self.view()) {
            self.replan(self.policy);
        }
        let choice = self.planner.place(View { roster: &self.roster, table: &self.table }, request, &mut self.rng)?;
        self.apply(&choice.edits);
        self.table.add_object(choice.copyset);
        let nodes = self.table.nodes(choice.copyset);
        assert!(nodes.len() == self.policy.replicas);
        assert!(nodes.iter().all(|&node| self.roster.accepts(node)));
        Ok(choice)
    }

    fn place(&mut self, request: &PlacementRequest<'_>) -> Result<Choice, Refusal> {
        self.choose(request).inspect(|choice| self.objects.push(choice.copyset))
    }

    fn fill(&mut self, objects: u64) {
        (0..objects).for_each(|_| drop(self.place(&PlacementRequest::default()).unwrap()));
    }

    fn release_any(&mut self) {
        let id = self.objects.swap_remove(self.rng.random_range(..self.objects.len()));
        self.table.remove_object(id);
    }

    /// Plans, and finds a home for the objects that lost theirs. Gives the replicas copied.
    fn replan(&mut self, policy: Policy) -> u64 {
        let holders: Vec<Nodes> = self.objects.iter().map(|&id| self.table.nodes(id).into()).collect();
        let (planner, edits) = policy.plan(View { roster: &self.roster, table: &self.table }, &mut self.rng).unwrap();
        (self.policy, self.planner) = (policy, planner);
        let mut copied = self.apply(&edits);
        for (object, holders) in holders.iter().enumerate() {
            if self.table.nodes(self.objects[object]).is_empty()
                && let Ok(choice) = self.choose(&PlacementRequest { holders, ..PlacementRequest::default() })
            {
                self.table.remove_object(std::mem::replace(&mut self.objects[object], choice.copyset));
                copied += self.table.nodes(choice.copyset).iter().filter(|node| !holders.contains(node)).count() as u64;
            }
        }
        copied
    }

    fn reseat(&mut self, change: &Change) -> u64 {
        let edits = self.planner.reseat(View { roster: &self.roster, table: &self.table }, change, &mut self.rng);
        self.apply(&edits)
    }

    fn set(&mut self, node: u32, member: Option<Member>) -> u64 {
        let mut change = Change::default();
        change.set(&mut self.roster, NodeIx(node), member);
        self.reseat(&change)
    }

    fn set_accepts(&mut self, node: u32, accepts: bool) {
        let member = self.roster.get(NodeIx(node)).map(|&member| Member { accepts, ..member });
        self.roster.set(NodeIx(node), member);
    }

    /// Runs the rebalancer until it stops. Gives the replicas copied at most.
    fn settle(&mut self) -> u64 {
        let mut model = Model::new(Policy { strategy: Strategy::Random, ..self.policy }, [], 0).unwrap();
        model.follow(&Change::default());
        (model.policy, model.planner) = (self.policy, self.planner.fork());
        (model.roster, model.table) = (self.roster.clone(), self.table.clone());
        assert!(model.settle(), "the rebalancer does not stop");
        (self.planner, self.table) = (model.planner, model.table);
        self.objects = self.table.open().flat_map(|(id, copyset)| vec![id; copyset.objects as usize]).collect();
        model.copies
    }

    fn restart(&mut self) {
        self.planner = self.policy.restore(self.view()).unwrap();
    }

    fn share(&self, node: u32) -> f64 {
        let shares = Shares::new(&self.roster, self.policy.replicas);
        shares.of(self.roster.get(NodeIx(node)).unwrap()) * self.objects.len() as f64
    }

    fn unevenness(&self) -> f64 {
        let off = |(node, _): (NodeIx, _)| (self.table.load(node) as f64 / self.share(node.0) - 1.0).abs();
        self.roster.iter().map(off).fold(0.0, f64::max)
    }

    /// The domain rule holds, and no layer has more than the lambda reported for it.
    fn check(&self) {
        let layers = self.planner.allocation(self.view()).unwrap_or_default().layers;
        let mut counts = BTreeMap::new();
        for (id, copyset) in self.table.open() {
            let domains = copyset.nodes.iter().map(|&node| self.roster.get(node).expect("a member").domain);
            assert!(domains.clone().all_unique() && copyset.objects <= 1);
            assert_eq!(domains.count(), self.policy.replicas.min(self.roster.domain_count()));
            let layer = usize::from(layer_of(&self.table, id));
            for subset in copyset.nodes.iter().sorted().combinations(layers[layer].overlap + 1) {
                let count = counts.entry((layer, subset)).or_insert(0);
                *count += 1;
                assert!(*count <= layers[layer].lambda, "{:?}", layers[layer]);
            }
        }
    }
}
