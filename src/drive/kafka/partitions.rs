//! From Kafka's partitions to units and pools. Pure.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::admin::Reassignment;
use crate::{
    drive::store::{Activity, Places, Server, Unit},
    proto::PoolSpec,
};

pub const RACK: &str = "rack";

#[derive(Clone, Debug, Default)]
pub struct State {
    pub leader: i32,
    pub replicas: Vec<i32>,
    pub in_sync: Vec<i32>,
    pub reassignment: Option<Reassignment>,
    /// Whether this driver, or an earlier run of it, has begun that reassignment.
    pub is_ours: bool,
}

impl State {
    /// The replicas that it has once any reassignment has ended.
    pub fn target(&self) -> Vec<i32> {
        match &self.reassignment {
            Some(running) => {
                running.replicas.iter().copied().filter(|broker| !running.removing.contains(broker)).collect()
            }
            None => self.replicas.clone(),
        }
    }

    pub fn wants_election(&self) -> bool {
        let preferred = self.replicas.first().filter(|broker| self.in_sync.contains(broker));
        self.reassignment.is_none() && preferred.is_some_and(|&broker| broker != self.leader)
    }

    pub fn unit(&self, name: String, live: &BTreeMap<i32, String>, size: u64) -> Unit {
        let adding = self.reassignment.as_ref().map_or(&[][..], |running| &running.adding);
        let has_data = |broker: &i32| self.in_sync.contains(broker) || !live.contains_key(broker);
        let old = self.replicas.iter().filter(|broker| !adding.contains(broker));
        let holders: Places = old.map(|broker| has_data(broker).then(|| broker.to_string())).collect();
        let activity = match adding.iter().find(|broker| !live.contains_key(broker)) {
            _ if self.leader < 0 => Activity::Unknown,
            Some(broker) if self.is_ours => Activity::Stuck(format!("broker {broker} is down")),
            _ if self.reassignment.is_some() || holders.contains(&None) => Activity::Busy,
            _ => Activity::Idle,
        };
        Unit {
            name,
            holders,
            assigned: self.target().iter().map(|broker| Some(broker.to_string())).collect(),
            activity,
            can_cancel: self.is_ours,
            size,
        }
    }
}

/// Replicas spread over the racks as evenly as Kafka's own assignment has them.
pub fn pool(name: String, replicas: u32, servers: &[Server]) -> PoolSpec {
    let racks = servers.iter().filter_map(|server| server.spec.labels.get(RACK)).unique().count() as u32;
    let mut spec = PoolSpec { name, replicas, ..PoolSpec::default() };
    match racks {
        0 | 1 => {}
        _ if racks >= replicas => spec.failure_domain = RACK.into(),
        _ => _ = spec.at_most.insert(RACK.into(), replicas.div_ceil(racks)),
    }
    spec
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Broker 9 is fenced.
    fn unit(replicas: &[i32], in_sync: &[i32], adding: &[i32], is_ours: bool) -> (String, Activity) {
        let running = Reassignment { replicas: replicas.into(), adding: adding.into(), removing: vec![2] };
        let reassignment = Some(running).filter(|_| !adding.is_empty());
        let state = State { leader: 1, replicas: replicas.into(), in_sync: in_sync.into(), reassignment, is_ours };
        let unit = state.unit(String::new(), &(1..9).map(|broker| (broker, String::new())).collect(), 0);
        let letters = |places: &Places| places.iter().map(|broker| broker.as_deref().unwrap_or("-")).join("");
        (format!("{} to {}", letters(&unit.holders), letters(&unit.assigned)), unit.activity)
    }

    #[test]
    fn a_replica_counts_while_it_is_in_sync_or_its_broker_is_down() {
        assert_eq!(unit(&[1, 9], &[1], &[], false), ("19 to 19".into(), Activity::Idle));
        assert_eq!(unit(&[1, 2], &[1], &[], false), ("1- to 12".into(), Activity::Busy));
        assert_eq!(unit(&[1, 3, 2], &[1, 2, 3], &[3], true), ("12 to 13".into(), Activity::Busy));
    }

    #[test]
    fn only_our_own_reassignment_to_a_dead_broker_is_given_up() {
        assert_eq!(unit(&[1, 9, 2], &[1, 2], &[9], true).1, Activity::Stuck("broker 9 is down".into()));
        assert_eq!(unit(&[1, 9, 2], &[1, 2], &[9], false).1, Activity::Busy);
    }
}
