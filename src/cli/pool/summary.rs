//! Pools as people read them.

use itertools::Itertools;

use super::policy::default_quorum;
use crate::{
    cli::{
        output::{Table, count, number, safe, say},
        words::{self, cell},
    },
    model::TOLERANCE,
    proto::{Affinity, ComboPlan, Pool, PoolSpec, TuningAlgorithm, pool_spec::Strategy},
};

pub fn print_table(pools: &[Pool]) {
    let figures = [">NODES", ">COPYSETS", ">OBJECTS", ">MISPLACED", ">DEGRADED", ">LOST", ">BYTES"];
    let headings = ["POOL", "STRATEGY", ">REPLICAS", "DOMAIN"].into_iter().chain(figures).chain(["MODE"]);
    let has_sizes = pools.iter().any(|pool| pool.bytes > 0);
    let has_mirrors = pools.iter().any(|pool| pool.spec.as_ref().is_some_and(|spec| spec.mirror_only));
    let is_shown = |heading| match heading {
        ">BYTES" => has_sizes,
        "MODE" => has_mirrors,
        _ => true,
    };
    let mut table = Table::with_columns(headings.clone(), headings.map(is_shown));
    for pool in pools {
        let spec = pool.spec.clone().unwrap_or_default();
        let policy = [spec.name.clone(), strategy(&spec).into(), words::redundancy(&spec), cell(domain_rules(&spec))];
        let Pool { nodes, copysets, objects, misplaced_objects, degraded_objects, lost_objects, .. } = *pool;
        let figures = [nodes.into(), copysets, objects, misplaced_objects, degraded_objects, lost_objects];
        let bytes = cell(words::bytes_if_any(pool.bytes));
        table.row(policy.into_iter().chain(figures.map(number)).chain([bytes, mode(&spec).into()]));
    }
    table.print_or("There are no pools: make one with `copyset pool create`.");
}

/// Shows `before -> after` wherever the two differ.
pub fn print_details(before: Option<&Pool>, after: Option<&Pool>) {
    let new = after.map(facts).unwrap_or_default();
    let old = before.map_or_else(|| new.clone(), facts);
    let value = |facts: &[(&str, String)], name| {
        facts.iter().find(|fact| fact.0 == name).map_or("-".into(), |fact| safe(&fact.1).into_owned())
    };
    for name in new.iter().chain(&old).map(|fact| fact.0).unique() {
        match (value(&old, name), value(&new, name)) {
            (old, new) if old == new => say!("  {name:<18}{new}"),
            (old, new) => say!("  {name:<18}{old} -> {new}"),
        }
    }
    after.and_then(|pool| pool.combo_plan.as_ref()).into_iter().for_each(print_plan);
}

fn strategy(spec: &PoolSpec) -> &'static str {
    match spec.strategy {
        None | Some(Strategy::Elastic(_)) => "elastic",
        Some(Strategy::Combo(_)) => "combo",
        Some(Strategy::Partition(_)) => "partition",
        Some(Strategy::Random(_)) => "random",
    }
}

fn mode(spec: &PoolSpec) -> &'static str {
    if spec.mirror_only { "mirror-only" } else { "managed" }
}

/// `zone`, or `host=1,zone=2`.
fn domain_rules(spec: &PoolSpec) -> String {
    let limits = spec.at_most.iter().map(|(label, limit)| format!("{label}={limit}"));
    Some(spec.failure_domain.clone()).filter(|label| !label.is_empty()).into_iter().chain(limits).join(",")
}

fn facts(pool: &Pool) -> Vec<(&'static str, String)> {
    let spec = pool.spec.clone().unwrap_or_default();
    let or = |text: String, otherwise: &str| if text.is_empty() { otherwise.to_owned() } else { text };
    let mut facts = vec![
        ("strategy", strategy(&spec).into()),
        (if spec.erasure.is_some() { "erasure code" } else { "replicas" }, words::redundancy(&spec)),
        ("quorum", if spec.quorum == 0 { default_quorum(&spec) } else { spec.quorum }.to_string()),
        ("failure domain", or(domain_rules(&spec), "none") + if spec.strict_domains { " (strict)" } else { "" }),
        ("node selector", or(words::labels(&spec.node_selector), "every node")),
        ("affinity", if spec.affinity() == Affinity::Spread { "spread" } else { "concentrate" }.into()),
        ("mode", mode(&spec).into()),
        ("tuning", tuning(&spec)),
        (
            "tolerance",
            format!("{}%", (if spec.tolerance == 0.0 { TOLERANCE } else { spec.tolerance } * 1e4).round() / 1e2),
        ),
    ];
    facts.extend((spec.min_replicas > 0).then(|| ("min replicas", spec.min_replicas.to_string())));
    facts.extend((pool.bytes > 0).then(|| ("bytes", words::bytes(pool.bytes))));
    if matches!(spec.strategy, None | Some(Strategy::Elastic(_) | Strategy::Partition(_))) {
        let slack = spec.slack.map_or_else(|| "auto".to_owned(), |slack| number(slack.into()));
        facts.push(("slack", slack));
        facts.extend(
            (pool.handoff_sets > 0)
                .then(|| ("handoff sets", format!("{} of {}", number(pool.handoff_sets), number(pool.slack)))),
        );
    }
    match spec.strategy {
        Some(Strategy::Elastic(elastic)) => facts.push(("scatter width", elastic.scatter_width.to_string())),
        Some(Strategy::Combo(combo)) => facts.extend([
            ("objects (b)", number(combo.projected_objects)),
            ("failures (k)", combo.projected_failures.to_string()),
            ("fatal (s)", combo.fatal_replicas.to_string()),
        ]),
        _ => {}
    }
    if let Some(plan) = &pool.combo_plan {
        let lambdas =
            plan.layers.iter().map(|layer| format!("Simple({}, {})", layer.overlap, layer.lambda)).join(" + ");
        facts.extend([("lambdas", lambdas), ("worst-case bound", count(plan.planned_bound, "object"))]);
    }
    facts
}

fn tuning(spec: &PoolSpec) -> String {
    let Some(tuning) = spec.tuning.filter(|tuning| tuning.algorithm() != TuningAlgorithm::Unspecified) else {
        return "off".into();
    };
    let algorithm = words::variant(tuning.algorithm().as_str_name(), "TUNING_ALGORITHM_");
    let budget = number(tuning.moves_per_hour.into());
    format!("{algorithm} ({budget} replicas an hour, for at least {} nines)", tuning.min_gain_nines)
}

fn print_plan(plan: &ComboPlan) {
    say!();
    let mut table = Table::new([">OVERLAP", ">LAMBDA", ">OBJECTS", "DESIGN"]);
    for layer in &plan.layers {
        table.row([layer.overlap.to_string(), number(layer.lambda), number(layer.objects), layer.design.clone()]);
    }
    table.print();
    plan.notes.iter().for_each(|note| say!("Note: {}", safe(note)));
}
