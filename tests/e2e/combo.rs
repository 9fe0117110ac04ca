//! Combo pools in a running daemon. Bounds are checked against every choice of failed nodes.

use std::ops::Range;

use copyset::proto::*;
use itertools::Itertools;
use tonic::Code;

use crate::support::*;

const POOL: &str = "vms";

/// A pool without failure domains.
fn spec(replicas: u32, fatal_replicas: u32, projected_failures: u32, projected_objects: u64) -> PoolSpec {
    let strategy = pool_spec::Strategy::Combo(ComboStrategy { fatal_replicas, projected_objects, projected_failures });
    PoolSpec { name: POOL.into(), replicas, strategy: Some(strategy), ..Default::default() }
}

fn creation(spec: PoolSpec) -> CreatePoolRequest {
    CreatePoolRequest { pool: Some(spec), options: None }
}

fn options(dry_run: bool) -> Option<ChangeOptions> {
    Some(ChangeOptions { dry_run, ..Default::default() })
}

async fn update(daemon: &Daemon, spec: PoolSpec, dry_run: bool) -> UpdatePoolResponse {
    daemon.call(UpdatePoolRequest { pool: Some(spec), options: options(dry_run), accept_data_loss: false }).await
}

async fn replan(daemon: &Daemon) -> u64 {
    let options = Some(ChangeOptions { forecast: true, ..Default::default() });
    let response = daemon.call(ReplanPoolRequest { pool: POOL.into(), options }).await;
    response.impact.unwrap().replicas_to_move
}

async fn filled(ids: &[String], spec: PoolSpec, objects: usize) -> Daemon {
    let daemon = Daemon::start();
    daemon.add(ids).await;
    daemon.hurry().await;
    daemon.call(creation(spec)).await;
    daemon.fill(POOL, 0..objects).await;
    daemon
}

async fn release(daemon: &Daemon, numbers: Range<usize>) {
    let objects = numbers.map(|number| format!("o{number}")).collect();
    daemon.call(ReleaseObjectsRequest { pool: POOL.into(), objects, dry_run: false, ..Default::default() }).await;
}

async fn plan(daemon: &Daemon) -> ComboPlan {
    daemon.pool(POOL).await.combo_plan.expect("the pool has a plan")
}

/// The most objects that any failures disable.
async fn worst_case(daemon: &Daemon, fatal: u32, failures: usize) -> u64 {
    let placements = daemon.placements(POOL).await;
    let ids = loads(&placements).into_keys().collect_vec();
    let mask = |placement: &Placement| ids.iter().positions(|id| placement.nodes.contains(id)).map(|at| 1 << at).sum();
    let masks: Vec<u64> = placements.iter().map(mask).collect();
    let disabled = |down: u64| masks.iter().filter(|&mask| (mask & down).count_ones() >= fatal).count() as u64;
    (0..ids.len()).map(|at| 1 << at).combinations(failures).map(|down| disabled(down.iter().sum())).max().unwrap()
}

#[tokio::test]
async fn objects_come_and_go_within_the_bound_across_a_restart_and_may_pass_the_projection() {
    let mut daemon = filled(&zones(&[13]), spec(3, 2, 3, 260), 100).await;
    let planned = plan(&daemon).await;
    assert_eq!((planned.planned_bound, planned.layers[0].lambda), (30, 10));
    daemon.restart();
    daemon.fill(POOL, 100..260).await;
    release(&daemon, 0..80).await;
    daemon.fill(POOL, 260..340).await;
    assert_eq!((plan(&daemon).await, worst_case(&daemon, 2, 3).await), (planned, 30));
    assert_eq!(daemon.call(GetRiskRequest { pool: POOL.into(), ..Default::default() }).await.worst_case_bound, 30);

    daemon.fill(POOL, 340..392).await;
    let extended = plan(&daemon).await;
    assert_eq!((extended.planned_bound, worst_case(&daemon, 2, 3).await), (36, 36));
    assert!(extended.notes.iter().any(|note| note.contains("more than the 260 projected")), "{extended:?}");
}

