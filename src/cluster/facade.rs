//! The cluster as the daemon sees it. Each method hands its call to a command, and decides nothing.

use super::{
    commands::{
        adoption, assign,
        backlog::Backlogs,
        first_write, history,
        import::{self, Imported},
        inventory::Inventories,
        liveness::Monitor,
        maintenance, move_settings, pools,
        proposal::{Accepted, Order, Proposal},
        rehearsal::Fork,
        release, sizes,
    },
    context::{Context, Millis, Settings},
    error::Error,
    moves::{self, Mode, Scheduler},
    planning::{
        forecast::{Forecast, Rehearsal, Work},
        planners::Planners,
    },
    spec,
    state::{Commit, Corrupt, Frozen, Located, Notice, Progress, StateMachine},
    views::{drains, status::WarningCache},
};
use crate::{
    layout::BadPlannerState,
    model::{NodeIx, NodeMap},
    proto::*,
    shared::Shared,
};

/// With more nodes, as with more than [`Settings::forecast_objects`], only a dry run works out a change's whole cost.
const FORECAST_NODES: usize = 2_000;

pub(super) type Outcome<T> = Result<T, Error>;

/// Everything that the daemon knows. Only the state machine's part is stored.
#[derive(Default)]
pub struct Cluster {
    pub(super) machine: StateMachine,
    settings: Settings,
    pub(super) planners: Planners,
    backlogs: Backlogs,
    pub(super) scheduler: Scheduler,
    pub(super) monitor: Monitor,
    pub(super) inventories: Shared<Inventories>,
    pub(super) warnings: WarningCache,
    /// A task that changes nodes has been handed out, and has not come back.
    is_changing_nodes: bool,
    /// In a copy, whether the original had nothing left to move.
    copied_at_rest: bool,
}

/// An order of the daemon's own, with the copy of the cluster to work it out on.
pub struct Task {
    order: Order,
    copy: Cluster,
}

/// What a [`Task`] has come to.
pub struct FinishedTask {
    is_search: bool,
    proposal: Outcome<Proposal>,
}

impl Task {
    /// This may take long, and needs no lock. [`Cluster::finish_task`] has to follow.
    pub fn run(self) -> FinishedTask {
        FinishedTask { is_search: matches!(self.order, Order::Balance(_)), proposal: self.copy.propose(&self.order) }
    }
}

/// The log, and time.
impl Cluster {
    /// An empty one that replays faster, and is of no other use until [`Self::finish_loading`].
    pub fn loading() -> Self {
        Self { machine: StateMachine::loading(), ..Self::default() }
    }

    pub fn finish_loading(&mut self) -> Result<(), Corrupt> {
        self.machine.finish_loading()
    }

    /// Replays a commit, and adds to `notices` what watchers are to hear of it.
    pub fn replay_commit(
        &mut self,
        commit: &crate::stored::Events,
        notices: Option<&mut Vec<Notice>>,
    ) -> Result<(), Corrupt> {
        self.machine.replay_commit(commit, notices)
    }

    /// Replays the next part of a snapshot.
    pub fn replay_snapshot(&mut self, part: &crate::stored::Events) -> Result<(), Corrupt> {
        self.machine.replay_snapshot(part)
    }

    /// Readies a replayed cluster for commands, and founds an empty one under `new_id`.
    pub fn take_charge(
        &mut self,
        settings: Settings,
        new_id: &str,
        seed: u64,
        now: Millis,
    ) -> Result<(), BadPlannerState> {
        self.settings = settings;
        self.machine.set_slice(settings.slice);
        self.planners = Planners::restore(&mut self.machine, seed)?;
        for index in self.machine.record().unfinished_plans.clone() {
            let Some(plan) = self.machine.pool(index).map(|pool| pools::resume(&self.machine, pool)) else { continue };
            let stored = plan.and_then(|plan| plan.store(&mut self.machine, &mut self.planners, Context::daemon(now)));
            stored.map_err(|_| BadPlannerState { key: 0, why: "its unfinished plan cannot be made again" })?;
        }
        self.planners.record_backlogs(&mut self.machine);
        self.machine.recall_drops();
        self.finish_backlogs();
        self.is_changing_nodes = false;
        if self.machine.history().timeline() == 0 {
            moves::complete_old_moves(&mut self.machine);
        }
        self.scheduler = Scheduler::starting(&self.machine, &settings, now);
        self.monitor = Monitor::starting(settings, now);
        if self.machine.record().id.is_empty() {
            self.machine
                .edit_record(|record| (record.id, record.moves) = (new_id.into(), Some(move_settings::defaults())));
            let spec = PoolSpec { failure_domain: spec::DEFAULT_DOMAIN.into(), ..PoolSpec::default() };
            let order = Order::CreatePool(CreatePoolRequest { pool: Some(spec), options: None });
            let created = self.carry_out(&order, Context::daemon(now));
            debug_assert!(created.is_ok(), "an empty cluster has room for its default pool");
        }
        history::start_timeline(&mut self.machine, seed, now);
        self.inventories = Shared::new(Inventories::starting(&self.machine, settings));
        Ok(())
    }

