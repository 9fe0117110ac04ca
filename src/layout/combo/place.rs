//! Finds a block for one object: a freed one if it can, and otherwise a new one.

use std::cmp::Reverse;

use itertools::{Either, Itertools};
use rand::RngExt;

use super::active::ActivePlan;
use super::planner_state;
use super::request::BlockRequest;
use crate::layout::{Choice, CopysetId, Edit, NodeIx, Nodes, PlacementRequest, Refusal, Rng, Table, View};

/// Freed blocks compared, and copysets looked through for them.
const FREED: usize = 16;
const LOOKED_AT: usize = 512;
/// The copysets of its affinity peers that a spreading object keeps away from.
const AFFINITY_PEERS: usize = 16;

impl ActivePlan {
    pub fn place(&mut self, view: View<'_>, object: &PlacementRequest<'_>, rng: &mut Rng) -> Result<Choice, Refusal> {
        let View { roster, table } = view;
        if !self.has_accepting_domains(view) {
            return Err(Refusal::NoRoom);
        }
        if self.roster_version.replace(roster.version()).is_some_and(|seen| seen != roster.version()) {
            self.packings
                .iter_mut()
                .flat_map(|packing| &mut packing.block_iterator)
                .for_each(|block_iterator| block_iterator.rewind());
        }
        let preferred = object.preferred.filter(|&node| roster.accepts(node));
        let affinity_peers = nodes_of_affinity_peers(table, object);
        let (near, away) = if object.spread { (&[][..], &affinity_peers[..]) } else { (&affinity_peers[..], &[][..]) };
        let near = if object.holders.is_empty() { near } else { object.holders };
        let allows = |node| roster.accepts(node);
        let request = BlockRequest {
            fixed: preferred.as_slice(),
            allows: &allows,
            near,
            away,
            coming: table.objects_in_retired(),
        };

        let (copyset, edits) = match self.freed(table, &request, rng) {
            Some(id) => (id, Vec::new()),
            None => self.make(table, &request).map(|(id, _, edits)| (id, edits)).ok_or(Refusal::NoRoom)?,
        };
        Ok(Choice { copyset, edits })
    }

    /// Saves a search that would have to try everything before it failed.
    fn has_accepting_domains(&self, view: View<'_>) -> bool {
        let accepting =
            self.topology.domains.iter().filter(|nodes| nodes.iter().any(|&node| view.roster.accepts(node)));
        accepting.take(self.topology.replicas).count() == self.topology.replicas
    }

    /// Of a few unused copysets that meet the request, the one with the emptiest nodes.
    fn freed(&self, table: &Table, request: &BlockRequest<'_>, rng: &mut Rng) -> Option<CopysetId> {
        let unused = table.unused();
        let start = rng.random_range(unused.first()?.0..=unused.last()?.0);
        let candidates = match request.fixed {
            &[node] if unused.len() > LOOKED_AT => {
                Either::Left(from_offset(table.copysets_of(node), start.into()).filter(|id| unused.contains(id)))
            }
            _ => Either::Right(unused.range(CopysetId(start)..).chain(unused.range(..CopysetId(start))).copied()),
        };
        let suits = |nodes: &[NodeIx]| {
            nodes.len() == self.topology.replicas
                && self.topology.is_block(nodes)
                && nodes.iter().all(|&node| (request.allows)(node))
                && request.fixed.iter().all(|node| nodes.contains(node))
        };
        let fill = |&node: &NodeIx| (table.load(node) as f64 + 0.5) / self.topology.share(node);
        let rank = |nodes: &[NodeIx]| (request.distance(nodes), nodes.iter().map(fill).sum::<f64>().to_bits());
        let suitable = candidates.take(LOOKED_AT).filter(|&id| suits(table.nodes(id))).take(FREED);
        suitable.min_by_key(|&id| rank(table.nodes(id)))
    }

    /// A new block. In a full plan it takes the room of a freed one that did not suit.
    fn make(&mut self, table: &Table, request: &BlockRequest<'_>) -> Option<(CopysetId, Nodes, Vec<Edit>)> {
        let is_full = table.open_count() as u64 >= self.planned_objects();
        let replaced = table.unused().first().copied().filter(|_| is_full);
        let layer = replaced.map_or_else(|| self.open_layer(), |id| self.layer_of(table, id));
        let packing = &mut self.packings[layer];
        replaced.inspect(|&id| packing.stats.remove(table.nodes(id)));
        let Some(nodes) = packing.next(request) else {
            replaced.inspect(|&id| packing.add(table.nodes(id)));
            return None;
        };
        let id = replaced.unwrap_or_else(|| self.vacant_id(table));
        let edits =
            [Edit::set(id, nodes.clone())].into_iter().chain(planner_state::set_layer(table, id, layer)).collect();
        Some((id, nodes, edits))
    }

    fn vacant_id(&mut self, table: &Table) -> CopysetId {
        while table.get(CopysetId(self.vacant)).is_some() {
            self.vacant += 1;
        }
        CopysetId(self.vacant)
    }
}

/// The nodes to join, which are those of the copyset with most affinity peers, or the nodes to keep away from.
fn nodes_of_affinity_peers(table: &Table, object: &PlacementRequest<'_>) -> Vec<NodeIx> {
    let open = object.affinity_peers.iter().filter(|&&(id, _)| !table.nodes(id).is_empty());
    let chosen = open.k_smallest_by_key(if object.spread { AFFINITY_PEERS } else { 1 }, |&&(id, affinity_peers)| {
        (Reverse(affinity_peers), Reverse(id))
    });
    chosen.flat_map(|&(id, _)| table.nodes(id)).copied().collect()
}

/// All the ids, starting anywhere.
pub fn from_offset(ids: &[CopysetId], offset: u64) -> impl Iterator<Item = CopysetId> {
    let (before, after) = ids.split_at((offset % ids.len().max(1) as u64) as usize);
    after.iter().chain(before).copied()
}
