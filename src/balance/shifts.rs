//! Finds the best shift for one node, or for one lot that has to leave.
//!
//! Objects can go to a node set that exists, which may take several copies. Or one replica can go to another node,
//! which takes one copy and may open a node set. Ties are broken by order in the trial, never by chance.

use itertools::Itertools;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    ranking::{Ranking, key},
    trial::{Lot, NodeSet, SetIx, Shift, TrialPlacement, only},
};
use crate::{
    layout::{CopysetId, NodeSets},
    model::{NodeIx, Nodes},
};

/// Asks the planner of a Combo pool whether a taker may have the place of a giver in a copyset.
pub type Substitutions<'a> = &'a dyn Fn(u32, CopysetId, NodeIx, NodeIx) -> bool;

/// The least cost that a copied replica must remove.
const WORTH: f64 = 0.02;
/// What opening a node set costs, for each replica. A handoff fills until its node is that near the edge of its band.
const OPENING: f64 = 0.5;
/// Among equal shifts, the one that leaves less on handoffs is better by this much.
const OFF_LAYOUT: f64 = 0.05;
/// What moving any object costs beside its bytes, so that a few large ones move sooner than many tiny ones.
const OVERHEAD: f64 = 0.05;
/// Objects that weigh less than this are not looked for, since moving them would cost more than it helps.
const LIGHTEST: f64 = 0.25;
/// The sets of one node that are priced, and how many of them are tried.
const PRICED: usize = 512;
const TRIED: usize = 5;
/// The handoffs of one node that are tried besides, and the sets of a partner that are looked through.
const HANDOFFS: usize = 32;
/// Going through this many lots of a set takes as long as a look at another set.
const LOTS_PER_LOOK: usize = 64;
/// With more domains than this, nodes are ranked as one.
const RANKED_DOMAINS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum End {
    Giving,
    Taking,
}

impl End {
    fn sign(self) -> f64 {
        if self == Self::Giving { -1.0 } else { 1.0 }
    }

    fn other(self) -> Self {
        if self == Self::Giving { Self::Taking } else { Self::Giving }
    }
}

/// A shift of one object to nodes that may not be a set yet.
struct Candidate {
    score: i64,
    from: SetIx,
    lot: usize,
    to: Nodes,
}

/// The highest score, and of those the first.
#[derive(Default)]
struct Best(Option<Candidate>);

impl Best {
    fn offer(&mut self, score: Option<f64>, (from, lot): (SetIx, usize), to: &[NodeIx]) {
        if let Some(score) = score.map(key).filter(|&score| self.0.as_ref().is_none_or(|best| score > best.score)) {
            self.0 = Some(Candidate { score, from, lot, to: to.into() });
        }
    }
}

/// A trial placement, with the rankings that speed up looking through it.
pub struct Finder {
    pub trial: TrialPlacement,
    /// By pool, and within it by domain.
    nodes: FxHashMap<(usize, End), Vec<Ranking<NodeIx>>>,
    /// By pool and replicas.
    sets: FxHashMap<(usize, usize, End), Ranking<SetIx>>,
    /// Where a long list is next looked into.
    cursor: usize,
    /// Node sets and nodes looked at since the caller last reset this.
    pub work: usize,
}

impl Finder {
    pub fn new(trial: TrialPlacement) -> Self {
        Self { trial, nodes: FxHashMap::default(), sets: FxHashMap::default(), cursor: 0, work: 0 }
    }

    /// Has everything ranked afresh when it is next needed.
    pub fn forget_rankings(&mut self) {
        self.nodes.clear();
        self.sets.clear();
    }

