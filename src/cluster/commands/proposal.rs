//! Changes that take too long to work out under the cluster's lock.
//!
//! Each is an [`Order`]. Straight-line code turns it into a [`Proposal`] on a copy of the cluster, while other calls go
//! on. The live cluster then accepts that, unless its layout version is no longer the one that the copy had.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::{
    guard::Guard,
    membership,
    pools::{self, Consent, PoolChange, PoolPlan},
    reseat::{Cause, NodePlan, Update},
};
use crate::{
    cluster::{
        context::Context,
        error::{Error, quote},
        moves::{Errand, Scheduler},
        planning::{
            labels::LabelCheck,
            planners::Planners,
            search::{self, Finding},
        },
        state::{Node, State, StateMachine},
    },
    model::NodeIx,
    proto::*,
    stored::NodeRecord,
};

/// The nodes whose new weights the audit trail gives.
const WEIGHTS_NAMED: usize = 20;

/// What an administrator asks for, or the daemon itself.
#[derive(Clone)]
pub enum Order {
    Add(AddNodesRequest),
    Drain(DrainNodesRequest),
    CancelDrain(CancelDrainRequest),
    Remove(RemoveNodesRequest),
    MarkOut(MarkOutRequest),
    CreatePool(CreatePoolRequest),
    UpdatePool(UpdatePoolRequest),
    ReplanPool(ReplanPoolRequest),
    /// The plan that this pool waits for.
    PlanPool(String),
    /// These nodes have been silent for too long.
    TakeOut(Vec<NodeIx>),
    /// These are out, and send heartbeats again.
    BringBack(Vec<NodeIx>),
    /// New factors for the weights of nodes whose disks are uneven.
    ScaleWeights(BTreeMap<NodeIx, f64>),
    Balance(Errand),
}

/// A change that has been worked out, and not yet made.
pub struct Proposal {
    /// The version that it was worked out on.
    layout_version: u64,
    pub options: ChangeOptions,
    change: Proposed,
}

enum Proposed {
    Nodes(Box<NodePlan>),
    Pool(Box<PoolPlan>),
    Balance(Finding),
}

/// What an accepted proposal has done, beside its impact.
#[derive(Default)]
pub struct Accepted {
    /// How many nodes have been added or changed.
    pub nodes: u32,
    /// The pool that has been planned, as it is now and as it was.
    pub pool: Option<Pool>,
    pub previous: Option<Pool>,
    pub(in crate::cluster) labels: Option<LabelCheck>,
}

impl Order {
    pub fn options(&self) -> ChangeOptions {
        match self {
            Self::Add(AddNodesRequest { options, .. })
            | Self::Drain(DrainNodesRequest { options, .. })
            | Self::CancelDrain(CancelDrainRequest { options, .. })
            | Self::Remove(RemoveNodesRequest { options, .. })
            | Self::MarkOut(MarkOutRequest { options, .. })
            | Self::CreatePool(CreatePoolRequest { options, .. })
            | Self::UpdatePool(UpdatePoolRequest { options, .. })
            | Self::ReplanPool(ReplanPoolRequest { options, .. }) => options.unwrap_or_default(),
            _ => ChangeOptions::default(),
        }
    }
}

