//! What to register, drain, cancel, resize and remove, for one node set.
//!
//! Each step follows from the view alone, never from an earlier step of the same plan, so any of them may fail.

use itertools::Itertools;
use kube::ResourceExt;

use super::{
    members::{self, Inventory, LEAVING_LABEL, Member, Members, OWNER_LABEL},
    rollout, size,
};
use crate::{
    operator::{
        resources::{CopysetNodeSet, Eviction, Finding, NodeSetStatus},
        workload::{Machine, Pod, StatefulSet},
    },
    proto::{HeartbeatRequest, NodeHealth, NodeSpec, NodeState},
};

/// What one pass read.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub set: &'a CopysetNodeSet,
    pub stateful_set: Option<&'a StatefulSet>,
    pub pods: &'a [Pod],
    pub machines: &'a [Machine],
    /// Or why the daemon gave none.
    pub inventory: Result<&'a Inventory, &'a str>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Register(Vec<NodeSpec>),
    CancelDrain(Vec<String>),
    Drain(Vec<String>),
    Remove(Vec<String>),
    /// Ends an eviction's grant, if it is still the one that lasts until then.
    EndGrant {
        node_id: String,
        until_unix_ms: u64,
    },
    /// Resizes the StatefulSet, if it is still as it was read.
    Resize {
        name: String,
        resource_version: String,
        replicas: u32,
    },
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub steps: Vec<Step>,
    /// To be written only if the resource is still as it was read. Its conditions are the old ones.
    pub status: NodeSetStatus,
    pub ready: Finding,
    /// Each is absent while it cannot be judged, and its condition then stays as it is.
    pub claims_retained: Option<Finding>,
    pub updated: Option<Finding>,
    /// The pod to restart, if the daemon grants that.
    pub restart: Option<Pod>,
}

pub fn plan(view: View) -> Plan {
    let mut status = view.set.status.clone().unwrap_or_default();
    status.observed_generation = view.set.metadata.generation;
    let mut steps = Vec::new();
    let ready = fill(view, &mut steps, &mut status).unwrap_or_else(|obstacle| obstacle);
    let claims_retained = view.stateful_set.map(size::claim_retention);
    let (updated, restart) = next_restart(view).ok().unzip();
    Plan { steps, status, ready, claims_retained, updated, restart: restart.flatten().cloned() }
}

fn next_restart<'a>(view: View<'a>) -> Result<(Finding, Option<&'a Pod>), Finding> {
    let status = &mut view.set.status.clone().unwrap_or_default();
    Ok(rollout::next(view.set, usable_stateful_set(view)?, &trusted_members(view, status)?))
}

/// The heartbeats to send for a set's pods. They name the set's cluster, so another one can refuse them.
pub fn heartbeats(view: View) -> Vec<HeartbeatRequest> {
    let cluster_id = view.set.status.as_ref().and_then(|status| status.cluster_id.as_ref());
    let Some(cluster_id) = cluster_id.filter(|_| view.set.spec.heartbeat_from_readiness) else { return Vec::new() };
    let members = members::pair(view.set, view.pods, view.inventory.map_or(&[], |inventory| &inventory.nodes));
    let alive = members.values().filter(|member| member.is_ready() && member.rival(view.set).is_none());
    let heartbeat = |member: &Member| HeartbeatRequest {
        node_id: member.id().to_owned(),
        cluster_id: cluster_id.clone(),
        ..Default::default()
    };
    alive.map(heartbeat).collect()
}

