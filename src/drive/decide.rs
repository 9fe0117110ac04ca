//! What to do about one unit, from what the store and the daemon say of it. Pure.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::store::{Activity, Places, Unit};
use crate::proto::{Move, Placement};

#[derive(Debug, PartialEq)]
pub enum Action {
    /// The two agree, or the store has to be waited for.
    Nothing,
    /// Tell the daemon that these servers hold it.
    Adopt(Places),
    /// The store has proven the move's copies.
    Report,
    /// Tell the store to put it here.
    Send(Vec<String>),
    /// Stop the store's move. With a reason, it was the daemon's move and has failed.
    Cancel(Option<String>),
}

pub struct Facts<'a> {
    pub unit: &'a Unit,
    /// `None` if the daemon does not have the object.
    pub placement: Option<&'a Placement>,
    pub planned: Option<&'a Move>,
    pub up: &'a BTreeSet<&'a str>,
    pub width: usize,
    pub orders_primaries: bool,
}

/// Each node with its position, which is zero for every replica.
type Holders<'a> = BTreeSet<(&'a str, usize)>;

pub fn decide(facts: &Facts<'_>) -> Action {
    let Facts { unit, planned, .. } = *facts;
    let has_holders = unit.holders.iter().any(Option::is_some);
    let Some(placement) = facts.placement else {
        return if has_holders { Action::Adopt(unit.holders.clone()) } else { Action::Nothing };
    };
    if unit.activity == Activity::Unknown || !has_holders {
        return Action::Nothing;
    }
    let destination = planned.map(|planned| &planned.destination[..]).filter(|nodes| !nodes.is_empty());
    let is_sent = destination.is_some_and(|nodes| unit.assigned.iter().flatten().sorted().eq(nodes.iter().sorted()));
    let held = facts.with_positions(&unit.holders, placement);
    match &unit.activity {
        Activity::Stuck(why) if is_sent => return Action::Cancel(Some(why.clone())),
        Activity::Idle if is_sent && !placement.incoming.is_empty() && incoming(placement).is_subset(&held) => {
            return Action::Report;
        }
        Activity::Busy | Activity::Drifting if is_sent => return Action::Nothing,
        _ => {}
    }
    let is_up = |(node, _): &&(&str, usize)| facts.up.contains(node);
    if !held.iter().filter(is_up).eq(believed(placement).iter().filter(is_up)) {
        return Action::Adopt(facts.with_silent_holders(placement));
    }
    let order = destination
        .filter(|_| !placement.incoming.is_empty() && !is_sent)
        .and_then(|nodes| facts.arrange(placement, nodes));
    match (&unit.activity, order) {
        (Activity::Busy, _) => Action::Nothing,
        (_, Some(list)) => Action::Send(list),
        (Activity::Idle, None) if planned.is_none() => {
            facts.with_primary_first(placement).map_or(Action::Nothing, Action::Send)
        }
        (Activity::Idle, None) => Action::Nothing,
        (_, None) => Action::Cancel(None),
    }
}

fn believed(placement: &Placement) -> Holders<'_> {
    let replicas =
        placement.nodes.iter().filter(|node| placement.shards.is_empty() && !placement.unconfirmed.contains(node));
    let shards = placement.shards.iter().flat_map(|shard| {
        [&shard.node].into_iter().chain(&shard.other_nodes).map(|node| (node.as_str(), shard.position as usize))
    });
    replicas.map(|node| (node.as_str(), 0)).chain(shards).filter(|(node, _)| !node.is_empty()).collect()
}

pub fn incoming(placement: &Placement) -> Holders<'_> {
    let position = |node: &String| placement.shards.iter().position(|shard| shard.incoming == *node).unwrap_or(0);
    placement.incoming.iter().map(|node| (node.as_str(), position(node))).collect()
}

