//! Stand-ins: nodes that take a guest's place in a single copyset.
//!
//! A guest ties its group to just one other. Its places, given out one by one,
//! tie it to several, so load can flow between groups with no further copyset.
//! A stand-in has no seat in the group and one place at most, so no owner loses a partner.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::Elastic;
use super::draft::EditedTable;
use super::load::{ENOUGH, Fit, LEAST_GAIN};
use super::seats::{Occupant, Seat, State};
use crate::layout::{CopysetId, DomainIx, NodeIx, Roster};

/// Under a ceiling the search goes on until every node is this near its share. It is nearer than [`ENOUGH`], because
/// assignment has fewer copysets left with which to correct a node.
const ENOUGH_UNDER_CEILING: f64 = 0.02;
/// Rounds without a gain after which the search ends.
const PATIENCE: usize = 6;
/// The penalty for taking a place from a node that has its whole share there, in the units of [`Fit::error`].
const DISPLACEMENT_PENALTY: f64 = 0.1;

/// A guest's place in one open copyset.
#[derive(Clone, Copy)]
struct Place {
    seat: Seat,
    /// The copyset's number in the fit.
    copyset: usize,
    column: usize,
    /// The only domain that suits it, if the pool has domains.
    domain: Option<DomainIx>,
}

impl Elastic {
    /// Returns whether load can now be even.
    pub(super) fn choose_stand_ins(&self, roster: &Roster, draft: &mut EditedTable<'_>) -> bool {
        let ids = draft.open().map(|(id, _)| id).collect_vec();
        let copysets = ids.iter().map(|&id| draft.nodes(id));
        let mut fit = Fit::new(roster, self.seats.pattern.columns, self.ceiling, copysets);
        if fit.has_ceiling() {
            self.improve(roster, &ids, &mut fit, ENOUGH_UNDER_CEILING, draft);
            // Even load comes first, so what could not be done under the ceiling is tried without it.
            fit.lift_ceiling();
        }
        self.improve(roster, &ids, &mut fit, ENOUGH, draft);
        fit.worst() <= ENOUGH
    }

    /// Adds stand-ins to the fit and the draft until every node is within `tolerance`, or no more of them help.
    fn improve(&self, roster: &Roster, ids: &[CopysetId], fit: &mut Fit, tolerance: f64, draft: &mut EditedTable<'_>) {
        let mut places = self.places(roster, ids);
        let mut present: FxHashSet<_> =
            places.iter().map(|place| (place.seat.group, fit.members(place.copyset)[place.column])).collect();
        let mut failures = 0;
        fit.solve(tolerance);
        while fit.worst() > tolerance && failures < PATIENCE {
            let proposal = self.propose(roster, fit, &mut places, &mut present);
            let mut trial = fit.clone();
            for &(place, node) in &proposal {
                trial.replace(place.copyset, place.column, node);
            }
            if !proposal.is_empty() && (trial.solve(tolerance) || trial.misfit() < 0.995 * fit.misfit()) {
                for (place, _) in &proposal {
                    draft.set(ids[place.copyset], trial.members(place.copyset).into());
                }
                *fit = trial;
            } else {
                for (place, node) in proposal {
                    present.remove(&(place.seat.group, node));
                }
                fit.work = trial.work;
                failures += 1;
            }
            if fit.is_spent() {
                break;
            }
        }
    }

    fn places(&self, roster: &Roster, ids: &[CopysetId]) -> Vec<Place> {
        let mut places = Vec::new();
        for (copyset, &id) in ids.iter().enumerate() {
            let (group, slot) = self.blocks.locate(id);
            for (column, index) in self.seats.pattern.seats_of(slot).enumerate() {
                if let Some(State::Guest(guest)) = self.seats.states(group).get(index) {
                    let domain = class(roster, guest);
                    places.push(Place { seat: Seat { group, index }, copyset, column, domain });
                }
            }
        }
        places
    }

    /// Whether `node`, in the place of `leaver`, would meet a member that it already sits next to in its own group.
    /// Should one of the two die, the other would be a source for two copysets, and the repair would wait for it.
    pub(super) fn repeats_pair(&self, members: &[NodeIx], leaver: NodeIx, node: NodeIx) -> bool {
        let neighbours = self.seats.owned_by(node).flat_map(|seat| self.seats.neighbours(seat));
        let mut partners = neighbours.filter_map(State::node);
        partners.any(|partner| partner != leaver && members.contains(&partner))
    }

    /// Matches the nodes furthest under their shares with the places where they
    /// would help most. Each place is proposed only once.
    fn propose(
        &self,
        roster: &Roster,
        fit: &Fit,
        places: &mut Vec<Place>,
        present: &mut FxHashSet<(u32, NodeIx)>,
    ) -> Vec<(Place, NodeIx)> {
        let count = self.remedies_per_round(roster, fit);
        let emptiest = self.emptiest(roster, fit).into_iter();
        let mut waiting = emptiest
            .unique_by(|who| if count > 1 { Ok(self.home(who.node)) } else { Err(who.node) })
            .into_group_map_by(|who| class(roster, who));
        let error_with = |place: &Place, node| {
            let members = fit.members(place.copyset);
            members.iter().map(|&member| fit.error(member)).sum::<f64>() - fit.error(members[place.column])
                + fit.error(node)
        };
        let cost = |place: &Place| {
            let best = waiting.get(&place.domain).and_then(|line| line.first());
            best.map_or(0.0, |who| error_with(place, who.node))
                + DISPLACEMENT_PENALTY * fit.part(place.copyset, place.column)
        };
        let mut ranked = places.iter().map(|place| (cost(place), *place)).collect_vec();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));

        let mut proposal: Vec<(Place, NodeIx)> = Vec::new();
        let (mut seats, mut copysets) = (FxHashSet::default(), FxHashSet::default());
        places.clear();
        for (_, place) in ranked {
            let group = place.seat.group;
            let open = proposal.len() < count
                && !seats.contains(&(group, place.seat.index))
                && !copysets.contains(&place.copyset);
            let line = waiting.entry(place.domain).or_default();
            let mut helpful = line.iter().take_while(|who| open && error_with(&place, who.node) < -LEAST_GAIN);
            let members = fit.members(place.copyset);
            let found = helpful.position(|who| {
                let is_in_group = present.contains(&(group, who.node)) || self.seats.sits_in(group, who.node);
                let repeats = || fit.has_ceiling() && self.repeats_pair(members, members[place.column], who.node);
                !is_in_group && !repeats()
            });
            let Some(who) = found.map(|position| line.remove(position)) else {
                places.push(place);
                continue;
            };
            seats.insert((group, place.seat.index));
            copysets.insert(place.copyset);
            present.insert((group, who.node));
            proposal.push((place, who.node));
        }
        proposal
    }
}

fn class(roster: &Roster, who: &Occupant) -> Option<DomainIx> {
    (roster.domain_count() < roster.len()).then_some(who.domain)
}