impl Proposal {
    /// It fails with [`Error::NotYet`] while an earlier change is being stored.
    pub fn new(order: &Order, machine: &StateMachine, planners: &Planners, guard: &Guard) -> Result<Self, Error> {
        let options = order.options();
        machine.check_version(options)?;
        if planners.is_storing() && !matches!(order, Order::Balance(_)) {
            return Err(Error::NotYet);
        }
        let of_nodes = |update: Update| update.plan(machine, planners).map(Box::new).map(Proposed::Nodes);
        let of_pool = |plan: PoolPlan| Proposed::Pool(Box::new(plan));
        let change = match order {
            Order::Add(request) => of_nodes(membership::add(machine, request)?)?,
            Order::Drain(request) => of_nodes(membership::set_draining(machine, &request.node_ids, true)?)?,
            Order::CancelDrain(request) => of_nodes(membership::set_draining(machine, &request.node_ids, false)?)?,
            Order::Remove(request) => of_nodes(membership::remove(machine, request)?)?,
            Order::MarkOut(request) => of_nodes(mark_out(machine, guard, &request.node_ids)?)?,
            Order::CreatePool(request) => of_pool(pools::create(machine, declared(request.pool.as_ref())?)?),
            Order::UpdatePool(request) => {
                let consent = match (request.accept_data_loss, options.dry_run) {
                    (true, _) => Consent::Given,
                    (false, true) => Consent::NotNeeded,
                    (false, false) => Consent::Withheld,
                };
                of_pool(pools::update(machine, planners, declared(request.pool.as_ref())?, consent)?)
            }
            Order::ReplanPool(request) => of_pool(pools::replan(machine, &request.pool)?),
            Order::PlanPool(name) => of_pool(pools::overdue(machine, planners, name)?),
            Order::TakeOut(nodes) => of_nodes(editing(machine, Cause::Silence, nodes, |record| record.out = true))?,
            Order::BringBack(nodes) => of_nodes(editing(machine, Cause::Return, nodes, |record| record.out = false))?,
            Order::ScaleWeights(factors) => of_nodes(scale_weights(machine, factors))?,
            Order::Balance(errand) => {
                Proposed::Balance(search::run(machine, planners, errand.brief.clone(), &mut || errand.is_wanted()))
            }
        };
        Ok(Self { layout_version: machine.layout_version(), options, change })
    }

    /// Makes the change. If that fails with [`Error::NotYet`], nothing has changed, and the order needs a new proposal.
    pub fn accept(
        self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        scheduler: &mut Scheduler,
        context: Context<'_>,
    ) -> Result<(Accepted, Impact), Error> {
        let must_wait = planners.is_storing() && !matches!(self.change, Proposed::Balance(_));
        if self.layout_version != machine.layout_version() || must_wait {
            planners.discard(self);
            return Err(Error::NotYet);
        }
        match self.change {
            Proposed::Nodes(plan) => {
                let nodes = plan.update.set.len() as u32;
                let (impact, labels) = membership::store(machine, planners, *plan, context)?;
                Ok((Accepted { nodes, labels, ..Accepted::default() }, impact))
            }
            Proposed::Pool(plan) => {
                let (impact, PoolChange { pool, previous }) = plan.store(machine, planners, context)?;
                Ok((Accepted { pool: Some(pool), previous, ..Accepted::default() }, impact))
            }
            Proposed::Balance(finding) => {
                scheduler.take_finding(machine, planners, finding, context.now);
                Ok(Default::default())
            }
        }
    }
}

fn declared(pool: Option<&PoolSpec>) -> Result<&PoolSpec, Error> {
    pool.ok_or_else(|| Error::invalid("pool", "is missing; give the pool's spec"))
}

fn editing(state: &State, cause: Cause, nodes: &[NodeIx], edit: impl Fn(&mut NodeRecord)) -> Update {
    Update::setting(cause, state.nodes().at(nodes.iter().copied()).map(|node| node.with(&edit)).collect())
}

/// With no ids, overrides the guard: the silent nodes that it holds go out, and its new disks are accepted as such.
fn mark_out(state: &State, guard: &Guard, ids: &[String]) -> Result<Update, Error> {
    let (nodes, new_disks) = if ids.is_empty() {
        let (down, up): (Vec<_>, Vec<_>) = state.nodes().at(guard.nodes()).partition(|node| node.record.down);
        (down, up.into_iter().filter(|node| node.record.storage_replaced).map(Node::index).collect())
    } else {
        (state.nodes().all_named(ids)?, Vec::new())
    };
    if let Some(node) = nodes.iter().find(|node| !node.record.down && !node.record.out) {
        return Err(Error::NodeNotDown(quote(node.id())));
    }
    let going = nodes.iter().filter(|node| !node.record.out).map(|node| node.index()).collect_vec();
    Ok(editing(state, Cause::MarkOut { new_disks }, &going, |record| record.out = true))
}

fn scale_weights(state: &State, factors: &BTreeMap<NodeIx, f64>) -> Update {
    let nodes = factors.keys().copied().collect_vec();
    let update =
        editing(state, Cause::UnevenDisks, &nodes, |record| record.weight_factor = factors[&NodeIx(record.index)]);
    let describe = |node: &Node| format!("{} by {:.3}", quote(node.id()), node.weight_factor());
    Update { detail: update.set.iter().take(WEIGHTS_NAMED).map(describe).join(", "), ..update }
}
