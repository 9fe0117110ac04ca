//! Branch and bound: the true worst case, when there is time to finish.

use itertools::Itertools;

use super::exposure::Exposure;
use super::meter::Meter;
use super::search::Witness;

/// With more failures than this the tree could never be finished.
const MAX_DEPTH: usize = 256;
/// The most entries that the levels of one branch may hold together.
const MAX_ENTRIES: usize = 16 << 20;

/// Improves on `best`, and says whether nothing can beat it now. Nothing passes `ceiling`.
pub fn prove(exposure: &Exposure, failures: usize, ceiling: u64, best: &mut Witness, stop: &dyn Fn() -> bool) -> bool {
    if failures > MAX_DEPTH {
        return false;
    }
    let nodes = exposure.node_count();
    let mut tree = Tree {
        exposure,
        failures,
        ceiling,
        best,
        chosen: Vec::new(),
        decided: vec![false; nodes],
        shares: vec![0.0; nodes],
        entries: 0,
        meter: Meter::new(stop),
    };
    let open = (0..).zip(exposure.sets()).map(|(id, set)| Open { id, margin: set.fatal as u32 }).collect();
    tree.explore(open, 0).is_ok()
}

/// A set that is not yet disabled.
#[derive(Clone, Copy)]
struct Open {
    id: u32,
    /// The further failures that would disable it.
    margin: u32,
}

/// Time or memory ran out.
struct Unfinished;

struct Tree<'a> {
    exposure: &'a Exposure,
    failures: usize,
    ceiling: u64,
    best: &'a mut Witness,
    chosen: Vec<u32>,
    /// Nodes that this branch has chosen, or has ruled out.
    decided: Vec<bool>,
    /// Scratch space: all zero between times.
    shares: Vec<f64>,
    entries: usize,
    meter: Meter<'a>,
}

impl Tree<'_> {
    /// Tries each candidate in turn, and rules it out for those that follow.
    fn explore(&mut self, mut open: Vec<Open>, disabled: u64) -> Result<(), Unfinished> {
        if disabled > self.best.objects {
            *self.best = Witness::of(self.exposure, self.chosen.iter().copied(), self.failures);
        }
        let left = self.failures - self.chosen.len();
        if left == 0 {
            return Ok(());
        }
        let (candidates, within_reach) = self.candidates(&mut open, left);
        let held = open.capacity() + 2 * candidates.len();
        self.entries += held;
        let mut tried = 0;
        while let Some(&(node, _)) = candidates.get(tried) {
            let shares: f64 = candidates[tried..].iter().take(left).map(|&(_, share)| share).sum();
            // The margin for rounding errs toward searching on.
            let gain = ((shares * (1.0 + 1e-9)) as u64).min(within_reach);
            if (disabled + gain).min(self.ceiling) <= self.best.objects {
                break;
            }
            if self.meter.stopped() || self.entries > MAX_ENTRIES {
                return Err(Unfinished);
            }
            self.decided[node as usize] = true;
            self.chosen.push(node);
            let (rest, gained) = self.fail(&open, node, left - 1);
            self.explore(rest, disabled + gained)?;
            self.chosen.pop();
            tried += 1;
        }
        candidates[..tried].iter().for_each(|&(node, _)| self.decided[node as usize] = false);
        self.entries -= held;
        Ok(())
    }

    /// Drops the sets that the remaining failures cannot disable. The objects of each other set are divided among its
    /// undecided nodes, so that any fatal choice of nodes adds up to all of them. Returns the nodes by falling share,
    /// and the objects that can still be disabled.
    fn candidates(&mut self, open: &mut Vec<Open>, left: usize) -> (Vec<(u32, f64)>, u64) {
        let (mut nodes, mut within_reach) = (Vec::new(), 0);
        self.meter.spend(16 * open.len() + 16);
        open.retain(|&Open { id, margin }| {
            let (set, margin) = (self.exposure.set(id), margin as usize);
            let free = || set.nodes.chunk_by(|a, b| a == b).filter(|run| !self.decided[run[0] as usize]);
            let (replicas, longest) = free().fold((0, 0), |(sum, max), run| (sum + run.len(), run.len().max(max)));
            if replicas.min(longest * left) < margin {
                return false;
            }
            within_reach += set.objects;
            for run in free().filter(|run| run.len() + longest * (left - 1) >= margin) {
                let share = &mut self.shares[run[0] as usize];
                nodes.extend((*share == 0.0).then_some(run[0]));
                *share += set.objects as f64 * run.len().min(margin) as f64 / margin as f64;
            }
            true
        });
        let shares = nodes.into_iter().map(|node| (node, std::mem::take(&mut self.shares[node as usize])));
        (shares.sorted_unstable_by(|a, b| b.1.total_cmp(&a.1)).collect(), within_reach)
    }

    /// The sets that stay open once a node fails, with `left` failures to come, and the objects that it disables.
    fn fail(&mut self, open: &[Open], node: u32, left: usize) -> (Vec<Open>, u64) {
        let reach = if self.exposure.has_repeats() { u32::MAX } else { left as u32 };
        let (mut rest, mut disabled) = (Vec::new(), 0);
        // Both lists are in order of id.
        let mut struck = self.exposure.sets_of(node);
        self.meter.spend(open.len() + struck.len());
        for &Open { id, mut margin } in open {
            while let [first, later @ ..] = struck
                && *first <= id
            {
                margin = margin.saturating_sub(u32::from(*first == id));
                struck = later;
            }
            if margin == 0 {
                disabled += self.exposure.set(id).objects;
            } else if margin <= reach {
                rest.push(Open { id, margin });
            }
        }
        (rest, disabled)
    }
}
