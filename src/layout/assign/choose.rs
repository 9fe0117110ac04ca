//! Chooses the copyset for one object, in time that does not depend on the pool's size.
//!
//! Assignment visits the nodes in turn, and stops at the next that is behind its share. The object goes to the emptiest
//! of that node's copysets. Visiting them in order keeps a large pool's tables in the processor's cache.

use super::ceiling::Ceiling;
use super::sampler::{WeightedSampler, rotated};
use super::tracker::{LoadTracker, Rank};
use crate::layout::{Change, Choice, Copyset, CopysetId, NodeIx, PlacementRequest, Refusal, Rng, View};
use crate::model::Fullness;

/// Nodes that the cursor passes before it settles for the emptiest of them.
const PASSED: usize = 8;
/// Replicas by which the other members of a copyset may be ahead. More makes assignment faster and less even.
const SLACK: f64 = 0.25;
/// The cursor stays at a node that is more replicas behind than this.
const LAG: f64 = 1.5;
/// The replicas of a member that each object counts as by which a copyset is ahead, and the most that they add up to.
const EVENING: f64 = 0.5;
const MOST_HANDICAP: f64 = 2.0;
/// Each object by which a copyset is past its [`Ceiling`] counts as this many replicas on a member, which outweighs the
/// differences between nodes that are well within their tolerance.
const CROWDING: f64 = 10.0;
/// The most that they add up to, as a fraction of the node's load. A node near the limit of its tolerance counts for as
/// much, so even load comes first.
const MOST_CROWDING: f64 = 0.3;
/// Copysets of one node that are compared.
const COMPARED: usize = 8;
/// Nodes tried before settling for a copyset that is not due an object.
const ROUNDS: usize = 3;
/// The same, while the best so far has affinity peers to avoid or a node that is being rate limited.
const PATIENT_ROUNDS: usize = 16;
/// Copysets of one holder that are searched for other holders.
const SEARCHED: usize = 1024;

#[derive(Clone, Debug)]
pub struct Assigner {
    replicas: usize,
    ceiling: Option<Ceiling>,
    tracker: LoadTracker,
    sampler: WeightedSampler,
    /// The next entry in the sweep.
    cursor: usize,
    /// The versions of roster and table, and the replicas, at which a search of every copyset found none.
    exhausted: Option<(u64, u64, usize)>,
}

impl Assigner {
    pub fn new(replicas: usize, ceiling: Option<Ceiling>) -> Self {
        Self {
            replicas,
            ceiling,
            tracker: LoadTracker::new(replicas),
            sampler: WeightedSampler::default(),
            cursor: 0,
            exhausted: None,
        }
    }

    pub fn follow(&mut self, view: View<'_>, change: &Change) {
        self.tracker.follow(view, change);
        for (_, was) in change.left.iter().chain(&change.altered) {
            self.sampler.note_departure(self.tracker.shares().of(was));
        }
        for &node in change.joined.iter().chain(change.altered.iter().map(|(node, _)| node)) {
            self.sampler.add(node, view.roster.get(node).map_or(0.0, |member| self.tracker.shares().of(member)));
        }
    }

    pub fn place(&mut self, view: View<'_>, request: &PlacementRequest<'_>, rng: &mut Rng) -> Result<Choice, Refusal> {
        let wanted = replicas_wanted(request.replicas, self.replicas);
        if view.roster.domain_count() < wanted {
            return Err(Refusal::TooFewDomains { needed: wanted, found: view.roster.domain_count() });
        }
        let state = Some((view.roster.version(), view.table.version(), wanted));
        if self.exhausted == state {
            return Err(Refusal::NoRoom);
        }
        self.tracker.refresh(view);
        if self.sampler.is_stale() {
            self.sampler =
                WeightedSampler::new(view.roster.iter().map(|(node, member)| (node, self.tracker.shares().of(member))));
        }
        let (sampler, cursor, replicas) = (&self.sampler, &mut self.cursor, self.replicas);
        let ceiling = self.ceiling;
        let choose = |tracker: &LoadTracker| {
            Chooser { view, fullness: request.fullness.as_ref(), tracker, sampler, ceiling, replicas, wanted }
                .choose(request, cursor, rng)
        };
        let Some(copyset) = self.tracker.with_peers_counted(view, request, choose) else {
            self.exhausted = state;
            return Err(Refusal::NoRoom);
        };
        self.tracker.record_assignment(view, request, view.table.nodes(copyset));
        Ok(Choice { copyset, edits: Vec::new() })
    }
}

