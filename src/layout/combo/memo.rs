//! What a Combo pool stores besides its copysets.
//!
//! Memo 0 is the [`Recipe`]. The others say which layer each copyset belongs
//! to, and exist only where one is outside the first and largest layer.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::design::Catalogue;
use super::{Goal, MAX_REPLICAS, Portion};
use crate::layout::{BadMemo, CopysetId, Edit, Policy, Strategy, Table};

const RECIPE: u32 = 0;
const FORMAT: u64 = 1;
const TAG_BITS: u32 = 4;
const TAGS_PER_WORD: u32 = u64::BITS / TAG_BITS;

/// A plan, in as few words as will bring it back. Designs follow from the nodes and the seed.
#[derive(Clone, Debug, PartialEq)]
pub struct Recipe {
    pub goal: Goal,
    pub seed: u64,
    pub catalogue: Catalogue,
    /// The fingerprint of the nodes that it was made for. Absent once they have changed.
    pub made_for: Option<u64>,
    /// Whether a lambda is an estimate and not the outcome of a rehearsal.
    pub estimated: bool,
    /// Whether load is uneven, at the end or on the way, when all goes as planned.
    pub uneven: bool,
    /// Each portion, and whether it draws on a design.
    pub layers: Vec<(Portion, bool)>,
}

impl Recipe {
    pub fn read(table: &Table) -> Result<Option<Self>, BadMemo> {
        let Some((head, layers)) = table.memo(RECIPE).split_first_chunk() else {
            return if table.memo(RECIPE).is_empty() { Ok(None) } else { Err(bad_recipe("it is cut short")) };
        };
        let &[FORMAT, replicas, fatal_replicas, failures, objects, seed, fingerprint, flags] = head else {
            return Err(bad_recipe("its format is unknown"));
        };
        let [replicas, fatal_replicas, failures] = [replicas, fatal_replicas, failures].map(|word| word as usize);
        let policy = Policy::replicated(replicas, Strategy::Combo { fatal_replicas, objects, failures });
        let goal = Goal::of(policy).map_err(|_| bad_recipe("its settings are past Combo's limits"))?;
        let layer = |words: &[u64]| match *words {
            [size, lambda, objects, designed] if (1..=fatal_replicas as u64).contains(&size) => {
                let counts = [lambda, objects].iter().all(|count| (1..=u32::MAX.into()).contains(count));
                counts.then_some((Portion { size: size as usize, lambda, objects }, designed != 0))
            }
            _ => None,
        };
        let layers: Option<Vec<_>> = layers.chunks(4).map(layer).collect();
        let layers = layers.filter(|layers| (1..=MAX_REPLICAS).contains(&layers.len()));
        let layers = layers.ok_or(bad_recipe("its layers are impossible"))?;
        let [unchanged, estimated, uneven, stored_systems] = [0, 1, 2, 3].map(|bit| flags >> bit & 1 == 1);
        let catalogue = if stored_systems { Catalogue::WithStoredSystems } else { Catalogue::Formulas };
        Ok(Some(Self { goal, seed, catalogue, made_for: unchanged.then_some(fingerprint), estimated, uneven, layers }))
    }

    /// The edit that stores it, unless the table has it already.
    pub fn edit(&self, table: &Table) -> Option<Edit> {
        let Goal { replicas, threat, objects } = self.goal;
        let flags =
            [self.made_for.is_some(), self.estimated, self.uneven, self.catalogue == Catalogue::WithStoredSystems];
        let flags = flags.into_iter().rfold(0, |word, flag| word << 1 | u64::from(flag));
        let mut words = vec![FORMAT, replicas as u64, threat.fatal_replicas as u64, threat.failures as u64, objects];
        words.extend([self.seed, self.made_for.unwrap_or(0), flags]);
        for &(portion, designed) in &self.layers {
            words.extend([portion.size as u64, portion.lambda, portion.objects, designed.into()]);
        }
        (table.memo(RECIPE) != words).then_some(Edit::Memo { key: RECIPE, words })
    }
}

pub fn bad_recipe(why: &'static str) -> BadMemo {
    BadMemo { key: RECIPE, why }
}

/// Which layer of a Combo pool's plan a copyset is in. The layers' bounds add up to a bound of the pool.
pub fn layer_of(table: &Table, id: CopysetId) -> u8 {
    let (key, shift) = tag(id);
    (table.memo(key).first().unwrap_or(&0) >> shift) as u8 % (1 << TAG_BITS)
}

/// Like [`layer_of`], for a plan with so many layers.
pub fn checked_layer_of(table: &Table, id: CopysetId, layers: usize) -> Result<usize, BadMemo> {
    let layer = usize::from(layer_of(table, id));
    if layer < layers {
        Ok(layer)
    } else {
        Err(BadMemo { key: tag(id).0, why: "it names a layer that the plan lacks" })
    }
}

/// The edit that puts one copyset in a layer, unless it is there.
pub fn set_layer(table: &Table, id: CopysetId, layer: usize) -> Option<Edit> {
    let (key, shift) = tag(id);
    let difference = (u64::from(layer_of(table, id)) ^ layer as u64) << shift;
    (difference != 0).then(|| tags(key, table.memo(key).first().unwrap_or(&0) ^ difference))
}

/// The edits that put these copysets in these layers, and forget all others.
pub fn set_layers(table: &Table, layers: impl Iterator<Item = (CopysetId, usize)>) -> Vec<Edit> {
    let mut words: BTreeMap<u32, u64> =
        table.memos().filter(|&(key, _)| key != RECIPE).map(|(key, _)| (key, 0)).collect();
    for (id, layer) in layers.filter(|&(_, layer)| layer > 0) {
        let (key, shift) = tag(id);
        *words.entry(key).or_default() |= (layer as u64) << shift;
    }
    words.into_iter().filter(|&(key, word)| table.memo(key) != [word]).map(|(key, word)| tags(key, word)).collect_vec()
}

fn tags(key: u32, word: u64) -> Edit {
    Edit::Memo { key, words: if word == 0 { Vec::new() } else { vec![word] } }
}

fn tag(id: CopysetId) -> (u32, u32) {
    (RECIPE + 1 + id.0 / TAGS_PER_WORD, id.0 % TAGS_PER_WORD * TAG_BITS)
}
