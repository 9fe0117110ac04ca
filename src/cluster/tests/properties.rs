//! What must hold of placements after any sequence of faults and reports.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::bench::{Bench, Copies};
use crate::{cluster::Order, proto::*};

const NODES: usize = 7;
const OBJECTS: usize = 6;

/// Nodes and objects are given by number.
#[derive(Clone, Debug)]
enum Step {
    Silence(usize, bool),
    Mount(usize, u8),
    Drain(usize, bool),
    Report { node: usize, works: bool },
    Lose { node: usize, object: usize },
    TakeOut(usize),
    Wait { seconds: u64 },
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => (0..NODES, any::<bool>()).prop_map(|(node, silent)| Step::Silence(node, silent)),
        3 => (0..NODES, 0..3_u8).prop_map(|(node, disk)| Step::Mount(node, disk)),
        2 => (0..NODES, any::<bool>()).prop_map(|(node, draining)| Step::Drain(node, draining)),
        8 => (0..NODES, any::<bool>()).prop_map(|(node, works)| Step::Report { node, works }),
        1 => (0..NODES, 0..OBJECTS).prop_map(|(node, object)| Step::Lose { node, object }),
        2 => (0..NODES).prop_map(Step::TakeOut),
        5 => prop_oneof![Just(1), Just(25)].prop_map(|seconds| Step::Wait { seconds }),
        1 => Just(Step::Restart),
    ]
}

/// A bench whose nodes report only when a step says so.
struct Run {
    bench: Bench,
    silent: BTreeSet<String>,
    last: Vec<Placement>,
    /// Each node with each move id that it has been told to copy under.
    issued: BTreeSet<(String, u64)>,
}

impl Run {
    fn new() -> Self {
        let mut bench = Bench::new(&[3, 2, 2], OBJECTS);
        bench.copies = bench.ids.iter().map(|id| (id.clone(), Copies::Hang)).collect();
        Self { last: bench.placements(""), bench, silent: BTreeSet::new(), issued: BTreeSet::new() }
    }

    /// A refusal is an outcome like any other.
    fn take(&mut self, step: &Step) -> Result<(), TestCaseError> {
        let (ids, bench) = (self.bench.ids.clone(), &mut self.bench);
        match *step {
            Step::Silence(node, true) => _ = self.silent.insert(ids[node].clone()),
            Step::Silence(node, false) => _ = self.silent.remove(&ids[node]),
            Step::Mount(node, disk) => bench.mount(&ids[node], ["first", "second", "third"][usize::from(disk)]),
            Step::Drain(node, true) => {
                _ = bench.order(Order::Drain(DrainNodesRequest { node_ids: vec![ids[node].clone()], options: None }));
            }
            Step::Drain(node, false) => {
                _ = bench
                    .order(Order::CancelDrain(CancelDrainRequest { node_ids: vec![ids[node].clone()], options: None }));
            }
            Step::Report { node, works } => {
                if let Some(placement) = self.last.iter().find(|placement| placement.incoming.contains(&ids[node])) {
                    let error = if works { "" } else { "bad cable" };
                    prop_assert!(bench.report(&ids[node], placement, error));
                }
            }
            Step::Lose { node, object } => {
                let (node_id, objects) = (ids[node].clone(), vec![object.to_string()]);
                bench.cluster.report_lost(&ReportLostReplicasRequest { node_id, objects, pool: String::new() })?;
            }
            Step::TakeOut(node) => {
                _ = bench.order(Order::MarkOut(MarkOutRequest { node_ids: vec![ids[node].clone()], options: None }));
            }
            Step::Wait { seconds } => {
                for _ in 0..seconds {
                    self.bench.run(1, &self.silent.iter().map(String::as_str).collect::<Vec<_>>());
                    self.compare(step)?;
                }
            }
            Step::Restart => bench.take_over(bench.reloaded()),
        }
        self.compare(step)
    }

    fn live(&self, placement: &Placement) -> Vec<String> {
        let confirmed = placement.nodes.iter().filter(|id| !placement.unconfirmed.contains(id));
        confirmed.filter(|id| self.bench.node(id).0 != NodeHealth::Down).cloned().collect()
    }

    fn compare(&mut self, step: &Step) -> Result<(), TestCaseError> {
        let now = self.bench.placements("");
        for (before, after) in self.last.iter().zip(&now) {
            let names = |id: &String| after.nodes.contains(id) || after.incoming.contains(id);
            let live = self.live(after).len();
            prop_assert!(live > 0 || before.nodes.iter().chain(&before.incoming).all(names), "{before:?} -> {after:?}");
            let was_reported_lost = matches!(step, Step::Lose { .. });
            if !was_reported_lost && !self.live(before).iter().all(names) {
                prop_assert!(live >= 2, "a live holder was dropped below the quorum: {before:?} -> {after:?}");
            }
            for id in
                after.incoming.iter().filter(|id| !before.incoming.contains(id) || before.move_id != after.move_id)
            {
                prop_assert!(self.issued.insert((id.clone(), after.move_id)), "issued twice: {after:?}");
            }
        }
        prop_assert_eq!(self.bench.cluster.check(), []);
        self.last = now;
        Ok(())
    }
}

proptest! {
    #![proptest_config(crate::fuzz::seeded(crate::fuzz::rounds(64) as u32))]

    #[test]
    fn no_possible_last_copy_is_dropped_and_what_has_a_source_is_rebuilt(steps in prop::collection::vec(step(), 0..80)) {
        let mut run = Run::new();
        steps.iter().try_for_each(|step| run.take(step))?;
        let bench = &mut run.bench;
        bench.copies.clear();
        bench.order(Order::CancelDrain(CancelDrainRequest { node_ids: bench.ids.clone(), options: None }))?;
        bench.order(Order::MarkOut(MarkOutRequest::default()))?;
        let is_whole = |bench: &Bench| bench.pool("default").degraded_objects == bench.pool("default").lost_objects;
        let recovered = (0..90).any(|_| {
            bench.run(10, &[]);
            is_whole(bench)
        });
        prop_assert!(recovered, "{:?}", bench.moves());
    }
}