/// The count that an object or copyset means by `asked`, where zero is the pool's.
pub fn replicas_wanted(asked: u8, pool: usize) -> usize {
    if asked == 0 { pool } else { pool.min(asked.into()) }
}

/// Whether a copyset has all the nodes that its objects want.
pub fn is_whole(copyset: &Copyset, pool: usize) -> bool {
    copyset.nodes.len() == replicas_wanted(copyset.replicas, pool)
}

/// The lesser of two candidates, either of which may be missing.
#[inline]
pub fn better<K: PartialOrd, T>(best: Option<(K, T)>, next: Option<(K, T)>) -> Option<(K, T)> {
    match (&best, &next) {
        (Some((best_key, _)), Some((next_key, _))) if next_key < best_key => next,
        (None, _) => next,
        _ => best,
    }
}

struct Chooser<'a> {
    view: View<'a>,
    fullness: Option<&'a Fullness<'a>>,
    tracker: &'a LoadTracker,
    sampler: &'a WeightedSampler,
    ceiling: Option<Ceiling>,
    replicas: usize,
    wanted: usize,
}

type Candidate = Option<(Rank, CopysetId)>;

impl Chooser<'_> {
    fn choose(&self, request: &PlacementRequest<'_>, cursor: &mut usize, rng: &mut Rng) -> Option<CopysetId> {
        if let Some(id) = self.tracker.join_affinity_peers(self.view, request, |id| self.members(id).is_some()) {
            return Some(id);
        }
        let preferred = request.preferred.filter(|&node| self.view.roster.accepts(node));
        if let Some((_, id)) = preferred.and_then(|node| self.best_of(node, rng)) {
            return Some(id);
        }
        let (_, emptiest) = self.sweep(cursor, rng).or_else(|| self.search(rng))?;
        let near =
            if request.holders.is_empty() { self.affinity_peers_of_other_size(request) } else { request.holders };
        Some(if near.is_empty() { emptiest } else { self.nearest(near, emptiest) })
    }

    /// The nodes of a copyset that could take the object if they all accept data.
    #[inline]
    fn members(&self, id: CopysetId) -> Option<&[NodeIx]> {
        let copyset = self.view.table.get(id)?;
        (copyset.nodes.len() == self.wanted && is_whole(copyset, self.replicas)).then_some(&copyset.nodes)
    }

    #[inline]
    fn candidate(&self, id: CopysetId) -> Candidate {
        Some((self.tracker.rank_all(self.view, self.fullness, self.members(id)?)?, id))
    }

    /// The best of a few of the node's copysets, or the first that is due an object, as all of its members are.
    ///
    /// Even nodes do not make even copysets, and a repair lasts as long as its fullest copyset takes. So a copyset
    /// that is ahead of the node's others counts as if a member were a little ahead too.
    fn best_of(&self, node: NodeIx, rng: &mut Rng) -> Candidate {
        let (mut best, mut compared) = (None, 0);
        let (table, share) = (self.view.table, self.tracker.shares().of(self.view.roster.get(node)?));
        let mean = table.load(node) as f64 / table.copysets_of(node).len() as f64;
        for id in rotated(table.copysets_of(node), rng) {
            let Some((mut rank, _)) = self.candidate(id) else { continue };
            let copyset = table.get(id)?;
            // No ceiling is below the mean, which spares most copysets the look at their other members.
            let ahead = f64::from(copyset.objects) - mean;
            let crowding = if ahead > 0.0 { self.crowding(copyset, node) } else { 0.0 };
            rank.lead += crowding / share;
            rank.over += crowding;
            let candidate = (rank, id);
            if rank.is_due(SLACK) && ahead <= 0.5 {
                return Some(candidate);
            }
            let handicap = (ahead * EVENING).clamp(-MOST_HANDICAP, MOST_HANDICAP) / share;
            (best, compared) =
                (better(best, Some((Rank { lead: rank.lead + handicap, ..rank }, candidate))), compared + 1);
            if compared == COMPARED {
                break;
            }
        }
        best.map(|(_, candidate)| candidate)
    }

    /// The replicas that are counted against a copyset of `node` for being past its ceiling.
    #[inline]
    fn crowding(&self, copyset: &Copyset, node: NodeIx) -> f64 {
        let Some(ceiling) = self.ceiling else { return 0.0 };
        let table = self.view.table;
        let excess = f64::from(copyset.objects) - ceiling.objects(table, &copyset.nodes);
        (excess * CROWDING).clamp(0.0, MOST_CROWDING * table.load(node) as f64)
    }

    fn sweep(&self, cursor: &mut usize, rng: &mut Rng) -> Candidate {
        let mut best = None;
        for round in 1..=PATIENT_ROUNDS {
            best = better(best, self.next_behind(cursor, rng));
            if best
                .is_some_and(|(rank, _)| rank.is_due(SLACK) || rank.is_overdue() || rank.is_free() && round >= ROUNDS)
            {
                break;
            }
            if round >= ROUNDS {
                // Neighbours tend to share their troubles.
                *cursor = self.sampler.anywhere(rng);
            }
        }
        best
    }

    /// A copyset of the next node that is behind and has a usable one, or else of the emptiest node passed.
    fn next_behind(&self, cursor: &mut usize, rng: &mut Rng) -> Candidate {
        let mut emptiest = None;
        for _ in 0..PASSED {
            let node = self.sampler.next(cursor)?;
            let Some(rank) = self.tracker.rank(self.view, self.fullness, node, 0) else { continue };
            if !rank.is_due(0.0) {
                emptiest = better(emptiest, Some((rank, node)));
            } else if let found @ Some((all, _)) = self.best_of(node, rng) {
                // One turn in each sweep keeps a node level with the rest. To catch up it needs another.
                *cursor -= usize::from(rank.over < -LAG && all.is_overdue());
                return found;
            }
        }
        self.best_of(emptiest?.1, rng)
    }

    /// For when so many nodes are down that chance finds no copyset.
    fn search(&self, rng: &mut Rng) -> Candidate {
        self.sampler.all(rng).filter(|&node| self.view.roster.accepts(node)).find_map(|node| self.best_of(node, rng))
    }

    /// Affinity peers with another number of replicas cannot share a copyset, but can share its nodes.
    fn affinity_peers_of_other_size(&self, request: &PlacementRequest<'_>) -> &[NodeIx] {
        let others = request.affinity_peers.iter().filter(|&&(id, _)| !request.spread && self.members(id).is_none());
        others.max_by_key(|&&(id, count)| (count, id)).map_or(&[], |&(id, _)| self.view.table.nodes(id))
    }

    /// The copyset that needs the fewest copies from `holders`, short of
    /// overfilling a node, which would only mean copying again later.
    fn nearest(&self, holders: &[NodeIx], fallback: CopysetId) -> CopysetId {
        let around = holders.iter().flat_map(|&node| self.view.table.copysets_of(node).iter().take(SEARCHED));
        let ranked = around.chain([&fallback]).map(|&id| {
            let (rank, _) = self.candidate(id)?;
            let nodes = self.view.table.nodes(id);
            let copies = nodes.iter().filter(|node| !holders.contains(node)).count();
            let overfills =
                copies > 0 && nodes.iter().any(|&node| self.tracker.is_full(self.view, self.fullness, node));
            Some(((rank.affinity_peers, overfills, if overfills { 0 } else { copies }, rank.lead), id))
        });
        ranked.fold(None, better).map_or(fallback, |(_, id)| id)
    }
}
