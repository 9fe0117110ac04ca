//! Chooses the copyset for one object, in time that does not depend on the pool's size.
//!
//! A hand sweeps round the nodes and stops at the next that is behind its share.
//! The object goes to the emptiest of that node's copysets. Sweeping in order
//! is what keeps a large pool's tables in the processor's cache.

use super::ledger::{Ledger, Rank};
use super::urn::{Urn, rotated};
use crate::layout::{Change, Choice, Copyset, CopysetId, NodeIx, Refusal, Rng, View, Wish};
use crate::model::Fullness;

/// Nodes that the hand passes before it settles for the emptiest of them.
const PASSED: usize = 8;
/// Replicas by which the other members of a copyset may be ahead. More makes assignment faster and less even.
const SLACK: f64 = 0.25;
/// The hand stays at a node that is more replicas behind than this.
const LAG: f64 = 1.5;
/// The replicas of a member that each object counts as by which a copyset is ahead, and the most that they add up to.
const EVENING: f64 = 0.5;
const MOST_HANDICAP: f64 = 2.0;
/// Copysets of one node that are compared.
const COMPARED: usize = 8;
/// Nodes tried before settling for a copyset that is not due an object.
const ROUNDS: usize = 3;
/// The same, while the best so far has kin to avoid or a node that is being paced.
const PATIENT_ROUNDS: usize = 16;
/// Copysets of one holder that are searched for other holders.
const SEARCHED: usize = 1024;

#[derive(Clone, Debug)]
pub struct Assigner {
    replicas: usize,
    ledger: Ledger,
    urn: Urn,
    /// The next ticket in the sweep.
    hand: usize,
    /// The versions of roster and table, and the replicas, at which a search of every copyset found none.
    exhausted: Option<(u64, u64, usize)>,
}

impl Assigner {
    pub fn new(replicas: usize) -> Self {
        Self { replicas, ledger: Ledger::new(replicas), urn: Urn::default(), hand: 0, exhausted: None }
    }

    pub fn follow(&mut self, view: View<'_>, change: &Change) {
        self.ledger.follow(view, change);
        for (_, was) in change.left.iter().chain(&change.altered) {
            self.urn.void(self.ledger.shares().of(was));
        }
        for &node in change.joined.iter().chain(change.altered.iter().map(|(node, _)| node)) {
            self.urn.add(node, view.roster.get(node).map_or(0.0, |member| self.ledger.shares().of(member)));
        }
    }

    pub fn place(&mut self, view: View<'_>, wish: &Wish<'_>, rng: &mut Rng) -> Result<Choice, Refusal> {
        let wanted = replicas_wanted(wish.replicas, self.replicas);
        if view.roster.domain_count() < wanted {
            return Err(Refusal::TooFewDomains { needed: wanted, found: view.roster.domain_count() });
        }
        let state = Some((view.roster.version(), view.table.version(), wanted));
        if self.exhausted == state {
            return Err(Refusal::NoRoom);
        }
        self.ledger.refresh(view);
        if self.urn.is_stale() {
            self.urn = Urn::new(view.roster.iter().map(|(node, member)| (node, self.ledger.shares().of(member))));
        }
        let (urn, hand, replicas) = (&self.urn, &mut self.hand, self.replicas);
        let choose = |ledger: &Ledger| {
            Chooser { view, fullness: wish.fullness.as_ref(), ledger, urn, replicas, wanted }.choose(wish, hand, rng)
        };
        let Some(copyset) = self.ledger.weighing(view, wish, choose) else {
            self.exhausted = state;
            return Err(Refusal::NoRoom);
        };
        self.ledger.charge(view, wish, view.table.nodes(copyset));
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
    ledger: &'a Ledger,
    urn: &'a Urn,
    replicas: usize,
    wanted: usize,
}

type Candidate = Option<(Rank, CopysetId)>;

impl Chooser<'_> {
    fn choose(&self, wish: &Wish<'_>, hand: &mut usize, rng: &mut Rng) -> Option<CopysetId> {
        if let Some(id) = self.ledger.join_kin(self.view, wish, |id| self.members(id).is_some()) {
            return Some(id);
        }
        let preferred = wish.preferred.filter(|&node| self.view.roster.accepts(node));
        if let Some((_, id)) = preferred.and_then(|node| self.best_of(node, rng)) {
            return Some(id);
        }
        let (_, emptiest) = self.sweep(hand, rng).or_else(|| self.search(rng))?;
        let near = if wish.holders.is_empty() { self.kin_of_other_size(wish) } else { wish.holders };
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
        Some((self.ledger.rank_all(self.view, self.fullness, self.members(id)?)?, id))
    }

    /// The best of a few of the node's copysets, or the first that is due an object, as all of its members are.
    ///
    /// Even nodes do not make even copysets, and a repair lasts as long as its fullest copyset takes. So a copyset
    /// that is ahead of the node's others counts as if a member were a little ahead too.
    fn best_of(&self, node: NodeIx, rng: &mut Rng) -> Candidate {
        let (mut best, mut compared) = (None, 0);
        let (table, share) = (self.view.table, self.ledger.shares().of(self.view.roster.get(node)?));
        let mean = table.load(node) as f64 / table.copysets_of(node).len() as f64;
        for id in rotated(table.copysets_of(node), rng) {
            let Some(candidate @ (rank, _)) = self.candidate(id) else { continue };
            let ahead = f64::from(table.get(id)?.objects) - mean;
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

    fn sweep(&self, hand: &mut usize, rng: &mut Rng) -> Candidate {
        let mut best = None;
        for round in 1..=PATIENT_ROUNDS {
            best = better(best, self.next_behind(hand, rng));
            if best
                .is_some_and(|(rank, _)| rank.is_due(SLACK) || rank.is_overdue() || rank.is_free() && round >= ROUNDS)
            {
                break;
            }
            if round >= ROUNDS {
                // Neighbours tend to share their troubles.
                *hand = self.urn.anywhere(rng);
            }
        }
        best
    }

    /// A copyset of the next node that is behind and has a usable one, or else of the emptiest node passed.
    fn next_behind(&self, hand: &mut usize, rng: &mut Rng) -> Candidate {
        let mut emptiest = None;
        for _ in 0..PASSED {
            let node = self.urn.next(hand)?;
            let Some(rank) = self.ledger.rank(self.view, self.fullness, node, 0) else { continue };
            if !rank.is_due(0.0) {
                emptiest = better(emptiest, Some((rank, node)));
            } else if let found @ Some((all, _)) = self.best_of(node, rng) {
                // One turn in each sweep keeps a node level with the rest. To catch up it needs another.
                *hand -= usize::from(rank.over < -LAG && all.is_overdue());
                return found;
            }
        }
        self.best_of(emptiest?.1, rng)
    }

    /// For when so many nodes are down that chance finds no copyset.
    fn search(&self, rng: &mut Rng) -> Candidate {
        self.urn.all(rng).filter(|&node| self.view.roster.accepts(node)).find_map(|node| self.best_of(node, rng))
    }

    /// Kin with another number of replicas cannot share a copyset, but can share its nodes.
    fn kin_of_other_size(&self, wish: &Wish<'_>) -> &[NodeIx] {
        let others = wish.kin.iter().filter(|&&(id, _)| !wish.spread && self.members(id).is_none());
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
            let overfills = copies > 0 && nodes.iter().any(|&node| self.ledger.is_full(self.view, self.fullness, node));
            Some(((rank.kin, overfills, if overfills { 0 } else { copies }, rank.lead), id))
        });
        ranked.fold(None, better).map_or(fallback, |(_, id)| id)
    }
}
