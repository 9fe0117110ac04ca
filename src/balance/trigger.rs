//! Decides whether a survey calls for a search.

use super::survey::Survey;
use crate::model::JITTER;

/// What has to move, whatever the load.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Backlog {
    /// Objects with a holder that may not stay.
    pub objects: u64,
    /// Node sets beyond their pools' slack.
    pub node_sets: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Trigger {
    /// Nodes or pools have changed, and no plan has been carried out since. Until then, even a difference of a
    /// replica or two is worth a move.
    exact: bool,
    /// What the last search could do nothing about.
    stuck: Option<Stuck>,
}

#[derive(Clone, Copy, Debug)]
struct Stuck {
    excess_per_replica: f64,
    replicas: u64,
    backlog: Backlog,
}

impl Trigger {
    /// Nodes have joined or left, or a pool's policy is new.
    pub fn note_layout_change(&mut self) {
        *self = Self { exact: true, stuck: None };
    }

    /// Something has changed that may let a search do better than the last.
    pub fn note_chance(&mut self) {
        self.stuck = None;
    }

    pub fn is_exact(&self) -> bool {
        self.exact
    }

    /// `replicas` is how many the cluster has.
    pub fn calls_for_search(&mut self, survey: &Survey, backlog: Backlog, replicas: u64) -> bool {
        let uneven = survey.far || (self.exact && survey.excess > 0.0);
        let (new_backlog, new_excess) = self.stuck.map_or((true, true), |stuck| {
            // While a cluster grows, assignment settles on its own compromise, and undoing that would never end.
            let allowed =
                stuck.excess_per_replica * replicas as f64 * if replicas > stuck.replicas { 2.0 } else { 1.0 };
            (backlog != stuck.backlog, survey.excess >= allowed + JITTER)
        });
        let search = (backlog != Backlog::default() && new_backlog) || (uneven && new_excess);
        self.exact &= search;
        search
    }

    /// A plan has been carried out. What it aimed at exactly is not aimed at again.
    pub fn note_progress(&mut self) {
        self.exact = false;
    }

    /// A search has found nothing to do about a survey.
    pub fn note_stuck(&mut self, survey: &Survey, backlog: Backlog, replicas: u64) {
        let excess_per_replica = survey.excess / replicas.max(1) as f64;
        *self = Self { exact: false, stuck: Some(Stuck { excess_per_replica, replicas, backlog }) };
    }
}
