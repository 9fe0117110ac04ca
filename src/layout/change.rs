//! A change of a pool's members.

use itertools::Either;

use super::table::{CopysetId, Table};
use crate::model::{Member, NodeIx, Roster};

/// How a roster changed in one step. A node is in at most one of the first three lists.
#[derive(Clone, Debug, Default)]
pub struct Change {
    pub joined: Vec<NodeIx>,
    /// With what each was.
    pub left: Vec<(NodeIx, Member)>,
    /// Members with a new domain or weight, with what each was.
    pub altered: Vec<(NodeIx, Member)>,
    /// A node that left, and the one that joined to take over its seats.
    pub successor: Option<(NodeIx, NodeIx)>,
    /// Joining nodes that still hold data, as after a cancelled drain, with the
    /// copysets that it belongs to, in order. Giving them their seats back saves copies.
    pub returning: Vec<(NodeIx, Vec<CopysetId>)>,
    /// Any copyset may break a rule, because a restart cut an earlier change short.
    pub check_all: bool,
    /// A strategy with a copyset for each object looks at no more copysets than this in one call. The others are its
    /// backlog, which later calls work off, also with no change.
    pub limit: Option<usize>,
}

impl Change {
    /// Sets a node in the roster and records what that amounts to.
    pub fn set(&mut self, roster: &mut Roster, node: NodeIx, member: Option<Member>) {
        self.note(node, roster.set(node, member), member);
    }

    /// Records what a node was and what it becomes.
    pub fn note(&mut self, node: NodeIx, old: Option<Member>, new: Option<Member>) {
        match (old, new) {
            (None, Some(_)) => self.joined.push(node),
            (Some(old), None) => self.left.push((node, old)),
            (Some(old), Some(new)) if (old.domain, old.weight) != (new.domain, new.weight) => {
                self.altered.push((node, old));
            }
            _ => {}
        }
    }

    /// The copysets that it may have broken, some more than once. `were_short` says that all of them lacked a node.
    pub fn broken_copysets<'a>(&'a self, table: &'a Table, were_short: bool) -> impl Iterator<Item = CopysetId> + 'a {
        if were_short || self.check_all {
            return Either::Left(table.open().map(|(id, _)| id));
        }
        Either::Right(self.left.iter().chain(&self.altered).flat_map(|&(node, _)| table.copysets_of(node)).copied())
    }

    pub fn is_empty(&self) -> bool {
        self.joined.is_empty() && self.left.is_empty() && self.altered.is_empty() && !self.check_all
    }
}
