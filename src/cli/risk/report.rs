//! The answer of `copyset risk`, for people.

use itertools::Itertools;

use super::figures::{certainty, chance};
use crate::cli::output::{Table, count, number, safe, say};
use crate::proto::{DomainRisk, GetRiskResponse, GivenFailure};
use crate::risk::Probability;

/// Longer lists are cut short. The JSON has them whole.
const MAX_NAMES: usize = 12;

/// `part` is what a holder has: "replica" or "shard".
pub fn print(title: &str, part: &str, risk: &GetRiskResponse) {
    let (objects, copysets) = (count(risk.objects, "object"), count(risk.copysets_in_use, "copyset"));
    say!("{}: {objects} in {copysets} on {}.", safe(title), count(risk.nodes.into(), "node"));
    risk.warnings.iter().for_each(|warning| say!("Warning: {}", safe(warning)));
    if risk.objects == 0 {
        return say!("There is nothing to lose yet.");
    }
    say!("An object is disabled when it loses {}.", count(risk.fatal_replicas.into(), part));
    if risk.already_disabled > 0 {
        say!("Already disabled, and not counted below: {}.", count(risk.already_disabled, "object"));
    }
    print_nodes(risk);
    risk.domains.iter().for_each(print_domains);
    risk.if_down.iter().for_each(|given| print_given(given, part));
    if risk.effective_system_availability_nines > 0.0 {
        say!("\nLeast available object: {:.2} nines.", risk.min_object_availability_nines);
        say!("Effective system availability: {:.2} nines.", risk.effective_system_availability_nines);
    }
}

fn print_nodes(risk: &GetRiskResponse) {
    let loss = Probability {
        value: risk.loss_probability,
        low: risk.loss_probability_low,
        high: risk.loss_probability_high,
        method: risk.loss_probability_method(),
    };
    let (found, bound) = (risk.worst_case_found, risk.worst_case_bound);
    say!();
    let mut table = Table::new([&*heading(risk.failed_nodes, risk.nodes, "node"), ">HERE", ">RANDOM PLACEMENT"]);
    table.row(["At random: chance of any loss".into(), chance(loss.value), chance(risk.random_loss_probability)]);
    table.row(["At worst: objects disabled".into(), span(found, bound), number(risk.random_worst_case)]);
    table.print();
    say!("The chance is {}.", certainty(&loss));
    print_witness("nodes", &risk.worst_case_nodes, found, bound);
}

fn print_domains(risk: &DomainRisk) {
    let (found, bound) = (risk.worst_case_found, risk.worst_case_bound);
    say!();
    let mut table = Table::new([&*heading(risk.failed_domains, risk.domains, "domain"), ">HERE"]);
    table.row(["At random: chance of any loss".into(), chance(risk.loss_probability)]);
    table.row(["At worst: objects disabled".into(), span(found, bound)]);
    table.print();
    print_witness("domains", &risk.worst_case_domains, found, bound);
}

fn heading(failures: u32, all: u32, unit: &str) -> String {
    format!("Failure of {} of {}", number(failures.into()), count(all.into(), unit)).to_uppercase()
}

fn span(found: u64, bound: u64) -> String {
    if found == bound { number(found) } else { format!("{} to {}", number(found), number(bound)) }
}

fn print_witness(units: &str, names: &[String], found: u64, bound: u64) {
    let list = shortened(names, names.len() as u64);
    if found == bound && found > 0 {
        say!("The worst {units} to lose: {list}. No choice is worse.");
    } else if found < bound {
        say!("The worst {units} found: {list}. No choice disables more than {}.", number(bound));
        say!("A longer --time-limit may narrow the range.");
    }
}

fn print_given(given: &GivenFailure, part: &str) {
    say!("\nWith {} down:", shortened(&given.nodes, given.nodes.len() as u64));
    say!("  Objects that lose a {part}: {}", number(given.affected_objects));
    say!("  Objects disabled: {}", number(given.disabled_objects));
    if !given.examples.is_empty() {
        say!("  They are: {}", shortened(&given.examples, given.disabled_objects));
    }
}

fn shortened(names: &[String], total: u64) -> String {
    let shown = names.iter().take(MAX_NAMES).map(|name| safe(name)).join(", ");
    match total.saturating_sub(names.len().min(MAX_NAMES) as u64) {
        0 => shown,
        more => format!("{shown} and {} more", number(more)),
    }
}