fn fill(view: View, steps: &mut Vec<Step>, status: &mut NodeSetStatus) -> Result<Finding, Finding> {
    let stateful_set = usable_stateful_set(view)?;
    let (wanted, current) = (view.set.spec.replicas, stateful_set.spec.replicas);
    let selector = &stateful_set.spec.selector.match_labels;
    status.replicas = current;
    status.selector = Some(selector.iter().map(|(key, value)| format!("{key}={value}")).join(","));

    // Growing takes nothing away, so it needs no word from the daemon.
    let grow = (wanted > current && status.shrinking_to.is_none()).then(|| resize(stateful_set, wanted));
    let members = trusted_members(view, status).inspect_err(|_| steps.extend(grow))?;
    let count = |state| members.values().filter(|member| member.state() == Some(state)).count() as u32;
    (status.active_nodes, status.draining_nodes) = (count(NodeState::Active), count(NodeState::Draining));

    status.evictions.retain(|id, eviction| follow_eviction(&members, id, eviction, steps));
    if let Some(decided) = status.shrinking_to {
        if decided < current && size::least_safe(&members, decided, current) == decided {
            steps.push(resize(stateful_set, decided));
        } else {
            status.shrinking_to = None;
        }
        let staying = members.into_iter().filter(|&(ordinal, _)| ordinal < decided).collect();
        change_nodes(view, &staying, current, steps);
        return Ok(Finding::no("Resizing", format!("shrinking the StatefulSet to {decided}")));
    }
    change_nodes(view, &members, current, steps);
    match size::least_safe(&members, wanted, current) {
        safe if safe > current => steps.push(resize(stateful_set, safe)),
        // Written down first: the write fails if the set was scaled up again, and once it is there, no other
        // sidecar returns these nodes to service.
        safe if safe < current => status.shrinking_to = Some(safe),
        _ => {}
    }
    Ok(readiness(&members, wanted, current))
}

fn usable_stateful_set<'a>(view: View<'a>) -> Result<&'a StatefulSet, Finding> {
    let name = view.set.name_any();
    match view.stateful_set {
        None => Err(Finding::no("NoStatefulSet", format!("create a StatefulSet named {name} in this namespace"))),
        Some(found) if found.spec.ordinals.start != 0 => {
            Err(Finding::no("UnsupportedOrdinals", format!("remove spec.ordinals.start from the StatefulSet {name}")))
        }
        Some(found) => Ok(found),
    }
}

fn trusted_members<'a>(view: View<'a>, status: &mut NodeSetStatus) -> Result<Members<'a>, Finding> {
    let inventory = view.inventory.map_err(|error| Finding::unknown("DaemonUnavailable", error))?;
    members::check_cluster(view.set, &inventory.cluster_id)?;
    if status.cluster_id.replace(inventory.cluster_id.clone()).as_ref() != Some(&inventory.cluster_id) {
        return Err(Finding::no("Starting", format!("joining cluster {}", inventory.cluster_id)));
    }
    let members = members::pair(view.set, view.pods, &inventory.nodes);
    match members.values().find_map(|member| Some((member.id(), member.rival(view.set)?))) {
        Some((id, rival)) => Err(Finding::no(
            "IdTaken",
            format!("node {id} belongs to the set {rival}: give this StatefulSet and its set another name"),
        )),
        None => Ok(members),
    }
}

fn resize(stateful_set: &StatefulSet, replicas: u32) -> Step {
    let metadata = &stateful_set.metadata;
    Step::Resize { name: metadata.name.clone(), resource_version: metadata.resource_version.clone(), replicas }
}

/// Says whether the grant still stands. A pod that restarts quickly is never seen down, so the daemon alone
/// would keep its grant to the end, and hold up the next eviction.
fn follow_eviction(members: &Members, id: &str, eviction: &Eviction, steps: &mut Vec<Step>) -> bool {
    let Some(Member { pod, node: Some(node) }) = members.values().find(|member| member.id() == id) else {
        return false;
    };
    let stands = node.maintenance_until_unix_ms == eviction.until_unix_ms;
    let replaced = pod.is_some_and(|pod| pod.is_ready() && pod.metadata.uid != eviction.pod_uid);
    if stands && replaced && node.health() != NodeHealth::Down {
        steps.push(Step::EndGrant { node_id: id.to_owned(), until_unix_ms: eviction.until_unix_ms });
    }
    stands
}

