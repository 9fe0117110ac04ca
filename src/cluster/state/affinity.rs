//! Where the objects that share an affinity key are.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::layout::CopysetId;

/// The copysets remembered for one affinity key.
const MAX_COPYSETS: usize = 256;

/// For each hash of an affinity key, the copysets of its objects and how many each has.
#[derive(Clone, Default)]
pub struct AffinityGroups(FxHashMap<u32, SmallVec<[(CopysetId, u32); 2]>>);

impl AffinityGroups {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, affinity: u32) -> &[(CopysetId, u32)] {
        self.0.get(&affinity).map_or(&[], SmallVec::as_slice)
    }

    /// Counts an object in, or with a negative sign out. Zero is the hash of no key.
    pub fn count(&mut self, affinity: u32, copyset: CopysetId, sign: i64) {
        if affinity == 0 {
            return;
        }
        let group = self.0.entry(affinity).or_default();
        match group.iter().position(|&(id, _)| id == copyset) {
            Some(at) if sign < 0 && group[at].1 == 1 => drop(group.remove(at)),
            Some(at) => group[at].1 = group[at].1.wrapping_add_signed(sign as i32),
            None if sign > 0 => {
                if group.len() == MAX_COPYSETS {
                    group.remove(0);
                }
                group.push((copyset, 1));
            }
            None => {}
        }
        if group.is_empty() {
            self.0.remove(&affinity);
        }
    }
}
