//! Bounds on the work that is done under the lock at one time.

/// The work that a step may still do. Its unit is the judging of one cohort, which takes about a microsecond.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    left: usize,
}

/// Whether a step has come to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[must_use]
pub enum Progress {
    Done,
    /// Its budget has run out, and it should be called again.
    Unfinished,
}

impl Budget {
    /// What it costs to rewrite one object, and one copyset.
    pub const OBJECT: usize = 4;
    pub const COPYSET: usize = 8;
    /// Cloning a pool's entries for so many nodes costs one unit.
    pub const CLONED_NODES_PER_UNIT: usize = 4;

    pub fn new(units: usize) -> Self {
        Self { left: units }
    }

    pub fn unlimited() -> Self {
        Self::new(usize::MAX)
    }

    pub fn left(self) -> usize {
        self.left
    }

    pub fn is_spent(self) -> bool {
        self.left == 0
    }

    pub fn spend(&mut self, units: usize) {
        self.left = self.left.saturating_sub(units);
    }

    /// How many items of this cost it allows. The last may overdraw it, so that any budget allows one.
    pub fn allows(self, cost: usize) -> usize {
        self.left.div_ceil(cost)
    }
}

impl Progress {
    pub fn done_if(is_done: bool) -> Self {
        if is_done { Self::Done } else { Self::Unfinished }
    }

    /// Done if both are.
    pub fn and(self, other: Self) -> Self {
        self.max(other)
    }
}
