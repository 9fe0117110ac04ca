//! Creating, changing and deleting pools.

use std::mem::discriminant;

use rand::SeedableRng;

use crate::{
    cluster::{
        context::Context,
        error::{Error, quote},
        planning::{
            domains, impact,
            labels::{self, Spellings},
            planners::Planners,
            transition::Transition,
        },
        spec,
        state::{Budget, Members, Pool, State, StateMachine},
    },
    layout::{Change, Edit, NodeIx, Planner, Policy, Rng, Roster, Table, View},
    proto::{self, ChangeOptions, Impact, PoolSpec},
    stored::{PoolRecord, event::Kind},
};

/// A pool as it is to be.
pub struct PoolPlan {
    spec: PoolSpec,
    policy: Policy,
    roster: Roster,
    /// The members whose stored domain changes.
    new_domains: Vec<(NodeIx, u32)>,
    /// `None` if the layout stays as it is.
    layout: Option<PlannedLayout>,
    impact: Impact,
    /// For the audit trail. `None` for a plan that only finishes an earlier change.
    action: Option<&'static str>,
}

struct PlannedLayout {
    planner: Box<dyn Planner>,
    table: Table,
    /// Whether that differs from the table that was stored when it was planned.
    is_new: bool,
}

/// What a change to a pool did, or would do.
#[derive(Debug)]
pub struct PoolChange {
    pub pool: proto::Pool,
    pub previous: Option<proto::Pool>,
}

pub fn create(state: &State, spec: &PoolSpec) -> Result<PoolPlan, Error> {
    let plan = PoolPlan::keeping_layout(state, spec, Some("pool create"))?;
    match state.pool_named(&plan.spec.name) {
        Ok(pool) if *pool.spec() == plan.spec => return Ok(plan),
        Ok(pool) => return Err(Error::PoolExists(quote(pool.name()))),
        Err(_) => drop(free_pool_index(state)?),
    }
    // A pool may be made before its nodes are there. But with nested rules, nodes that cannot meet them are more
    // likely a sign of a wrong rule than of a cluster that is still being built.
    let (needed, found) = (plan.policy.replicas, plan.roster.domain_count());
    if !plan.spec.at_most.is_empty() && found < needed && plan.roster.len() >= needed {
        return Err(Error::too_few_domains(&plan.spec, needed, found, false));
    }
    plan.with_new_layout(state, Table::default())
}

/// Whether the caller of an update agrees to objects with a single replica.
#[derive(Clone, Copy, PartialEq)]
pub enum Consent {
    Given,
    /// It is only a dry run, which warns so that it can show the cost.
    NotNeeded,
    Withheld,
}

pub fn update(state: &State, planners: &Planners, spec: &PoolSpec, consent: Consent) -> Result<PoolPlan, Error> {
    let mut plan = PoolPlan::keeping_layout(state, spec, Some("pool update"))?;
    let pool = state.pool_named(&plan.spec.name)?;
    if *pool.spec() == plan.spec {
        return Ok(plan);
    }
    plan.check_code(pool)?;
    let mut change = Change::default();
    for node in state.nodes().iter().map(|node| node.index()) {
        change.note(node, pool.roster().get(node).copied(), plan.roster.get(node).copied());
    }
    let (needed, found) = (plan.policy.replicas, plan.roster.domain_count());
    let objects = pool.table().objects();
    let same_policy = pool.policy() == plan.policy;
    if same_policy && change.is_empty() {
        return Ok(plan);
    }
    if found < needed && objects > 0 {
        return Err(Error::too_few_domains(&plan.spec, needed, found, !change.is_empty()));
    }
    if objects > 0 && plan.policy.replicas == 1 && pool.policy().replicas > 1 {
        let refusal = Error::SingleReplica { pool: quote(pool.name()), objects };
        match consent {
            Consent::Given => {}
            Consent::NotNeeded => plan.impact.warnings.push(refusal.to_string()),
            Consent::Withheld => return Err(refusal),
        }
    }
    if let Some(planner) = planners.get(pool.index()).filter(|_| same_policy) {
        let mut planner = planner.fork();
        let view = View { roster: &plan.roster, table: pool.table() };
        let edits = planner.reseat(view, &change, &mut Rng::seed_from_u64(state.layout_version()));
        return Ok(plan.with_layout(state, planner, pool.table().clone(), &edits));
    }
    let same_strategy = discriminant(&pool.policy().strategy) == discriminant(&plan.policy.strategy);
    plan.with_new_layout(state, if same_strategy { pool.table().clone() } else { without_planner_state(pool.table()) })
}

