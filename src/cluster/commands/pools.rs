//! Creating, changing and deleting pools.
//!
//! Planning may take seconds, so it has three steps: a [`PoolDraft`] is copied from the
//! cluster, [`PoolDraft::plan`] runs with no lock held, and the cluster adopts the [`Plan`].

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
        state::{Pool, SharedPool, State, StateMachine, roster_for},
    },
    layout::{Change, Edit, NodeIx, Planner, Policy, Rng, Roster, Table, View},
    proto::{self, ChangeOptions, Impact, PoolSpec},
    stored::{PoolRecord, event::Kind},
};

/// What planning a pool needs, apart from the cluster.
pub struct PoolDraft {
    spec: PoolSpec,
    policy: Policy,
    roster: Roster,
    /// The members whose stored domain changes.
    new_domains: Vec<(NodeIx, u32)>,
    /// The pool as it is, if it exists.
    pool: Option<SharedPool>,
    table: Table,
    warnings: Vec<String>,
    work: Work,
    /// For the audit trail. `None` for a plan that only finishes an earlier change.
    action: Option<&'static str>,
    dry_run: bool,
    layout_version: u64,
}

enum Work {
    /// The pool is already as asked.
    Nothing,
    /// Only settings change that the layout does not depend on.
    KeepLayout,
    /// The layout's policy stands, and its members differ.
    Reseat(Box<dyn Planner>, Change),
    Plan,
}

/// A pool as it is to be.
pub struct Plan {
    draft: PoolDraft,
    /// `None` if the layout stays as it is.
    planner: Option<Box<dyn Planner>>,
    /// Both as of the draft: the copysets before and after, and whether anything in the table changes.
    impact: Impact,
    has_edits: bool,
}

/// What a change to a pool did, or would do.
#[derive(Debug)]
pub struct PoolChange {
    pub pool: proto::Pool,
    pub previous: Option<proto::Pool>,
}

impl PoolDraft {
    pub fn create(state: &State, spec: &PoolSpec, options: ChangeOptions) -> Result<Self, Error> {
        let mut draft = Self::new(state, spec, options, "pool create")?;
        match state.pool_named(&draft.spec.name) {
            Ok(pool) if *pool.spec() == draft.spec => draft.work = Work::Nothing,
            Ok(pool) => return Err(Error::PoolExists(quote(pool.name()))),
            Err(_) => drop(free_pool_index(state)?),
        }
        // A pool may be made before its nodes are there. But with nested rules, nodes that cannot meet them are more
        // likely a sign of a wrong rule than of a cluster that is still being built.
        let (needed, found) = (draft.policy.replicas, draft.roster.domain_count());
        if !draft.spec.at_most.is_empty()
            && found < needed
            && draft.roster.len() >= needed
            && matches!(draft.work, Work::Plan)
        {
            return Err(Error::too_few_domains(&draft.spec, needed, found, false));
        }
        Ok(draft)
    }

    pub fn update(state: &State, planners: &Planners, spec: &PoolSpec, options: ChangeOptions) -> Result<Self, Error> {
        let mut draft = Self::new(state, spec, options, "pool update")?;
        let pool = state.pool_named(&draft.spec.name)?;
        if *pool.spec() == draft.spec {
            return Ok(Self { work: Work::Nothing, ..draft });
        }
        draft.check_code(pool)?;
        let (mut roster, mut change) = (pool.roster().clone(), Change::default());
        state
            .nodes()
            .iter()
            .for_each(|node| change.set(&mut roster, node.index(), draft.roster.get(node.index()).copied()));
        let (needed, found) = (draft.policy.replicas, draft.roster.domain_count());
        let same_policy = pool.policy() == draft.policy;
        if found < needed && pool.table().objects() > 0 && !(change.is_empty() && same_policy) {
            return Err(Error::too_few_domains(&draft.spec, needed, found, !change.is_empty()));
        }
        if same_policy && change.is_empty() {
            return Ok(Self { work: Work::KeepLayout, ..draft });
        }
        draft.table = pool.table().clone();
        if let Some(planner) = planners.get(pool.index()).filter(|_| same_policy) {
            (draft.roster, draft.work) = (roster, Work::Reseat(planner.fork(), change));
        } else if discriminant(&pool.policy().strategy) != discriminant(&draft.policy.strategy) {
            draft.table = without_planner_state(pool.table());
        }
        Ok(draft)
    }