    /// The members that would best give or take a replica: a few of each domain.
    fn best_nodes(&mut self, pool: usize, end: End, count: usize) -> Vec<NodeIx> {
        let (trial, roster) = (&self.trial, &self.trial.pools[pool].members.roster);
        let price = |node: NodeIx| {
            let gauge = trial.gauge(node);
            let able = if end == End::Giving { gauge.gives } else { gauge.takes };
            // Within the flat middle of their bands, the emptier of two nodes takes first.
            able.then(|| {
                trial.price(pool, node, end.sign())
                    + 1e-3 * end.sign() * (gauge.load - gauge.band.share) / gauge.reach()
            })
        };
        let rankings = self.nodes.entry((pool, end)).or_insert_with(|| {
            self.work += roster.len();
            let rank = |nodes: &mut dyn Iterator<Item = NodeIx>| {
                Ranking::new(nodes.filter_map(|node| Some((node, price(node)?))))
            };
            match roster.domain_count() <= RANKED_DOMAINS {
                true => {
                    roster.domains().map(|(domain, _)| rank(&mut roster.nodes_in(domain).iter().copied())).collect()
                }
                false => vec![rank(&mut roster.iter().map(|(node, _)| node))],
            }
        });
        let count = if rankings.len() == 1 { count * RANKED_DOMAINS } else { count };
        let found = rankings.iter_mut().flat_map(|ranking| ranking.cheapest(count, price));
        let found = found.sorted_by_cached_key(|&node| (price(node).map(key), node)).collect_vec();
        self.work += 2 * found.len();
        found
    }

    /// The set of a whole pool that would best give or take an object.
    fn best_set(&mut self, pool: usize, wanted: usize, end: End) -> Option<SetIx> {
        let trial = &self.trial;
        let price = |index: SetIx| set_price(trial, &trial.sets[index], end);
        let ranking = self.sets.entry((pool, wanted, end)).or_insert_with(|| {
            self.work += trial.pools[pool].sets.len();
            let alike = trial.pools[pool].sets.iter().copied().filter(|&index| trial.sets[index].wanted == wanted);
            Ranking::new(alike.filter_map(|index| Some((index, price(index)?))))
        });
        ranking.cheapest(1, price).first().copied()
    }

    /// Up to `count` of a node's sets that pass the test. A long list is entered at another place each time.
    fn some_sets(&mut self, pool: usize, node: NodeIx, count: usize, test: impl Fn(&NodeSet) -> bool) -> Vec<SetIx> {
        let all = self.trial.pools[pool].sets_of(node);
        let start = if all.len() > count { self.cursor % all.len() } else { 0 };
        let mut looked_at = 0;
        let rotated = all[start..].iter().chain(&all[..start]).copied().inspect(|_| looked_at += 1);
        let found = rotated.filter(|&index| test(&self.trial.sets[index])).take(count).collect();
        (self.cursor, self.work) = (self.cursor + looked_at, self.work + looked_at / 4 + 1);
        found
    }

    /// The best shift of one object that takes a node toward the middle of its band.
    pub fn best_shift(&mut self, pool: usize, node: NodeIx, allowed: Substitutions<'_>) -> Option<(Shift, f64)> {
        let end = if self.trial.price(pool, node, -1.0) < self.trial.price(pool, node, 1.0) {
            End::Giving
        } else {
            End::Taking
        };
        if end == End::Taking && !self.trial.gauge(node).takes {
            return None;
        }
        // Large objects first, and smaller ones if those fit nowhere.
        let room =
            self.trial.gauges_in(pool, node).map(|gauge| gauge.excess().abs() + gauge.reach()).fold(f64::MAX, f64::min);
        let mut sizes_matter = true;
        for limit in [room, room / 4.0, room / 32.0].into_iter().filter(|&limit| limit == room || limit >= LIGHTEST) {
            let mut best = Best::default();
            sizes_matter = sizes_matter && {
                let between = self.between_sets(pool, node, end, limit, &mut best);
                self.by_one_replica(pool, node, end, limit, allowed, &mut best) | between
            };
            if let Some(candidate) = best.0 {
                return Some((self.shift_for(&candidate), candidate.score as f64));
            }
        }
        None
    }

