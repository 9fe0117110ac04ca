//! Nodes by number.

use smallvec::SmallVec;

/// A node, as a small number below 100,000. Free for reuse once the node is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeIx(pub u32);

/// A few nodes.
pub type Nodes = SmallVec<[NodeIx; 4]>;

/// A value for each node, the default until it is set.
#[derive(Clone, Debug, Default)]
pub struct NodeMap<T> {
    values: Vec<T>,
    default: T,
}

impl<T: Default> NodeMap<T> {
    pub fn with_capacity(nodes: usize) -> Self {
        Self { values: Vec::with_capacity(nodes), default: T::default() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeIx, &T)> {
        (0..).map(NodeIx).zip(&self.values)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.values.iter_mut()
    }
}

impl<T> std::ops::Index<NodeIx> for NodeMap<T> {
    type Output = T;

    fn index(&self, node: NodeIx) -> &T {
        self.values.get(node.0 as usize).unwrap_or(&self.default)
    }
}

impl<T: Default> std::ops::IndexMut<NodeIx> for NodeMap<T> {
    fn index_mut(&mut self, node: NodeIx) -> &mut T {
        let index = node.0 as usize;
        if self.values.len() <= index {
            self.values.resize_with(index + 1, T::default);
        }
        &mut self.values[index]
    }
}