#[tokio::test]
async fn raising_the_projection_moves_nothing() {
    let daemon = filled(&zones(&[13]), spec(3, 2, 3, 130), 130).await;
    let response = update(&daemon, spec(3, 2, 3, 390), false).await;
    assert_eq!((response.impact.unwrap().replicas_to_move, daemon.settle().await), (0, 0));
    daemon.fill(POOL, 130..390).await;
    assert_eq!((plan(&daemon).await.planned_bound, worst_case(&daemon, 2, 3).await), (45, 45));
}

#[tokio::test]
async fn a_new_threat_is_previewed_and_then_moves_only_the_objects_without_room() {
    let daemon = filled(&zones(&[13]), spec(3, 2, 3, 260), 260).await;
    let before = daemon.placements(POOL).await;
    let distinct = before.iter().map(|placement| placement.nodes.iter().sorted().collect_vec()).unique().count();

    let text = daemon.cli(&["pool", "update", POOL, "--fatal", "3", "--dry-run"]).stdout;
    let text = String::from_utf8(text).unwrap();
    assert!(["Simple(1, 10)", "Simple(2, 1)", "30 objects", "1 object"].iter().all(|it| text.contains(it)), "{text}");
    let preview = update(&daemon, spec(3, 3, 3, 260), true).await;
    assert_eq!((daemon.settle().await, plan(&daemon).await.planned_bound), (0, 30));

    update(&daemon, spec(3, 3, 3, 260), false).await;
    assert_eq!(daemon.settle().await as u64, preview.impact.unwrap().replicas_to_move);
    assert_eq!(worst_case(&daemon, 3, 3).await, 1);
    let after = daemon.placements(POOL).await;
    let is_kept = |(old, new): &(&Placement, &Placement)| old.nodes.iter().sorted().eq(new.nodes.iter().sorted());
    // A few more move to even out the load.
    assert!((distinct * 9 / 10..=distinct).contains(&before.iter().zip(&after).filter(is_kept).count()));
}

#[tokio::test]
async fn nodes_are_replaced_locally_and_replanning_closes_the_gap() {
    let daemon = filled(&zones(&[13]), spec(3, 2, 3, 260), 260).await;
    let share = 260 * 3 / 13;
    daemon.call(drain(&["a1"])).await;
    assert!((share..=2 * share).contains(&daemon.settle().await));
    daemon.add(&["a14"]).await;
    assert!((share * 9 / 10..=2 * share).contains(&daemon.settle().await));
    daemon.call(RemoveNodesRequest { node_ids: strings(&["a2"]), force: true, ..Default::default() }).await;
    assert!((1..=2 * share).contains(&daemon.settle().await));
    daemon.add(&["a15"]).await;
    daemon.settle().await;

    let repaired = plan(&daemon).await;
    assert!((31..=repaired.planned_bound).contains(&worst_case(&daemon, 2, 3).await));
    assert!(repaired.notes.iter().any(|note| note.contains("to 30") && note.contains("pool replan")), "{repaired:?}");
    assert_eq!(replan(&daemon).await, daemon.settle().await as u64);
    assert_eq!((worst_case(&daemon, 2, 3).await, plan(&daemon).await.notes), (30, vec![]));
    assert_eq!(replan(&daemon).await, 0);
}

#[tokio::test]
async fn zones_and_weights_hold_and_the_bound_tells_their_cost() {
    let daemon = Daemon::start();
    let weighted = |id: &String| NodeSpec { weight: if id.ends_with('1') { 2.0 } else { 1.0 }, ..node(id) };
    daemon
        .call(AddNodesRequest { nodes: zones(&[3, 3, 3]).iter().map(weighted).collect(), ..Default::default() })
        .await;
    daemon.call(creation(PoolSpec { failure_domain: "zone".into(), ..spec(3, 2, 2, 400) })).await;
    let placements = daemon.fill(POOL, 0..400).await;
    assert!(placements.iter().all(|placement| zones_differ(&placement.nodes)));
    for (id, load) in loads(&placements) {
        let due = if id.ends_with('1') { 200 } else { 100 };
        assert!(load.abs_diff(due) * 20 <= due, "{id} has {load}");
    }
    let plan = plan(&daemon).await;
    assert_eq!(worst_case(&daemon, 2, 2).await, plan.planned_bound);
    assert!(plan.notes.iter().any(|note| note.contains("Without failure domains and with equal weights")), "{plan:?}");
}

