//! Which pod to restart next after a change of the StatefulSet's template. Whether it may stop is the daemon's
//! decision.

use super::members::{Member, Members};
use crate::operator::{
    resources::{CopysetNodeSet, Finding},
    workload::{ON_DELETE, Pod, REVISION_LABEL, StatefulSet},
};

/// The condition `Updated`, and the pod to restart now.
pub fn next<'a>(set: &CopysetNodeSet, stateful_set: &StatefulSet, members: &Members<'a>) -> (Finding, Option<&'a Pod>) {
    let StatefulSet { metadata, spec, status } = stateful_set;
    if spec.update_strategy.r#type != ON_DELETE {
        let remedy = "give it the update strategy OnDelete, and this set `rollout: true`";
        let message = format!("the StatefulSet's own rolling update restarts pods without a grant: {remedy}");
        return (Finding::unknown("RollingUpdate", message), None);
    }
    if status.observed_generation != metadata.generation || status.update_revision.is_empty() {
        return (Finding::unknown("WaitingForController", "Kubernetes has not yet seen the latest change"), None);
    }
    let is_outdated = |pod: &Pod| pod.metadata.labels.get(REVISION_LABEL) != Some(&status.update_revision);
    let has_grant = |pod: &Pod| set.status.as_ref().is_some_and(|set| set.evictions.contains_key(&pod.metadata.name));
    let pod_at = |ordinal| members.get(&ordinal).and_then(|member: &Member<'a>| member.pod);
    let outdated: Vec<_> = (0..spec.replicas).filter_map(pod_at).filter(|pod| is_outdated(pod)).collect();
    // One that is down or has its grant already goes first, and otherwise the last, as in Kubernetes' own order.
    let Some(&chosen) = outdated.iter().max_by_key(|pod| !pod.is_ready() || has_grant(pod)) else {
        return (Finding::yes("Updated", "every pod has the latest template"), None);
    };
    let left = format!("{} of {} pods have an older template", outdated.len(), spec.replicas);
    if !set.spec.rollout {
        return (Finding::no("RolloutOff", format!("{left}: set `rollout: true`, or evict them")), None);
    }
    // So a template that does not work stops the rollout at its first pod.
    let is_settled = |pod: &Pod| !pod.is_terminating() && (is_outdated(pod) || (pod.is_ready() && !has_grant(pod)));
    match (0..spec.replicas).find(|&ordinal| !pod_at(ordinal).is_some_and(is_settled)) {
        Some(ordinal) => (Finding::no("WaitingForPod", format!("{left}, and pod {ordinal} is not back yet")), None),
        None => (Finding::no("Restarting", format!("{left}, and {} is next", chosen.metadata.name)), Some(chosen)),
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{fixtures::*, members::pair},
        *,
    };

    fn after_a_new_template() -> World {
        let mut world = World::settled(3);
        world.set.spec.rollout = true;
        world.stateful_set.spec.update_strategy.r#type = ON_DELETE.into();
        world.stateful_set.status.update_revision = "new".into();
        world
    }

    fn decision(world: &World) -> (&'static str, Option<&str>) {
        let members = pair(&world.set, &world.pods, &world.inventory.nodes);
        let (finding, pod) = next(&world.set, &world.stateful_set, &members);
        (finding.reason, pod.map(|pod| pod.metadata.name.as_str()))
    }

    fn updated(mut pod: Pod) -> Pod {
        pod.metadata.labels.insert(REVISION_LABEL.into(), "new".into());
        pod
    }

    #[test]
    fn pods_restart_from_the_last_and_each_waits_for_the_one_before() {
        let mut world = after_a_new_template();
        for ordinal in [2, 1, 0] {
            assert_eq!(decision(&world), ("Restarting", Some(format!("store-{ordinal}").as_str())));
            world.pods[ordinal].metadata.deletion_timestamp = Some(Default::default());
            assert_eq!(decision(&world), ("WaitingForPod", None));
            world.pods[ordinal] = updated(pending(ordinal as u32));
            assert_eq!(decision(&world).1, None);
            world.pods[ordinal] = updated(ready(ordinal as u32));
        }
        assert_eq!(decision(&world), ("Updated", None));
    }

    #[test]
    fn a_pod_that_a_bad_template_broke_is_the_first_to_get_the_next() {
        let mut world = after_a_new_template();
        world.pods[0] = pending(0);
        assert_eq!(decision(&world), ("Restarting", Some("store-0")));
    }

    #[test]
    fn nothing_restarts_unasked_or_on_a_status_that_is_behind() {
        let reason = |change: fn(&mut World)| {
            let mut world = after_a_new_template();
            change(&mut world);
            assert_eq!(decision(&world).1, None);
            decision(&world).0
        };
        assert_eq!(reason(|world| world.set.spec.rollout = false), "RolloutOff");
        assert_eq!(reason(|world| world.stateful_set.metadata.generation = 2), "WaitingForController");
        assert_eq!(reason(|world| world.stateful_set.spec.update_strategy.r#type.clear()), "RollingUpdate");
    }
}
