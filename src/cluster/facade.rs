//! The cluster as the daemon sees it. Each method hands its call to a command, and decides nothing.

use super::{
    commands::{
        adoption, assign, first_write, history,
        import::{self, Imported},
        inventory::Inventories,
        liveness::Monitor,
        maintenance, membership, move_settings,
        pools::{self, Plan, PoolChange, PoolDraft},
        release, sizes,
    },
    context::{Context, Millis, Settings},
    error::Error,
    moves::{self, Fork, Mode, Scheduler},
    planning::{
        forecast::{Forecast, Rehearsal, Work},
        jobs::{Answer, Job},
        planners::Planners,
    },
    spec,
    state::{Commit, Corrupt, Frozen, Located, Notice, StateMachine},
    views::{drains, status::LabelWarningCache},
};
use crate::{
    layout::BadPlannerState,
    model::{NodeIx, NodeMap},
    proto::*,
};

/// With more nodes, as with more than [`Settings::forecast_objects`], only a preview works out a change's whole cost.
const FORECAST_NODES: usize = 2_000;

pub(super) type Outcome<T> = Result<T, Error>;

/// Everything that the daemon knows. Only the state machine's part is stored.
#[derive(Default)]
pub struct Cluster {
    pub(super) machine: StateMachine,
    settings: Settings,
    pub(super) planners: Planners,
    pub(super) scheduler: Scheduler,
    pub(super) monitor: Monitor,
    pub(super) inventories: Inventories,
    pub(super) label_warnings: LabelWarningCache,
    /// In a copy, whether the original had nothing left to move.
    copied_at_rest: bool,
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
        self.planners = Planners::restore(&self.machine, seed)?;
        let unfinished = self.machine.record().unfinished_plans.iter().filter_map(|&index| self.machine.pool(index));
        let plans: Vec<_> = unfinished.map(|pool| PoolDraft::resume(&self.machine, pool)?.plan()).collect();
        // This goes first, because adopting a plan would record that no layout lags.
        self.planners.catch_up(&mut self.machine, true);
        for plan in plans {
            let adopted = plan.and_then(|plan| plan.adopt(&mut self.machine, &mut self.planners, Context::daemon(now)));
            adopted.map_err(|_| BadPlannerState { key: 0, why: "its unfinished plan cannot be made again" })?;
        }
        self.planners.catch_up(&mut self.machine, false);
        self.machine.set_slice(settings.slice);
        if self.machine.history().timeline() == 0 {
            moves::complete_old_moves(&mut self.machine);
        }
        self.scheduler = Scheduler::starting(&self.machine, &settings, now);
        self.monitor = Monitor::starting(settings, now);
        if self.machine.record().id.is_empty() {
            self.machine
                .edit_record(|record| (record.id, record.moves) = (new_id.into(), Some(move_settings::DEFAULTS)));
            let spec = PoolSpec { failure_domain: spec::DEFAULT_DOMAIN.into(), ..PoolSpec::default() };
            let plan = self.draft_create(&spec, ChangeOptions::default()).and_then(PoolDraft::plan);
            let created = plan.and_then(|plan| self.adopt_plan(plan, Context::daemon(now)));
            debug_assert!(created.is_ok(), "an empty cluster has room for its default pool");
        }
        history::start_timeline(&mut self.machine, seed, now);
        self.inventories = Inventories::starting(&self.machine, settings);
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

    /// Does what time and recent changes call for. True if it should be called again at once.
    pub fn tick(&mut self, now: Millis) -> bool {
        self.monitor.tick(&mut self.machine, &mut self.planners, now);
        self.inventories.tick(&self.machine, self.monitor.clock());
        first_write::expire(&mut self.machine, self.inventories.ages());
        let is_behind = self.planners.catch_up(&mut self.machine, false);
        self.planners.refresh(&self.machine);
        let mode = if self.monitor.guard().is_some() { Mode::Guarded } else { Mode::Normal };
        let may_move = !self.machine.awaits_adoption();
        (may_move && self.scheduler.run(&mut self.machine, &mut self.planners, mode, now)) || is_behind
    }

    pub fn has_jobs(&self) -> bool {
        self.planners.jobs.are_waiting()
    }

    /// The planning that waits to be done without the lock. Unless there is none, [`Self::deliver`] has to follow.
    pub fn take_jobs(&mut self) -> Vec<Job> {
        self.planners.jobs.take()
    }

