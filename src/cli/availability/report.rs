//! The answer of `copyset availability`.

use serde::Serialize;

use crate::cli::output::{Table, count, number, say};
use crate::cli::risk::figures::{certainty, chance};
use crate::proto::ProbabilityMethod;
use crate::risk::{Baseline, Janson, Probability};

/// A strategy is advised only if the other fails this many times as often.
const CLEAR_LEAD: f64 = 1.1;

/// The fields are the JSON output.
#[derive(Serialize)]
pub struct Report {
    objects: u64,
    nodes: usize,
    need: u64,
    node_failure_probability: f64,
    failure_probability: f64,
    failure_probability_low: f64,
    failure_probability_high: f64,
    #[serde(serialize_with = "method_name")]
    failure_probability_method: ProbabilityMethod,
    /// Only for an operation that needs every object.
    janson_low: Option<f64>,
    janson_high: f64,
    partition_failure_probability: f64,
    random_failure_probability: f64,
    advised_strategy: Option<Strategy>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
enum Strategy {
    Partition,
    Random,
}

fn method_name<S: serde::Serializer>(method: &ProbabilityMethod, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(method.as_str_name())
}

impl Report {
    pub fn new(baseline: &Baseline, need: u64, failure: Probability, janson: Janson) -> Self {
        let (partition, random) = (baseline.partition(need), baseline.random(need));
        let leads = |one: f64, other: f64| one * CLEAR_LEAD < other;
        let partition_leads = leads(partition, random).then_some(Strategy::Partition);
        Self {
            objects: baseline.objects,
            nodes: baseline.nodes,
            need,
            node_failure_probability: baseline.node_chance,
            failure_probability: failure.value,
            failure_probability_low: failure.low,
            failure_probability_high: failure.high,
            failure_probability_method: failure.method,
            janson_low: (need == baseline.objects).then_some(janson.low),
            janson_high: janson.high,
            partition_failure_probability: partition,
            random_failure_probability: random,
            advised_strategy: partition_leads.or(leads(random, partition).then_some(Strategy::Random)),
        }
    }

    pub fn print(&self) {
        let failure = Probability {
            value: self.failure_probability,
            low: self.failure_probability_low,
            high: self.failure_probability_high,
            method: self.failure_probability_method,
        };
        let (objects, nodes) = (count(self.objects, "object"), count(self.nodes as u64, "node"));
        say!("The operation needs {} of {objects} on {nodes}.", number(self.need));
        say!("Each node is down with a chance of {}.\n", chance(self.node_failure_probability));
        let mut table = Table::new(["PLACEMENT", ">CHANCE THAT IT FAILS"]);
        table.row(["This one".into(), chance(failure.value)]);
        table.row(["Partition".into(), chance(self.partition_failure_probability)]);
        table.row(["Random".into(), chance(self.random_failure_probability)]);
        table.print();
        say!("This placement's chance is {}.", certainty(&failure));
        match self.janson_low {
            Some(low) => say!("Janson's bounds: {} to {}.", chance(low), chance(self.janson_high)),
            None => say!("Janson's bound: at most {}, which holds even if all are needed.", chance(self.janson_high)),
        }
        say!("\n{}", self.advice());
    }

    fn advice(&self) -> String {
        let best = self.partition_failure_probability.min(self.random_failure_probability);
        let suits = match self.advised_strategy {
            Some(Strategy::Partition) => {
                "Strategy `partition` suits this operation: objects that fail together fail seldom."
            }
            Some(Strategy::Random) => {
                "Strategy `random` suits this operation: it can spare the few objects that fail at once."
            }
            None => "Strategies `partition` and `random` do about equally well here.",
        };
        let as_good = self.failure_probability_high <= best * CLEAR_LEAD;
        format!("{suits}{}", if as_good { "\nThis placement does as well already." } else { "" })
    }
}
