//! What to do about a declared pool, and what its status says.

use std::time::Duration;

use jiff::Timestamp;
use kube::ResourceExt;

use crate::{
    operator::resources::{
        Affinity, ComboLayer, ComboPlan, CopysetPool, Finding, POOL_FINALIZER, PoolPolicy, PoolStatus, Risk, Strategy,
        Tuning, TuningAlgorithm, record,
    },
    proto::{self, GetRiskResponse, Pool, PoolSpec, pool_spec},
};

#[derive(Debug, PartialEq)]
pub enum Step {
    /// Comes before the pool is made, so that no pool outlives its resource unnoticed.
    AddFinalizer,
    Create(PoolSpec),
    Update(PoolSpec),
    /// Asks the daemon even if it did not list the pool, and on its word lets the resource go.
    Delete,
}

pub fn find<'a>(resource: &CopysetPool, pools: &'a [Pool]) -> Option<&'a Pool> {
    pools.iter().find(|pool| pool.spec.as_ref().map(|spec| &spec.name) == resource.metadata.name.as_ref())
}

pub fn next_step(resource: &CopysetPool, pool: Option<&Pool>) -> Result<Option<Step>, Finding> {
    let held = resource.finalizers().iter().any(|finalizer| finalizer == POOL_FINALIZER);
    if resource.metadata.deletion_timestamp.is_some() {
        return Ok(held.then_some(Step::Delete));
    }
    let wanted = to_spec(resource.name_any(), &resource.spec).map_err(|why| Finding::no("InvalidSpec", why))?;
    Ok(match pool.and_then(|pool| pool.spec.clone()) {
        _ if !held => Some(Step::AddFinalizer),
        None => Some(Step::Create(wanted)),
        Some(actual) => {
            // The resource has no such field, so it stays as a driver or an administrator has set it.
            let wanted = PoolSpec { mirror_only: actual.mirror_only, ..wanted };
            (explicit(actual) != explicit(wanted.clone())).then_some(Step::Update(wanted))
        }
    })
}

fn to_spec(name: String, policy: &PoolPolicy) -> Result<PoolSpec, &'static str> {
    let affinity = match policy.affinity {
        Affinity::Concentrate => proto::Affinity::Unspecified,
        Affinity::Spread => proto::Affinity::Spread,
    };
    Ok(PoolSpec {
        name,
        replicas: policy.erasure.map_or(policy.replicas, |code| code.data_shards.saturating_add(code.parity_shards)),
        erasure: policy
            .erasure
            .map(|code| proto::Erasure { data_shards: code.data_shards, parity_shards: code.parity_shards }),
        failure_domain: Some(policy.failure_domain.clone())
            .filter(|label| !policy.at_most.contains_key(label))
            .unwrap_or_default(),
        at_most: policy.at_most.clone(),
        min_replicas: policy.min_replicas.unwrap_or(0),
        slack: policy.slack,
        tolerance: policy.tolerance.unwrap_or(0.0),
        strict_domains: policy.strict_domains,
        mirror_only: false,
        node_selector: policy.node_selector.clone(),
        quorum: policy.quorum.unwrap_or(0),
        affinity: affinity.into(),
        tuning: policy.tuning.map(to_tuning),
        strategy: Some(to_strategy(policy)?),
    })
}

fn to_strategy(policy: &PoolPolicy) -> Result<pool_spec::Strategy, &'static str> {
    if policy.scatter_width.is_some() && policy.strategy != Strategy::Elastic {
        return Err("scatterWidth is only for `strategy: Elastic`: remove one of them");
    }
    Ok(match (policy.strategy, policy.combo) {
        (Strategy::Combo, Some(combo)) => pool_spec::Strategy::Combo(proto::ComboStrategy {
            fatal_replicas: combo.fatal_replicas.unwrap_or(0),
            projected_objects: combo.projected_objects,
            projected_failures: combo.projected_failures,
        }),
        (Strategy::Combo, None) => {
            return Err("`strategy: Combo` needs combo.projectedObjects and combo.projectedFailures");
        }
        (_, Some(_)) => return Err("`combo` is only for `strategy: Combo`: set that strategy, or remove `combo`"),
        (Strategy::Elastic, None) => {
            pool_spec::Strategy::Elastic(proto::ElasticStrategy { scatter_width: policy.scatter_width.unwrap_or(0) })
        }
        (Strategy::Partition, None) => pool_spec::Strategy::Partition(proto::PartitionStrategy {}),
        (Strategy::Random, None) => pool_spec::Strategy::Random(proto::RandomStrategy {}),
    })
}

fn to_tuning(tuning: Tuning) -> proto::Tuning {
    let algorithm = match tuning.algorithm {
        TuningAlgorithm::MinMax => proto::TuningAlgorithm::MinMax,
        TuningAlgorithm::MinRand => proto::TuningAlgorithm::MinRand,
        TuningAlgorithm::RandRand => proto::TuningAlgorithm::RandRand,
    };
    proto::Tuning {
        algorithm: algorithm.into(),
        moves_per_hour: tuning.moves_per_hour.unwrap_or(0),
        min_gain_nines: tuning.min_gain_nines.unwrap_or(0.0),
    }
}

