//! The answer of `copyset durability`.

use serde::Serialize;

use crate::{
    cli::{
        output::{Table, count, number, safe, say},
        plot::{Axis, Chart, Series},
        words,
    },
    model::Redundancy,
    risk::durability::{Assumptions, Durability, Shape},
    study::cascades::Comparison,
};

#[derive(Serialize)]
pub struct Report {
    nodes: usize,
    objects: u64,
    node_bytes: f64,
    assumptions: Assumptions,
    here: Durability,
    random: Durability,
    sweep: Vec<Point>,
    /// The one of the sweep with the least yearly chance. `None` for a single replica, which has no peers.
    best_scatter_width: Option<usize>,
}

/// An elastic pool of the same size.
#[derive(Serialize)]
struct Point {
    scatter_width: usize,
    durability: Durability,
}

impl Report {
    pub fn new(shape: &Shape, node_bytes: f64, assumptions: Assumptions) -> Self {
        let sweep = if shape.redundancy.width() > 1 { assumptions.sweep(shape, node_bytes) } else { Vec::new() };
        let best = sweep.iter().min_by(|a, b| a.1.yearly.total_cmp(&b.1.yearly));
        Self {
            nodes: shape.nodes,
            objects: shape.objects,
            node_bytes,
            assumptions,
            here: assumptions.estimate(shape, node_bytes),
            random: assumptions.estimate(&shape.random(), node_bytes),
            best_scatter_width: best.map(|&(width, _)| width),
            sweep: sweep.into_iter().map(|(scatter_width, durability)| Point { scatter_width, durability }).collect(),
        }
    }

    pub fn print(&self, title: &str, redundancy: Redundancy) {
        self.print_assumptions(title, redundancy);
        let mut table = Table::new(["", ">HERE", ">RANDOM PLACEMENT"]);
        for (name, _, figure) in FIGURES {
            table.row([name.to_owned(), figure(&self.here), figure(&self.random)]);
        }
        table.print();
        let Some(best) = self.best_scatter_width else { return };
        say!("\nElastic pools of this size:");
        let columns = || FIGURES.iter().skip(1);
        let mut table = Table::new([">SCATTER WIDTH"].into_iter().chain(columns().map(|(_, heading, _)| *heading)));
        for Point { scatter_width, durability } in &self.sweep {
            table.row([scatter_width.to_string()].into_iter().chain(columns().map(|(.., figure)| figure(durability))));
        }
        table.print();
        say!("\nFor these figures the best scatter width is {best}: it has the least chance of any loss in a year.");
    }

    fn print_assumptions(&self, title: &str, redundancy: Redundancy) {
        let Assumptions { repair_bandwidth, failure_rate, delay_seconds, correlated_per_year, .. } = self.assumptions;
        let (objects, nodes) = (count(self.objects, "object"), count(self.nodes as u64, "node"));
        say!("{}: {objects} with {redundancy}, on {nodes} of {} each.", safe(title), bytes(self.node_bytes));
        let (percent, delay) = ((failure_rate * 1e8).round() / 1e6, time(delay_seconds));
        say!(
            "Each year {percent}% of the nodes fail. A repair starts after {delay}, at {} a second for each node.",
            bytes(repair_bandwidth)
        );
        let together = count(self.assumptions.correlated_nodes(self.nodes) as u64, "node");
        say!("Correlated failures: {correlated_per_year} a year, of {together} each.\n");
    }

    pub fn chart(&self) -> Chart {
        let line = |name: &str, chance: &dyn Fn(&Durability) -> f64| {
            Series::new(name, self.sweep.iter().map(|point| (point.scatter_width as f64, chance(&point.durability))))
        };
        Chart {
            title: "The chance of any loss in a year".into(),
            x: Axis::log("Scatter width"),
            y: Axis::log("Probability"),
            series: vec![
                line("From either cause", &|durability| durability.yearly),
                line("From independent failures", &|durability| durability.independent),
                line("From correlated failures", &|durability| durability.correlated),
                line("Random placement, from either cause", &|_| self.random.yearly),
            ],
        }
    }
}

/// A name for a row, one for a column, and the figure.
type Figure = (&'static str, &'static str, fn(&Durability) -> String);

const FIGURES: [Figure; 7] = [
    ("Scatter width", "", |it| format!("{:.0}", it.scatter_width)),
    ("Fatal sets", ">FATAL SETS", |it| {
        if it.fatal_sets < 1e15 { number(it.fatal_sets as u64) } else { format!("{:.1e}", it.fatal_sets) }
    }),
    ("Repair of a failed node", ">REPAIR", |it| time(it.repair_seconds)),
    ("Chance of a loss in a year", ">YEARLY", |it| chance(it.yearly)),
    ("  from independent failures", ">INDEPENDENT", |it| chance(it.independent)),
    ("  from correlated failures", ">CORRELATED", |it| chance(it.correlated)),
    ("Expected loss in a year", ">EXPECTED LOSS", |it| bytes(it.bytes_lost)),
];

/// The model is good for two digits at most.
fn chance(value: f64) -> String {
    if value == 0.0 { "0".into() } else { format!("{value:.1e}") }
}

fn bytes(value: f64) -> String {
    if value > 0.0 && value < 1.0 { format!("{value:.1e}B") } else { words::bytes(value as u64) }
}

fn time(seconds: f64) -> String {
    words::time_left(seconds.ceil() as u64)
}

pub fn print_comparison(comparison: &Comparison) {
    let Comparison { failure_chance, trials, modelled_losses, simulated_losses, modelled_rounds, simulated_rounds } =
        *comparison;
    say!(
        "In a round each node sends one replica or shard and receives one, and fails with a chance of {failure_chance:.2e}.\n"
    );
    let mut table = Table::new(["", ">MODEL", ">SIMULATION"]);
    table.row([
        "Rounds of a repair with no other failure".into(),
        format!("{modelled_rounds:.1}"),
        format!("{simulated_rounds:.1}"),
    ]);
    table.row([
        format!("Losses in {}", count(trials.into(), "repair")),
        format!("{modelled_losses:.1}"),
        simulated_losses.to_string(),
    ]);
    table.print();
}
