//! The answer to where some objects are.

use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::{data::State, nodes::Addresses, notice::Route, records::ObjectId};
use crate::proto::Placement;

/// Building the API's messages takes longer than deciding the placements. So this is made under the lock, and the
/// messages are built from it without.
#[derive(Debug)]
pub struct Located {
    pub revision: u64,
    pub timeline: u64,
    /// After an assignment, whether it made each object.
    pub created: SmallVec<[bool; 16]>,
    routes: SmallVec<[Route; 1]>,
}

impl Located {
    pub fn of(state: &State, objects: &[ObjectId]) -> Self {
        let mut routes = SmallVec::with_capacity(objects.len());
        let found = objects.iter().filter_map(|&id| state.object(id));
        routes.extend(found.map(|(pool, object)| Route::new(pool.name(), object, state.nodes.all())));
        Self { revision: state.revision, timeline: state.history.timeline(), created: SmallVec::new(), routes }
    }

    /// `names` are the objects that were asked for, in order.
    pub fn placements(&self, names: impl IntoIterator<Item = String>) -> impl Iterator<Item = Placement> {
        self.routes.iter().zip(names).map(|(route, name)| route.placement(name))
    }

    pub fn addresses(&self) -> Addresses {
        let mut seen = FxHashSet::default();
        let peers =
            self.routes.iter().flat_map(Route::peers).filter(|peer| self.routes.len() == 1 || seen.insert(peer.index));
        peers.map(|peer| (peer.id.clone(), peer.address.clone())).collect()
    }
}