/// A fresh plan under the same policy. Only a strategy that plans for a projection has any use for one.
pub fn replan(state: &State, name: &str) -> Result<PoolPlan, Error> {
    let pool = state.pool_named(name)?;
    let plan = PoolPlan::keeping_layout(state, pool.spec(), Some("pool replan"))?;
    if pool.policy().projection().is_some() { plan.with_new_layout(state, pool.table().clone()) } else { Ok(plan) }
}

/// The plan that an unplanned pool waits for. It finishes the change that made it necessary, so it leaves the layout
/// version as it is.
pub fn overdue(state: &State, planners: &Planners, name: &str) -> Result<PoolPlan, Error> {
    let pool = state.pool_named(name)?;
    let plan = PoolPlan::keeping_layout(state, pool.spec(), None)?;
    if planners.needs_plan(pool) { plan.with_new_layout(state, pool.table().clone()) } else { Ok(plan) }
}

/// For a pool whose last plan was only partly stored when its daemon stopped.
pub fn resume(state: &State, pool: &Pool) -> Result<PoolPlan, Error> {
    PoolPlan::keeping_layout(state, pool.spec(), None)?.with_new_layout(state, without_planner_state(pool.table()))
}

impl PoolPlan {
    fn keeping_layout(state: &State, spec: &PoolSpec, action: Option<&'static str>) -> Result<Self, Error> {
        let (mut spec, policy) = spec::pool(spec)?;
        let mut spellings = Spellings::of_state(state);
        spec.failure_domain = spellings.respell(&spec.failure_domain);
        spec.node_selector = spellings.respell_labels(&spec.node_selector);
        spec.at_most = spec.at_most.iter().map(|(key, &limit)| (spellings.respell(key), limit)).collect();
        let existing = state.pool_named(&spec.name).ok();
        let mut domains = existing.map(|pool| pool.stored_domains().clone()).unwrap_or_default();
        let mut new_domains = Vec::new();
        if spec::has_nested_rules(&spec) {
            let members = state.nodes().iter().filter(|node| node.member_of(&spec).is_some());
            new_domains =
                domains::assign(&spec, &members.map(|node| (node.index(), &node.spec)).collect::<Vec<_>>(), &domains);
            new_domains.retain(|&(node, domain)| std::mem::replace(&mut domains[node], domain) != domain);
        }
        let roster = Members::of(&spec, &domains, state.nodes()).roster;
        let mut impact = Impact { warnings: warnings(state, &spec, policy, &roster), ..Impact::default() };
        if let Some(pool) = existing {
            let kept = pool.table().objects() * policy.replicas as u64;
            impact.replicas_to_delete = pool.load().total().replicas.saturating_sub(kept);
            impact::count_copysets(pool.table(), &[], &mut impact);
        }
        Ok(Self { spec, policy, roster, new_domains, layout: None, impact, action })
    }

    /// Has the strategy plan afresh, with what it can use of a table.
    fn with_new_layout(self, state: &State, table: Table) -> Result<Self, Error> {
        let view = View { roster: &self.roster, table: &table };
        let planned = self.policy.plan(view, &mut Rng::seed_from_u64(state.layout_version()));
        let (planner, edits) = planned.map_err(|refusal| Error::refused(&self.spec, refusal))?;
        Ok(self.with_layout(state, planner, table, &edits))
    }

    fn with_layout(mut self, state: &State, planner: Box<dyn Planner>, mut table: Table, edits: &[Edit]) -> Self {
        for edit in edits {
            table.apply(edit);
        }
        let blank = Table::default();
        let stored = state.pool_named(&self.spec.name).map_or(&blank, Pool::table);
        let (to_store, _) =
            Transition::new(stored, table.clone(), self.policy).advance(stored, &mut Budget::unlimited());
        self.impact = Impact { copysets_before: 0, copysets_after: 0, ..self.impact };
        impact::count_copysets(stored, &to_store, &mut self.impact);
        Self { layout: Some(PlannedLayout { planner, table, is_new: !to_store.is_empty() }), ..self }
    }