    /// For the caller to drop without the lock.
    pub fn take_garbage(&mut self) -> Vec<Box<dyn Send>> {
        self.planners.jobs.take_garbage()
    }

    pub fn deliver(&mut self, answers: Vec<Answer>) {
        self.planners.jobs.deliver(answers);
        self.monitor.scan_soon();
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
        let (machine, planners, monitor) = (self.machine.fork(), self.planners.fork(), self.monitor.clone());
        let (settings, label_warnings, copied_at_rest) =
            (self.settings, self.label_warnings.clone(), self.is_at_rest());
        let inventories = self.inventories.clone();
        Self { machine, planners, monitor, inventories, settings, label_warnings, copied_at_rest, ..Self::default() }
    }

    fn is_at_rest(&self) -> bool {
        self.copied_at_rest || self.scheduler.has_moved_all(&self.machine)
    }

    fn change<T>(
        &mut self,
        dry_run: bool,
        now: Millis,
        command: impl FnOnce(&mut Self) -> Outcome<(T, Impact)>,
    ) -> Outcome<(T, Forecast)> {
        let is_small = self.machine.object_count() <= self.settings.forecast_objects
            && self.machine.nodes().len() <= FORECAST_NODES;
        if !dry_run && !is_small {
            return command(self).map(|(outcome, impact)| (outcome, Forecast::new(impact, None)));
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
        let (outcome, mut impact) = command(preview.as_mut().unwrap_or(self))?;
        if dry_run {
            impact.layout_version = layout_version;
        }
        let after = preview.unwrap_or_else(|| self.fork());
        let is_changed = after.machine.revision() != revision;
        let work =
            is_changed.then(|| Work { after: into_fork(after, scheduler), before, deletions, disks, settings, now });
        Ok((outcome, Forecast::new(impact, work)))
    }

    fn change_nodes(
        &mut self,
        options: Option<ChangeOptions>,
        context: Context<'_>,
        command: impl FnOnce(&mut Self) -> Outcome<Impact>,
    ) -> Outcome<Forecast> {
        let dry_run = options.unwrap_or_default().dry_run;
        let ((), forecast) = self.change(dry_run, context.now, |cluster| Ok(((), command(cluster)?)))?;
        if !dry_run {
            self.scheduler.relieve_primaries(&mut self.machine);
        }
        Ok(forecast)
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
        let response = self.scheduler.report(&mut self.machine, request, now)?;
        self.inventories.note_copies(&self.machine, request);
        Ok(response)
    }

    pub fn report_lost(&mut self, request: &ReportLostReplicasRequest) -> Outcome<()> {
        moves::report_lost(&mut self.machine, request)
    }

    pub fn heartbeat(&mut self, request: &HeartbeatRequest, now: Millis) -> Outcome<HeartbeatResponse> {
        let response = self.monitor.heartbeat(&mut self.machine, &mut self.planners, request, now)?;
        self.scheduler.note_progress(&self.machine, request, now);
        let node = self.machine.nodes().named(&request.node_id)?;
        let is_wanted = self.inventories.is_due(&self.machine, node) || self.scheduler.awaits_inventory(node.index());
        Ok(HeartbeatResponse { inventory_due: request.sends_inventories && is_wanted, ..response })
    }

    /// If the digest differs from the records, returns the node and the ticket for its first report.
    pub fn start_inventory(&mut self, request: &StartInventoryRequest, now: Millis) -> Outcome<Option<(NodeIx, u64)>> {
        self.inventories.start(&mut self.machine, request, now)
    }

    pub fn report_inventory(
        &mut self,
        request: &ReportInventoryRequest,
        now: Millis,
    ) -> Outcome<ReportInventoryResponse> {
        self.inventories.report(&mut self.machine, &mut self.planners, request, now)
    }
}

/// What administrators ask for.
impl Cluster {
    pub fn add_nodes(&mut self, request: &AddNodesRequest, context: Context<'_>) -> Outcome<Forecast> {
        let mut labels = None;
        let forecast = self.change_nodes(request.options, context, |cluster| {
            let impact;
            (labels, impact) = membership::add(&mut cluster.machine, &mut cluster.planners, request, context)?;
            Ok(impact)
        })?;
        Ok(forecast.with_label_check(labels))
    }