    /// A new cluster that nothing stores.
    pub fn found(settings: Settings, id: &str, seed: u64, now: Millis) -> Self {
        let mut cluster = Self::default();
        let founded = cluster.take_charge(settings, id, seed, now);
        debug_assert!(founded.is_ok(), "an empty cluster has no planner state that could be bad");
        cluster
    }

    /// A copy that goes its own way from here.
    pub fn duplicate(&self, seed: u64, now: Millis) -> Self {
        let scheduler = Scheduler::starting(&self.machine, &self.settings, now);
        let mut copy = Self { scheduler, copied_at_rest: false, ..self.fork() };
        copy.planners.reseed(seed);
        copy
    }

    /// Turns the contents of a backup into a new cluster, which the old one's
    /// nodes may not follow until [`Self::adopt_nodes`]. Store its [`Self::freeze`].
    pub fn restored(mut self, random: u64, context: Context<'_>) -> Self {
        history::restore(&mut self.machine, random, context);
        self
    }

    /// Does what time and recent changes call for, in bounded steps. [`Self::take_tasks`] should follow.
    pub fn tick(&mut self, now: Millis) -> Progress {
        self.machine.renew_allowance();
        let mut progress = self.monitor.tick(&mut self.machine, now);
        self.inventories.tick(&self.machine, self.monitor.clock());
        first_write::expire(&mut self.machine, self.inventories.ages());
        progress = progress.and(self.backlogs.tick(&mut self.machine, &mut self.planners));
        self.planners.refresh(&self.machine);
        if !self.machine.awaits_adoption() {
            let mode = Mode::Live { guarded: &self.monitor.guard().pools };
            progress = progress.and(self.scheduler.run(&mut self.machine, &mut self.planners, mode, now));
        }
        progress
    }

    /// What the last tick has left to be worked out without the lock: at most one change of nodes, and one search.
    pub fn take_tasks(&mut self) -> Vec<Task> {
        let mut orders = Vec::new();
        if !self.is_changing_nodes && !self.planners.is_storing() {
            orders.extend(self.monitor.take_order(&self.machine));
            self.is_changing_nodes = !orders.is_empty();
        }
        orders.extend(self.scheduler.take_errand().map(Order::Balance));
        orders.into_iter().map(|order| Task { order, copy: self.fork() }).collect()
    }

    /// A proposal that has come too late is dropped. Whatever called for it will call for another.
    pub fn finish_task(&mut self, task: FinishedTask, now: Millis) {
        _ = task.proposal.and_then(|proposal| self.accept(proposal, Context::daemon(now)));
        if task.is_search {
            self.scheduler.end_search();
        } else {
            self.is_changing_nodes = false;
            self.monitor.scan_soon(&self.machine);
        }
    }

    /// Ticks and runs the tasks until nothing more is due. It is for a cluster that no caller waits for.
    pub fn catch_up(&mut self, now: Millis) {
        loop {
            let progress = self.tick(now);
            let tasks = self.take_tasks();
            if progress == Progress::Done && tasks.is_empty() {
                return;
            }
            for task in tasks {
                self.finish_task(task.run(), now);
            }
            self.take_garbage();
        }
    }

    fn finish_backlogs(&mut self) {
        self.backlogs.finish(&mut self.machine, &mut self.planners);
    }

    /// Runs a command, and then as much of the work that it leaves as the calls between two ticks may do.
    fn command<T>(&mut self, command: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        let epoch = self.machine.epoch();
        let outcome = command(self);
        if self.machine.epoch() != epoch || self.machine.recall.is_some() {
            let Self { machine, planners, backlogs, .. } = self;
            _ = machine.within_allowance(|machine, budget| backlogs.advance(machine, planners, budget));
        }
        outcome
    }

    /// For the caller to drop without the lock.
    pub fn take_garbage(&mut self) -> Vec<Box<dyn Send>> {
        self.planners.take_garbage()
    }

    /// The events that wait for [`Self::take_commit`].
    pub fn pending_events(&self) -> usize {
        self.machine.pending_events()
    }

    /// All that has been decided since the last call.
    pub fn take_commit(&mut self) -> Option<Commit> {
        self.machine.take_commit()
    }

    pub fn freeze(&self) -> Frozen {
        Frozen::of(&self.machine)
    }

    /// About what the objects alone take in a snapshot.
    pub fn least_snapshot_bytes(&self) -> usize {
        Frozen::least_bytes(&self.machine)
    }
}

