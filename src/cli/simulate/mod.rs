//! `copyset simulate`.

mod charts;
mod movement;
mod options;
mod report;
mod sweeps;
mod traces;
mod tuning;

use anyhow::Context;
use clap::Parser;

use self::report::Report;
use super::plot::Chart;
use super::{Exit, Globals, output};
use crate::study::simulate::Error;
use options::Common;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    experiment: Experiment,
}

#[derive(Debug, clap::Subcommand)]
enum Experiment {
    /// Compare pools of fixed sizes, scatter widths and shares of failed nodes
    Static(With<sweeps::Args>),
    /// Grow a pool and shrink it again
    Scale(With<traces::Scale>),
    /// Follow a daily load for many days
    Diurnal(With<traces::Diurnal>),
    /// Run static, scale and diurnal at the ElasticCopyset paper's sizes, which takes minutes
    Paper(Common),
    /// Count the replicas that a join or a leave copies, against the least possible
    Movement(movement::Args),
    /// Compare the algorithms that swap replicas between unequal machines
    Tuning(tuning::Args),
}

#[derive(Debug, clap::Args)]
struct With<T: clap::Args> {
    #[command(flatten)]
    own: T,
    #[command(flatten)]
    common: Common,
}

#[derive(serde::Serialize)]
struct Paper {
    r#static: sweeps::Sweeps,
    scale: traces::Traces,
    diurnal: traces::Traces,
}

impl Report for Paper {
    fn print(&self) {
        self.r#static.print();
        self.scale.print();
        self.diurnal.print();
    }

    fn charts(&self) -> Vec<(String, Chart)> {
        [self.r#static.charts(), self.scale.charts(), self.diurnal.charts()].concat()
    }
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    match args.experiment {
        Experiment::Static(With { own, common }) => present(&common, globals, || own.run(&common)),
        Experiment::Scale(With { own, common }) => present(&common, globals, || own.run(&common)),
        Experiment::Diurnal(With { own, common }) => present(&common, globals, || own.run(&common)),
        Experiment::Paper(common) => present(&common, globals, || {
            Ok(Paper {
                r#static: sweeps::Args::default().run(&common)?,
                scale: traces::Scale::parse_from(["scale"]).run(&common)?,
                diurnal: traces::Diurnal::parse_from(["diurnal"]).run(&common)?,
            })
        }),
        Experiment::Movement(args) => movement::run(args, globals),
        Experiment::Tuning(args) => tuning::run(args, globals),
    }
}

fn present<R: Report>(
    common: &Common,
    globals: &Globals,
    run: impl FnOnce() -> Result<R, Error>,
) -> anyhow::Result<()> {
    if let Some(folder) = &common.plots {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot make the folder {folder:?} for the plots"))?;
    }
    let report = run().map_err(|error| Exit::Usage.because(error.to_string()))?;
    if globals.json {
        output::json(&report)?;
    } else {
        report.print();
    }
    let Some(folder) = &common.plots else { return Ok(()) };
    report.charts().iter().try_for_each(|(name, chart)| chart.save(&folder.join(format!("{name}.svg"))))
}
