//! The nodes that have a replica of an object, or may.

use std::ops::Deref;

use smallvec::SmallVec;

use crate::layout::NodeIx;

/// What the daemon knows of one node's replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Standing {
    /// The node has reported the replica, or sends no inventories and is believed to have it.
    InSync,
    /// Someone other than the node says that it has the replica.
    Claimed(Claim),
    /// The node has a replica that is out of date.
    Behind,
    /// The replica does not count. The object still names the node, which therefore keeps whatever it has.
    Missing(Absence),
}

/// Who says that a node has a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Claim {
    /// The object was assigned to the node, so its writer should have put it there.
    Assignment,
    /// An import, a backup, or what a disk held before it went away. Any of these may be out of date.
    Record,
}

/// Why a replica does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Absence {
    /// It is on a storage that the node had before, by its number in the node's record.
    FormerStorage(u8),
    /// The node's inventory lacked it.
    NotFound,
    /// The node may have a replica, and the daemon cannot tell whether that is this object's.
    Unknown,
    /// What the node has is corrupt or out of date. It never counts again.
    Damaged,
}

impl Standing {
    /// The replica takes room on the node, and fills one of the object's places, so no repair replaces it.
    pub fn is_stored(self) -> bool {
        !matches!(self, Self::Missing(_))
    }

    /// The object can be read from it, and so it can be the source of a copy.
    pub fn is_readable(self) -> bool {
        matches!(self, Self::InSync | Self::Claimed(_))
    }

    /// A writer is trusted here, or every stop would have to wait for an inventory of the latest writes.
    pub fn counts_toward_quorum(self) -> bool {
        matches!(self, Self::InSync | Self::Claimed(Claim::Assignment))
    }

    pub fn may_be_primary(self) -> bool {
        self.is_readable()
    }

    /// Another replica may be dropped because this one exists.
    pub fn is_known(self) -> bool {
        self == Self::InSync
    }

    /// An inventory would settle whether the replica exists.
    pub fn is_claimed(self) -> bool {
        matches!(self, Self::Claimed(_))
    }

    /// The node has lost the replica, and is the best place to rebuild it.
    pub fn is_emptied(self) -> bool {
        matches!(self, Self::Missing(Absence::FormerStorage(_) | Absence::NotFound))
    }

    pub fn is_on_former_storage(self) -> bool {
        matches!(self, Self::Missing(Absence::FormerStorage(_)))
    }
}

/// A replica that exists, or may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Holder {
    pub node: NodeIx,
    /// As it is stored. [`Directory::standing`](super::Directory::standing) adds what is known of the node.
    pub standing: Standing,
    /// Which part of the object it is. Replicas are interchangeable, and all have position 0.
    pub position: u8,
}

impl Holder {
    pub fn replica(node: NodeIx, standing: Standing) -> Self {
        Self { node, standing, position: 0 }
    }

    /// A node that is named only so that it keeps whatever it has.
    pub fn unknown(node: NodeIx) -> Self {
        Self::replica(node, Standing::Missing(Absence::Unknown))
    }
}

pub type Holders = SmallVec<[Holder; 3]>;

/// A list that does not change. A random or Combo pool has one for each object, so it takes no more room than three
/// holders do.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FixedHolders(List);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum List {
    Two([Holder; 2]),
    Three([Holder; 3]),
    Other(Box<[Holder]>),
}

impl From<&[Holder]> for FixedHolders {
    fn from(holders: &[Holder]) -> Self {
        Self(match *holders {
            [a, b] => List::Two([a, b]),
            [a, b, c] => List::Three([a, b, c]),
            _ => List::Other(holders.into()),
        })
    }
}

impl Deref for FixedHolders {
    type Target = [Holder];

    fn deref(&self) -> &[Holder] {
        match &self.0 {
            List::Two(holders) => holders,
            List::Three(holders) => holders,
            List::Other(holders) => holders,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fixed_list_of_any_length_is_as_large_as_three_holders() {
        assert_eq!(size_of::<Option<FixedHolders>>(), size_of::<[Holder; 3]>());
        for length in 0..5 {
            let holders: Holders = (0..length).map(|node| Holder::replica(NodeIx(node), Standing::InSync)).collect();
            assert_eq!(*FixedHolders::from(&holders[..]), *holders);
        }
    }
}