/// Previews. A dry run is the real command, run on a copy of the cluster that is then thrown away.
impl Cluster {
    /// A copy to read or to try something on, with no lock held. Taking one is quick.
    pub fn fork(&self) -> Self {
        Self {
            machine: self.machine.fork(),
            settings: self.settings,
            planners: self.planners.fork(),
            backlogs: self.backlogs.clone(),
            scheduler: Scheduler::default(),
            monitor: self.monitor.clone(),
            inventories: self.inventories.clone(),
            warnings: self.warnings.clone(),
            is_changing_nodes: false,
            copied_at_rest: self.is_at_rest(),
        }
    }

    fn is_at_rest(&self) -> bool {
        self.copied_at_rest || self.scheduler.has_moved_all(&self.machine)
    }

    fn change<T>(
        &mut self,
        options: ChangeOptions,
        now: Millis,
        command: impl FnOnce(&mut Self) -> Outcome<(T, Impact)>,
    ) -> Outcome<(T, Forecast)> {
        let is_small = self.machine.object_count() <= self.settings.forecast_objects
            && self.machine.nodes().len() <= FORECAST_NODES;
        let dry_run = options.dry_run;
        if !(dry_run || (options.forecast && is_small)) {
            return self.command(command).map(|(outcome, impact)| (outcome, Forecast::new(impact, None)));
        }
        let (settings, revision, layout_version) =
            (self.settings, self.machine.revision(), self.machine.layout_version());
        let scheduler = || Scheduler::starting(&self.machine, &settings, now);
        let into_fork = |cluster: Self, scheduler| -> Box<dyn Rehearsal> {
            Box::new(Fork { machine: cluster.machine, planners: cluster.planners, scheduler })
        };
        let before = (!self.is_at_rest()).then(|| into_fork(self.fork(), scheduler()));
        let (scheduler, mut disks) = (scheduler(), NodeMap::default());
        self.machine.nodes().iter().for_each(|node| disks[node.index()] = self.monitor.disk(node));

        let deletions = self.machine.deletions();
        let mut preview = dry_run.then(|| self.fork());
        let (outcome, mut impact) = preview.as_mut().unwrap_or(self).command(command)?;
        if dry_run {
            impact.layout_version = layout_version;
        }
        let after = preview.unwrap_or_else(|| self.fork());
        let is_changed = after.machine.revision() != revision;
        impact.forecast = !is_changed;
        let work =
            is_changed.then(|| Work { after: into_fork(after, scheduler), before, deletions, disks, settings, now });
        Ok((outcome, Forecast::new(impact, work)))
    }
}

/// Changes of nodes and pools. See [`Order`].
impl Cluster {
    /// The daemon calls this on a copy, since it may take long.
    pub fn propose(&self, order: &Order) -> Outcome<Proposal> {
        Proposal::new(order, &self.machine, &self.planners, self.monitor.guard())
    }

    /// If this fails with [`Error::NotYet`], the order needs a new proposal.
    pub fn accept(&mut self, proposal: Proposal, context: Context<'_>) -> Outcome<(Accepted, Forecast)> {
        let (options, layout_version) = (proposal.options, self.machine.layout_version());
        let (mut accepted, forecast) = self.change(options, context.now, |cluster| {
            proposal.accept(&mut cluster.machine, &mut cluster.planners, &mut cluster.scheduler, context)
        })?;
        if self.machine.layout_version() != layout_version {
            self.scheduler.relieve_primaries(&mut self.machine);
            self.monitor.scan_soon(&self.machine);
        }
        let labels = accepted.labels.take();
        Ok((accepted, forecast.with_label_check(labels)))
    }

    /// Both steps, for a cluster that no caller waits for.
    pub fn carry_out(&mut self, order: &Order, context: Context<'_>) -> Outcome<(Accepted, Forecast)> {
        let proposal = match self.propose(order) {
            Err(Error::NotYet) => {
                self.finish_backlogs();
                self.propose(order)
            }
            proposal => proposal,
        };
        self.accept(proposal?, context)
    }

    /// Adds to a refusal what only the live cluster knows.
    pub fn explain(&self, order: &Order, error: Error) -> Error {
        match order {
            Order::Remove(request) => drains::explain_removal(&self.machine, &self.scheduler, &request.node_ids, error),
            _ => error,
        }
    }
}

/// What storage nodes ask for.
impl Cluster {
    pub fn assign(&mut self, request: &AssignCopysetRequest) -> Outcome<Located> {
        assign::assign(&mut self.machine, &mut self.planners, &self.settings, request)
    }

