//! How large the StatefulSet must be.

use super::members::{Member, Members, OWNER_LABEL};
use crate::{
    operator::{
        resources::Finding,
        workload::{Pod, StatefulSet},
    },
    proto::NodeState,
};

/// The least size, from `wanted` up, that keeps every pod that may hold data. It is above `current` if someone
/// shrank the StatefulSet past a node that is not drained.
pub fn least_safe(members: &Members, wanted: u32, current: u32) -> u32 {
    let in_use = |member: &Member| member.label(OWNER_LABEL).is_some() && member.state() != Some(NodeState::Drained);
    let cut_off = members.range(current..).rfind(|(_, member)| in_use(member)).map(|(&ordinal, _)| ordinal);
    let last_kept = cut_off.or_else(|| {
        let never_ran = |member: &Member| member.node.is_none() && member.pod.is_some_and(Pod::is_pending);
        let first_pending = members.range(wanted..).find(|(_, member)| never_ran(member)).map(|(&ordinal, _)| ordinal);
        (wanted..current).rfind(|ordinal| match members.get(ordinal) {
            Some(member) => member.state() != Some(NodeState::Drained) && !never_ran(member),
            // A pod that is missing may have had data. Only if an earlier pod is pending has it never started, since a
            // StatefulSet starts its pods in order.
            None => first_pending.is_none_or(|pending| pending > *ordinal),
        })
    });
    last_kept.map_or(wanted, |ordinal| wanted.max(ordinal + 1))
}

/// The last pod that shrinking to `size` would stop while it may hold data. A pod that is neither ready nor registered
/// is left to the judgement of whoever shrinks the StatefulSet.
pub fn undrained_beyond<'a>(members: &Members<'a>, size: u32) -> Option<&'a str> {
    let may_hold_data =
        |member: &&Member| member.state().map_or(member.is_ready(), |state| state != NodeState::Drained);
    members.range(size..).map(|(_, member)| member).rfind(may_hold_data).map(Member::id)
}

/// The condition `ClaimsRetained`.
pub fn claim_retention(stateful_set: &StatefulSet) -> Finding {
    if stateful_set.spec.persistent_volume_claim_retention_policy.when_scaled != "Delete" {
        return Finding::yes("Retained", "volume claims outlast their pods");
    }
    let remedy = "set persistentVolumeClaimRetentionPolicy.whenScaled to Retain";
    Finding::no(
        "DeletedWhenScaled",
        format!("a shrink that bypasses the webhook would delete undrained data: {remedy}"),
    )
}

#[cfg(test)]
mod tests {
    use super::{
        super::{fixtures::*, members::pair},
        *,
    };

    fn least(world: &World, wanted: u32, current: u32) -> u32 {
        least_safe(&pair(&world.set, &world.pods, &world.inventory.nodes), wanted, current)
    }

    #[test]
    fn only_drained_pods_at_the_end_may_go() {
        let mut world = World::settled(6);
        world.node(3).set_state(NodeState::Drained);
        for state in [NodeState::Active, NodeState::Draining, NodeState::Out, NodeState::Unspecified] {
            world.node(5).set_state(state);
            assert_eq!(least(&world, 3, 6), 6, "{state:?}");
        }
        world.node(5).set_state(NodeState::Drained);
        assert_eq!(least(&world, 3, 6), 5);
        assert_eq!(least(&world, 8, 6), 8);
    }

    #[test]
    fn a_shrink_by_hand_may_stop_only_drained_pods_and_those_that_never_joined() {
        let mut world = World::settled(4);
        world.pods.push(pending(4));
        world.node(3).set_state(NodeState::Drained);
        let objection = |world: &World, size| {
            undrained_beyond(&pair(&world.set, &world.pods, &world.inventory.nodes), size).map(str::to_owned)
        };
        assert_eq!([objection(&world, 3), objection(&world, 1)], [None, Some("store-2".into())]);
        world.inventory.nodes.clear();
        assert_eq!(objection(&world, 3), Some("store-3".into()));
    }

    #[test]
    fn a_policy_that_deletes_claims_is_reported() {
        let spec = serde_json::json!({"persistentVolumeClaimRetentionPolicy": {"whenScaled": "Delete"}});
        let deleting = serde_json::from_value(serde_json::json!({"metadata": {}, "spec": spec})).unwrap();
        assert_eq!(
            [deleting, StatefulSet::default()].map(|set| claim_retention(&set).holds),
            [Some(false), Some(true)]
        );
    }

    #[test]
    fn empty_lists_release_nothing() {
        let mut world = World::settled(6);
        world.inventory.nodes.clear();
        assert_eq!(least(&world, 0, 6), 6);
        world.pods.clear();
        assert_eq!(least(&world, 0, 6), 6);
    }

    #[test]
    fn a_scale_up_that_never_started_can_be_taken_back() {
        let mut world = World::settled(6);
        world.pods.push(pending(6));
        assert_eq!(least(&world, 6, 9), 6);
        world.pods[5] = pending(5);
        assert_eq!(least(&world, 5, 9), 6, "a pending pod whose node is registered may have data on its volume");
    }

    #[test]
    fn a_statefulset_that_was_cut_short_grows_back_for_its_own_nodes_only() {
        let mut world = World::settled(6);
        assert_eq!(least(&world, 4, 4), 6);
        world.node(5).spec.as_mut().unwrap().labels.clear();
        assert_eq!(least(&world, 4, 4), 5);
    }
}
