//! From a placement and an inventory to the question that advice answers.

use crate::{
    cli::{pool::policy, words},
    proto::Erasure,
};
use clap::value_parser;
use std::collections::BTreeMap;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::{
    cli::{
        Exit,
        output::{self, count},
    },
    cluster::{self, Spellings},
    formats::{
        ceph,
        inventory::{Inventory, PLACES},
        placement::{Object, Origin, Placement},
    },
    model::{NodeIx, Nodes},
    proto::{ElasticStrategy, NodeSpec, PoolSpec, pool_spec::Strategy},
    study::advice::{Item, Problem},
};

/// The labels by which a CRUSH rule picks its OSDs.
const SELECTORS: [&str; 2] = ["class", "root"];

pub struct Case {
    pub problem: Problem,
    /// In the order of the problem's.
    pub objects: Vec<Object>,
    pub origin: Origin,
    pub selector: BTreeMap<String, String>,
}

impl Case {
    pub fn new(
        Placement { mut objects, origin, .. }: Placement,
        inventory: Inventory,
        rules: &Rules,
    ) -> anyhow::Result<Self> {
        if origin == Origin::Ceph && !objects.iter().map(|object| ceph::pool_of(&object.name)).all_equal() {
            return Err(
                Exit::Usage.because("each pool has its own rule, so take one at a time: `ceph pg ls-by-pool NAME`")
            );
        }
        check_widths(&mut objects, rules)?;
        let (active, mut spellings) = (inventory.nodes.len(), Spellings::default());
        let mut specs = inventory.into_all();
        for spec in &mut specs {
            spec.labels = spellings.respell_labels(&spec.labels);
        }
        let by_id: FxHashMap<_, _> = specs.iter().map(|spec| (&spec.id, spec)).collect();
        let find = |id: &String| {
            let remedy = "add it under exactly that id";
            by_id.get(id).copied().ok_or_else(|| {
                Exit::NotFound.because(format!("node {id:?} holds data and is not in the inventory: {remedy}"))
            })
        };
        let held: Vec<Vec<_>> = objects.iter().map(|object| object.holders().map(find).try_collect()).try_collect()?;
        let selector = if rules.node_selector.is_empty() {
            shared_labels(&held)
        } else {
            rules.node_selector.iter().cloned().collect()
        };
        let pool = pool(rules, &specs, &held)?;

        let is_selected = |spec: &NodeSpec| selector.iter().all(|(key, value)| spec.labels.get(key) == Some(value));
        let mut nodes = specs[..active].iter().filter(|spec| is_selected(spec)).collect_vec();
        let members = nodes.len();
        nodes = nodes.into_iter().chain(held.iter().flatten().copied()).unique_by(|spec| &spec.id).collect();
        let index: FxHashMap<_, _> = nodes.iter().map(|spec| &spec.id).zip((0..).map(NodeIx)).collect();
        let sizes = objects.iter().filter(|object| object.size > 0).map(|object| object.size as f64).collect_vec();
        let mean = if sizes.is_empty() { 1.0 } else { sizes.iter().sum::<f64>() / sizes.len() as f64 };
        let item = |object: &Object| {
            let holders: Nodes = object.holders().map(|id| index[id]).collect();
            let is_whole = holders.len() == object.wanted && holders.len() == object.places.len();
            Item { holders, size: if object.size > 0 { object.size as f64 } else { mean }, is_whole }
        };
        let items = objects.iter().map(item).collect_vec();
        let unfinished = items.iter().filter(|item| !item.is_whole).count() as u64;
        if unfinished > 0 {
            output::note(format_args!(
                "note: leaving in place what is degraded or moving: {}",
                count(unfinished, "object")
            ));
        }
        let problem = Problem { nodes: nodes.into_iter().cloned().collect(), members, pool, objects: items };
        Ok(Self { problem, objects, origin, selector })
    }

    /// In words.
    pub fn rules(&self) -> String {
        let limits =
            cluster::limits(&self.problem.pool).map(|(label, limit)| format!("at most {limit} for each {label}"));
        let rules = limits.chain(self.selector.iter().map(|(key, value)| format!("only {key}={value}"))).join(", ");
        if rules.is_empty() { "none".into() } else { rules }
    }

    pub fn ids(&self, nodes: &[NodeIx]) -> Vec<String> {
        nodes.iter().map(|node| self.problem.nodes[node.0 as usize].id.clone()).collect()
    }
}

