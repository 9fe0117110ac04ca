//! A failover group of released daemons is upgraded one daemon at a time, under load.

use rustix::process::Signal;

use super::{LAST_RELEASE, released_daemon};
use crate::{failover::group::Group, support::Daemon};

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs the released programs and etcd"]
async fn upgrading_the_standbys_and_then_the_leader_loses_nothing() {
    let mut group = Group::start_by(released_daemon).await;
    let (load, leader) = (group.load().await, group.leader(0).await);
    for daemon in [(leader + 1) % 3, (leader + 2) % 3, leader] {
        assert_eq!(group.leader(daemon).await, leader);
        group.upgrade(daemon);
        group.all_ready().await;
        load.advance(100).await;
        load.check(&group.daemons[daemon]).await;
    }
    group.recovers(load).await;
}

async fn assert_exits_for_the_format(daemon: &mut Daemon) {
    assert_eq!(daemon.exited().await.code(), Some(1));
    let last_line = daemon.log().lines().last().unwrap().to_owned();
    assert!(last_line.contains(LAST_RELEASE.refusal()), "{last_line}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs the released programs and etcd"]
async fn a_released_standby_exits_with_the_reason_once_an_upgraded_daemon_leads() {
    let mut group = Group::start_by(released_daemon).await;
    let (load, first) = (group.load().await, group.leader(0).await);
    let (upgraded, left_behind) = ((first + 1) % 3, (first + 2) % 3);
    group.upgrade(upgraded);
    group.all_ready().await;
    // Frozen, so that it cannot win the election.
    group.daemons[left_behind].signal(Signal::STOP);
    group.daemons[first].stop();
    assert_eq!(group.successor_of(first).await, upgraded);
    group.daemons[left_behind].signal(Signal::CONT);
    assert_exits_for_the_format(&mut group.daemons[left_behind]).await;
    load.advance(100).await;

    // With no leader at all, a released daemon still does not take over.
    group.daemons[upgraded].stop();
    group.restart(first);
    assert_exits_for_the_format(&mut group.daemons[first]).await;
    for daemon in 0..3 {
        group.upgrade(daemon);
    }
    group.recovers(load).await;
}