    /// Tries shifts between the node's sets and others. Returns whether a lower limit would try other lots.
    fn between_sets(&mut self, pool: usize, node: NodeIx, end: End, limit: f64, best: &mut Best) -> bool {
        if self.trial.pools[pool].node_sets == NodeSets::Any {
            return false;
        }
        let own = self.some_sets(pool, node, PRICED, |set| !set.is_closing());
        let priced = own
            .into_iter()
            .filter_map(|index| Some((key(set_price(&self.trial, &self.trial.sets[index], end)?), index)));
        let priced = priced.sorted_unstable().map(|(_, index)| index).collect_vec();
        let handoffs = priced.iter().skip(TRIED).filter(|&&index| self.trial.sets[index].is_handoff()).take(HANDOFFS);
        let mut sizes_matter = false;
        for (rank, index) in priced.iter().take(TRIED).chain(handoffs).copied().enumerate().collect_vec() {
            // The further handoffs are tried only against the sets that differ from them in this node alone.
            let is_thorough = rank < TRIED;
            let far = is_thorough.then(|| self.best_set(pool, self.trial.sets[index].wanted, end.other())).flatten();
            let (trial, set) = (&self.trial, &self.trial.sets[index]);
            let partners =
                set.nodes.iter().filter(|&&member| member != node).take(if is_thorough { usize::MAX } else { 1 });
            let near = partners.flat_map(|&member| trial.pools[pool].sets_of(member).iter().take(PRICED));
            let near = near.filter(|&&other| is_thorough || only(&set.nodes, &trial.sets[other].nodes).eq([node]));
            for &other in near.chain(&far) {
                self.work += 1;
                let (from, to) = if end == End::Giving { (index, other) } else { (other, index) };
                let (source, sink) = (&trial.sets[from], &trial.sets[to]);
                if trial.sets[other].nodes.contains(&node) || source.wanted != sink.wanted || !is_sink(trial, sink) {
                    continue;
                }
                self.work += source.lots.len() / LOTS_PER_LOOK;
                for lot in lots_to_try(trial, source, limit) {
                    sizes_matter |= source.lots.len() > 1;
                    best.offer(
                        merit(trial, source, &source.lots[lot], &sink.nodes, Some(sink)),
                        (from, lot),
                        &sink.nodes,
                    );
                }
            }
        }
        sizes_matter
    }

    /// Tries handing single replicas between the node and others. Returns whether a lower limit would try other lots.
    fn by_one_replica(
        &mut self,
        pool: usize,
        node: NodeIx,
        end: End,
        limit: f64,
        allowed: Substitutions<'_>,
        best: &mut Best,
    ) -> bool {
        let (index, node_sets) = (self.trial.pools[pool].index, self.trial.pools[pool].node_sets);
        if !self.trial.pools[pool].has_slack() {
            return false;
        }
        // A packing refuses most substitutions, so many more are tried.
        let (partners, sets) = if node_sets == NodeSets::Packing { (8, 8 * HANDOFFS) } else { (2, HANDOFFS) };
        let mut sizes_matter = false;
        for partner in self.best_nodes(pool, end.other(), partners).into_iter().filter(|&partner| partner != node) {
            let (giver, taker) = if end == End::Giving { (node, partner) } else { (partner, node) };
            // No object can be worth more than the lightest, so this bounds every shift between the two.
            let slope = -self.trial.price(pool, giver, -1e-3) - self.trial.price(pool, taker, 1e-3);
            if slope < 1e-3 * WORTH || best.0.as_ref().is_some_and(|best| best.score > key(slope * 1e3)) {
                continue;
            }
            let candidates = self.some_sets(pool, giver, sets, |set| set.objects > set.fixed && !set.is_closing());
            let trial = &self.trial;
            for (from, source) in candidates.into_iter().map(|from| (from, &trial.sets[from])) {
                self.work += 1 + source.lots.len() / LOTS_PER_LOOK;
                let mut nodes: Nodes = only(&source.nodes, &[giver]).collect();
                if !trial.pools[pool].members.topology.admits(&nodes, taker) {
                    continue;
                }
                nodes.insert(nodes.partition_point(|&other| other < taker), taker);
                let sink = trial.pools[pool].find(&nodes, source.wanted).map(|sink| &trial.sets[sink]);
                for lot in
                    lots_to_try(trial, source, limit).into_iter().filter(|_| !sink.is_some_and(NodeSet::is_closing))
                {
                    let moved = &source.lots[lot];
                    sizes_matter |= moved.batch.weight != 1.0;
                    if node_sets != NodeSets::Packing || allowed(index, moved.batch.home, giver, taker) {
                        best.offer(merit(trial, source, moved, &nodes, sink), (from, lot), &nodes);
                    }
                }
            }
        }
        sizes_matter
    }

