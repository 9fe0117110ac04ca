//! `copyset availability`.

mod args;
mod report;
mod source;

use itertools::Itertools;
use rand::SeedableRng;

pub use self::args::Args;
use super::plot::{Axis, Chart, Series};
use super::risk::clock;
use super::{Exit, Globals, output};
use crate::layout::Rng;
use crate::risk::{Baseline, Operation, after, portion};
use report::Report;

const CURVE_POINTS: u32 = 24;

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let spinner = output::spinner("Measuring");
    let (operation, baseline) = source::load(&args, globals)?;
    let (objects, need) = (baseline.objects, args.need.unwrap_or(baseline.objects));
    if need > objects {
        return Err(Exit::Usage
            .because(format!("--need is {need}, and there are only {objects} objects: choose 1 to {objects}")));
    }
    let (used, rng) = (clock(args.time_limit), &mut Rng::seed_from_u64(0));
    let janson = operation.janson(&after(&used, 0.2));
    let failure = operation.failure_probability(need, &portion(&used, 1.0), rng);
    let report = Report::new(&baseline, need, failure, janson);
    let chart = args.plot.map(|path| (chart(&operation, &baseline, &clock(args.time_limit), rng), path));
    drop(spinner);
    if globals.json {
        output::json(&report)?;
    } else {
        report.print();
    }
    chart.map_or(Ok(()), |(chart, path)| chart.save(&path))
}

fn chart(operation: &Operation, baseline: &Baseline, used: &dyn Fn() -> f64, rng: &mut Rng) -> Chart {
    /// Smaller chances would squeeze the ones that matter into the top of the picture.
    const DECADES: i32 = 12;
    let objects = baseline.objects;
    let step = |point: u32| (objects as f64).powf(f64::from(point) / f64::from(CURVE_POINTS - 1)).round() as u64;
    let losses = (0..CURVE_POINTS).map(step).dedup().collect_vec();
    let floor = baseline.partition(objects) * 0.1_f64.powi(DECADES);
    let line = |name: &str, chance: &mut dyn FnMut(usize, u64) -> f64| {
        let points = losses.iter().enumerate().map(|(index, &lost)| (lost as f64, chance(index, objects + 1 - lost)));
        Series::new(name, points.take_while(|&(_, chance)| chance >= floor))
    };
    let mut ours = |index: usize, need| {
        operation.failure_probability(need, &portion(used, 1.0 / (losses.len() - index) as f64), rng).value
    };
    Chart {
        title: format!("The chance that an operation on {} fails", output::count(objects, "object")),
        x: Axis::log("Missing objects that make it fail"),
        y: Axis::log("Probability"),
        series: vec![
            line("This placement", &mut ours),
            line("Partition", &mut |_, need| baseline.partition(need)),
            line("Random", &mut |_, need| baseline.random(need)),
        ],
    }
}
