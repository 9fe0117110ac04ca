//! Two machines that run under one node's id.
//!
//! Each has a disk of its own, so every heartbeat would look like a change of disk, and rewrite all of the node's
//! objects. A disk that comes back is normal. One that comes back while the disk that displaced it is still in use is
//! not. From then on one machine keeps the id, and the other is turned away until the first falls silent.

use std::collections::BTreeMap;

use crate::{
    cluster::{
        context::{Millis, Settings, millis},
        error::{Error, quote},
        state::{Node, State},
    },
    model::NodeIx,
};

/// None of this is stored. The times are on the monitor's clock.
#[derive(Clone, Default)]
pub struct Rivals {
    /// Only the nodes whose disk has lately changed.
    nodes: BTreeMap<NodeIx, Contest>,
}

#[derive(Clone)]
struct Contest {
    /// The storage id that the node had before its present one, and when that was last heard of.
    other: String,
    other_heard: Millis,
    present_heard: Millis,
    /// The present disk has itself taken the id back from the other.
    has_returned: bool,
    is_turned_away: bool,
}

impl Rivals {
    /// Takes note of a caller that names a node and a storage, before the storage is recorded as the node's.
    pub fn check(&mut self, node: &Node, storage_id: &str, settings: &Settings, clock: Millis) -> Result<(), Error> {
        let present = &node.record.storage_id;
        if storage_id.is_empty() || present.is_empty() {
            return Ok(());
        }
        let contest = self.nodes.get_mut(&node.index());
        if storage_id == present {
            if let Some(contest) = contest {
                contest.present_heard = clock;
            }
            return Ok(());
        }
        let is_recent = |heard: Millis| clock - heard < millis(settings.down_after);
        let earlier = contest.filter(|contest| is_recent(contest.present_heard));
        let mut has_returned = false;
        if let Some(contest) = earlier {
            has_returned = contest.other == storage_id && is_recent(contest.other_heard);
            if contest.is_turned_away || (has_returned && contest.has_returned) {
                storage_id.clone_into(&mut contest.other);
                contest.other_heard = clock;
                contest.is_turned_away = true;
                return Err(Error::DuplicateNode(quote(node.id())));
            }
        }
        let other = present.clone();
        let contest = Contest { other, other_heard: clock, present_heard: clock, has_returned, is_turned_away: false };
        self.nodes.insert(node.index(), contest);
        Ok(())
    }

    /// A contest is over once the other machine has not called for as long as it takes a node to go out.
    pub fn forget_old(&mut self, state: &State, settings: &Settings, clock: Millis) {
        let memory = millis(settings.out_after.max(settings.down_after));
        self.nodes.retain(|&node, contest| clock - contest.other_heard < memory && state.nodes().get(node).is_some());
    }

    /// Each node for which a machine is being turned away, with that machine's storage id.
    pub fn iter(&self) -> impl Iterator<Item = (NodeIx, &str)> {
        let turned_away = self.nodes.iter().filter(|(_, contest)| contest.is_turned_away);
        turned_away.map(|(&node, contest)| (node, contest.other.as_str()))
    }
}
