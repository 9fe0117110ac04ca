//! What assignment knows of each node: how full it is, and whether it is its turn.

use crate::layout::{Change, CopysetId, NodeIx, NodeMap, PlacementRequest, View};
use crate::model::{Fullness, JITTER, Shares, TOLERANCE};

/// A node that is behind gets new objects at up to this multiple of its share.
const CATCH_UP_RATE: f64 = 1.8;

/// The objects of one affinity key may take a node this far past its share:
/// a fraction of the share, and a number of replicas.
const AFFINITY_PEERS_ALLOWANCE: (f64, f64) = (0.25, 64.0);

/// Nothing here is stored. Loads are always read afresh, so after a restart only the rate limits start again.
#[derive(Clone, Debug)]
pub struct LoadTracker {
    replicas: usize,
    shares: Shares,
    /// The version of the roster that `shares` is for.
    roster: Option<u64>,
    /// The pool's objects, where one with fewer replicas counts in part.
    level: f64,
    /// The mean fraction of the pool's replicas that an object has. It is an estimate, and an error in it changes no
    /// node's rank among the others.
    part: f64,
    /// The number of new objects placed so far. Rate limits use it as their clock.
    now: f64,
    rates: NodeMap<NodeRate>,
}

#[derive(Clone, Copy, Debug, Default)]
struct NodeRate {
    /// The time from which it may have another new object, if it is behind.
    ready: f64,
    /// Replicas of the affinity peers that the present object keeps away from.
    affinity_peers: u32,
}

/// How well some nodes suit an object. Less is better, and earlier fields matter more.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Rank {
    /// Replicas there that the object should keep away from.
    pub affinity_peers: u32,
    /// One of them is catching up with its share, and has had as many new objects as its rate limit allows for now.
    pub rate_limited: bool,
    /// The pool's growth, in objects, until they would be due this one, times their
    /// [`urgency`]. Negative if it is overdue.
    pub lead: f64,
    /// The most replicas by which one of them is over its share.
    pub over: f64,
}

impl Rank {
    /// Whether only load speaks against these nodes, if anything.
    pub fn is_free(self) -> bool {
        self.affinity_peers == 0 && !self.rate_limited
    }

    /// Whether they are free, and none is more than `slack` replicas over its share.
    pub fn is_due(self, slack: f64) -> bool {
        self.is_free() && self.over <= slack
    }

    /// Whether they are free, and behind their shares on the whole.
    pub fn is_overdue(self) -> bool {
        self.is_free() && self.lead <= 0.0
    }

    fn and(self, other: Self) -> Self {
        Self {
            affinity_peers: self.affinity_peers.saturating_add(other.affinity_peers),
            rate_limited: self.rate_limited | other.rate_limited,
            lead: self.lead + other.lead,
            over: if self.over > other.over { self.over } else { other.over },
        }
    }
}

/// A factor that makes a node near the limit of its tolerance count for more. Where the copysets cannot be loaded
/// evenly, assignment then does as the balancer would: it leaves many nodes a little off, and none far.
#[inline]
fn urgency(over: f64, share: f64) -> f64 {
    if over.abs() < 2.0 {
        return 1.0;
    }
    1.0 + (over / (share * TOLERANCE / 2.0 + 1.0)).powi(4).min(16.0)
}

impl LoadTracker {
    pub fn new(replicas: usize) -> Self {
        Self {
            replicas,
            shares: Shares::default(),
            roster: None,
            level: 0.0,
            part: 1.0,
            now: 0.0,
            rates: NodeMap::default(),
        }
    }

    pub fn shares(&self) -> &Shares {
        &self.shares
    }

    /// Brings shares and level up to date. It must come before any question.
    pub fn refresh(&mut self, view: View<'_>) {
        if self.roster != Some(view.roster.version()) {
            self.roster = Some(view.roster.version());
            self.shares = Shares::new(view.roster, self.replicas);
        }
        self.level = view.table.objects() as f64 * self.part;
    }

    /// Starts the rate limits of new nodes from now, so that they get no burst of objects.
    pub fn follow(&mut self, view: View<'_>, change: &Change) {
        self.refresh(view);
        for &node in &change.joined {
            self.rates[node] = NodeRate { ready: self.now + self.interval(view, node), ..NodeRate::default() };
        }
    }

