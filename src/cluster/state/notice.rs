//! Placements as callers and watchers hear of them.

use std::sync::Arc;

use itertools::Itertools;
use prost::Message;
use smallvec::SmallVec;

use super::{
    holders::{Claim, Standing},
    nodes::{Addresses, NodeTable, Peer},
    records::ObjectView,
};
use crate::{
    layout::NodeIx,
    proto::{Placement, Shard, TargetSources},
};

#[derive(Debug)]
pub enum Notice {
    Placement(PlacementNotice),
    /// An index was given to a node or taken from one. What concerned it before is void.
    Index {
        revision: u64,
        node: NodeIx,
    },
    /// The cluster has taken another id. No stream may go on from before this.
    NewCluster {
        revision: u64,
    },
}

/// An object's new placement.
#[derive(Debug)]
pub struct PlacementNotice {
    pub revision: u64,
    pub object: Box<str>,
    pub route: Route,
}

impl PlacementNotice {
    /// About the memory that keeping it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.object.len()
            + 16 * self.route.peers.len()
            + self.route.doubts.as_ref().map_or(0, |_| size_of::<Doubts>())
            + self.route.copying.as_ref().map_or(0, |_| size_of::<Copying>())
            + self.route.stripe.as_ref().map_or(0, |stripe| size_of::<Stripe>() + 8 * stripe.positions.len())
    }
}

/// An object's placement without its name, in a form that is quick to make and small to keep.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pool: Arc<String>,
    /// The holders that store it with the primary first, the missing ones, the incoming nodes, and last the nodes
    /// that have just left the placement.
    peers: SmallVec<[Arc<Peer>; 3]>,
    /// Where the first three of those groups end.
    ends: [u32; 3],
    /// Zero without a size.
    size: u64,
    generation: u64,
    provisional: bool,
    doubts: Option<Box<Doubts>>,
    copying: Option<Box<Copying>>,
    stripe: Option<Box<Stripe>>,
}

/// The holders that store an object and that a reader should be wary of, as places in [`Route::peers`].
#[derive(Clone, Debug, Default, PartialEq)]
struct Doubts {
    claimed: SmallVec<[u32; 4]>,
    behind: SmallVec<[u32; 4]>,
}

impl Doubts {
    /// It also puts the holders that are behind last. An assignment's claims are left out, or each inventory would be
    /// news to every watcher.
    fn new(object: ObjectView<'_>, stored: &mut [Arc<Peer>]) -> Option<Box<Self>> {
        if object.placement.stored_holders().all(|holder| holder.standing.counts_toward_quorum()) {
            return None;
        }
        let standing = |peer: &Arc<Peer>| object.placement.holder(peer.index).map(|holder| holder.standing);
        stored.sort_by_key(|peer| standing(peer) == Some(Standing::Behind));
        let mut doubts = Box::new(Self::default());
        for (at, peer) in (0..).zip(stored) {
            match standing(peer) {
                Some(Standing::Claimed(Claim::Record)) => doubts.claimed.push(at),
                Some(Standing::Behind) => doubts.behind.push(at),
                _ => {}
            }
        }
        Some(doubts)
    }
}

/// The positions of an erasure-coded object.
#[derive(Clone, Debug, PartialEq)]
struct Stripe {
    data_shards: u8,
    width: u8,
    /// Places in [`Route::peers`], each with its position. Of two holders of a position, the one to read from is first.
    positions: Vec<(u32, u8)>,
}

impl Stripe {
    fn new(object: ObjectView<'_>, peers: &[Arc<Peer>], nodes: &NodeTable) -> Box<Self> {
        let placement = object.placement;
        let places = (0..).zip(peers).filter_map(|(at, peer)| Some((at, placement.position_of(peer.index)?)));
        let rank = |&(at, _): &(u32, u8)| {
            let node = peers[at as usize].index;
            let is_readable = placement.readable().any(|holder| holder == node);
            (!is_readable, !is_live(nodes, node), !placement.destination().contains(&node))
        };
        let (data_shards, width) = (object.redundancy.needed() as u8, object.redundancy.width() as u8);
        Box::new(Self { data_shards, width, positions: places.sorted_by_key(rank).collect() })
    }

    /// The incoming nodes are those from the place `holders` on.
    fn shards(&self, peers: &[Arc<Peer>], holders: usize) -> Vec<Shard> {
        let mut shards = (0..self.width.into()).map(|position| Shard { position, ..Shard::default() }).collect_vec();
        for &(at, position) in &self.positions {
            let (shard, id) = (&mut shards[usize::from(position)], peers[at as usize].id.clone());
            if at as usize >= holders {
                shard.incoming = id;
            } else if shard.node.is_empty() {
                shard.node = id;
            } else {
                shard.other_nodes.push(id);
            }
        }
        shards
    }
}

fn is_live(nodes: &NodeTable, node: NodeIx) -> bool {
    nodes.get(node.0).is_some_and(|node| node.is_live())
}

/// A move under way.
#[derive(Clone, Debug, PartialEq)]
struct Copying {
    move_id: u64,
    /// Both as places in [`Route::peers`].
    leaving: SmallVec<[u32; 4]>,
    sources: SmallVec<[u32; 4]>,
    /// The same sources for each incoming node in turn, in that node's own order.
    sources_by_target: SmallVec<[u32; 4]>,
}