    /// Starts or cancels drains.
    pub fn set_draining(
        &mut self,
        ids: &[String],
        draining: bool,
        options: ChangeOptions,
        context: Context<'_>,
    ) -> Outcome<Forecast> {
        self.change_nodes(Some(options), context, |cluster| {
            membership::set_draining(&mut cluster.machine, &mut cluster.planners, ids, draining, options, context)
        })
    }

    pub fn remove_nodes(&mut self, request: &RemoveNodesRequest, context: Context<'_>) -> Outcome<Forecast> {
        self.change_nodes(request.options, context, |cluster| {
            membership::remove(&mut cluster.machine, &mut cluster.planners, request, context)
                .map_err(|error| drains::explain_removal(&cluster.machine, &request.node_ids, error))
        })
    }

    /// With the number of nodes that go out.
    pub fn mark_out(&mut self, request: &MarkOutRequest, context: Context<'_>) -> Outcome<(u32, Forecast)> {
        self.change(
            request.options.unwrap_or_default().dry_run,
            context.now,
            |Self { machine, planners, monitor, .. }| monitor.mark_out(machine, planners, request, context),
        )
    }

    /// Returns when the grant ends.
    pub fn start_maintenance(&mut self, request: &StartMaintenanceRequest, context: Context<'_>) -> Outcome<u64> {
        let until = maintenance::start(&mut self.machine, request, context)?;
        if !request.options.unwrap_or_default().dry_run {
            self.scheduler.relieve_primaries(&mut self.machine);
        }
        Ok(until)
    }

    pub fn end_maintenance(&mut self, request: &EndMaintenanceRequest, context: Context<'_>) -> Outcome<()> {
        maintenance::end(&mut self.machine, request, context)
    }

    pub fn configure_moves(&mut self, request: &ConfigureMovesRequest, context: Context<'_>) -> Outcome<MoveSettings> {
        move_settings::configure(&mut self.machine, request, context)
    }

    pub fn import(&mut self, request: &ImportPlacementsRequest, context: Context<'_>) -> Outcome<(Imported, Forecast)> {
        self.change(
            request.options.unwrap_or_default().dry_run,
            context.now,
            |Self { machine, planners, settings, .. }| import::import(machine, planners, settings, request, context),
        )
    }

    /// Lets the nodes of the clusters that this one was restored from follow it.
    pub fn adopt_nodes(
        &mut self,
        request: &AdoptNodesRequest,
        context: Context<'_>,
    ) -> Outcome<(AdoptNodesResponse, Forecast)> {
        let options = request.options.unwrap_or_default();
        let was_awaited = self.machine.awaits_adoption();
        let (response, forecast) = self.change(options.dry_run, context.now, |cluster| {
            adoption::adopt(&mut cluster.machine, &cluster.inventories, options, context)
        })?;
        let leftovers = self.inventories.unwanted_replicas(&self.machine);
        Ok((response, if was_awaited { forecast.of_adoption(leftovers) } else { forecast }))
    }

    pub fn draft_create(&self, spec: &PoolSpec, options: ChangeOptions) -> Outcome<PoolDraft> {
        PoolDraft::create(&self.machine, spec, options)
    }

    pub fn draft_update(&self, spec: &PoolSpec, options: ChangeOptions) -> Outcome<PoolDraft> {
        PoolDraft::update(&self.machine, &self.planners, spec, options)
    }

    pub fn draft_replan(&self, name: &str, options: ChangeOptions) -> Outcome<PoolDraft> {
        PoolDraft::replan(&self.machine, name, options)
    }

    /// The plan that one of the [`Self::unplanned_pools`] waits for.
    pub fn draft_overdue(&self, name: &str) -> Outcome<PoolDraft> {
        PoolDraft::overdue(&self.machine, &self.planners, name)
    }

    pub fn adopt_plan(&mut self, plan: Plan, context: Context<'_>) -> Outcome<(PoolChange, Forecast)> {
        self.change(plan.is_dry_run(), context.now, |cluster| {
            plan.adopt(&mut cluster.machine, &mut cluster.planners, context)
        })
    }

    pub fn delete_pool(&mut self, name: &str, options: ChangeOptions, context: Context<'_>) -> Outcome<()> {
        pools::delete(&mut self.machine, &mut self.planners, name, options, context)
    }
}