    /// Refuses to delete all but one replica of a pool's objects, unless the caller accepts that. A dry run only warns,
    /// so that it can show the cost.
    pub fn check_consent(mut self, accept_data_loss: bool) -> Result<Self, Error> {
        let Some(pool) = &self.pool else { return Ok(self) };
        let objects = pool.table().objects();
        if accept_data_loss || objects == 0 || self.policy.replicas > 1 || pool.policy().replicas == 1 {
            return Ok(self);
        }
        let refusal = Error::SingleReplica { pool: quote(pool.name()), objects };
        if !self.dry_run {
            return Err(refusal);
        }
        self.warnings.push(refusal.to_string());
        Ok(self)
    }

    /// A fresh plan under the same policy. Only a strategy that plans for a projection has any use for one.
    pub fn replan(state: &State, name: &str, options: ChangeOptions) -> Result<Self, Error> {
        let pool = state.pool_named(name)?;
        let draft = Self::new(state, pool.spec(), options, "pool replan")?;
        Ok(match pool.policy().projection() {
            Some(_) => Self { table: pool.table().clone(), ..draft },
            None => Self { work: Work::Nothing, ..draft },
        })
    }

    /// The plan that an unplanned pool waits for. It finishes the change that
    /// made it necessary, so it leaves the layout version as it is.
    pub fn overdue(state: &State, planners: &Planners, name: &str) -> Result<Self, Error> {
        let work = if planners.needs_plan(state.pool_named(name)?) { Work::Plan } else { Work::Nothing };
        Ok(Self { work, action: None, ..Self::replan(state, name, ChangeOptions::default())? })
    }

    /// For a pool whose last plan was only partly stored when its daemon stopped.
    pub fn resume(state: &State, pool: &Pool) -> Result<Self, Error> {
        let draft = Self::new(state, pool.spec(), ChangeOptions::default(), "")?;
        Ok(Self { table: without_planner_state(pool.table()), action: None, ..draft })
    }

    fn new(state: &State, spec: &PoolSpec, options: ChangeOptions, action: &'static str) -> Result<Self, Error> {
        let (mut spec, policy) = spec::pool(spec)?;
        state.check_version(options)?;
        let mut spellings = Spellings::of_state(state);
        spec.failure_domain = spellings.respell(&spec.failure_domain);
        spec.node_selector = spellings.respell_labels(&spec.node_selector);
        spec.at_most = spec.at_most.iter().map(|(key, &limit)| (spellings.respell(key), limit)).collect();
        let mut domains = state.pool_named(&spec.name).map(|pool| pool.stored_domains().clone()).unwrap_or_default();
        let mut new_domains = Vec::new();
        if spec::has_nested_rules(&spec) {
            let members = state.nodes().iter().filter(|node| node.member_of(&spec).is_some());
            new_domains =
                domains::assign(&spec, &members.map(|node| (node.index(), &node.spec)).collect::<Vec<_>>(), &domains);
            new_domains.retain(|&(node, domain)| std::mem::replace(&mut domains[node], domain) != domain);
        }
        let roster = roster_for(&spec, &domains, state.nodes());
        Ok(Self {
            warnings: warnings(state, &spec, policy, &roster),
            pool: state.pool_named(&spec.name).ok().and_then(|pool| state.shared_pool(pool.index())),
            roster,
            new_domains,
            spec,
            policy,
            table: Table::default(),
            work: Work::Plan,
            action: Some(action),
            dry_run: options.dry_run,
            layout_version: state.layout_version(),
        })
    }

