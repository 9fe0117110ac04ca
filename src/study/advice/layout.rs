//! What advice is asked about, and the layout that the daemon would give those nodes.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::{
    cluster,
    model::{NodeIx, NodeMap, Nodes, Topology},
    proto::{NodeSpec, PoolSpec},
    study::fleet::Fleet,
};

pub struct Problem {
    /// Every node that may fail. A [`NodeIx`] is a place in this list.
    pub nodes: Vec<NodeSpec>,
    /// The first so many of them take data.
    pub members: usize,
    /// The rules, the scatter width and any erasure code. Each object keeps its own number of replicas.
    pub pool: PoolSpec,
    pub objects: Vec<Item>,
}

#[derive(Clone, Debug)]
pub struct Item {
    pub holders: Nodes,
    /// Above zero, in any one unit.
    pub size: f64,
    /// One that lacks a replica is not moved.
    pub is_whole: bool,
}

pub struct Layout {
    pub copysets: Vec<Nodes>,
    /// For each node, places in `copysets`.
    pub copysets_of: NodeMap<Vec<usize>>,
    /// Each node's part of the load. They add up to one.
    pub parts: NodeMap<f64>,
    pub topology: Topology,
}

impl Layout {
    pub fn elastic(problem: &Problem, width: usize) -> Result<Self, cluster::Error> {
        let (pool, members) =
            (PoolSpec { replicas: width as u32, ..problem.pool.clone() }, &problem.nodes[..problem.members]);
        let mut fleet = Fleet::new(members.to_vec(), &PoolSpec { name: "default".into(), ..pool.clone() }, 1)?;
        // With one object the shares add up to its replicas, and rules that cannot be met are refused.
        fleet.fill(1)?;
        let (labels, limits): (Vec<_>, Vec<_>) = cluster::limits(&pool).unzip();
        let (mut topology, mut parts, mut values) = (Topology::new(limits), NodeMap::default(), FxHashMap::default());
        for (node, spec) in (0..).map(NodeIx).zip(members) {
            parts[node] = fleet.cluster.share_of(&spec.id)? / width as f64;
            // A node without the label is a domain of its own.
            topology.set(
                node,
                labels
                    .iter()
                    .enumerate()
                    .map(|(rule, &label)| *values.entry((rule, spec.labels.get(label).ok_or(node))).or_insert(node.0)),
            );
        }
        let index: FxHashMap<_, _> = members.iter().map(|spec| &spec.id).zip((0..).map(NodeIx)).collect();
        let copysets =
            fleet.copysets()?.into_iter().map(|ids| ids.iter().map(|id| index[id]).sorted().collect::<Nodes>());
        let (copysets, mut copysets_of) = (copysets.unique().collect_vec(), NodeMap::<Vec<_>>::default());
        for (at, nodes) in copysets.iter().enumerate() {
            nodes.iter().for_each(|&node| copysets_of[node].push(at));
        }
        Ok(Self { copysets, copysets_of, parts, topology })
    }
}
