//! What happens to the node, and what it must and must not do then.

mod disks;
mod histories;
mod inventories;
mod moves;

use super::{
    gates::Step,
    rig::{KEPT, Outcome, Rig, require},
};

#[derive(Clone, Copy, Debug)]
pub enum Scenario {
    FailedCopyAndAwkwardName,
    BrokenStream,
    SilentStream,
    WithdrawnMove,
    CrashDuringACopy(Step),
    CrashAfterAReport,
    CrashDuringADelete(Step),
    StaleOrderToDelete,
    SlowFirstHeartbeat,
    WipedAndReturningDisk,
    LostCheckpoint,
    AnotherNodesDisk,
    DaemonRefusesTheDisk,
    SnapshotAtAStartOmitsAReplica,
    LaterSnapshotOmitsAReplica,
    FileVanishesBeforeAStart,
    FileVanishesAndAnInventoryIsDue,
    OrderToDeleteDuringAnInventory,
    CopyDuringAnInventory,
    EmptyDaemon,
    EmptyDaemonAnswersALookup,
    RestoredDaemonAnswersALookup,
    AdoptionOvertakesALookup,
    AdoptionWithoutAnImport,
    AdoptionBeforeAnInventory,
    RolledBackDaemon,
    RollbackAfterACrashAtAReport,
}

impl Scenario {
    pub const ALL: &[Self] = &[
        Self::FailedCopyAndAwkwardName,
        Self::BrokenStream,
        Self::SilentStream,
        Self::WithdrawnMove,
        Self::CrashDuringACopy(Step::Lookup),
        Self::CrashDuringACopy(Step::Fetch),
        Self::CrashDuringACopy(Step::Report),
        Self::CrashAfterAReport,
        Self::CrashDuringADelete(Step::Lookup),
        Self::CrashDuringADelete(Step::LookupAnswer),
        Self::StaleOrderToDelete,
        Self::SlowFirstHeartbeat,
        Self::WipedAndReturningDisk,
        Self::LostCheckpoint,
        Self::AnotherNodesDisk,
        Self::DaemonRefusesTheDisk,
        Self::SnapshotAtAStartOmitsAReplica,
        Self::LaterSnapshotOmitsAReplica,
        Self::FileVanishesBeforeAStart,
        Self::FileVanishesAndAnInventoryIsDue,
        Self::OrderToDeleteDuringAnInventory,
        Self::CopyDuringAnInventory,
        Self::EmptyDaemon,
        Self::EmptyDaemonAnswersALookup,
        Self::RestoredDaemonAnswersALookup,
        Self::AdoptionOvertakesALookup,
        Self::AdoptionWithoutAnImport,
        Self::AdoptionBeforeAnInventory,
        Self::RolledBackDaemon,
        Self::RollbackAfterACrashAtAReport,
    ];

    /// For a rig that has been prepared.
    pub async fn run(self, rig: &mut Rig) -> Outcome {
        match self {
            Self::FailedCopyAndAwkwardName => moves::failed_copy_and_awkward_name(rig).await,
            Self::BrokenStream => moves::broken_stream(rig).await,
            Self::SilentStream => moves::silent_stream(rig).await,
            Self::WithdrawnMove => moves::withdrawn_move(rig).await,
            Self::CrashDuringACopy(step) => moves::crash_during_a_copy(rig, step).await,
            Self::CrashAfterAReport => moves::crash_after_a_report(rig).await,
            Self::CrashDuringADelete(step) => moves::crash_during_a_delete(rig, step).await,
            Self::StaleOrderToDelete => moves::stale_order_to_delete(rig).await,
            Self::SlowFirstHeartbeat => disks::slow_first_heartbeat(rig).await,
            Self::WipedAndReturningDisk => disks::wiped_and_returning_disk(rig).await,
            Self::LostCheckpoint => disks::lost_checkpoint(rig).await,
            Self::AnotherNodesDisk => disks::another_nodes_disk(rig).await,
            Self::DaemonRefusesTheDisk => disks::daemon_refuses_the_disk(rig).await,
            Self::SnapshotAtAStartOmitsAReplica => inventories::snapshot_at_a_start_omits_a_replica(rig).await,
            Self::LaterSnapshotOmitsAReplica => inventories::later_snapshot_omits_a_replica(rig).await,
            Self::FileVanishesBeforeAStart => inventories::file_vanishes_before_a_start(rig).await,
            Self::FileVanishesAndAnInventoryIsDue => inventories::file_vanishes_and_an_inventory_is_due(rig).await,
            Self::OrderToDeleteDuringAnInventory => inventories::order_to_delete_during_an_inventory(rig).await,
            Self::CopyDuringAnInventory => inventories::copy_during_an_inventory(rig).await,
            Self::EmptyDaemon => histories::empty_daemon(rig).await,
            Self::EmptyDaemonAnswersALookup => histories::empty_daemon_answers_a_lookup(rig).await,
            Self::RestoredDaemonAnswersALookup => histories::restored_daemon_answers_a_lookup(rig).await,
            Self::AdoptionOvertakesALookup => histories::adoption_overtakes_a_lookup(rig).await,
            Self::AdoptionWithoutAnImport => histories::adoption_without_an_import(rig).await,
            Self::AdoptionBeforeAnInventory => histories::adoption_before_an_inventory(rig).await,
            Self::RolledBackDaemon => histories::rolled_back_daemon(rig).await,
            Self::RollbackAfterACrashAtAReport => histories::rollback_after_a_crash_at_a_report(rig).await,
        }?;
        rig.keeps(KEPT).await?;
        let early = rig.proxy.early_reports.lock();
        require(early.is_empty(), &format!("{early:?} were reported before they were on the disk"))
    }
}