fn change_nodes(view: View, members: &Members, current: u32, steps: &mut Vec<Step>) {
    let (mut register, mut cancel, mut drain, mut remove) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for (&ordinal, &member) in members {
        let (surplus, in_range) = (ordinal >= view.set.spec.replicas, ordinal < current);
        if !in_range && member.label(OWNER_LABEL).is_none() {
            continue;
        }
        let marked = member.label(LEAVING_LABEL).is_some();
        let in_service = matches!(member.state(), Some(NodeState::Active | NodeState::Out));
        let id = member.id().to_owned();
        match member.state() {
            Some(NodeState::Drained) if surplus && !in_range && member.pod.is_none() => {
                remove.push(id);
                continue;
            }
            Some(NodeState::Draining) if !surplus && marked => cancel.push(id),
            Some(NodeState::Drained) if !surplus && marked && in_range && member.is_ready() => cancel.push(id),
            _ if surplus && marked && in_service => drain.push(id),
            _ => {}
        }
        // The mark goes on before the drain starts, and comes off after it is cancelled.
        let leaving = if in_service || member.node.is_none() { surplus } else { marked };
        let spec = members::describe(view.set, member, view.machines, leaving);
        register.extend(spec.filter(|spec| Some(spec) != member.spec()));
    }
    steps.extend((!register.is_empty()).then_some(Step::Register(register)));
    steps.extend((!cancel.is_empty()).then_some(Step::CancelDrain(cancel)));
    steps.extend((!drain.is_empty()).then_some(Step::Drain(drain)));
    steps.extend((!remove.is_empty()).then_some(Step::Remove(remove)));
}

/// Names the first thing that the set waits for.
fn readiness(members: &Members, wanted: u32, current: u32) -> Finding {
    let last = members.range(wanted..).rfind(|(_, member)| member.state() == Some(NodeState::Draining));
    if let Some((id, node)) = last.and_then(|(_, member)| Some((member.id(), member.node?))) {
        return Finding::no("Draining", format!("{id} still holds {} replicas: {}", node.replicas, node.waiting_for));
    }
    let last = current.checked_sub(1).filter(|&last| last >= wanted);
    let unknown = |last: &u32| members.get(last).is_none_or(|member| member.node.is_none() && !member.is_ready());
    if let Some(last) = last.filter(unknown).filter(|_| size::least_safe(members, wanted, current) == current) {
        return Finding::no(
            "UnknownNode",
            format!("the daemon does not know pod {last}: make it ready, or if it has no data, shrink the StatefulSet"),
        );
    }
    if current != wanted {
        return Finding::no("Resizing", format!("the StatefulSet has {current} pods, and {wanted} are wanted"));
    }
    let serving = |member: &Member| member.is_ready() && member.state() == Some(NodeState::Active);
    match members.range(..wanted).filter(|(_, member)| serving(member)).count() as u32 {
        ready if ready < wanted => Finding::no("WaitingForPods", format!("{ready} of {wanted} are ready and active")),
        _ => Finding::yes("Ready", format!("{wanted} nodes are ready and active")),
    }
}

#[cfg(test)]
mod tests {
    use super::{super::fixtures::*, *};
    use crate::operator::resources::ADOPT_ANNOTATION;

    fn draining_the_sixth() -> World {
        let mut world = World::settled(6);
        world.scale(5);
        world.settle();
        assert_eq!((world.state(5), world.size()), (Some(NodeState::Draining), 6));
        world
    }

    #[test]
    fn a_settled_set_needs_no_step_and_no_write() {
        let world = World::settled(6);
        let plan = plan(world.view());
        assert_eq!((plan.steps, Some(plan.status), plan.ready.reason), (vec![], world.set.status, "Ready"));
    }

    #[test]
    fn scaling_down_drains_then_shrinks_then_removes_once_the_pod_is_gone() {
        let mut world = draining_the_sixth();
        assert_eq!(plan(world.view()).ready.reason, "Draining");
        world.node(5).set_state(NodeState::Drained);
        world.settle();
        assert_eq!((world.state(5), world.size()), (Some(NodeState::Drained), 5));
        world.pods.pop();
        world.settle();
        assert_eq!((world.state(5), plan(world.view()).ready.reason), (None, "Ready"));
    }

    #[test]
    fn scaling_back_cancels_the_sets_own_drain_and_no_other() {
        let mut world = draining_the_sixth();
        world.node(2).set_state(NodeState::Draining);
        world.scale(6);
        world.settle();
        assert_eq!((world.state(5), world.state(2)), (Some(NodeState::Active), Some(NodeState::Draining)));
        assert_eq!(world.node(5).spec, World::settled(6).node(5).spec);
    }