/// Spells out the API's defaults, so that two ways to write one policy compare equal.
fn explicit(mut spec: PoolSpec) -> PoolSpec {
    fn fill<T: Default + PartialEq>(field: &mut T, default: T) {
        if *field == T::default() {
            *field = default;
        }
    }
    fill(&mut spec.replicas, 3);
    let (scatter_width, fatal, quorum) = match spec.erasure {
        Some(proto::Erasure { data_shards, parity_shards }) => (
            spec.replicas.saturating_sub(1).saturating_mul(5),
            parity_shards.saturating_add(1),
            data_shards.saturating_add((parity_shards > 1).into()),
        ),
        None => (10, spec.replicas, spec.replicas / 2 + 1),
    };
    fill(&mut spec.affinity, proto::Affinity::Concentrate.into());
    match spec.strategy.get_or_insert(pool_spec::Strategy::Elastic(Default::default())) {
        pool_spec::Strategy::Elastic(elastic) => fill(&mut elastic.scatter_width, scatter_width),
        pool_spec::Strategy::Combo(combo) => {
            fill(&mut combo.fatal_replicas, fatal);
            fill(&mut spec.quorum, spec.replicas.saturating_sub(combo.fatal_replicas) + 1);
        }
        _ => {}
    }
    fill(&mut spec.quorum, quorum);
    if let Some(tuning) = &mut spec.tuning {
        fill(&mut tuning.moves_per_hour, 1000);
        fill(&mut tuning.min_gain_nines, 0.1);
    }
    spec
}

/// `obstacle` says why the policy is not in force. Without a pool, no figure is kept: an old one would mislead.
pub fn status(resource: &CopysetPool, pool: Option<&Pool>, obstacle: Option<Finding>, now: Timestamp) -> PoolStatus {
    let old = resource.status.clone().unwrap_or_default();
    let generation = resource.metadata.generation;
    let mut status = PoolStatus {
        observed_generation: generation,
        nodes: pool.map(|pool| pool.nodes),
        copysets: pool.map(|pool| pool.copysets),
        objects: pool.map(|pool| pool.objects),
        misplaced_objects: pool.map(|pool| pool.misplaced_objects),
        degraded_objects: pool.map(|pool| pool.degraded_objects),
        lost_objects: pool.map(|pool| pool.lost_objects),
        combo_plan: pool.and_then(|pool| pool.combo_plan.as_ref()).map(combo_plan),
        risk: pool.and(old.risk),
        conditions: old.conditions,
    };
    let of_pool =
        |judge: fn(&Pool) -> Finding| pool.map_or(Finding::unknown("NoReport", "see the Ready condition"), judge);
    record(&mut status.conditions, "Ready", obstacle.unwrap_or_else(|| of_pool(ready)), generation, now);
    record(&mut status.conditions, "Healthy", of_pool(healthy), generation, now);
    record(&mut status.conditions, "Settled", of_pool(settled), generation, now);
    status
}

fn combo_plan(plan: &proto::ComboPlan) -> ComboPlan {
    let layer = |&proto::ComboLayer { overlap, lambda, objects, ref design }| ComboLayer {
        overlap,
        lambda,
        objects,
        design: design.clone(),
    };
    let layers = plan.layers.iter().map(layer).collect();
    ComboPlan { planned_bound: plan.planned_bound, layers, notes: plan.notes.clone() }
}

fn ready(pool: &Pool) -> Finding {
    let spec = explicit(pool.spec.clone().unwrap_or_default());
    // The other strategies make copysets as objects come.
    let laid_out = matches!(spec.strategy, Some(pool_spec::Strategy::Elastic(_) | pool_spec::Strategy::Partition(_)));
    if pool.nodes < spec.replicas || (laid_out && pool.copysets == 0) {
        let message =
            format!("{} nodes are in the layout: it needs {} in different domains", pool.nodes, spec.replicas);
        return Finding::no("TooFewNodes", message);
    }
    Finding::yes("Ready", "the policy is in force")
}

fn healthy(pool: &Pool) -> Finding {
    match (pool.lost_objects, pool.degraded_objects) {
        (0, 0) => Finding::yes("Healthy", "every object has all of its replicas"),
        (0, degraded) => Finding::no("Degraded", format!("{degraded} objects have too few live replicas")),
        (lost, _) => Finding::no("ObjectsLost", format!("{lost} objects have no replica left")),
    }
}

fn settled(pool: &Pool) -> Finding {
    match pool.misplaced_objects {
        0 => Finding::yes("Settled", "every object is where the layout wants it"),
        misplaced => Finding::no("Moving", format!("{misplaced} objects have yet to move")),
    }
}