#[tokio::test]
async fn a_pool_migrates_to_combo_to_more_replicas_and_back() {
    let zoned = |spec| PoolSpec { failure_domain: "zone".into(), ..spec };
    let elastic = zoned(PoolSpec { name: POOL.into(), replicas: 3, ..Default::default() });
    let daemon = filled(&zones(&[4, 4, 4, 4]), elastic.clone(), 200).await;
    assert!(worst_case(&daemon, 3, 3).await > 1);
    for next in [zoned(spec(3, 3, 3, 200)), zoned(spec(4, 4, 4, 200)), elastic] {
        update(&daemon, next.clone(), false).await;
        daemon.settle().await;
        let placements = daemon.placements(POOL).await;
        let is_whole = |it: &&Placement| it.nodes.len() == next.replicas as usize && zones_differ(&it.nodes);
        assert_eq!(placements.iter().filter(is_whole).count(), 200);
        assert!(next.strategy.is_none() || worst_case(&daemon, next.replicas, next.replicas as usize).await == 1);
    }
}

#[tokio::test]
async fn a_pool_made_before_its_nodes_is_planned_when_they_come() {
    let daemon = Daemon::start();
    daemon.call(creation(spec(3, 2, 2, 7))).await;
    let message = daemon.refuses(assignment(POOL, "early"), Code::FailedPrecondition, "TOO_FEW_DOMAINS").await;
    assert!(message.contains('3'), "{message}");
    for id in zones(&[7]) {
        daemon.add(&[id]).await;
    }
    daemon.fill(POOL, 0..7).await;
    assert_eq!(worst_case(&daemon, 2, 2).await, 1);
}

#[tokio::test]
async fn awkward_sizes_get_a_verified_packing_while_other_pools_assign() {
    for (nodes, replicas, objects) in [(1, 1, 1), (7, 3, 7), (8, 3, 8), (127, 5, 635), (200, 3, 6500)] {
        let daemon = Daemon::start();
        daemon.add(&zones(&[nodes])).await;
        daemon.call(creation(PoolSpec { name: "other".into(), replicas: 1, ..Default::default() })).await;
        let fatal = replicas.min(2);
        let created = daemon.call(creation(spec(replicas, fatal, fatal, objects as u64)));
        let (created, others) = tokio::join!(created, daemon.fill("other", 0..20));
        assert_eq!((created.pool.unwrap().combo_plan.unwrap().planned_bound, others.len()), (1, 20));
        let placements = daemon.fill(POOL, 0..objects).await;
        let mut subsets = placements.iter().flat_map(|it| it.nodes.iter().sorted().combinations(fatal as usize));
        assert!(subsets.all_unique(), "{nodes} nodes");
    }
}

#[tokio::test]
async fn impossible_settings_are_refused_with_the_limit_and_change_nothing() {
    let daemon = filled(&zones(&[7]), spec(3, 2, 2, 7), 7).await;
    let before = daemon.pool(POOL).await;
    for (spec, words) in [(spec(6, 2, 2, 7), "1 to 5 replicas"), (spec(3, 3, 2, 7), "plan for 3 or more")] {
        let request = UpdatePoolRequest { pool: Some(spec), ..Default::default() };
        let message = daemon.refuses(request, Code::FailedPrecondition, "IMPOSSIBLE_LAYOUT").await;
        assert!(message.contains(words), "{message}");
    }
    assert_eq!(daemon.pool(POOL).await, before);
}
