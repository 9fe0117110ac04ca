//! What a pool asks of its layout.

/// The seeded random source that pure code is handed.
pub type Rng = rand_pcg::Pcg64Mcg;

/// The most replicas that an object may have.
pub const MAX_REPLICAS: usize = 16;

/// The part of a pool's settings that shapes its layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// The nodes of a copyset: replicas or shards. 1 to [`crate::model::MAX_WIDTH`].
    pub replicas: usize,
    pub strategy: Strategy,
    /// Its objects are stripes. Those are too wide for an elastic pool's promised number of copysets to be loaded
    /// evenly, so even load comes first.
    pub is_coded: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// `scatter_width` is 1 to 1,000.
    Elastic {
        scatter_width: usize,
    },
    /// `fatal_replicas` is 1 to `replicas`.
    Combo {
        fatal_replicas: usize,
        objects: u64,
        failures: usize,
    },
    Partition,
    Random,
}

impl std::fmt::Display for Strategy {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Elastic { scatter_width } => write!(formatter, "elastic, scatter width {scatter_width}"),
            Self::Combo { fatal_replicas, objects, failures } => {
                write!(
                    formatter,
                    "combo for {objects} objects and {failures} failures, {fatal_replicas} fatal replicas"
                )
            }
            Self::Partition => write!(formatter, "partition"),
            Self::Random => write!(formatter, "random"),
        }
    }
}

/// Which node sets a strategy lets hold data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeSets {
    /// Its few copysets, which many objects share, and as many other sets as the pool's slack allows.
    Pattern,
    /// Any that the topology allows.
    Any,
    /// Its copysets alone, each for one object. The planner has to agree to every change of one.
    Packing,
}

/// What a layout was planned for.
#[derive(Clone, Copy, Debug)]
pub struct Projection {
    pub objects: u64,
    pub failures: usize,
}

impl Policy {
    pub fn replicated(replicas: usize, strategy: Strategy) -> Self {
        Self { replicas, strategy, is_coded: false }
    }

    pub fn node_sets(self) -> NodeSets {
        match self.strategy {
            Strategy::Elastic { .. } | Strategy::Partition => NodeSets::Pattern,
            Strategy::Random => NodeSets::Any,
            Strategy::Combo { .. } => NodeSets::Packing,
        }
    }

    /// Whether an object may ask for fewer replicas than its pool's.
    pub fn allows_fewer_replicas(self) -> bool {
        self.strategy == Strategy::Partition
    }

    /// The failed replicas that disable an object.
    pub fn fatal_replicas(self) -> usize {
        if let Strategy::Combo { fatal_replicas, .. } = self.strategy { fatal_replicas } else { self.replicas }
    }

    /// The live replicas that an object with `replicas` needs, unless its pool says otherwise.
    pub fn default_quorum(self, replicas: usize) -> usize {
        match self.strategy {
            Strategy::Combo { fatal_replicas, .. } => replicas + 1 - fatal_replicas,
            _ => replicas / 2 + 1,
        }
    }

    /// `None` for a strategy whose layout does not depend on how many objects there will be.
    pub fn projection(self) -> Option<Projection> {
        let Strategy::Combo { objects, failures, .. } = self.strategy else { return None };
        Some(Projection { objects, failures })
    }
}
