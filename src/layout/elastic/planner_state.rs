//! The seats as they are stored: a header, and an entry of planner state for each block of ids in use.
//!
//! A group's entry has a value for each seat. These numbers are a stored format: add, never change.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::blocks::Blocks;
use super::handover::occupant;
use super::pattern::Pattern;
use super::quota::{MOST_SEATS, Scale};
use super::seats::State;
use crate::layout::{BadPlannerState, NodeIx, Roster, View};

pub const HEADER: u32 = 0;
const FORMAT: u64 = 1;

/// A seat's value is one of these, with the node in the bits above.
const VACANT: u64 = 0;
const GUEST: u64 = 1;
const OWNER: u64 = 2;
const TENURE_BITS: u32 = 2;
/// The only value of a block of bridges.
pub const BRIDGES: u64 = 3;

pub fn key(block: u32) -> u32 {
    block + 1
}

pub fn header(pattern: Pattern, scale: Scale) -> Vec<u64> {
    vec![FORMAT, pattern.columns as u64, pattern.rows as u64, scale.unit.into(), scale.most as u64]
}

pub fn group(states: &[State]) -> Vec<u64> {
    let value = |state: &State| match *state {
        State::Vacant(_) => VACANT,
        State::Guest(who) => u64::from(who.node.0) << TENURE_BITS | GUEST,
        State::Owner(who) => u64::from(who.node.0) << TENURE_BITS | OWNER,
    };
    states.iter().map(value).collect()
}

/// What can be used of a table's planner state.
pub struct Stored {
    pub scale: Scale,
    pub groups: BTreeMap<u32, Vec<State>>,
    pub bridge_blocks: BTreeSet<u32>,
    /// The first thing that had to be left out, as after a change of policy.
    pub fault: Option<BadPlannerState>,
}

impl Stored {
    pub fn read(pattern: Pattern, view: View<'_>) -> Self {
        let mut stored =
            Self { scale: Scale::UNSET, groups: BTreeMap::new(), bridge_blocks: BTreeSet::new(), fault: None };
        let Some(scale) = read_header(pattern, view.table.planner_state(HEADER)) else {
            stored.note(HEADER, "it is not the header of an elastic pool with this policy");
            return stored;
        };
        stored.scale = scale;
        for (key, values) in view.table.planner_states().filter(|&(key, _)| key != HEADER) {
            let block = key - 1;
            if block >= Blocks::limit(pattern.slots()) {
                stored.note(key, "its copyset ids are out of range");
            } else if values == [BRIDGES] {
                stored.bridge_blocks.insert(block);
            } else if values.len() == pattern.seats() {
                stored.read_group(pattern, view.roster, block, values);
            } else {
                stored.note(key, "it has the wrong number of seats");
            }
        }
        stored
    }

    fn read_group(&mut self, pattern: Pattern, roster: &Roster, block: u32, values: &[u64]) {
        let mut columns = FxHashMap::default();
        let mut read = |index, value| {
            let state = read_seat(roster, value)?;
            let column = pattern.column_of(index);
            match state.domain() {
                Some(domain) if *columns.entry(domain).or_insert(column) != column => Err("a domain is in two columns"),
                _ => Ok(state),
            }
        };
        let mut states = vec![State::Vacant(None); values.len()];
        for (index, &value) in values.iter().enumerate() {
            match read(index, value) {
                Ok(state) => states[index] = state,
                Err(why) => self.note(key(block), why),
            }
        }
        self.groups.insert(block, states);
    }

    fn note(&mut self, key: u32, why: &'static str) {
        self.fault.get_or_insert(BadPlannerState { key, why });
    }
}

fn read_header(pattern: Pattern, values: &[u64]) -> Option<Scale> {
    let &[_, _, _, unit, most] = values else { return None };
    let scale = Scale { unit: unit.try_into().ok()?, most: most.try_into().ok()? };
    ((1..=MOST_SEATS).contains(&scale.most) && header(pattern, scale) == values).then_some(scale)
}

fn read_seat(roster: &Roster, value: u64) -> Result<State, &'static str> {
    let member = u32::try_from(value >> TENURE_BITS).ok().and_then(|node| occupant(roster, NodeIx(node)));
    let member = member.ok_or("it seats a node that is not in the pool");
    match value % (1 << TENURE_BITS) {
        GUEST => member.map(State::Guest),
        OWNER => member.map(State::Owner),
        _ if value == VACANT => Ok(State::Vacant(None)),
        _ => Err("a seat is neither vacant, lent nor owned"),
    }
}