impl Facts<'_> {
    fn with_positions<'a>(&self, places: &'a Places, placement: &Placement) -> Holders<'a> {
        let position = |at| if placement.shards.is_empty() { 0 } else { at };
        places.iter().enumerate().filter_map(|(at, node)| Some((node.as_deref()?, position(at)))).collect()
    }

    /// The store's holders. Where it lacks one, a holder that is down stays, so that the daemon waits for it as usual.
    fn with_silent_holders(&self, placement: &Placement) -> Places {
        let mut places = self.unit.holders.clone();
        places.resize(places.len().max(self.width), None);
        for (node, position) in believed(placement).into_iter().filter(|(node, _)| !self.up.contains(node)) {
            let is_listed = places.iter().flatten().any(|listed| listed == node);
            let suits = |(at, place): &(usize, &mut Option<String>)| {
                place.is_none() && (placement.shards.is_empty() || *at == position)
            };
            if let Some((_, place)) = places.iter_mut().enumerate().find(suits).filter(|_| !is_listed) {
                *place = Some(node.to_owned());
            }
        }
        places
    }

    /// The destination as a list in which each server that stays keeps its place. `None` unless it is whole, and
    /// every newcomer is up.
    fn arrange(&self, placement: &Placement, destination: &[String]) -> Option<Vec<String>> {
        let mut places = vec![None; self.width];
        if placement.shards.is_empty() {
            let staying = self
                .unit
                .holders
                .iter()
                .map(|node| node.as_deref().filter(|&node| destination.iter().any(|id| id == node)));
            places.iter_mut().zip(staying).for_each(|(place, node)| *place = node);
        } else {
            let known = believed(placement).into_iter().chain(incoming(placement));
            for (node, position) in known.filter(|(node, _)| destination.iter().any(|id| id == node)) {
                *places.get_mut(position)? = Some(node);
            }
        }
        let unplaced =
            destination.iter().map(String::as_str).filter(|&node| !places.contains(&Some(node))).collect_vec();
        let mut unplaced = unplaced.into_iter();
        let list: Vec<_> = places.into_iter().map(|place| place.or_else(|| unplaced.next())).collect::<Option<_>>()?;
        let is_usable = |node: &&str| self.up.contains(node) || placement.nodes.iter().any(|holder| holder == node);
        let is_valid = unplaced.next().is_none() && list.iter().all_unique() && list.iter().all(is_usable);
        is_valid.then(|| list.into_iter().map(str::to_owned).collect())
    }

    fn with_primary_first(&self, placement: &Placement) -> Option<Vec<String>> {
        let mut list = self.unit.assigned.iter().cloned().collect::<Option<Vec<_>>>()?;
        let is_whole = list.len() == self.width && list.iter().all(|node| self.up.contains(node.as_str()));
        let primary = list.iter().position(|node| Some(node) == placement.nodes.first())?;
        list[..=primary].rotate_right(1);
        (self.orders_primaries && is_whole && primary > 0).then_some(list)
    }
}

#[cfg(test)]
mod tests {
    use super::{Activity::*, *};
    use crate::proto::Shard;

    /// Each letter is a server, and a dash a gap. `x` is down.
    fn places(letters: &str) -> Places {
        letters.chars().map(|letter| (letter != '-').then(|| letter.to_string())).collect()
    }

    fn ids(letters: &str) -> Vec<String> {
        places(letters).into_iter().flatten().collect()
    }

