//! The nodes that a layout may use.

use std::collections::{BTreeMap, BTreeSet};

use super::CopysetId;

/// A node, as a small number below 100,000. Free for reuse once the node is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeIx(pub u32);

/// A failure domain. The numbers are sparse, and differ after a restart: never store one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainIx(pub u32);

/// A value for each node, the default until it is set.
#[derive(Clone, Debug, Default)]
pub struct NodeMap<T> {
    values: Vec<T>,
    default: T,
}

impl<T: Default> NodeMap<T> {
    pub fn iter(&self) -> impl Iterator<Item = (NodeIx, &T)> {
        (0..).map(NodeIx).zip(&self.values)
    }
}

impl<T> std::ops::Index<NodeIx> for NodeMap<T> {
    type Output = T;

    fn index(&self, node: NodeIx) -> &T {
        self.values.get(node.0 as usize).unwrap_or(&self.default)
    }
}

impl<T: Default> std::ops::IndexMut<NodeIx> for NodeMap<T> {
    fn index_mut(&mut self, node: NodeIx) -> &mut T {
        let index = node.0 as usize;
        if self.values.len() <= index {
            self.values.resize_with(index + 1, T::default);
        }
        &mut self.values[index]
    }
}

/// What a layout knows of a node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Member {
    /// In a pool without the rule, every node is a domain of its own.
    pub domain: DomainIx,
    /// From 1e-6 to 1e18: only the ratios matter.
    pub weight: f64,
    /// False while it is down or nearly full. It keeps its seats and gets no
    /// more data. This changes without a [`Change`].
    pub accepts: bool,
}

/// The active nodes of one pool.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    members: NodeMap<Option<Member>>,
    domains: BTreeMap<DomainIx, Domain>,
    /// Domains by the bits of their weight, which order as positive floats do.
    by_weight: BTreeSet<(u64, DomainIx)>,
    len: usize,
    weight: Weight,
    version: u64,
}

#[derive(Clone, Debug, Default)]
struct Domain {
    nodes: BTreeSet<NodeIx>,
    weight: Weight,
}

/// A sum of weights in fixed point, so that it does not drift as nodes come and go.
#[derive(Clone, Copy, Debug, Default)]
struct Weight(i128);

impl Weight {
    const UNIT: f64 = (1_u64 << 40) as f64;

    fn add(&mut self, weight: f64) {
        self.0 += (weight * Self::UNIT) as i128;
    }

    fn get(self) -> f64 {
        self.0 as f64 / Self::UNIT
    }
}

impl Roster {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, node: NodeIx) -> Option<&Member> {
        self.members[node].as_ref()
    }

    /// Whether the node is a member that takes data.
    pub fn accepts(&self, node: NodeIx) -> bool {
        self.get(node).is_some_and(|member| member.accepts)
    }

    /// The members in order of index.
    pub fn iter(&self) -> impl Iterator<Item = (NodeIx, &Member)> {
        self.members.iter().filter_map(|(node, member)| Some((node, member.as_ref()?)))
    }

    pub fn weight(&self) -> f64 {
        self.weight.get()
    }

    pub fn domain_count(&self) -> usize {
        self.domains.len()
    }

    /// The domains with their weights, the heaviest first.
    pub fn domains(&self) -> impl Iterator<Item = (DomainIx, f64)> {
        self.by_weight.iter().rev().map(|&(bits, domain)| (domain, f64::from_bits(bits)))
    }

    pub fn nodes_in(&self, domain: DomainIx) -> &BTreeSet<NodeIx> {
        static NONE: BTreeSet<NodeIx> = BTreeSet::new();
        self.domains.get(&domain).map_or(&NONE, |domain| &domain.nodes)
    }

    /// Grows with every difference that [`Self::set`] makes, `accepts` included.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Takes a version beyond any that a copy has had.
    pub fn outdate(&mut self, copy: &Self) {
        self.version = self.version.max(copy.version) + 1;
    }

    /// Adds, updates or removes a node, and returns what it was.
    pub fn set(&mut self, node: NodeIx, member: Option<Member>) -> Option<Member> {
        let old = self.members[node];
        if old == member {
            return old;
        }
        self.members[node] = member;
        self.version += 1;
        if let Some(old) = old {
            self.len -= 1;
            self.weigh(old.domain, -old.weight, |nodes| nodes.remove(&node));
        }
        if let Some(new) = member {
            self.len += 1;
            self.weigh(new.domain, new.weight, |nodes| nodes.insert(node));
        }
        old
    }

    fn weigh(&mut self, index: DomainIx, weight: f64, edit: impl FnOnce(&mut BTreeSet<NodeIx>) -> bool) {
        let domain = self.domains.entry(index).or_default();
        self.by_weight.remove(&(domain.weight.get().to_bits(), index));
        edit(&mut domain.nodes);
        domain.weight.add(weight);
        self.weight.add(weight);
        if domain.nodes.is_empty() {
            self.domains.remove(&index);
        } else {
            self.by_weight.insert((domain.weight.get().to_bits(), index));
        }
    }
}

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
    /// copysets that it belongs to. Giving them their seats back saves copies.
    pub returning: Vec<(NodeIx, Vec<CopysetId>)>,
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

    pub fn is_empty(&self) -> bool {
        self.joined.is_empty() && self.left.is_empty() && self.altered.is_empty()
    }
}
