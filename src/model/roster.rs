//! The nodes that a layout may use.

use std::collections::{BTreeMap, BTreeSet};

use xxhash_rust::xxh64::xxh64;

use super::nodes::{NodeIx, NodeMap};

/// A failure domain. The numbers are sparse, and differ after a restart: never store one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainIx(pub u32);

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
    accepting: usize,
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

fn digest(node: NodeIx, member: Option<Member>) -> u64 {
    let Some(Member { domain, weight, accepts }) = member else { return 0 };
    let place = u64::from(node.0) << 33 | u64::from(domain.0) << 1 | u64::from(accepts);
    xxh64(&place.to_le_bytes(), weight.to_bits())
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

    /// Whether some node of a domain takes data.
    pub fn has_healthy(&self, domain: DomainIx) -> bool {
        self.domains.get(&domain).is_some_and(|domain| domain.accepting > 0)
    }

    /// A digest of the members, `accepts` included. What a planner has worked out for one roster holds for any other
    /// with the same version, such as the one that it was copied from.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Adds, updates or removes a node, and returns what it was.
    pub fn set(&mut self, node: NodeIx, member: Option<Member>) -> Option<Member> {
        let old = self.members[node];
        if old == member {
            return old;
        }
        self.members[node] = member;
        self.version ^= digest(node, old) ^ digest(node, member);
        if let Some(old) = old {
            self.len -= 1;
            self.weigh(old.domain, -old.weight, |domain| {
                domain.nodes.remove(&node);
                domain.accepting -= usize::from(old.accepts);
            });
        }
        if let Some(new) = member {
            self.len += 1;
            self.weigh(new.domain, new.weight, |domain| {
                domain.nodes.insert(node);
                domain.accepting += usize::from(new.accepts);
            });
        }
        old
    }

    fn weigh(&mut self, index: DomainIx, weight: f64, edit: impl FnOnce(&mut Domain)) {
        let domain = self.domains.entry(index).or_default();
        self.by_weight.remove(&(domain.weight.get().to_bits(), index));
        edit(domain);
        domain.weight.add(weight);
        self.weight.add(weight);
        if domain.nodes.is_empty() {
            self.domains.remove(&index);
        } else {
            self.by_weight.insert((domain.weight.get().to_bits(), index));
        }
    }
}
