//! The plan that a pool follows: what is stored of it, and its packings filled with the table's copysets.

use std::sync::Arc;

use super::design;
use super::packing::Packing;
use super::planner_state::{self, StoredPlan};
use super::topology::TopologyCache;
use crate::layout::backlog::Backlog;
use crate::layout::{BadPlannerState, Change, CopysetId, NodeIx, Table};

/// What is to be done with some blocks.
#[derive(Clone)]
pub enum Step {
    Mend(Arc<Change>),
    GiveBack(NodeIx),
}

/// The packings count every open copyset, whether or not it has an object now.
/// So they change only by the planner's own edits, and a freed block keeps its room.
#[derive(Clone)]
pub struct ActivePlan {
    pub plan: StoredPlan,
    pub topology: Arc<TopologyCache>,
    /// One for each layer of the plan. The first takes the objects beyond the plan.
    pub packings: Vec<Packing>,
    /// No lower id was free when the planner last looked.
    pub vacant: u32,
    /// The roster's version when the block iterators were last rewound.
    pub roster_version: Option<u64>,
    pub backlog: Backlog<Step>,
    /// The new nodes that are to get their shares once the backlog is done.
    pub newcomers: Vec<NodeIx>,
}

impl ActivePlan {
    /// A plan without blocks.
    pub fn new(plan: StoredPlan, topology: Arc<TopologyCache>) -> Self {
        let is_current = plan.made_for == Some(topology.fingerprint);
        let packing = |&(portion, designed): &(super::Portion, bool)| {
            let design = (designed && is_current)
                .then(|| design::best(plan.catalogue, &topology, portion.size, plan.seed))
                .flatten();
            Packing::new(topology.clone(), portion, plan.goal.threat.fatal_replicas, design.map(Arc::new), plan.seed)
        };
        let packings = plan.layers.iter().map(packing).collect();
        Self {
            plan,
            topology,
            packings,
            vacant: 0,
            roster_version: None,
            backlog: Backlog::default(),
            newcomers: Vec::new(),
        }
    }

    pub fn restore(plan: StoredPlan, topology: Arc<TopologyCache>, table: &Table) -> Result<Self, BadPlannerState> {
        let mut active = Self::new(plan, topology);
        for (id, copyset) in table.open() {
            if copyset.nodes.len() > active.plan.goal.replicas {
                return Err(planner_state::bad_plan("a copyset has more nodes than the plan has replicas"));
            }
            let layer = planner_state::checked_layer_of(table, id, active.packings.len())?;
            active.packings[layer].add(&copyset.nodes);
        }
        Ok(active)
    }

    /// Whether the nodes are as they were when the plan was made.
    pub fn is_current(&self) -> bool {
        self.plan.made_for == Some(self.topology.fingerprint)
    }

    pub fn layer_of(&self, table: &Table, id: CopysetId) -> usize {
        planner_state::checked_layer_of(table, id, self.packings.len()).unwrap_or(0)
    }

    /// The layer of the next new block.
    pub fn open_layer(&self) -> usize {
        self.packings.iter().position(|packing| !packing.is_full()).unwrap_or(0)
    }

    /// Whether blocks of a design are still to come, which any other block would be in the way of.
    pub fn has_design_blocks_left(&self) -> bool {
        self.packings.iter().any(|packing| packing.block_iterator.is_some() && !packing.is_full())
    }

    pub fn planned_objects(&self) -> u64 {
        self.packings.iter().map(|packing| packing.portion.objects).sum()
    }

    pub fn set_lambda(&mut self, layer: usize, lambda: u64) {
        let lambda = lambda.clamp(1, u32::MAX.into());
        self.plan.layers[layer].0.lambda = lambda;
        self.packings[layer].portion.lambda = lambda;
    }

    /// Goes on by search alone, because the designs were laid over other nodes.
    pub fn outdate(&mut self) {
        self.plan.made_for = None;
        self.plan.uneven = false;
        self.plan.layers.iter_mut().for_each(|(_, designed)| *designed = false);
        self.packings.iter_mut().for_each(|packing| packing.block_iterator = None);
    }
}
