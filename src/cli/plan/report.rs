//! What `copyset plan` prints. The JSON is these structs.

use serde::Serialize;

use crate::cli::output::{Table, count, number, say};
use crate::study::plan::{Competitive, MAX_PLACED, Plan, Question, Sensitivity};

#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    question: Question,
    layers: Vec<Layer>,
    planned_bound: u64,
    /// Absent if there are too many objects to place, or too little time.
    pub placed: Option<Measured>,
    pub out_of_time: bool,
    random_worst_case: u64,
    competitive: Option<Competitive>,
    sensitivity: Vec<Sensitivity>,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct Layer {
    overlap: usize,
    lambda: u64,
    objects: u64,
    design: String,
}

/// What was counted from the objects as placed.
#[derive(Serialize)]
pub struct Measured {
    pub proven_bound: u64,
    pub least_load: u64,
    pub most_load: u64,
    pub worst_found: Option<Comparison>,
}

/// The objects disabled by the worst failures that the same search found in two placements.
#[derive(Serialize)]
pub struct Comparison {
    pub combo: u64,
    pub random: u64,
}

impl Report {
    pub fn new(question: Question, plan: &mut Plan) -> Self {
        let allocation = plan.allocation.clone();
        let layers = allocation.layers.into_iter();
        let layers =
            layers.map(|it| Layer { overlap: it.overlap, lambda: it.lambda, objects: it.objects, design: it.design });
        Self {
            question,
            layers: layers.collect(),
            planned_bound: allocation.bound,
            placed: None,
            out_of_time: false,
            random_worst_case: plan.random_worst_case(),
            competitive: plan.competitive(),
            sensitivity: plan.sensitivity(),
            notes: allocation.notes,
        }
    }

    pub fn print(&self) {
        let Question { nodes, domains, replicas, fatal_replicas, objects, .. } = self.question;
        let domains = domains.map(|domains| format!(" in {}", count(domains as u64, "failure domain")));
        say!(
            "{} on {}{}. Each has {}, and is disabled when {fatal_replicas} of them fail.\n",
            count(objects, "object"),
            count(nodes as u64, "node"),
            domains.unwrap_or_default(),
            count(replicas as u64, "replica"),
        );
        self.print_layers();
        self.print_worst_case();
        self.print_sensitivity();
        match &self.placed {
            Some(placed) => {
                say!("\nA node holds {} to {} replicas.", number(placed.least_load), number(placed.most_load))
            }
            None if self.out_of_time => say!("\nTime ran out before the objects were placed. The plan's bound stands."),
            None => say!("\nNothing was placed: that is done for up to {} objects.", number(MAX_PLACED)),
        }
        if self.out_of_time && self.placed.is_some() {
            say!("Time ran out, so the proven bound may be higher than it need be, and the searches are cut short.");
        }
        match self.competitive {
            Some(Competitive { ratio, slack }) => {
                say!(
                    "Competitive ratio {ratio:.4}: no placement keeps more than that times as many objects \
                     available, plus {slack:.0}."
                );
            }
            None => say!("No competitive ratio holds against so many failures."),
        }
        self.notes.iter().for_each(|note| say!("{note}"));
    }

    fn print_layers(&self) {
        let mut table = Table::new(["PACKING", ">OVERLAP", ">LAMBDA", ">OBJECTS", "DESIGN"]);
        for Layer { overlap, lambda, objects, design } in &self.layers {
            let name = format!("Simple({overlap},{lambda})");
            table.row([name, overlap.to_string(), number(*lambda), number(*objects), design.clone()]);
        }
        table.print();
    }

    fn print_worst_case(&self) {
        let heading = format!("WORST {}", count(self.question.failures as u64, "failure").to_uppercase());
        let found = self.placed.as_ref().and_then(|placed| placed.worst_found.as_ref());
        let rows = [
            ("Combo, bound of the plan", Some(self.planned_bound)),
            ("Combo, bound proven as placed", self.placed.as_ref().map(|placed| placed.proven_bound)),
            ("Combo, found by search", found.map(|found| found.combo)),
            ("Random, expected", Some(self.random_worst_case)),
            ("Random, found by search", found.map(|found| found.random)),
        ];
        let mut table = Table::new([heading.as_str(), ">OBJECTS DISABLED"]);
        for (name, objects) in rows.into_iter().filter_map(|(name, objects)| Some((name, objects?))) {
            table.row([name.to_owned(), number(objects)]);
        }
        say!();
        table.print();
    }

    fn print_sensitivity(&self) {
        let mut table = Table::new([">IF FAILURES ARE", ">THIS PLAN'S BOUND", ">BEST PLAN'S BOUND"]);
        for row in &self.sensitivity {
            table.row([row.failures as u64, row.bound, row.best_bound].map(number));
        }
        say!();
        table.print();
    }
}