    /// The cheapest place for one object of a lot that has to leave its set, counting copies and load alike.
    pub fn best_exit(&mut self, from: SetIx, lot: usize) -> Option<Shift> {
        let NodeSet { pool, wanted, .. } = self.trial.sets[from];
        let is_pattern = self.trial.pools[pool].node_sets == NodeSets::Pattern;
        let far = is_pattern.then(|| self.best_set(pool, wanted, End::Taking)).flatten();
        let completed = self.complete(from, lot);
        let (trial, source, mut best) = (&self.trial, &self.trial.sets[from], Best::default());
        let score = |nodes: &[NodeIx], sink| exit_score(trial, source, &source.lots[lot], nodes, sink);
        let near = source.nodes.iter().flat_map(|&node| trial.pools[pool].sets_of(node).iter().take(PRICED));
        for sink in near.chain(&far).filter(|_| is_pattern).map(|&sink| &trial.sets[sink]) {
            self.work += 1;
            if sink.wanted == wanted && is_sink(trial, sink) {
                best.offer(score(&sink.nodes, Some(sink)), (from, lot), &sink.nodes);
            }
        }
        // The slack gives way to a drain that has nowhere else to go.
        let sink = trial.pools[pool].find(&completed, wanted).map(|sink| &trial.sets[sink]);
        let may_open = trial.pools[pool].has_slack() || best.0.is_none();
        let is_all_it_can_be = completed.len() >= wanted.min(trial.pools[pool].members.roster.domain_count());
        if may_open && is_all_it_can_be && !completed.is_empty() && !sink.is_some_and(NodeSet::is_closing) {
            best.offer(score(&completed, sink), (from, lot), &completed);
        }
        best.0.map(|candidate| self.shift_for(&candidate))
    }

    /// The holders that may stay and can least spare the lot, and the emptiest nodes for the places that are left.
    fn complete(&mut self, from: SetIx, lot: usize) -> Nodes {
        let (trial, source) = (&self.trial, &self.trial.sets[from]);
        let (pool, wanted, weight) = (source.pool, source.wanted, source.lots[lot].batch.weight);
        let (members, mut nodes) = (trial.pools[pool].members.clone(), Nodes::new());
        let staying = source.nodes.iter().copied().filter(|&node| members.roster.get(node).is_some());
        let staying = staying.sorted_by_key(|&node| (!trial.gauge(node).gives, -key(trial.price(pool, node, -weight))));
        members.topology.extend(&mut nodes, staying, wanted);
        if nodes.len() < wanted {
            members.topology.extend(&mut nodes, self.best_nodes(pool, End::Taking, 2), wanted);
        }
        if nodes.len() < wanted.min(members.roster.domain_count()) {
            self.work += members.roster.len();
            let takers = members.roster.iter().map(|(node, _)| node).filter(|&node| self.trial.gauge(node).takes);
            members.topology.extend(
                &mut nodes,
                takers.sorted_by_key(|&node| key(self.trial.price(pool, node, weight))),
                wanted,
            );
        }
        nodes.sort_unstable();
        nodes
    }

    /// A place for one object of a shifted lot that takes fewer copies than the one it has, and harms the load least.
    pub fn cheaper_place(&mut self, from: SetIx, lot: usize) -> Option<Shift> {
        let (trial, source, mut best) = (&self.trial, &self.trial.sets[from], Best::default());
        let moved = &source.lots[lot];
        let origin = &trial.sets[moved.origin];
        let near = origin.nodes.iter().flat_map(|&node| trial.pools[source.pool].sets_of(node).iter().take(PRICED));
        let near = near.filter(|_| origin.is_closing()).copied().chain([moved.origin]);
        for sink in near.map(|sink| &trial.sets[sink]) {
            self.work += 1;
            if sink.wanted == source.wanted
                && is_sink(trial, sink)
                && trial.added_copies(moved, &source.nodes, &sink.nodes) < 0.0
            {
                best.offer(exit_score(trial, source, moved, &sink.nodes, Some(sink)), (from, lot), &sink.nodes);
            }
        }
        best.0.map(|candidate| self.shift_for(&candidate))
    }

    fn shift_for(&mut self, candidate: &Candidate) -> Shift {
        let NodeSet { pool, wanted, .. } = self.trial.sets[candidate.from];
        let to = self.trial.set_for(pool, candidate.to.clone(), wanted);
        Shift { from: candidate.from, lot: candidate.lot, to, objects: 1 }
    }
}

