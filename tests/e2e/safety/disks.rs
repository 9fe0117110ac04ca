//! Disks that go missing and return, and disks that are replaced between a backup and its restore.

use std::fs;

use itertools::Itertools;

use super::patient_daemon;
use crate::{
    fleet::{Fleet, Holders, Nodes, listed},
    support::{Daemon, eventually, json_of, zones},
};

const OBJECTS: usize = 300;

/// A cluster whose nodes have all booted without their disks.
struct Diskless<N: Nodes> {
    nodes: N,
    disks: Vec<(String, N::Disk)>,
    /// Where the objects are, on those disks.
    holders: Holders,
    daemon: Daemon,
}

impl<N: Nodes> Diskless<N> {
    async fn boot() -> Self {
        let (daemon, ids) = (patient_daemon(), zones(&[2, 2, 2]));
        let mut nodes = N::holding(&daemon, &ids, OBJECTS).await;
        nodes.until_obeyed(&daemon).await;
        let (holders, mut disks) = (nodes.on_disks(), Vec::new());
        for id in &ids {
            nodes.crash(id).await;
            disks.push((id.clone(), nodes.unmount(id)));
        }
        for id in &ids {
            nodes.start(id);
        }
        until_lost(&daemon, OBJECTS).await;
        nodes.until_obeyed(&daemon).await;

        for code in ["MASS_FAILURE", "DISKS_REPLACED"] {
            assert!(daemon.problem(code).await.is_some(), "{code} is not in {:?}", daemon.status().await.problems);
        }
        assert_eq!(listed(&daemon).await, holders, "every node that may have an object stays named");
        Self { nodes, disks, holders, daemon }
    }

    /// Reboots this many more nodes with their disks.
    async fn return_disks(&mut self, count: usize) {
        let returning: Vec<_> = self.disks.drain(..count).collect();
        for (id, _) in &returning {
            self.nodes.crash(id).await;
        }
        for (id, disk) in returning {
            self.nodes.mount(&id, disk);
            self.nodes.start(&id);
        }
    }

    async fn recovers(&self) {
        self.nodes.until_whole(&self.daemon, OBJECTS).await;
        self.nodes.until_obeyed(&self.daemon).await;
        self.nodes.until_whole(&self.daemon, OBJECTS).await;
        eventually("no problem is left", async || self.daemon.status().await.problems.is_empty().then_some(())).await;
    }
}

async fn until_lost(daemon: &Daemon, objects: usize) {
    let are_lost = async || (daemon.pool("default").await.lost_objects == objects as u64).then_some(());
    eventually(&format!("{objects} objects count as lost"), are_lost).await;
}

/// Moves are paused, so no replica can have been deleted and then rebuilt.
pub async fn replicas_count_again_when_their_disks_return<N: Nodes>() {
    let mut cluster = Diskless::<N>::boot().await;
    cluster.daemon.pause_moves(true).await;
    cluster.return_disks(6).await;
    let Diskless { nodes, daemon, holders, .. } = &cluster;
    until_lost(daemon, 0).await;
    eventually("every replica counts", async || (daemon.pool("default").await.degraded_objects == 0).then_some(()))
        .await;
    nodes.until_obeyed(daemon).await;
    assert_eq!((&nodes.on_disks(), &listed(daemon).await), (holders, holders));
    daemon.pause_moves(false).await;
    cluster.recovers().await;
}

pub async fn disks_return_all_at_once<N: Nodes>() {
    let mut cluster = Diskless::<N>::boot().await;
    cluster.return_disks(6).await;
    cluster.recovers().await;
}

/// Each returned disk is copied to nodes that still run without theirs, and those copies vanish in turn.
pub async fn disks_return_one_by_one<N: Nodes>() {
    let mut cluster = Diskless::<N>::boot().await;
    while !cluster.disks.is_empty() {
        cluster.return_disks(1).await;
        let Diskless { nodes, daemon, holders, disks } = &cluster;
        let is_away = |node: &String| disks.iter().any(|(id, _)| id == node);
        let still_lost = holders.values().filter(|nodes| nodes.iter().all(is_away)).count();
        until_lost(daemon, still_lost).await;
        nodes.until_obeyed(daemon).await;
        assert_eq!(nodes.on_disks().len(), OBJECTS - still_lost);
    }
    cluster.recovers().await;
}

/// The procedure of `docs/backup.md`, with a backup that knows the old disks of six nodes.
pub async fn a_backup_is_restored_after_six_disks_were_replaced<N: Nodes>() {
    let mut daemon = patient_daemon();
    let mut nodes = N::holding(&daemon, &zones(&[3, 3, 3]), OBJECTS).await;
    let (backup, listing) = (daemon.path("backup"), daemon.path("holders.csv"));
    json_of(&daemon.cli(&["backup", "--json", backup.to_str().unwrap()]));
    for id in zones(&[2, 2, 2]) {
        nodes.crash(&id).await;
        drop(nodes.unmount(&id));
        nodes.start(&id);
        nodes.until_obeyed(&daemon).await;
        nodes.until_whole(&daemon, OBJECTS).await;
    }
    daemon.pause_moves(true).await;
    nodes.write_new(&daemon, OBJECTS..OBJECTS + 20).await;
    nodes.until_obeyed(&daemon).await;
    let holders = nodes.on_disks();

    daemon.restore(&backup);
    let rows = holders.iter().map(|(object, nodes)| format!("{object},{}\n", nodes.iter().join(",")));
    fs::write(&listing, rows.collect::<String>()).unwrap();
    json_of(&daemon.cli(&["pool", "import", "default", "--overwrite", "--json", "--from", listing.to_str().unwrap()]));
    // Otherwise a repair could hide that replicas were written off.
    daemon.pause_moves(true).await;
    daemon.run("adopt");
    nodes.until_obeyed(&daemon).await;
    for id in nodes.running() {
        until_heard_from(&daemon, &id).await;
    }

    let pool = daemon.pool("default").await;
    assert_eq!((pool.lost_objects, pool.degraded_objects), (0, 0));
    assert_eq!((&nodes.on_disks(), &listed(&daemon).await), (&holders, &holders));
    daemon.pause_moves(false).await;
    nodes.until_whole(&daemon, OBJECTS + 20).await;
}

/// Usage is not stored, so a daemon that knows a node's capacity has had a heartbeat from it since it started.
async fn until_heard_from(daemon: &Daemon, id: &str) {
    eventually(&format!("{id} sends a heartbeat"), async || (daemon.node(id).await.capacity_bytes > 0).then_some(()))
        .await;
}

#[tokio::test]
async fn after_every_node_boots_without_its_disk_the_replicas_count_again_with_their_old_id() {
    replicas_count_again_when_their_disks_return::<Fleet>().await;
}

#[tokio::test]
async fn nothing_is_lost_when_missing_disks_return_all_at_once() {
    disks_return_all_at_once::<Fleet>().await;
}

#[tokio::test]
async fn nothing_is_lost_when_missing_disks_return_one_by_one() {
    disks_return_one_by_one::<Fleet>().await;
}

#[tokio::test]
async fn a_restore_with_stale_storage_ids_leaves_no_object_lost_or_degraded() {
    a_backup_is_restored_after_six_disks_were_replaced::<Fleet>().await;
}