    /// `store` is the holders and the assigned servers. `daemon` is the holders, the incoming nodes and the
    /// destination.
    fn outcome(store: [&str; 2], activity: Activity, daemon: [&str; 3], is_coded: bool) -> Action {
        let unit = Unit { holders: places(store[0]), assigned: places(store[1]), activity, ..Unit::default() };
        let mut placement = Placement { nodes: ids(daemon[0]), incoming: ids(daemon[1]), ..Placement::default() };
        if is_coded {
            let shard = |(position, (node, incoming)): (u32, (Option<_>, Option<_>))| Shard {
                position,
                node: node.unwrap_or_default(),
                incoming: incoming.unwrap_or_default(),
                other_nodes: Vec::new(),
            };
            placement.shards = (0..).zip(places(daemon[0]).into_iter().zip(places(daemon[1]))).map(shard).collect();
        }
        let planned = Some(Move { destination: ids(daemon[2]), ..Move::default() }).filter(|_| !daemon[2].is_empty());
        let (up, placement, planned) = (&["a", "b", "c", "d", "e"].into(), Some(&placement), planned.as_ref());
        decide(&Facts { unit: &unit, placement, planned, up, width: 3, orders_primaries: !is_coded })
    }

    #[test]
    fn a_move_is_sent_whole_waited_for_and_reported_only_on_proof() {
        let daemon = ["abc", "d", "bde"];
        assert_eq!(outcome(["abc", "abc"], Idle, daemon, false), Action::Send(ids("dbe")));
        assert_eq!(outcome(["abc", "dbe"], Busy, daemon, false), Action::Nothing);
        assert_eq!(outcome(["dbe", "dbe"], Unknown, daemon, false), Action::Nothing);
        assert_eq!(outcome(["dbe", "dbe"], Idle, daemon, false), Action::Report);
        assert_eq!(outcome(["abc", "dbe"], Stuck("full".into()), daemon, false), Action::Cancel(Some("full".into())));
        assert_eq!(outcome(["abc", "abc"], Idle, ["abc", "x", "abx"], false), Action::Nothing);
        assert_eq!(outcome(["ab", "ab"], Idle, ["ab", "d", "ad"], false), Action::Nothing);
    }

    #[test]
    fn shards_keep_their_positions() {
        let daemon = ["cxa", "-d-", "acd"];
        assert_eq!(outcome(["c-a", "c-a"], Idle, daemon, true), Action::Send(ids("cda")));
        assert_eq!(outcome(["cda", "cda"], Idle, daemon, true), Action::Report);
        assert_eq!(outcome(["dca", "dca"], Idle, daemon, true), Action::Adopt(places("dca")));
        assert_eq!(outcome(["acb", "acb"], Idle, ["abc", "---", ""], true), Action::Adopt(places("acb")));
    }

    #[test]
    fn what_others_move_is_left_alone_and_then_adopted() {
        let daemon = ["abc", "d", "abd"];
        assert_eq!(outcome(["abc", "abe"], Busy, daemon, false), Action::Nothing);
        assert_eq!(outcome(["abe", "abe"], Idle, daemon, false), Action::Adopt(places("abe")));
        assert_eq!(outcome(["abc", "abe"], Drifting, daemon, false), Action::Send(ids("abd")));
        assert_eq!(outcome(["abc", "abe"], Drifting, ["abc", "", ""], false), Action::Cancel(None));
    }

    #[test]
    fn a_holder_that_is_down_is_not_forgotten_and_an_empty_answer_is_not_believed() {
        assert_eq!(outcome(["ab", "ab"], Idle, ["abx", "", ""], false), Action::Nothing);
        assert_eq!(outcome(["ad", "ad"], Idle, ["abx", "", ""], false), Action::Adopt(places("adx")));
        assert_eq!(outcome(["abd", "abd"], Idle, ["abx", "", ""], false), Action::Adopt(places("abd")));
        assert_eq!(outcome(["", ""], Idle, ["abc", "", ""], false), Action::Nothing);
    }

    #[test]
    fn a_new_primary_reorders_a_whole_list() {
        assert_eq!(outcome(["abc", "abc"], Idle, ["cab", "", ""], false), Action::Send(ids("cab")));
        assert_eq!(outcome(["abc", "abc"], Idle, ["acb", "", ""], false), Action::Nothing);
        assert_eq!(outcome(["abx", "abx"], Idle, ["bax", "", ""], false), Action::Nothing);
    }
}
