//! The chance that further nodes fail faster than a failed node's objects are repaired.
//!
//! An object is at *level* n while n of its holders have failed. Repairs take the highest level first, so each further
//! failure has to come while the objects that the earlier ones have in common are still being repaired.

use super::{Loss, Shape};

/// The points in a repair at which the next failure is tried.
const MOMENTS: usize = 64;
/// The numbers of objects for which each level is worked out. They are spaced evenly on a logarithmic scale.
const POINTS: usize = 48;

/// Times are in any one unit.
pub struct Cascade<'a> {
    pub shape: &'a Shape,
    /// To send one replica or shard.
    pub copy_time: f64,
    /// Of each node.
    pub failure_rate: f64,
    /// From a failure to the start of its repair.
    pub delay: f64,
}

/// What is to be expected at one level, by the number of objects that are at it.
enum Outlook {
    Lost,
    Repairing { most_objects: f64, points: Vec<Loss> },
}

impl Outlook {
    fn of(&self, objects: f64) -> Loss {
        let Self::Repairing { most_objects, points } = self else { return Loss { chance: objects.min(1.0), objects } };
        // Less than one object means a chance of there being one.
        let (presence, place) =
            (objects.min(1.0), (objects.max(1.0).ln() / most_objects.ln()).min(1.0) * POINTS as f64);
        let below = (place as usize).min(POINTS - 1);
        let between = |low: f64, high: f64| low.powf(below as f64 + 1.0 - place) * high.powf(place - below as f64);
        let (low, high) = (points[below], points[below + 1]);
        Loss {
            chance: presence * between(low.chance, high.chance),
            objects: presence * between(low.objects, high.objects),
        }
    }
}

impl Cascade<'_> {
    /// From a node's failure until all of its objects are whole, if no other fails.
    pub fn repair_time(&self) -> f64 {
        self.delay + self.time_to_repair(1, self.shape.objects_of(1))
    }

    /// To bring some objects down from a level. Each takes one target, which reads as many shards as an object needs.
    fn time_to_repair(&self, level: usize, objects: f64) -> f64 {
        let at_once = self.shape.neighbours_of(level).min(self.shape.targets_of(level)).max(1.0);
        (objects / at_once).max(1.0) * self.shape.redundancy.needed() as f64 * self.copy_time
    }

    pub fn after_one_failure(&self) -> Loss {
        let (mut outlook, mut total) = (Outlook::Lost, Loss::default());
        for level in (1..=self.shape.redundancy.fatal()).rev() {
            if level < self.shape.redundancy.fatal() {
                outlook = self.outlook(level, &outlook);
            }
            // The repair begins at this level if so many have failed before the delay is over.
            let failing =
                |failed: usize| self.shape.neighbours_of(failed) * self.failure_rate * self.delay / failed as f64;
            let (chance, from_here) =
                ((1..level).map(failing).product::<f64>(), outlook.of(self.shape.objects_of(level)));
            total.chance = (total.chance + chance * from_here.chance).min(1.0);
            total.objects += chance.min(1.0) * from_here.objects;
        }
        total
    }

    fn outlook(&self, level: usize, next: &Outlook) -> Outlook {
        let most_objects = self.shape.objects_of(level).max(2.0);
        let shared_with_next = self.shape.objects_of(level + 1) / self.shape.objects_of(level);
        let point = |index: usize| {
            let objects = most_objects.powf(index as f64 / POINTS as f64);
            let hazard = self.shape.neighbours_of(level) * self.failure_rate * self.time_to_repair(level, objects);
            let chance_of_moment = -(-hazard).exp_m1() / MOMENTS as f64;
            (0..MOMENTS).fold(Loss::default(), |sum, moment| {
                let left = (objects * (moment as f64 + 0.5) / MOMENTS as f64).ceil().min(objects);
                let then = next.of(left * shared_with_next);
                Loss {
                    chance: sum.chance + chance_of_moment * then.chance,
                    objects: sum.objects + chance_of_moment * then.objects,
                }
            })
        };
        Outlook::Repairing { most_objects, points: (0..=POINTS).map(point).collect() }
    }
}