    /// Runs `choose` with the request's affinity peers counted against their nodes, if it wants them avoided.
    pub fn with_peers_counted<T>(
        &mut self,
        view: View<'_>,
        request: &PlacementRequest<'_>,
        choose: impl FnOnce(&Self) -> T,
    ) -> T {
        let affinity_peers = if request.spread { request.affinity_peers } else { &[] };
        let replicas = || {
            affinity_peers.iter().flat_map(|&(id, count)| view.table.nodes(id).iter().map(move |&node| (node, count)))
        };
        replicas().for_each(|(node, count)| {
            self.rates[node].affinity_peers = self.rates[node].affinity_peers.saturating_add(count)
        });
        let choice = choose(self);
        replicas().for_each(|(node, _)| self.rates[node].affinity_peers = 0);
        choice
    }

    /// The replicas by which a node is over its share.
    #[inline]
    fn surplus(&self, view: View<'_>, fullness: Option<&Fullness<'_>>, node: NodeIx, share: f64) -> f64 {
        fullness
            .map_or_else(|| view.table.load(node) as f64 - share * self.level, |fullness| fullness.surplus(node, share))
    }

    /// `None` if the node takes no data. `promised` are replicas that it is to get, and that no count shows yet.
    #[inline]
    pub fn rank(&self, view: View<'_>, fullness: Option<&Fullness<'_>>, node: NodeIx, promised: u64) -> Option<Rank> {
        let share = self.shares.of(view.roster.get(node).filter(|member| member.accepts)?);
        let over = self.surplus(view, fullness, node, share) + promised as f64;
        let rate = &self.rates[node];
        Some(Rank {
            affinity_peers: rate.affinity_peers,
            rate_limited: (over < -JITTER) & (rate.ready > self.now),
            lead: (over + 0.5) * urgency(over, share * self.level) / share,
            over,
        })
    }

    /// `None` if one of the nodes takes no data.
    #[inline]
    pub fn rank_all(&self, view: View<'_>, fullness: Option<&Fullness<'_>>, nodes: &[NodeIx]) -> Option<Rank> {
        nodes.iter().try_fold(Rank::default(), |sum, &node| Some(sum.and(self.rank(view, fullness, node, 0)?)))
    }

    /// Whether one more replica would leave the node too full to be worth a saved copy.
    pub fn is_full(&self, view: View<'_>, fullness: Option<&Fullness<'_>>, node: NodeIx) -> bool {
        self.is_past(view, fullness, node, (TOLERANCE / 2.0, 1.0))
    }

    fn is_past(&self, view: View<'_>, fullness: Option<&Fullness<'_>>, node: NodeIx, allowance: (f64, f64)) -> bool {
        let (share, (fraction, replicas)) = (self.share(view, node), allowance);
        self.surplus(view, fullness, node, share) >= share * self.level * fraction + replicas
    }

    /// The copyset with the most affinity peers among those that `fits` and that have room for more.
    pub fn join_affinity_peers(
        &self,
        view: View<'_>,
        request: &PlacementRequest<'_>,
        fits: impl Fn(CopysetId) -> bool,
    ) -> Option<CopysetId> {
        if request.spread {
            return None;
        }
        let preferred = request.preferred.filter(|&node| view.roster.accepts(node));
        let suits = |nodes: &[NodeIx]| {
            preferred.is_none_or(|node| nodes.contains(&node))
                && nodes.iter().all(|&node| {
                    view.roster.accepts(node)
                        && !self.is_past(view, request.fullness.as_ref(), node, AFFINITY_PEERS_ALLOWANCE)
                })
        };
        let open = request.affinity_peers.iter().filter(|&&(id, _)| fits(id) && suits(view.table.nodes(id)));
        open.max_by_key(|&&(id, count)| (count, id)).map(|&(id, _)| id)
    }

    /// Records that an object goes to `nodes`.
    pub fn record_assignment(&mut self, view: View<'_>, request: &PlacementRequest<'_>, nodes: &[NodeIx]) {
        for &node in nodes {
            let interval = self.interval(view, node);
            let rate = &mut self.rates[node];
            if request.holders.is_empty() {
                rate.ready = rate.ready.clamp(self.now - interval, self.now + interval) + interval;
            }
        }
        let part = nodes.len() as f64 / self.replicas as f64;
        self.part += (part - self.part) / (view.table.objects() + 1) as f64;
        self.now += if request.holders.is_empty() { part } else { 0.0 };
    }

    fn share(&self, view: View<'_>, node: NodeIx) -> f64 {
        view.roster.get(node).map_or(1.0, |member| self.shares.of(member))
    }

    /// The least time between two new objects for a node that is behind.
    fn interval(&self, view: View<'_>, node: NodeIx) -> f64 {
        (CATCH_UP_RATE * self.share(view, node)).recip()
    }
}
