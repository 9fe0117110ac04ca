//! The copysets that have yet to follow a change of nodes, in a strategy that has one for each object.

use std::collections::VecDeque;

use super::table::CopysetId;

/// Tasks in the order in which they came, each with the copysets that it is for.
#[derive(Clone)]
pub struct Backlog<T> {
    /// Each list has the next copyset last.
    tasks: VecDeque<(T, Vec<CopysetId>)>,
}

impl<T> Default for Backlog<T> {
    fn default() -> Self {
        Self { tasks: VecDeque::new() }
    }
}

impl<T: Clone> Backlog<T> {
    /// Its copysets will be taken in order of id, each once.
    pub fn push(&mut self, task: T, copysets: impl Iterator<Item = CopysetId>) {
        let mut copysets: Vec<_> = copysets.collect();
        copysets.sort_unstable_by(|a, b| b.cmp(a));
        copysets.dedup();
        if !copysets.is_empty() {
            self.tasks.push_back((task, copysets));
        }
    }

    pub fn len(&self) -> usize {
        self.tasks.iter().map(|(_, copysets)| copysets.len()).sum()
    }

    /// The oldest task with as many of its copysets as the budget allows. They are taken off both.
    pub fn take(&mut self, budget: &mut usize) -> Option<(T, Vec<CopysetId>)> {
        let (task, copysets) = self.tasks.front_mut().filter(|_| *budget > 0)?;
        let slice: Vec<_> = copysets.drain(copysets.len().saturating_sub(*budget)..).rev().collect();
        let task = task.clone();
        *budget -= slice.len();
        self.tasks.pop_front_if(|(_, copysets)| copysets.is_empty());
        Some((task, slice))
    }
}