    pub fn plan(mut self) -> Result<Plan, Error> {
        let mut rng = Rng::seed_from_u64(self.layout_version);
        let view = View { roster: &self.roster, table: &self.table };
        let (pool, blank) = (self.pool.take(), Table::default());
        let before = pool.as_ref().map_or(&blank, |pool| pool.table());
        let mut impact = Impact { warnings: std::mem::take(&mut self.warnings), ..Impact::default() };
        if let Some(pool) = &pool {
            let kept = pool.table().objects() * self.policy.replicas as u64;
            impact.replicas_to_delete = pool.load().total().replicas.saturating_sub(kept);
        }
        let (planner, edits) = match std::mem::replace(&mut self.work, Work::Nothing) {
            Work::Nothing | Work::KeepLayout => {
                impact::count_copysets(before, &[], &mut impact);
                return Ok(Plan { draft: self, planner: None, impact, has_edits: false });
            }
            Work::Reseat(mut planner, change) => {
                let edits = planner.reseat(view, &change, &mut rng);
                (planner, edits)
            }
            Work::Plan => self.policy.plan(view, &mut rng).map_err(|refusal| Error::refused(&self.spec, refusal))?,
        };
        for edit in &edits {
            self.table.apply(edit);
        }
        let (edits, _) = Transition::new(before, self.table.clone(), self.policy).advance(before, None);
        impact::count_copysets(before, &edits, &mut impact);
        Ok(Plan { draft: self, planner: Some(planner), impact, has_edits: !edits.is_empty() })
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
        let PoolSpec { name, failure_domain, at_most, .. } = &self.spec;
        let limits = at_most.iter().map(|(label, limit)| format!(", at most {limit} for each {}", quote(label)));
        let (name, strategy, domain) = (quote(name), self.policy.strategy, quote(failure_domain));
        let redundancy = spec::redundancy(&self.spec);
        format!("{name}: {strategy}, {redundancy}, failure domain {domain}{}", limits.collect::<String>())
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

impl Plan {
    /// Fails with [`Error::StaleVersion`] if nodes or pools changed since the draft. Objects
    /// that came meanwhile are fine: they follow their copyset, or leave it if it is retired.
    pub fn adopt(
        self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        context: Context<'_>,
    ) -> Result<(PoolChange, Impact), Error> {
        let Self { mut draft, planner, impact, has_edits } = self;
        if draft.layout_version != machine.layout_version() {
            return Err(Error::StaleVersion { asked: draft.layout_version, current: machine.layout_version() });
        }
        let existing = machine.pool_named(&draft.spec.name).ok();
        existing.into_iter().try_for_each(|pool| draft.check_code(pool))?;
        let index = existing.map_or_else(|| free_pool_index(machine), |pool| Ok(pool.index()))?;
        let roster_version = existing.map_or(0, |pool| pool.roster().version()).max(draft.roster.version());
        let previous = existing.map(|pool| planners.describe(pool));
        let changes = existing.is_none_or(|pool| *pool.spec() != draft.spec) || has_edits;
        if changes || (planner.is_some() && draft.action.is_none()) {
            machine.emit(Kind::PoolSet(Box::new(PoolRecord { index, spec: Some(draft.spec.clone()) })));
            machine.set_domains(index, &draft.new_domains);
            machine.outdate_layout(index, roster_version, 0);
            if let Some((planner, pool)) = planner.zip(machine.pool(index)) {
                let transition = Transition::new(pool.table(), std::mem::take(&mut draft.table), draft.policy);
                planners.replace(machine, index, planner, transition);
            }
            if let Some(action) = draft.action {
                machine.bump_layout_version();
                machine.audit(context, action, &draft.describe());
            }
        }
        let pool = planners.describe(machine.pool_named(&draft.spec.name)?);
        Ok((PoolChange { pool, previous }, Impact { layout_version: machine.layout_version(), ..impact }))
    }

    pub fn is_dry_run(&self) -> bool {
        self.draft.dry_run
    }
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
