//! What a Combo pool stores besides its copysets.
//!
//! Planner state 0 is the [`StoredPlan`]. The others say which layer each copyset belongs
//! to, and exist only where one is outside the first and largest layer.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::design::Catalogue;
use super::{Goal, MAX_REPLICAS, Portion};
use crate::layout::{BadPlannerState, CopysetId, Edit, Policy, Strategy, Table};

const PLAN: u32 = 0;
const FORMAT: u64 = 1;
const TAG_BITS: u32 = 4;
const TAGS_PER_VALUE: u32 = u64::BITS / TAG_BITS;

/// A plan, in as few values as will bring it back. Designs follow from the nodes and the seed.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredPlan {
    pub goal: Goal,
    pub seed: u64,
    pub catalogue: Catalogue,
    /// The fingerprint of the nodes that it was made for. Absent once they have changed.
    pub made_for: Option<u64>,
    /// Whether a lambda is an estimate and not the outcome of a trial run.
    pub estimated: bool,
    /// Whether load is uneven, at the end or on the way, when all goes as planned.
    pub uneven: bool,
    /// Each portion, and whether it draws on a design.
    pub layers: Vec<(Portion, bool)>,
}

impl StoredPlan {
    pub fn read(table: &Table) -> Result<Option<Self>, BadPlannerState> {
        let Some((head, layers)) = table.planner_state(PLAN).split_first_chunk() else {
            return if table.planner_state(PLAN).is_empty() { Ok(None) } else { Err(bad_plan("it is cut short")) };
        };
        let &[FORMAT, replicas, fatal_replicas, failures, objects, seed, fingerprint, flags] = head else {
            return Err(bad_plan("its format is unknown"));
        };
        let [replicas, fatal_replicas, failures] = [replicas, fatal_replicas, failures].map(|value| value as usize);
        let policy = Policy::replicated(replicas, Strategy::Combo { fatal_replicas, objects, failures });
        let goal = Goal::of(policy).map_err(|_| bad_plan("its settings are past Combo's limits"))?;
        let layer = |values: &[u64]| match *values {
            [size, lambda, objects, designed] if (1..=fatal_replicas as u64).contains(&size) => {
                let counts = [lambda, objects].iter().all(|count| (1..=u32::MAX.into()).contains(count));
                counts.then_some((Portion { size: size as usize, lambda, objects }, designed != 0))
            }
            _ => None,
        };
        let layers: Option<Vec<_>> = layers.chunks(4).map(layer).collect();
        let layers = layers.filter(|layers| (1..=MAX_REPLICAS).contains(&layers.len()));
        let layers = layers.ok_or(bad_plan("its layers are impossible"))?;
        let [unchanged, estimated, uneven, stored_systems] = [0, 1, 2, 3].map(|bit| flags >> bit & 1 == 1);
        let catalogue = if stored_systems { Catalogue::WithStoredSystems } else { Catalogue::Formulas };
        Ok(Some(Self { goal, seed, catalogue, made_for: unchanged.then_some(fingerprint), estimated, uneven, layers }))
    }

    /// The edit that stores it, unless the table has it already.
    pub fn edit(&self, table: &Table) -> Option<Edit> {
        let Goal { replicas, threat, objects } = self.goal;
        let flags =
            [self.made_for.is_some(), self.estimated, self.uneven, self.catalogue == Catalogue::WithStoredSystems];
        let flags = flags.into_iter().rfold(0, |value, flag| value << 1 | u64::from(flag));
        let mut values = vec![FORMAT, replicas as u64, threat.fatal_replicas as u64, threat.failures as u64, objects];
        values.extend([self.seed, self.made_for.unwrap_or(0), flags]);
        for &(portion, designed) in &self.layers {
            values.extend([portion.size as u64, portion.lambda, portion.objects, designed.into()]);
        }
        (table.planner_state(PLAN) != values).then_some(Edit::PlannerState { key: PLAN, values })
    }
}

pub fn bad_plan(why: &'static str) -> BadPlannerState {
    BadPlannerState { key: PLAN, why }
}

/// Which layer of a Combo pool's plan a copyset is in. The layers' bounds add up to a bound of the pool.
pub fn layer_of(table: &Table, id: CopysetId) -> u8 {
    let (key, shift) = tag(id);
    (table.planner_state(key).first().unwrap_or(&0) >> shift) as u8 % (1 << TAG_BITS)
}

/// Like [`layer_of`], for a plan with so many layers.
pub fn checked_layer_of(table: &Table, id: CopysetId, layers: usize) -> Result<usize, BadPlannerState> {
    let layer = usize::from(layer_of(table, id));
    if layer < layers {
        Ok(layer)
    } else {
        Err(BadPlannerState { key: tag(id).0, why: "it names a layer that the plan lacks" })
    }
}

/// The edit that puts one copyset in a layer, unless it is there.
pub fn set_layer(table: &Table, id: CopysetId, layer: usize) -> Option<Edit> {
    let (key, shift) = tag(id);
    let difference = (u64::from(layer_of(table, id)) ^ layer as u64) << shift;
    (difference != 0).then(|| tags(key, table.planner_state(key).first().unwrap_or(&0) ^ difference))
}

/// The edits that put these copysets in these layers, and forget all others.
pub fn set_layers(table: &Table, layers: impl Iterator<Item = (CopysetId, usize)>) -> Vec<Edit> {
    let mut values: BTreeMap<u32, u64> =
        table.planner_states().filter(|&(key, _)| key != PLAN).map(|(key, _)| (key, 0)).collect();
    for (id, layer) in layers.filter(|&(_, layer)| layer > 0) {
        let (key, shift) = tag(id);
        *values.entry(key).or_default() |= (layer as u64) << shift;
    }
    values
        .into_iter()
        .filter(|&(key, value)| table.planner_state(key) != [value])
        .map(|(key, value)| tags(key, value))
        .collect_vec()
}

fn tags(key: u32, value: u64) -> Edit {
    Edit::PlannerState { key, values: if value == 0 { Vec::new() } else { vec![value] } }
}

fn tag(id: CopysetId) -> (u32, u32) {
    (PLAN + 1 + id.0 / TAGS_PER_VALUE, id.0 % TAGS_PER_VALUE * TAG_BITS)
}