impl Copying {
    fn new(object: ObjectView<'_>, holders: &[Arc<Peer>], nodes: &NodeTable) -> Box<Self> {
        let destination = object.placement.destination();
        let copies = || object.record.iter().flat_map(|record| &record.copies);
        let is_chosen = |node: NodeIx| copies().any(|copy| copy.sources.contains(&node));
        let places = || (0..).zip(holders.iter().map(|peer| peer.index));
        let leaving = places().filter(|(_, node)| !destination.is_empty() && !destination.contains(node));
        let readable = places().filter(|&(_, node)| object.placement.readable().any(|holder| holder == node));
        let sources = readable.sorted_by_key(|&(_, node)| (!is_live(nodes, node), !is_chosen(node)));
        let mut sources_by_target = SmallVec::new();
        for copy in copies().filter(|copy| copy.stage.is_issued()) {
            let distance = |source: NodeIx| Some(nodes.get(source.0)?.distance_to(nodes.get(copy.node.0)?));
            let rank =
                |&(_, node): &(u32, NodeIx)| (!is_live(nodes, node), !copy.sources.contains(&node), distance(node));
            sources_by_target.extend(sources.clone().sorted_by_key(rank).map(|(at, _)| at));
        }
        Box::new(Self {
            move_id: object.move_id(),
            leaving: leaving.map(|(at, _)| at).collect(),
            sources: sources.map(|(at, _)| at).collect(),
            sources_by_target,
        })
    }
}

impl Route {
    pub fn new(pool: &Arc<String>, object: ObjectView<'_>, nodes: &NodeTable) -> Self {
        let (placement, primary) = (object.placement, usize::from(object.primary));
        let peer = |node: NodeIx| nodes.get(node.0).map(|node| node.peer.clone());
        let mut peers: SmallVec<_> = placement.stored().filter_map(peer).collect();
        let stored = peers.len();
        peers.rotate_left(primary.min(stored));
        let doubts = Doubts::new(object, &mut peers);
        if placement.holders.len() > stored {
            let is_incoming = |node: &NodeIx| placement.incoming().any(|incoming| incoming == *node);
            peers.extend(placement.missing().filter(|node| !is_incoming(node)).filter_map(peer));
        }
        let holders = peers.len();
        peers.extend(placement.incoming().filter_map(peer));
        let ends = [stored, holders, peers.len()].map(|end| end as u32);
        let copying = placement.is_copying().then(|| Copying::new(object, &peers[..holders], nodes));
        let stripe = object.redundancy.has_positions().then(|| Stripe::new(object, &peers, nodes));
        Self {
            pool: pool.clone(),
            peers,
            ends,
            size: object.size.unwrap_or(0),
            generation: object.generation,
            provisional: placement.provisional,
            doubts,
            copying,
            stripe,
        }
    }

    /// What this placement becomes when its object is released.
    pub(super) fn released(self) -> Self {
        Self { ends: [0; 3], size: 0, provisional: false, doubts: None, copying: None, stripe: None, ..self }
    }

    /// Adds the nodes that only an earlier placement names, so that they hear of this one.
    pub(super) fn replacing(mut self, earlier: &Self) -> Self {
        for peer in &earlier.peers {
            if self.concerns().all(|node| node != peer.index) {
                self.peers.push(peer.clone());
            }
        }
        self
    }

    /// The nodes that have to hear of it.
    pub fn concerns(&self) -> impl Iterator<Item = NodeIx> {
        self.peers.iter().map(|peer| peer.index)
    }

    /// The nodes that it tells to delete the object.
    pub(super) fn dropped(&self) -> impl Iterator<Item = NodeIx> {
        self.concerns().skip(self.ends[2] as usize)
    }

    /// The nodes that the placement names.
    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().take(self.ends[2] as usize).map(Arc::as_ref)
    }

    pub fn placement(&self, object: String) -> Placement {
        let [stored, holders, named] = self.ends.map(|end| end as usize);
        let ids = |peers: &[Arc<Peer>]| peers.iter().map(|peer| peer.id.clone()).collect();
        let at = |places: &[u32]| places.iter().map(|&at| self.peers[at as usize].id.clone()).collect();
        let copying =
            self.copying.as_ref().map(|copying| (copying.move_id, at(&copying.leaving), at(&copying.sources)));
        let (move_id, leaving, sources) = copying.unwrap_or_default();
        let mut target_sources = Vec::new();
        if let Some(copying) = self.copying.as_ref().filter(|copying| !copying.sources.is_empty()) {
            let orders = copying.sources_by_target.chunks(copying.sources.len());
            for (target, order) in self.peers[holders..named].iter().zip(orders) {
                target_sources.push(TargetSources { node: target.id.clone(), sources: at(order) });
            }
        }
        Placement {
            target_sources,
            pool: String::clone(&self.pool),
            object,
            nodes: ids(&self.peers[..holders]),
            unconfirmed: ids(&self.peers[stored..holders]),
            incoming: ids(&self.peers[holders..named]),
            move_id,
            leaving,
            sources,
            size_bytes: self.size,
            generation: self.generation,
            provisional: self.provisional,
            behind: self.doubts.as_ref().map_or_else(Vec::new, |doubts| at(&doubts.behind)),
            claimed: self.doubts.as_ref().map_or_else(Vec::new, |doubts| at(&doubts.claimed)),
            shards: self.stripe.as_ref().map_or_else(Vec::new, |stripe| stripe.shards(&self.peers, holders)),
            data_shards: self.stripe.as_ref().map_or(0, |stripe| stripe.data_shards.into()),
        }
    }

    /// Adds the placement and its nodes' addresses to a response, and returns the bytes that this takes at most.
    pub fn enter(&self, object: &str, placements: &mut Vec<Placement>, addresses: &mut Addresses) -> usize {
        let placement = self.placement(object.to_owned());
        let bytes = placement.encoded_len() + 4;
        placements.push(placement);
        bytes + self.peers().map(|peer| peer.enter(addresses)).sum::<usize>()
    }
}
