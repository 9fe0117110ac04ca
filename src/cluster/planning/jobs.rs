//! Planning that would take too long under the cluster's lock.
//!
//! A command that needs such a plan changes nothing, and leaves a [`Job`] for each pool. The daemon runs the jobs on
//! copies with no lock held, hands back their [`Answer`]s, and repeats the command. An answer counts only if the
//! pool and the question are still the ones that it was made for.

use std::collections::BTreeMap;

use rand::SeedableRng;

use crate::{
    cluster::state::{Pool, SharedPool},
    layout::{Change, Edit, Planner, Rng, View},
    model::{Member, NodeIx},
};

/// After so many rounds of answers that came too late, the next plan is made under the lock.
const MAX_ROUNDS: u8 = 4;

/// What a planner is asked.
#[derive(Clone)]
pub enum Question {
    /// Each node that a change concerns, with what it becomes, and what that amounts to.
    Reseat(BTreeMap<NodeIx, Option<Member>>, Change),
    Mend,
}

impl Question {
    /// Whether nodes take data, and where their replicas are, may have changed since. A layout can do without that.
    fn is_same(&self, other: &Self) -> bool {
        let seat = |(&node, member): (&NodeIx, &Option<Member>)| (node, member.map(|it| (it.domain, it.weight)));
        match (self, other) {
            (Self::Reseat(ours, change), Self::Reseat(theirs, other)) => {
                ours.iter().map(seat).eq(theirs.iter().map(seat)) && change.successor == other.successor
            }
            (Self::Mend, Self::Mend) => true,
            _ => false,
        }
    }
}

/// Seeded alike for a preview, for a job and for the change itself.
pub fn seeded_rng(layout_version: u64, pool: u32) -> Rng {
    Rng::seed_from_u64(layout_version ^ u64::from(pool) << 32)
}

pub struct Job {
    pub pool: SharedPool,
    pub planner: Box<dyn Planner>,
    pub question: Question,
    pub layout_version: u64,
}

pub struct Answer {
    pool: u32,
    question: Question,
    /// Of the cluster's layout and of the pool's table.
    versions: (u64, u64),
    /// As it is once the edits are applied.
    pub planner: Box<dyn Planner>,
    pub edits: Vec<Edit>,
    /// The version of the roster that the planner last saw.
    pub roster_version: u64,
}

impl Job {
    pub fn run(self) -> Answer {
        let Self { pool, mut planner, question, layout_version } = self;
        let rng = &mut seeded_rng(layout_version, pool.index());
        let (edits, roster_version) = match &question {
            Question::Reseat(members, change) => {
                let mut roster = pool.roster().clone();
                for (&node, &member) in members {
                    roster.set(node, member);
                }
                (planner.reseat(View { roster: &roster, table: pool.table() }, change, rng), roster.version())
            }
            Question::Mend => (planner.mend(pool.view(), rng), pool.roster().version()),
        };
        let versions = (layout_version, pool.table().version());
        Answer { pool: pool.index(), question, versions, planner, edits, roster_version }
    }
}

/// The jobs that wait to be run, and the answers that wait to be used.
#[derive(Default)]
pub struct Jobs {
    waiting: Vec<Job>,
    running: bool,
    answers: BTreeMap<u32, Answer>,
    /// The deliveries since a plan was last applied.
    rounds: u8,
    /// What takes long to free, and so is freed with the jobs.
    garbage: Vec<Box<dyn Send>>,
}

impl Jobs {
    pub fn are_waiting(&self) -> bool {
        !self.waiting.is_empty() || !self.garbage.is_empty()
    }

    pub fn discard(&mut self, garbage: impl Send + 'static) {
        self.garbage.push(Box::new(garbage));
    }

    pub fn take_garbage(&mut self) -> Vec<Box<dyn Send>> {
        std::mem::take(&mut self.garbage)
    }

    /// Whether there is no point in leaving more jobs now.
    pub fn is_busy(&self) -> bool {
        self.running || !self.waiting.is_empty()
    }

    pub fn has_tried_enough(&self) -> bool {
        self.rounds >= MAX_ROUNDS
    }

    pub fn leave(&mut self, jobs: Vec<Job>) {
        self.waiting = jobs;
    }

    /// The caller then has to [`Self::deliver`].
    pub fn take(&mut self) -> Vec<Job> {
        self.running = !self.waiting.is_empty();
        std::mem::take(&mut self.waiting)
    }

    pub fn deliver(&mut self, answers: Vec<Answer>) {
        self.answers.extend(answers.into_iter().map(|answer| (answer.pool, answer)));
        (self.running, self.rounds) = (false, self.rounds.saturating_add(1));
    }

    pub fn has_answer(&self, pool: &Pool, layout_version: u64, question: &Question) -> bool {
        self.answers.get(&pool.index()).is_some_and(|answer| {
            answer.versions == (layout_version, pool.table().version()) && answer.question.is_same(question)
        })
    }

    /// For a caller that goes on to apply a plan to the pool, with the answer or without.
    pub fn take_answer(&mut self, pool: &Pool, layout_version: u64, question: &Question) -> Option<Answer> {
        let is_current = self.has_answer(pool, layout_version, question);
        self.rounds = 0;
        self.answers.remove(&pool.index()).filter(|_| is_current)
    }
}
