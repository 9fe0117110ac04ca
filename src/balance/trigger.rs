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
    series: Option<Series>,
}

/// Plans in a row may fail to lower the excess this often, before they are taken to undo each other.
const FRUITLESS_PLANS: u32 = 4;

/// Plans for balance alone, between which no object has come, gone or changed its size.
#[derive(Clone, Copy, Debug)]
struct Series {
    replicas_and_resizes: (u64, u64),
    least_excess: f64,
    /// Of the plans since that was reached: their number, and the most excess that one began with.
    fruitless: u32,
    most_excess: f64,
}

/// What a search could do nothing about.
#[derive(Clone, Copy, Debug)]
pub struct Stuck {
    pub excess_per_replica: f64,
    pub replicas: u64,
    pub backlog: Backlog,
}

impl Trigger {
    /// One that remembers where an earlier daemon gave up.
    pub fn resuming(stuck: Option<Stuck>) -> Self {
        Self { stuck, ..Self::default() }
    }

    pub fn stuck(&self) -> Option<Stuck> {
        self.stuck
    }

    /// Nodes have joined or left, or a pool's policy is new.
    pub fn note_layout_change(&mut self) {
        *self = Self { exact: true, ..Self::default() };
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

    /// The same for a plan in which no move was forced. One that could be carried out only in part may leave the load
    /// no better, and the next would then take it back, without end.
    pub fn note_optional_plan(&mut self, survey: &Survey, backlog: Backlog, replicas: u64, resizes: u64) {
        let (replicas_and_resizes, excess) = ((replicas, resizes), survey.excess);
        let series = match self.series.filter(|series| series.replicas_and_resizes == replicas_and_resizes) {
            Some(series) if excess >= series.least_excess => {
                Series { fruitless: series.fruitless + 1, most_excess: series.most_excess.max(excess), ..series }
            }
            _ => Series { replicas_and_resizes, least_excess: excess, fruitless: 0, most_excess: excess },
        };
        (self.exact, self.series) = (false, Some(series).filter(|series| series.fruitless < FRUITLESS_PLANS));
        if self.series.is_none() {
            let excess_per_replica = series.most_excess / replicas.max(1) as f64;
            self.stuck = Some(Stuck { excess_per_replica, replicas, backlog });
        }
    }

    /// A search has found nothing to do about a survey.
    pub fn note_stuck(&mut self, survey: &Survey, backlog: Backlog, replicas: u64) {
        let excess_per_replica = survey.excess / replicas.max(1) as f64;
        (self.exact, self.stuck) = (false, Some(Stuck { excess_per_replica, replicas, backlog }));
    }
}