/// Drops the objects that have one replica, since no placement makes those safer.
fn check_widths(objects: &mut Vec<Object>, rules: &Rules) -> anyhow::Result<()> {
    if let Some(width) = rules.erasure.map(|code| (code.data_shards + code.parity_shards) as usize)
        && let Some(Object { name, wanted, .. }) = objects.iter().find(|object| object.wanted != width)
    {
        return Err(
            Exit::Usage.because(format!("{name:?} has {wanted} places, and a stripe has {width}: check --erasure"))
        );
    }
    let single = objects.extract_if(.., |object| object.wanted < 2).count() as u64;
    if objects.is_empty() {
        return Err(Exit::Refused.because("no object has two replicas, so no placement is safer: add replicas first"));
    }
    if single > 0 {
        output::note(format_args!(
            "warning: leaving out what has one replica, and is lost with its node: {}",
            count(single, "object")
        ));
    }
    Ok(())
}

fn shared_labels(held: &[Vec<&NodeSpec>]) -> BTreeMap<String, String> {
    let shared =
        |label: &str| held.iter().flatten().map(|spec| spec.labels.get(label)).all_equal_value().ok()?.cloned();
    SELECTORS.into_iter().filter_map(|label| Some((label.to_owned(), shared(label)?))).collect()
}

fn pool(rules: &Rules, specs: &[NodeSpec], held: &[Vec<&NodeSpec>]) -> anyhow::Result<PoolSpec> {
    let mut at_most: BTreeMap<_, _> =
        rules.at_most.iter().cloned().chain(rules.failure_domain.clone().map(|label| (label, 1))).collect();
    if let Some(label) = at_most.keys().find(|&label| specs.iter().all(|spec| !spec.labels.contains_key(label))) {
        let labels = specs.iter().flat_map(|spec| spec.labels.keys()).unique().sorted().collect_vec();
        return Err(
            Exit::Usage.because(format!("no node of the inventory has the label {label:?}; its labels are {labels:?}"))
        );
    }
    if at_most.is_empty() {
        at_most = rules_obeyed(held);
        if at_most.is_empty() {
            output::note(
                "warning: the placement obeys no rule that the inventory shows, so the plan obeys none: give --failure-domain",
            );
        }
    }
    let strategy = Some(Strategy::Elastic(ElasticStrategy { scatter_width: rules.scatter_width.unwrap_or(0) }));
    Ok(PoolSpec { at_most, strategy, erasure: rules.erasure, ..PoolSpec::default() })
}

/// For each kind of place from the outermost in, the most replicas of an object that one has, where that is a limit.
fn rules_obeyed(held: &[Vec<&NodeSpec>]) -> BTreeMap<String, u32> {
    let (mut tightest, mut rules) = (held.iter().map(Vec::len).max().unwrap_or(0), BTreeMap::new());
    for label in PLACES {
        let in_one_place = |holders: &Vec<&NodeSpec>| {
            holders.iter().filter_map(|spec| spec.labels.get(label)).counts().into_values().max()
        };
        if let Some(limit) = held.iter().filter_map(in_one_place).max().filter(|&limit| limit < tightest) {
            rules.insert(label.to_owned(), limit as u32);
            tightest = limit;
        }
    }
    rules
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "The new placement")]
pub(super) struct Rules {
    /// Distinct peers that share each node's data [default: 10, or the peers of five stripes]
    #[arg(long, value_name = "PEERS", value_parser = value_parser!(u32).range(1..=1_000))]
    pub(super) scatter_width: Option<u32>,
    /// No two replicas of an object share a value of this label [default: every rule that the placement obeys now]
    #[arg(long, value_name = "LABEL")]
    pub(super) failure_domain: Option<String>,
    /// The most replicas of an object that share a value of each label, such as zone=2,host=1
    #[arg(long, value_name = "LABEL=REPLICAS", value_delimiter = ',', value_parser = policy::limit)]
    pub(super) at_most: Vec<(String, u32)>,
    /// Use only the nodes that have these labels [default: the class and root that all holders have]
    #[arg(long, value_name = "KEY=VALUE", value_delimiter = ',', value_parser = words::label)]
    pub(super) node_selector: Vec<(String, String)>,
    /// The objects are stripes of this erasure code, such as 8+3
    #[arg(long, value_name = "K+M", value_parser = words::erasure)]
    pub(super) erasure: Option<Erasure>,
}
