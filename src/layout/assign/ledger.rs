//! What assignment knows of each node: how full it is, and whether it is its turn.

use crate::layout::{Change, CopysetId, NodeIx, NodeMap, View, Wish};
use crate::model::{Fullness, JITTER, Shares, TOLERANCE};

/// A node that is behind gets new objects at up to this multiple of its share.
const CATCH_UP: f64 = 1.8;

/// The objects of one affinity key may take a node this far past its share:
/// a fraction of the share, and a number of replicas.
const KIN_ALLOWANCE: (f64, f64) = (0.25, 64.0);

/// Nothing here is stored. Loads are always read afresh, so a lost or
/// outdated ledger costs only a moment's pacing.
#[derive(Clone, Debug)]
pub struct Ledger {
    replicas: usize,
    shares: Shares,
    /// The version of the roster that `shares` is for.
    roster: Option<u64>,
    /// The pool's objects, where one with fewer replicas counts in part.
    level: f64,
    /// The mean part. It is an estimate, and an error in it keeps nodes in the same order.
    part: f64,
    /// The clock: new objects placed so far.
    now: f64,
    accounts: NodeMap<Account>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Account {
    /// The time from which it may have another new object, if it is behind.
    ready: f64,
    /// Replicas of the kin that the present object keeps away from.
    kin: u32,
}

/// How well some nodes suit an object. Less is better, and earlier fields matter more.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Rank {
    /// Replicas there that the object should keep away from.
    pub kin: u32,
    /// One of them is catching up, and has had its due for now.
    pub hurried: bool,
    /// The pool's growth, in objects, until they would be due this one, times their
    /// [`urgency`]. Negative if it is overdue.
    pub lead: f64,
    /// The most replicas by which one of them is over its share.
    pub over: f64,
}

impl Rank {
    /// Whether only load speaks against these nodes, if anything.
    pub fn is_free(self) -> bool {
        self.kin == 0 && !self.hurried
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
            kin: self.kin.saturating_add(other.kin),
            hurried: self.hurried | other.hurried,
            lead: self.lead + other.lead,
            over: if self.over > other.over { self.over } else { other.over },
        }
    }
}

/// A node near the edge of its band counts for more. Where the copysets force a
/// compromise, that makes it the rebalancer's too: many a little off, and none far.
#[inline]
fn urgency(over: f64, share: f64) -> f64 {
    if over.abs() < 2.0 {
        return 1.0;
    }
    1.0 + (over / (share * TOLERANCE / 2.0 + 1.0)).powi(4).min(16.0)
}

impl Ledger {
    pub fn new(replicas: usize) -> Self {
        Self {
            replicas,
            shares: Shares::default(),
            roster: None,
            level: 0.0,
            part: 1.0,
            now: 0.0,
            accounts: NodeMap::default(),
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

    /// Starts new nodes with nothing saved up.
    pub fn follow(&mut self, view: View<'_>, change: &Change) {
        self.refresh(view);
        for &node in &change.joined {
            self.accounts[node] = Account { ready: self.now + self.interval(view, node), ..Account::default() };
        }
    }

    /// Runs `choose` with the wish's kin counted against their nodes, if it wants them avoided.
    pub fn weighing<T>(&mut self, view: View<'_>, wish: &Wish<'_>, choose: impl FnOnce(&Self) -> T) -> T {
        let kin = if wish.spread { wish.kin } else { &[] };
        let replicas =
            || kin.iter().flat_map(|&(id, count)| view.table.nodes(id).iter().map(move |&node| (node, count)));
        replicas().for_each(|(node, count)| self.accounts[node].kin = self.accounts[node].kin.saturating_add(count));
        let choice = choose(self);
        replicas().for_each(|(node, _)| self.accounts[node].kin = 0);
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
        let account = &self.accounts[node];
        Some(Rank {
            kin: account.kin,
            hurried: (over < -JITTER) & (account.ready > self.now),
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

    /// The copyset with the most kin among those that `fits` and that have room for more.
    pub fn join_kin(&self, view: View<'_>, wish: &Wish<'_>, fits: impl Fn(CopysetId) -> bool) -> Option<CopysetId> {
        if wish.spread {
            return None;
        }
        let preferred = wish.preferred.filter(|&node| view.roster.accepts(node));
        let suits = |nodes: &[NodeIx]| {
            preferred.is_none_or(|node| nodes.contains(&node))
                && nodes.iter().all(|&node| {
                    view.roster.accepts(node) && !self.is_past(view, wish.fullness.as_ref(), node, KIN_ALLOWANCE)
                })
        };
        let open = wish.kin.iter().filter(|&&(id, _)| fits(id) && suits(view.table.nodes(id)));
        open.max_by_key(|&&(id, count)| (count, id)).map(|&(id, _)| id)
    }

    /// Records that an object goes to `nodes`.
    pub fn charge(&mut self, view: View<'_>, wish: &Wish<'_>, nodes: &[NodeIx]) {
        for &node in nodes {
            let interval = self.interval(view, node);
            let account = &mut self.accounts[node];
            if wish.holders.is_empty() {
                account.ready = account.ready.clamp(self.now - interval, self.now + interval) + interval;
            }
        }
        let part = nodes.len() as f64 / self.replicas as f64;
        self.part += (part - self.part) / (view.table.objects() + 1) as f64;
        self.now += if wish.holders.is_empty() { part } else { 0.0 };
    }

    fn share(&self, view: View<'_>, node: NodeIx) -> f64 {
        view.roster.get(node).map_or(1.0, |member| self.shares.of(member))
    }

    /// The least time between two new objects for a node that is behind.
    fn interval(&self, view: View<'_>, node: NodeIx) -> f64 {
        (CATCH_UP * self.share(view, node)).recip()
    }
}
