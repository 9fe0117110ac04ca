//! Nodes that have one address. Whatever is written to either goes to the same place.

use hashbrown::HashMap;
use itertools::Itertools;

use super::labels::LabelWarning;
use crate::cluster::{
    error::{quote, some_names},
    state::{Node, NodeTable},
};

/// How many addresses are reported.
const REPORTED: usize = 5;

/// The disks of one host may well have one server, so nodes with the same `host` label draw no warning.
pub fn shared_addresses(nodes: &NodeTable) -> Vec<LabelWarning> {
    let mut first_at = HashMap::<&str, &Node>::new();
    let mut later = Vec::new();
    for (_, node) in nodes.iter().filter(|(_, node)| node.is_active() && !node.spec.address.is_empty()) {
        let first = *first_at.entry(&node.spec.address).or_insert(node);
        let is_same_host = first.label("host").is_some() && first.location == node.location;
        if first.index() != node.index() && !is_same_host {
            later.push((first.index(), node.id()));
        }
    }
    let groups = later.into_iter().into_group_map().into_iter().k_smallest(REPORTED);
    let warnings = groups.filter_map(|(first, others)| {
        let first = nodes.get(first.0)?;
        let names = some_names([first.id()].into_iter().chain(others));
        let address = quote(&first.spec.address);
        Some(LabelWarning {
            summary: format!("the nodes {names} have one address, {address}, so two replicas may be in one place"),
            remedy: "Give each its own with `copyset node add ID --address HOST:PORT`.".to_owned(),
        })
    });
    warnings.collect()
}
