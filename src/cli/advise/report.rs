//! What `advise` prints.

use serde::Serialize;

use super::{problem::Case, script::Target};
use crate::{
    cli::{
        output::{Table, count, number, safe, say},
        plot::{Axis, Chart, Series},
        words,
    },
    study::advice::{Move, Point},
};

#[derive(Serialize)]
pub struct Report {
    objects: usize,
    nodes: usize,
    rules: String,
    failed_nodes: usize,
    /// It begins with the present placement.
    curve: Vec<Point>,
    chosen: Point,
    /// Zero if no object has a size.
    bytes_copied: u64,
    moves: Vec<NamedMove>,
    written: Option<Target>,
}

#[derive(Serialize)]
struct NamedMove {
    object: String,
    from: Vec<String>,
    to: Vec<String>,
}

impl Report {
    pub fn new(
        case: &Case,
        failed_nodes: usize,
        curve: Vec<Point>,
        chosen: Point,
        moves: &[&Move],
        written: Option<Target>,
    ) -> Self {
        let items = &case.problem.objects;
        let named = |one: &&Move| NamedMove {
            object: case.objects[one.object].name.clone(),
            from: case.ids(&items[one.object].holders),
            to: case.ids(&one.to),
        };
        let data_shards = case.problem.pool.erasure.map_or(1, |code| code.data_shards);
        let stored =
            items.iter().map(|item| item.size * item.holders.len() as f64).sum::<f64>() / f64::from(data_shards);
        let has_sizes = case.objects.iter().any(|object| object.size > 0);
        Self {
            objects: items.len(),
            nodes: case.problem.nodes.len(),
            rules: case.rules(),
            failed_nodes,
            curve,
            chosen,
            bytes_copied: if has_sizes { (chosen.moved * stored) as u64 } else { 0 },
            moves: moves.iter().map(named).collect(),
            written,
        }
    }

    pub fn print(&self) {
        say!(
            "{} on {}. Rules: {}.",
            count(self.objects as u64, "object"),
            count(self.nodes as u64, "node"),
            safe(&self.rules)
        );
        say!("The chance of a loss is for {} failing together.\n", count(self.failed_nodes as u64, "node"));
        let mut table = Table::new([">DATA MOVED", ">OBJECTS", ">COPYSETS", ">CHANCE OF LOSS", ">FULLEST NODE", ""]);
        let least =
            self.curve.iter().map(|point| point.loss_probability).filter(|&chance| chance > 0.0).fold(1.0, f64::min);
        // Every chance gets the decimals that give the least one three digits.
        let decimals = (-least.log10().floor()) as usize;
        for point in &self.curve {
            table.row([
                format!("{:.1}%", point.moved * 100.0),
                number(point.objects_moved as u64),
                number(point.copysets as u64),
                format!("{:.decimals$}%", point.loss_probability * 100.0),
                format!("{:.0}%", point.fullest * 100.0),
                if point.steps == self.chosen.steps { "<- this plan" } else { "" }.to_owned(),
            ]);
        }
        table.print();
        say!();
        if self.moves.is_empty() {
            return say!("No move is worth its copies. A lower --scatter-width or a higher --max-move may find some.");
        }
        let bytes =
            if self.bytes_copied > 0 { format!(", {}", words::bytes(self.bytes_copied)) } else { String::new() };
        say!("This plan makes {} copies{bytes}.", number(self.chosen.replicas_copied as u64));
        let Some(target) = &self.written else {
            return say!("To write it and the way back, add --out FILE. To stop earlier, add --max-move, such as 20%.");
        };
        say!(
            "It is in {}, and the way back is in {}.",
            safe(&target.plan.display().to_string()),
            safe(&target.undo.display().to_string())
        );
        target.command().into_iter().for_each(|command| say!("To carry it out:\n  {command}"));
    }

    pub fn chart(&self) -> Chart {
        let place = |point: &Point| (point.moved * 100.0, point.loss_probability * 100.0);
        Chart {
            title: format!("The chance that {} nodes failing together lose data", self.failed_nodes),
            x: Axis::linear("Data moved (%)"),
            y: Axis::linear("Chance of a loss (%)"),
            series: vec![
                Series::new("Any plan", self.curve.iter().map(place)),
                Series::new("This plan", [place(&self.chosen)]),
            ],
        }
    }
}