    /// The layout version is the one that it was planned on. Objects that have come since are fine: they follow their
    /// copyset, or leave it if it is retired.
    pub fn store(
        self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        context: Context<'_>,
    ) -> Result<(Impact, PoolChange), Error> {
        let existing = machine.pool_named(&self.spec.name).ok();
        existing.into_iter().try_for_each(|pool| self.check_code(pool))?;
        let index = existing.map_or_else(|| free_pool_index(machine), |pool| Ok(pool.index()))?;
        let previous = existing.map(|pool| planners.describe(pool));
        let has_layout_to_store = self.layout.as_ref().is_some_and(|layout| layout.is_new || self.action.is_none());
        if existing.is_none_or(|pool| *pool.spec() != self.spec) || has_layout_to_store {
            let widened_from = existing.map_or(0, |pool| self.widened_from(pool));
            let detail = self.describe();
            machine.emit(Kind::PoolSet(Box::new(PoolRecord { index, spec: Some(self.spec.clone()), widened_from })));
            machine.set_domains(index, &self.new_domains);
            if let Some((layout, pool)) = self.layout.zip(machine.pool(index)) {
                planners.replace(index, layout.planner, Transition::new(pool.table(), layout.table, self.policy));
                _ = planners.advance(machine, index, &mut machine.slice());
                planners.record_backlogs(machine);
            }
            if let Some(action) = self.action {
                machine.bump_layout_version();
                machine.audit(context, action, &detail);
            }
        }
        _ = machine.within_allowance(|machine, budget| machine.judge(index, budget));
        let pool = planners.describe(machine.pool_named(&self.spec.name)?);
        Ok((Impact { layout_version: machine.layout_version(), ..self.impact }, PoolChange { pool, previous }))
    }

    /// The fewest replicas that an object may have without having lost one, if that is fewer than it is to have.
    fn widened_from(&self, pool: &Pool) -> u32 {
        let had = if pool.is_widening() { pool.to_record().widened_from } else { pool.spec().replicas };
        if pool.table().objects() > 0 && had < self.spec.replicas { had } else { 0 }
    }

    /// The daemon moves shards, and cannot have objects coded anew.
    fn check_code(&self, pool: &Pool) -> Result<(), Error> {
        let objects = pool.table().objects();
        if objects == 0 || pool.spec().erasure == self.spec.erasure {
            return Ok(());
        }
        Err(Error::RedundancyFixed { pool: quote(pool.name()), objects, stored: pool.redundancy().to_string() })
    }

    fn describe(&self) -> String {
        let PoolSpec { name, failure_domain, at_most, mirror_only, .. } = &self.spec;
        let limits = at_most.iter().map(|(label, limit)| format!(", at most {limit} for each {}", quote(label)));
        let (name, strategy, domain) = (quote(name), self.policy.strategy, quote(failure_domain));
        let redundancy = spec::redundancy(&self.spec);
        let mirrored = if *mirror_only { ", only mirrored" } else { "" };
        format!("{name}: {strategy}, {redundancy}, failure domain {domain}{}{mirrored}", limits.collect::<String>())
    }
}

fn warnings(state: &State, spec: &PoolSpec, policy: Policy, roster: &Roster) -> Vec<String> {
    let (needed, found) = (policy.replicas, roster.domain_count());
    let short = (found < needed).then(|| Error::too_few_domains(spec, needed, found, false).to_string());
    let label_warnings = labels::label_warnings_by_pool([spec].into_iter(), &labels::active_nodes(state));
    short.into_iter().chain(label_warnings.values().flatten().map(ToString::to_string)).collect()
}

fn without_planner_state(table: &Table) -> Table {
    let mut cleared = table.clone();
    table.planner_states().for_each(|(key, _)| cleared.apply(&Edit::PlannerState { key, values: Vec::new() }));
    cleared
}

fn free_pool_index(state: &State) -> Result<u32, Error> {
    let full = Error::LimitReached { what: "pools", limit: spec::MAX_POOLS.into(), remedy: "delete a pool first" };
    (0..spec::MAX_POOLS).find(|&index| state.pool(index).is_none()).ok_or(full)
}

pub fn delete(
    machine: &mut StateMachine,
    planners: &mut Planners,
    name: &str,
    options: ChangeOptions,
    context: Context<'_>,
) -> Result<(), Error> {
    machine.check_version(options)?;
    if name.is_empty() {
        return Err(Error::invalid("name", "is empty; name the pool to delete"));
    }
    let departed = format!("pool/{name}");
    let pool = match machine.pool_named(name) {
        Err(_) if machine.trail().has_departed(&departed) => return Ok(()),
        found => found?,
    };
    let (index, objects) = (pool.index(), pool.table().objects());
    if objects > 0 {
        return Err(Error::PoolNotEmpty { pool: quote(name), objects });
    }
    if !options.dry_run {
        machine.emit(Kind::PoolDeleted(index));
        machine.emit(Kind::Departed(departed));
        machine.bump_layout_version();
        machine.audit(context, "pool delete", &quote(name));
        planners.remove(index);
    }
    Ok(())
}
