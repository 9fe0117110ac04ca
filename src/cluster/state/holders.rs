//! The nodes that have a replica of an object, or may.

use std::ops::Deref;

use smallvec::SmallVec;

use crate::layout::NodeIx;

/// Which storage of its node a replica is on. A node has one at a time, and names it in its heartbeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum StorageRef {
    /// The one that the node has now. Only such a replica is *confirmed*, and only a confirmed one counts.
    Current,
    /// One that the node had before, by its number in the node's record. It counts again if that storage returns.
    Former(u8),
    /// The node may have a replica, and there is no way to tell. Only an import makes it count.
    Unknown,
    /// The node has reported the replica as lost or corrupt, and no other live node had one.
    Damaged,
}

/// A replica that exists, or may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Holder {
    pub node: NodeIx,
    pub storage: StorageRef,
    /// Which part of the object it is. Replicas are interchangeable, and all have position 0.
    pub position: u8,
}

impl Holder {
    pub fn replica(node: NodeIx, storage: StorageRef) -> Self {
        Self { node, storage, position: 0 }
    }

    pub fn is_confirmed(&self) -> bool {
        self.storage == StorageRef::Current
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
            let holders: Holders = (0..length).map(|node| Holder::replica(NodeIx(node), StorageRef::Current)).collect();
            assert_eq!(*FixedHolders::from(&holders[..]), *holders);
        }
    }
}