    pub fn assign_batch(&mut self, batch: &BatchAssignCopysetsRequest) -> Outcome<Located> {
        let (mut fork, revision) = (batch.dry_run.then(|| self.fork()), self.machine.revision());
        let cluster = fork.as_mut().unwrap_or(self);
        let mut located = assign::assign_batch(&mut cluster.machine, &mut cluster.planners, &cluster.settings, batch)?;
        located.revision = if batch.dry_run { revision } else { located.revision };
        Ok(located)
    }

    pub fn commit(&mut self, request: &CommitObjectsRequest) -> Outcome<CommitObjectsResponse> {
        first_write::commit(&mut self.machine, request)
    }

    pub fn update_sizes(&mut self, request: &UpdateSizesRequest) -> Outcome<UpdateSizesResponse> {
        sizes::update(&mut self.machine, request)
    }

    pub fn release(&mut self, request: &ReleaseObjectsRequest, actor: &str) -> Outcome<ReleaseObjectsResponse> {
        release::release(&mut self.machine, request, actor)
    }

    pub fn report_moves(&mut self, request: &ReportMovesRequest, now: Millis) -> Outcome<ReportMovesResponse> {
        let response = self.command(|cluster| cluster.scheduler.report(&mut cluster.machine, request, now))?;
        self.inventories.note_copies(&self.machine, request);
        Ok(response)
    }

    pub fn report_lost(&mut self, request: &ReportLostReplicasRequest) -> Outcome<()> {
        self.command(|cluster| moves::report_lost(&mut cluster.machine, request))
    }

    pub fn heartbeat(&mut self, request: &HeartbeatRequest, now: Millis) -> Outcome<HeartbeatResponse> {
        let response = self.command(|cluster| cluster.monitor.heartbeat(&mut cluster.machine, request, now))?;
        self.scheduler.note_progress(&mut self.machine, request, now);
        let node = self.machine.nodes().named(&request.node_id)?;
        let is_wanted = self.inventories.is_due(&self.machine, node) || self.scheduler.awaits_inventory(node.index());
        Ok(HeartbeatResponse { inventory_due: request.sends_inventories && is_wanted, ..response })
    }

    /// If the digest differs from the records, returns the node and the ticket for its first report.
    pub fn start_inventory(&mut self, request: &StartInventoryRequest, now: Millis) -> Outcome<Option<(NodeIx, u64)>> {
        if let Some(disk) = &request.disk {
            self.monitor.check_rival(&self.machine, disk)?;
        }
        self.command(|cluster| cluster.inventories.start(&mut cluster.machine, request, now))
    }

    pub fn report_inventory(
        &mut self,
        request: &ReportInventoryRequest,
        now: Millis,
    ) -> Outcome<ReportInventoryResponse> {
        self.command(|cluster| cluster.inventories.report(&mut cluster.machine, &mut cluster.planners, request, now))
    }
}

/// What administrators ask for.
impl Cluster {
    /// Returns when the grant ends.
    pub fn start_maintenance(&mut self, request: &StartMaintenanceRequest, context: Context<'_>) -> Outcome<u64> {
        let until = self.command(|cluster| maintenance::start(&mut cluster.machine, request, context))?;
        if !request.options.unwrap_or_default().dry_run {
            self.scheduler.relieve_primaries(&mut self.machine);
        }
        Ok(until)
    }

    pub fn end_maintenance(&mut self, request: &EndMaintenanceRequest, context: Context<'_>) -> Outcome<()> {
        self.command(|cluster| maintenance::end(&mut cluster.machine, request, context))
    }

    pub fn configure_moves(
        &mut self,
        request: &ConfigureMovesRequest,
        context: Context<'_>,
    ) -> Outcome<ConfigureMovesResponse> {
        move_settings::configure(&mut self.machine, request, context)
    }

    pub fn import(&mut self, request: &ImportPlacementsRequest, context: Context<'_>) -> Outcome<(Imported, Forecast)> {
        self.change(request.options.unwrap_or_default(), context.now, |Self { machine, planners, settings, .. }| {
            import::import(machine, planners, settings, request, context)
        })
    }

    /// Lets the nodes of the clusters that this one was restored from follow it.
    pub fn adopt_nodes(
        &mut self,
        request: &AdoptNodesRequest,
        context: Context<'_>,
    ) -> Outcome<(AdoptNodesResponse, Forecast)> {
        let options = request.options.unwrap_or_default();
        let was_awaited = self.machine.awaits_adoption();
        let (response, forecast) = self.change(options, context.now, |cluster| {
            adoption::adopt(&mut cluster.machine, &cluster.inventories, options, context)
        })?;
        let leftovers = self.inventories.unwanted_replicas(&self.machine);
        Ok((response, if was_awaited { forecast.of_adoption(leftovers) } else { forecast }))
    }

    pub fn delete_pool(&mut self, name: &str, options: ChangeOptions, context: Context<'_>) -> Outcome<()> {
        pools::delete(&mut self.machine, &mut self.planners, name, options, context)
    }
}
