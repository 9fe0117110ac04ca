//! A plan in force: its recipe, and its packings filled with the table's copysets.

use std::{collections::VecDeque, sync::Arc};

use super::design;
use super::memo::{self, Recipe};
use super::packing::Packing;
use super::terrain::Terrain;
use crate::layout::{BadMemo, Change, CopysetId, NodeIx, Table};

/// A part of a repair that is still to be done. The lists have the highest id first.
#[derive(Clone)]
pub enum Step {
    Mend(Arc<Change>, Vec<CopysetId>),
    GiveBack(NodeIx, Vec<CopysetId>),
    /// These new nodes are to get their shares.
    FillUp(Vec<NodeIx>),
}

/// The packings count every open copyset, whether or not it has an object now.
/// So they change only by the planner's own edits, and a freed block keeps its room.
#[derive(Clone)]
pub struct Live {
    pub recipe: Recipe,
    pub terrain: Arc<Terrain>,
    /// One for each layer of the recipe. The first takes the objects beyond the plan.
    pub packings: Vec<Packing>,
    /// No lower id was free when the planner last looked.
    pub vacant: u32,
    /// The roster's version when the dealers were last rewound.
    pub roster_version: Option<u64>,
    pub unfinished: VecDeque<Step>,
}

impl Live {
    /// A plan without blocks.
    pub fn new(recipe: Recipe, terrain: Arc<Terrain>) -> Self {
        let is_current = recipe.made_for == Some(terrain.fingerprint);
        let packing = |&(portion, designed): &(super::Portion, bool)| {
            let design = (designed && is_current)
                .then(|| design::best(recipe.catalogue, &terrain, portion.size, recipe.seed))
                .flatten();
            Packing::new(terrain.clone(), portion, recipe.goal.threat.fatal_replicas, design.map(Arc::new), recipe.seed)
        };
        let packings = recipe.layers.iter().map(packing).collect();
        Self { recipe, terrain, packings, vacant: 0, roster_version: None, unfinished: VecDeque::new() }
    }

    pub fn restore(recipe: Recipe, terrain: Arc<Terrain>, table: &Table) -> Result<Self, BadMemo> {
        let mut live = Self::new(recipe, terrain);
        for (id, copyset) in table.open() {
            if copyset.nodes.len() > live.recipe.goal.replicas {
                return Err(memo::bad_recipe("a copyset has more nodes than the plan has replicas"));
            }
            let layer = memo::checked_layer_of(table, id, live.packings.len())?;
            live.packings[layer].add(&copyset.nodes);
        }
        Ok(live)
    }

    /// Whether the nodes are as they were when the plan was made.
    pub fn is_current(&self) -> bool {
        self.recipe.made_for == Some(self.terrain.fingerprint)
    }

    pub fn layer_of(&self, table: &Table, id: CopysetId) -> usize {
        memo::checked_layer_of(table, id, self.packings.len()).unwrap_or(0)
    }

    /// The layer of the next new block.
    pub fn open_layer(&self) -> usize {
        self.packings.iter().position(|packing| !packing.is_full()).unwrap_or(0)
    }

    /// Whether blocks of a design are still to come, which any other block would be in the way of.
    pub fn is_dealing(&self) -> bool {
        self.packings.iter().any(|packing| packing.dealer.is_some() && !packing.is_full())
    }

    pub fn planned_objects(&self) -> u64 {
        self.packings.iter().map(|packing| packing.portion.objects).sum()
    }

    pub fn set_lambda(&mut self, layer: usize, lambda: u64) {
        let lambda = lambda.clamp(1, u32::MAX.into());
        self.recipe.layers[layer].0.lambda = lambda;
        self.packings[layer].portion.lambda = lambda;
    }

    /// Goes on by search alone, because the designs were laid over other nodes.
    pub fn outdate(&mut self) {
        self.recipe.made_for = None;
        self.recipe.uneven = false;
        self.recipe.layers.iter_mut().for_each(|(_, designed)| *designed = false);
        self.packings.iter_mut().for_each(|packing| packing.dealer = None);
    }
}
