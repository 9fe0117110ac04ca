//! A placement, read as a list of the nodes to call.

use std::collections::HashMap;

use bytes::Bytes;

use super::{
    proto::{ObjectName, Placement},
    result::Result,
    shards::Code,
};

/// A placement, with the address of each node that it names.
pub struct Located {
    pub placement: Placement,
    pub addresses: HashMap<String, String>,
}

/// What one node is to store: the whole object, or its shard.
pub struct Part {
    pub node: String,
    pub address: String,
    pub data: Bytes,
}

impl Located {
    pub fn name(&self) -> ObjectName {
        ObjectName { pool: self.placement.pool.clone(), object: self.placement.object.clone() }
    }

    /// `None` for replicas.
    pub fn code(&self) -> Option<Code> {
        let data = self.placement.data_shards as usize;
        (data > 0).then(|| Code { data, parity: self.placement.shards.len().saturating_sub(data) })
    }

    /// The holders that are not out of date, in the order to read from them.
    fn holders(&self) -> impl Iterator<Item = &String> {
        self.placement.nodes.iter().filter(|node| !self.placement.behind.contains(node))
    }

    /// Empty if the node has none, which fails a request to it.
    fn address(&self, node: &str) -> &str {
        self.addresses.get(node).map_or("", String::as_str)
    }

    pub fn addresses_to_read(&self) -> Vec<&str> {
        self.holders().map(|node| self.address(node)).collect()
    }

    /// The position of the shard that a node holds, or else is to get.
    pub fn position_of(&self, node: &String) -> Option<u32> {
        let shards = &self.placement.shards;
        let held = shards.iter().find(|shard| shard.node == *node || shard.other_nodes.contains(node));
        held.or(shards.iter().find(|shard| shard.incoming == *node)).map(|shard| shard.position)
    }

    /// The object as it is stored: itself, or its shards in order of position.
    pub fn encode(&self, data: &Bytes) -> Result<Vec<Bytes>> {
        match self.code() {
            None => Ok(vec![data.clone()]),
            Some(code) => code.encode(data),
        }
    }

    /// Deals out what [`encode`](Self::encode) gave. A node that has been told to copy the object gets it by that copy.
    pub fn parts(&self, encoded: &[Bytes]) -> Vec<Part> {
        let mut parts = Vec::new();
        for node in self.holders().filter(|node| !self.placement.incoming.contains(node)) {
            let position = if self.code().is_some() { self.position_of(node) } else { Some(0) };
            if let Some(data) = position.and_then(|position| encoded.get(position as usize)) {
                parts.push(Part { node: node.clone(), address: self.address(node).to_owned(), data: data.clone() });
            }
        }
        parts
    }
}
