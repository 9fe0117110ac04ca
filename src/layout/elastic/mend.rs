//! Choosing the bridges: first for scatter width, then for even load.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::Elastic;
use super::draft::EditedTable;
use super::handover::occupant;
use super::load::{ENOUGH, Fit, LEAST_GAIN, Pairs};
use super::scatter::Scatter;
use super::seats::Occupant;
use super::slots::is_crowded;
use crate::layout::{CopysetId, NodeIx, Nodes, Roster};

/// Bridges are dropped while every node can come this near its share without them.
const DROP_BELOW: f64 = 0.03;

/// The bridges that are in a fit only for load, by their number in it. A new one has no id yet.
type Optional = Vec<(usize, Option<CopysetId>)>;

impl Elastic {
    /// Retires the bridges that are not needed, and adds up to `room` that are. It reads the whole pool.
    pub(super) fn choose_bridges(&mut self, roster: &Roster, draft: &mut EditedTable<'_>, room: usize) {
        let has_limit = room < usize::MAX;
        let (for_load, widening) = self.widen(roster, draft, room);
        let room = room - widening.len();
        self.bridges.add(&mut self.blocks, draft, widening);

        let fixed = draft.open().filter(|(id, _)| !for_load.contains(id)).map(|(_, nodes)| nodes);
        // Where the number of bridges is limited, all of them go to even load.
        let ceiling = if has_limit { None } else { self.ceiling };
        let mut fit = Fit::new(roster, self.seats.pattern.columns, ceiling, fixed);
        let mut optional: Optional = for_load.iter().map(|&id| (fit.push(draft.nodes(id)), Some(id))).collect();
        self.even_out(roster, &mut fit, &mut optional, room);
        prune(&mut fit, &mut optional);

        let kept: BTreeSet<_> = optional.iter().filter_map(|&(_, id)| id).collect();
        for_load.difference(&kept).for_each(|&id| draft.retire(id));
        let new = optional.iter().filter(|(_, id)| id.is_none()).map(|&(number, _)| fit.members(number).into());
        self.bridges.add(&mut self.blocks, draft, new.collect());
        self.bridges.retire_duplicates(&self.blocks, draft);
        self.bridges.shrink(&mut self.blocks, draft);
    }

    /// The bridges that scatter width does not need, and the new ones that it does.
    fn widen(&self, roster: &Roster, draft: &EditedTable<'_>, room: usize) -> (BTreeSet<CopysetId>, Vec<Nodes>) {
        let crowded: BTreeSet<_> =
            self.seats.incomplete().filter(|&group| is_crowded(self.seats.states(group))).collect();
        let nodes = roster.iter().filter_map(|(node, _)| occupant(roster, node));
        let watched = nodes.filter(|who| self.seats.owned_by(who.node).all(|seat| crowded.contains(&seat.group)));
        let mut scatter = Scatter::new(roster, self.scatter_width, watched.collect());
        draft
            .open()
            .filter(|&(id, _)| !self.bridges.contains(&self.blocks, id))
            .for_each(|(_, nodes)| scatter.count(nodes));
        let mut bridges = self.bridges.open(&self.blocks, draft);
        bridges.sort_by_cached_key(|&id| std::cmp::Reverse(scatter.gain(draft.nodes(id))));
        bridges.retain(|&id| {
            let needed = scatter.gain(draft.nodes(id)) > 0;
            if needed {
                scatter.count(draft.nodes(id));
            }
            !needed
        });
        (bridges.into_iter().collect(), scatter.widen(self.seats.pattern.columns, room))
    }

    fn even_out(&self, roster: &Roster, fit: &mut Fit, optional: &mut Optional, mut room: usize) {
        while !fit.solve(ENOUGH) && room > 0 {
            let count = self.remedies_per_round(roster, fit).min(room);
            let mut copysets = Vec::new();
            if fit.has_ceiling() {
                // Two copysets with a pair in common have fewer sources for a repair, so new pairs are tried first.
                copysets = self.most_helpful(roster, fit, count, &fit.pairs());
            }
            if copysets.is_empty() {
                copysets = self.most_helpful(roster, fit, count, &Pairs::default());
            }
            room -= copysets.len();
            optional.extend(copysets.iter().map(|nodes| (fit.push(nodes), None)));
            if copysets.is_empty() || fit.is_spent() {
                fit.solve(ENOUGH);
                return;
            }
        }
    }

    /// Up to `count` copysets of the nodes furthest under their shares, with none of the `barred` pairs.
    fn most_helpful(&self, roster: &Roster, fit: &Fit, count: usize, barred: &Pairs) -> Vec<Nodes> {
        let replicas = self.seats.pattern.columns;
        let mut emptiest = self.emptiest(roster, fit);
        let mut copysets = Vec::new();
        while copysets.len() < count {
            let mut members: Vec<Occupant> = Vec::new();
            for &who in &emptiest {
                if members.iter().all(|other| other.domain != who.domain && !barred.contains(&(other.node, who.node))) {
                    members.push(who);
                }
                if members.len() == replicas {
                    break;
                }
            }
            if members.len() < replicas || members.iter().map(|who| fit.error(who.node)).sum::<f64>() > -LEAST_GAIN {
                break;
            }
            if copysets.is_empty() {
                emptiest = emptiest.into_iter().unique_by(|who| self.home(who.node)).collect();
            }
            emptiest.retain(|who| !members.contains(who));
            copysets.push(members.iter().map(|who| who.node).collect());
        }
        copysets
    }

    /// How many copysets to add in one round: as many as the nodes that are too far from their shares would fill
    /// groups.
    pub(super) fn remedies_per_round(&self, roster: &Roster, fit: &Fit) -> usize {
        let far = roster.iter().filter(|&(node, _)| fit.error(node).abs() > ENOUGH).count();
        (far / self.seats.pattern.seats()).max(1)
    }

    /// All nodes, from the furthest under its share.
    pub(super) fn emptiest(&self, roster: &Roster, fit: &Fit) -> Vec<Occupant> {
        let nodes = roster.iter().filter_map(|(node, _)| occupant(roster, node));
        nodes.sorted_by(|a, b| fit.error(a.node).total_cmp(&fit.error(b.node))).collect()
    }

    /// The group and column of a node's own seat. Load can shift freely among the nodes of a column, so a round adds at
    /// most one copyset for each column.
    pub(super) fn home(&self, node: NodeIx) -> Option<(u32, usize)> {
        self.seats.owned_by(node).next().map(|seat| (seat.group, self.seats.pattern.column_of(seat.index)))
    }
}

/// Drops the least loaded bridges, as many at a time as the fit can spare.
fn prune(fit: &mut Fit, optional: &mut Optional) {
    optional.sort_by(|a, b| fit.load(b.0).total_cmp(&fit.load(a.0)));
    while optional
        .pop_if(|&mut (number, _)| fit.load(number) == 0.0)
        .inspect(|&(number, _)| fit.remove(number))
        .is_some()
    {}
    let mut step = optional.len();
    while step > 0 && !fit.is_spent() {
        let mut trial = fit.clone();
        let rest = optional.len() - step;
        optional[rest..].iter().for_each(|&(number, _)| trial.remove(number));
        if trial.solve(DROP_BELOW) {
            *fit = trial;
            optional.truncate(rest);
            step = step.min(rest);
        } else {
            fit.work = trial.work;
            step /= 2;
        }
    }
}