/// The time of the last measurement is in the status, so sidecars share one pace and a restart adds none.
pub fn risk_is_due(resource: &CopysetPool, every: Duration, now: Timestamp) -> bool {
    let Some(status) = resource.status.as_ref().filter(|status| status.objects.is_some()) else { return false };
    status.risk.as_ref().is_none_or(|risk| {
        let fresh = risk.measured_at.parse().is_ok_and(|then| now.duration_since(then).unsigned_abs() < every);
        !fresh || risk.generation != generation_in_force(status)
    })
}

fn generation_in_force(status: &PoolStatus) -> Option<i64> {
    let applied = status.conditions.iter().any(|it| it.r#type == "Ready" && it.status == "True");
    status.observed_generation.filter(|_| applied)
}

pub fn risk(resource: &CopysetPool, measured: Result<GetRiskResponse, String>, now: Timestamp) -> Risk {
    let generation = resource.status.as_ref().and_then(generation_in_force);
    let stamp = Risk { measured_at: format!("{now:.0}"), generation, ..Default::default() };
    let three_digits = |value: f64| format!("{value:.2e}").parse().ok().filter(|_| value.is_finite());
    match measured {
        Err(error) => Risk { error: Some(error), ..stamp },
        Ok(report) => Risk {
            failed_nodes: Some(report.failed_nodes),
            loss_probability: three_digits(report.loss_probability),
            random_loss_probability: three_digits(report.random_loss_probability),
            worst_case_bound: Some(report.worst_case_bound),
            worst_case_found: Some(report.worst_case_found),
            ..stamp
        },
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn resource(policy: Value) -> CopysetPool {
        let mut resource = CopysetPool::new("p", serde_json::from_value(policy).unwrap());
        resource.finalizers_mut().push(POOL_FINALIZER.into());
        resource
    }

    fn pool_of(policy: Value) -> Pool {
        Pool { spec: Some(explicit(to_spec("p".into(), &resource(policy).spec).unwrap())), ..Default::default() }
    }

    fn combo(objects: u64, failures: u32) -> Value {
        json!({"strategy": "Combo", "combo": {"projectedObjects": objects, "projectedFailures": failures}})
    }

    #[test]
    fn defaults_that_the_daemon_spells_out_are_no_change() {
        for policy in [json!({}), combo(100, 3), json!({"strategy": "Random", "tuning": {"algorithm": "MinMax"}})] {
            assert_eq!(next_step(&resource(policy.clone()), Some(&pool_of(policy))), Ok(None));
        }
    }

    #[test]
    fn editing_either_projection_updates_the_pool() {
        for edited in [combo(200, 3), combo(100, 4)] {
            assert!(matches!(next_step(&resource(edited), Some(&pool_of(combo(100, 3)))), Ok(Some(Step::Update(_)))));
        }
    }

    #[test]
    fn settings_of_another_strategy_are_refused_not_ignored() {
        let stray_combo = json!({"combo": combo(1, 3)["combo"]});
        for policy in [stray_combo, json!({"strategy": "Combo"}), json!({"strategy": "Random", "scatterWidth": 4})] {
            assert_eq!(next_step(&resource(policy), None).unwrap_err().reason, "InvalidSpec");
        }
    }

    #[test]
    fn conditions_name_the_worst_news() {
        let reasons = |pool: Option<&Pool>| -> Vec<String> {
            let status = status(&resource(json!({})), pool, None, Timestamp::UNIX_EPOCH);
            status.conditions.into_iter().map(|condition| condition.reason).collect()
        };
        let empty = pool_of(json!({}));
        assert_eq!(reasons(Some(&empty)), ["TooFewNodes", "Healthy", "Settled"]);
        let hurt = Pool { nodes: 3, copysets: 1, lost_objects: 1, degraded_objects: 2, misplaced_objects: 2, ..empty };
        assert_eq!(reasons(Some(&hurt)), ["Ready", "ObjectsLost", "Moving"]);
        assert_eq!(reasons(None), ["NoReport"; 3]);
    }

    #[test]
    fn risk_is_measured_again_after_the_interval_or_an_edit() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let mut resource = resource(json!({}));
        let mut status = PoolStatus { objects: Some(1), ..Default::default() };
        let report = GetRiskResponse { loss_probability: 0.012_345, ..Default::default() };
        status.risk = Some(risk(&resource, Ok(report), at(0)));
        assert_eq!(status.risk.as_ref().unwrap().loss_probability, Some(0.0123));
        resource.status = Some(status.clone());
        assert_eq!([59, 60].map(|now| risk_is_due(&resource, Duration::from_mins(1), at(now))), [false, true]);
        record(&mut status.conditions, "Ready", Finding::yes("Ready", ""), Some(2), at(1));
        resource.status = Some(PoolStatus { observed_generation: Some(2), ..status });
        assert!(risk_is_due(&resource, Duration::from_mins(1), at(1)));
    }
}