    #[test]
    fn a_drained_node_returns_only_with_a_ready_pod() {
        let mut world = draining_the_sixth();
        world.node(5).set_state(NodeState::Drained);
        world.settle();
        world.pods[5] = pending(5);
        world.scale(6);
        world.settle();
        assert_eq!((world.state(5), world.size()), (Some(NodeState::Drained), 6));
        world.pods[5] = ready(5);
        world.settle();
        assert_eq!(world.state(5), Some(NodeState::Active));
    }

    #[test]
    fn a_decided_shrink_is_finished_before_its_nodes_return_and_holds_up_no_other() {
        let mut world = draining_the_sixth();
        world.node(5).set_state(NodeState::Drained);
        world.set.status = Some(plan(world.view()).status);
        world.scale(6);
        world.pods[0].status.ip = "192.0.2.100".into();
        let steps = plan(world.view()).steps;
        assert!(matches!(steps[..], [Step::Resize { replicas: 5, .. }, Step::Register(_)]), "{steps:?}");
    }

    #[test]
    fn without_the_daemon_a_set_grows_and_does_nothing_else() {
        let mut world = draining_the_sixth();
        world.node(5).set_state(NodeState::Drained);
        let blind = plan(View { inventory: Err("down"), ..world.view() });
        assert_eq!((blind.steps, blind.status.shrinking_to, blind.ready.holds), (vec![], None, None));
        world.scale(7);
        assert_eq!(plan(View { inventory: Err("down"), ..world.view() }).steps, [resize(&world.stateful_set, 7)]);
    }

    #[test]
    fn another_cluster_is_believed_only_once_it_is_adopted() {
        let mut world = draining_the_sixth();
        world.inventory.cluster_id = "new".into();
        world.node(5).set_state(NodeState::Drained);
        world.settle();
        assert_eq!((world.size(), plan(world.view()).ready.reason), (6, "ClusterChanged"));
        world.set.annotations_mut().insert(ADOPT_ANNOTATION.into(), "new".into());
        world.settle();
        assert_eq!(world.size(), 5);
    }

    #[test]
    fn obstacles_are_named_and_stop_every_step() {
        let obstacle = |change: fn(&mut World)| {
            let mut world = World::settled(6);
            world.scale(5);
            change(&mut world);
            let plan = plan(world.view());
            assert_eq!((plan.steps, plan.status.shrinking_to), (vec![], None));
            plan.ready.reason
        };
        assert_eq!(obstacle(|world| world.stateful_set.spec.ordinals.start = 1), "UnsupportedOrdinals");
        assert_eq!(obstacle(|world| (world.pods, world.inventory.nodes) = (vec![], vec![])), "UnknownNode");
        let claim = |world: &mut World| {
            world.node(0).spec.as_mut().unwrap().labels.insert(OWNER_LABEL.into(), "other/store".into());
        };
        assert_eq!(obstacle(claim), "IdTaken");
        assert_eq!(plan(View { stateful_set: None, ..World::settled(3).view() }).ready.reason, "NoStatefulSet");
    }

    #[test]
    fn an_evictions_grant_ends_when_the_next_pod_is_ready_and_a_later_grant_is_left_alone() {
        let mut world = World::settled(3);
        let eviction = Eviction { pod_uid: world.pods[1].metadata.uid.clone(), until_unix_ms: 77 };
        world.set.status.as_mut().unwrap().evictions.insert("store-1".into(), eviction);
        world.node(1).maintenance_until_unix_ms = 77;
        assert_eq!(plan(world.view()).steps, []);
        world.pods[1].metadata.uid = "next".into();
        assert_eq!(plan(world.view()).steps, [Step::EndGrant { node_id: "store-1".into(), until_unix_ms: 77 }]);
        world.node(1).maintenance_until_unix_ms = 99;
        let plan = plan(world.view());
        assert_eq!((plan.steps, plan.status.evictions.len()), (vec![], 0));
    }

    #[test]
    fn heartbeats_go_out_for_ready_pods_when_asked_for() {
        let mut world = World::settled(3);
        assert_eq!(heartbeats(world.view()), []);
        world.set.spec.heartbeat_from_readiness = true;
        world.pods[0] = pending(0);
        world.pods[1].metadata.deletion_timestamp = Some(Default::default());
        let sent = heartbeats(world.view()).into_iter().map(|beat| (beat.node_id, beat.cluster_id)).collect_vec();
        assert_eq!(sent, [("store-2".to_owned(), "first".to_owned())]);
    }
}