/// The cost that one object adds at this end of a shift. `None` if the set cannot be that.
fn set_price(trial: &TrialPlacement, set: &NodeSet, end: End) -> Option<f64> {
    let able = match end {
        End::Giving => set.objects > set.fixed && !set.is_closing(),
        End::Taking => is_sink(trial, set) && set.nodes.iter().all(|&node| trial.gauge(node).takes),
    };
    able.then(|| set.nodes.iter().map(|&node| trial.price(set.pool, node, end.sign())).sum())
}

/// Whether objects may be sent to a set as it is.
fn is_sink(trial: &TrialPlacement, set: &NodeSet) -> bool {
    let pool = &trial.pools[set.pool];
    let has_room = match pool.node_sets {
        NodeSets::Packing => set.copyset.is_some() && set.objects < set.capacity,
        _ => set.copyset.is_some() || set.objects > 0 || pool.has_slack(),
    };
    has_room && set.is_allowed && !set.is_closing() && set.nodes.len() == set.wanted
}

/// For each of a few origins, the heaviest lot up to a limit, or else the lightest.
fn lots_to_try(trial: &TrialPlacement, set: &NodeSet, limit: f64) -> SmallVec<[usize; 3]> {
    let mut chosen = SmallVec::<[usize; 3]>::new();
    // A node that is down is left as it is, and a packing has agreed to one substitution and no more.
    if set.is_closing() || set.nodes.iter().any(|&node| !trial.gauge(node).gives) {
        return chosen;
    }
    let once_only = trial.pools[set.pool].node_sets == NodeSets::Packing;
    let fit = |lot: &Lot| if lot.batch.weight <= limit { lot.batch.weight } else { -lot.batch.weight };
    for (at, lot) in set.movable().filter(|(_, lot)| !once_only || trial.sets[lot.origin].nodes == set.nodes) {
        match chosen.iter().position(|&other| set.lots[other].origin == lot.origin) {
            Some(rival) if fit(lot) > fit(&set.lots[chosen[rival]]) => chosen[rival] = at,
            None if chosen.len() < chosen.inline_size() => chosen.push(at),
            _ => {}
        }
    }
    chosen
}

/// What the choice of node set costs for each replica. `None` if an arriving node takes no data.
fn set_cost(trial: &TrialPlacement, source: &NodeSet, lot: &Lot, to: &[NodeIx], sink: Option<&NodeSet>) -> Option<f64> {
    if !only(to, &trial.sets[lot.origin].nodes).all(|node| trial.gauge(node).takes) {
        return None;
    }
    if trial.pools[source.pool].node_sets != NodeSets::Pattern {
        return Some(0.0);
    }
    let (in_layout, in_use) = sink.map_or((false, false), |sink| (sink.copyset.is_some(), sink.objects > 0));
    let further_off = f64::from(i8::from(source.copyset.is_some()) - i8::from(in_layout));
    Some(OFF_LAYOUT * further_off + if in_layout || in_use { 0.0 } else { OPENING })
}

/// The cost removed for each byte copied, if the shift is possible and worth it.
fn merit(trial: &TrialPlacement, source: &NodeSet, lot: &Lot, to: &[NodeIx], sink: Option<&NodeSet>) -> Option<f64> {
    let weight = lot.batch.weight;
    let relief = trial.relief(source.pool, &source.nodes, to, weight);
    let copied = trial.added_copies(lot, &source.nodes, to).max(0.5) * (weight + OVERHEAD);
    let merit = (relief > WORTH * copied).then(|| set_cost(trial, source, lot, to, sink))??;
    Some((relief - merit * weight) / copied).filter(|&merit| merit > WORTH)
}

/// Higher for a place that takes fewer copies and leaves the load more even.
fn exit_score(
    trial: &TrialPlacement,
    source: &NodeSet,
    lot: &Lot,
    to: &[NodeIx],
    sink: Option<&NodeSet>,
) -> Option<f64> {
    let relief = trial.relief(source.pool, &source.nodes, to, lot.batch.weight) / lot.batch.weight;
    Some(relief - trial.added_copies(lot, &source.nodes, to) - set_cost(trial, source, lot, to, sink)?)
}
