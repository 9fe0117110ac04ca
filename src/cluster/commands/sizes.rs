//! Recording how large objects are.

use crate::{
    cluster::{error::Error, spec, state::StateMachine},
    proto::{UpdateSizesRequest, UpdateSizesResponse},
    stored::{SizesSet, event::Kind},
};

pub fn update(machine: &mut StateMachine, request: &UpdateSizesRequest) -> Result<UpdateSizesResponse, Error> {
    spec::batch("objects", request.objects.len())?;
    let pool = machine.pool_named(&request.pool)?;
    let (mut set, mut unknown) = (SizesSet { pool: pool.index(), ..SizesSet::default() }, 0);
    for entry in &request.objects {
        spec::object_name(&entry.object)?;
        // Zero means that an object has no size, and an empty one has.
        let size = spec::size(entry.size_bytes)?.unwrap_or(1);
        let size = if request.per_node { size.saturating_mul(pool.redundancy().needed() as u64) } else { size };
        let size = size.min(spec::MAX_SIZE);
        match pool.find(&entry.object) {
            Some(object) if object.size == Some(size) => {}
            Some(object) => {
                set.slots.push(object.slot);
                set.sizes.push(size);
            }
            None => unknown += 1,
        }
    }
    let updated = set.slots.len() as u64;
    if updated > 0 {
        machine.emit(Kind::SizesSet(Box::new(set)));
    }
    Ok(UpdateSizesResponse { revision: machine.revision(), updated, unknown })
}
