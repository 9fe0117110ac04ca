//! The first write of an object: its commit, and how long it may take.

use std::collections::VecDeque;

use crate::{
    cluster::{
        context::{Millis, Settings, millis},
        error::Error,
        spec,
        state::{ObjectId, Standing, State, StateMachine},
    },
    proto::{CommitObjectsRequest, CommitObjectsResponse},
};

/// How exactly the age of an object is known.
const SAMPLE_EVERY_MS: Millis = 250;
/// The provisional objects that one tick releases, which takes a few milliseconds.
const EXPIRED_AT_ONCE: usize = 1_000;

pub fn commit(machine: &mut StateMachine, request: &CommitObjectsRequest) -> Result<CommitObjectsResponse, Error> {
    spec::batch("generations", request.generations.len())?;
    for name in request.generations.keys() {
        spec::object_name(name)?;
    }
    let mut superseded = Vec::new();
    for (name, &generation) in &request.generations {
        let pool = machine.pool_named(&request.pool)?;
        let Some(object) = pool.find(name).filter(|object| object.generation == generation) else {
            superseded.push(name.clone());
            continue;
        };
        if !object.placement.provisional {
            continue;
        }
        // A draining node may have been called empty, and be switched off on the strength of that.
        if machine.nodes().at(object.placement.stored()).any(|node| node.record.draining) {
            superseded.push(name.clone());
            continue;
        }
        machine.edit_object(pool.id_of(object.slot), |edit| {
            edit.provisional = false;
            // Each node has told the writer that it has its replica.
            for holder in &mut edit.holders {
                holder.standing = Standing::InSync;
            }
        });
    }
    Ok(CommitObjectsResponse { revision: machine.revision(), superseded })
}

/// How long ago objects were assigned, going by their generations. None of this is stored, so the time for which no
/// daemon ran counts against no writer.
#[derive(Clone, Default)]
pub struct Ages {
    /// The last generation at some moments, oldest first. The first is as old as matters, if any is.
    samples: VecDeque<(Millis, u64)>,
    now: Millis,
    write_timeout: Millis,
}

impl Ages {
    pub fn new(settings: &Settings) -> Self {
        Self { write_timeout: millis(settings.write_timeout), ..Self::default() }
    }

    /// `now` is on a clock that runs only while the daemon does.
    pub fn sample(&mut self, state: &State, now: Millis) {
        self.now = now;
        let generation = state.record().last_generation;
        if self.samples.back().is_none_or(|&(at, last)| last != generation && now >= at + SAMPLE_EVERY_MS) {
            self.samples.push_back((now, generation));
        }
        while self.samples.get(1).is_some_and(|&(at, _)| now - at >= self.write_timeout) {
            self.samples.pop_front();
        }
    }

    /// An object is at least this old.
    pub fn of(&self, generation: u64) -> Millis {
        let first_with_it = self.samples.partition_point(|&(_, last)| last < generation);
        self.samples.get(first_with_it).map_or(0, |&(at, _)| self.now - at)
    }

    /// Whether an object's first write may still be on its way. One without a generation was never assigned here.
    pub fn may_be_in_flight(&self, generation: u64) -> bool {
        generation != 0 && self.of(generation) < self.write_timeout
    }
}

/// Releases the provisional objects whose writers have run out of time.
pub fn expire(machine: &mut StateMachine, ages: &Ages) {
    // The lost history may have committed them.
    if machine.awaits_adoption() {
        return;
    }
    let overdue = machine.pools().flat_map(|pool| {
        let oldest = pool.provisional().take_while(|&(generation, _)| !ages.may_be_in_flight(generation));
        oldest.map(|(_, slot)| pool.id_of(slot))
    });
    let overdue: Vec<ObjectId> = overdue.take(EXPIRED_AT_ONCE).collect();
    for id in overdue {
        machine.release_object(id);
    }
}
