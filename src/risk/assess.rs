//! Every measure of one placement, within one time limit.

use itertools::Itertools;

use super::loss::timed_loss_probability;
use super::meter::{after, portion};
use super::sharing::sharing_sets;
use super::subject::Domains;
use super::{Error, Exposure, RandomPlacement, Subject, bound, worst_case};
use crate::layout::Rng;
use crate::proto::{DomainRisk, GetRiskRequest, GetRiskResponse, GivenFailure};

const CURVE_POINTS: usize = 12;

/// Answers a request, all but `if_down.examples`. `used` gives the fraction of the time limit that is used.
pub fn assess(
    subject: &Subject,
    request: &GetRiskRequest,
    used: &dyn Fn() -> f64,
    rng: &mut Rng,
) -> Result<GetRiskResponse, Error> {
    assess_layered(subject, &[], request, used, rng)
}

/// The same, with a hint: the layer of a Combo plan that each of the subject's
/// sets is in. Each layer's overlaps are measured, so a wrong hint only fails to help.
pub fn assess_layered(
    subject: &Subject,
    layers: &[u8],
    request: &GetRiskRequest,
    used: &dyn Fn() -> f64,
    rng: &mut Rng,
) -> Result<GetRiskResponse, Error> {
    let fatal = subject.fatal_replicas(request.fatal_replicas as usize)?;
    let failed = failed_nodes(subject, request.failed_nodes as usize)?;
    let down = subject.find_nodes(&request.if_down)?;
    let exposure = subject.exposure(fatal);

    let asked = request.failed_domains.max(1) as usize;
    let domains = subject.domains().map(|domains| domain_risk(&exposure, &domains, asked, &portion(used, 0.2), rng));
    let domains = domains.transpose()?;
    let (weakest, effective) = subject.availability(&exposure).unwrap_or_default();
    let sharing_sets = sharing_sets(&exposure, subject.replicas, &after(used, 0.1), &mut rng.clone());
    let loss = timed_loss_probability(&exposure, failed, &portion(used, 0.3), rng);
    let layered = layered_bound(subject, layers, fatal, failed, &after(used, 0.4));
    let worst = worst_case(&exposure, failed, layered, used, rng);
    let random = random_twin(subject, &exposure, fatal);
    let objects = subject.sets.iter().map(|held| held.objects).sum();
    Ok(GetRiskResponse {
        warnings: Vec::new(),
        sharing_sets,
        nodes: subject.nodes.len() as u32,
        objects,
        already_disabled: objects - exposure.objects(),
        copysets_in_use: distinct_sets(subject, &exposure),
        failed_nodes: failed as u32,
        fatal_replicas: fatal as u32,
        loss_probability: loss.value,
        loss_probability_low: loss.low,
        loss_probability_high: loss.high,
        loss_probability_method: loss.method.into(),
        worst_case_bound: worst.bound,
        worst_case_found: worst.found.objects,
        worst_case_nodes: names(subject, &worst.found.nodes).into_iter().sorted().collect(),
        random_loss_probability: random.loss_probability(failed),
        random_worst_case: random.worst_case(failed),
        domains,
        if_down: (!down.is_empty()).then(|| given_failure(subject, &exposure, &down)),
        min_object_availability_nines: weakest,
        effective_system_availability_nines: effective,
    })
}

fn failed_nodes(subject: &Subject, asked: usize) -> Result<usize, Error> {
    let nodes = subject.nodes.len();
    match asked {
        0 => Ok((nodes / 100).max(subject.replicas).min(nodes)),
        _ if asked > nodes => Err(Error::TooManyNodes { asked, nodes }),
        _ => Ok(asked),
    }
}

fn names(subject: &Subject, nodes: &[u32]) -> Vec<String> {
    nodes.iter().map(|&node| subject.nodes[node as usize].name.clone()).collect()
}

/// The exposure keeps objects apart that have the same holders and want different numbers of them.
fn distinct_sets(subject: &Subject, exposure: &Exposure) -> u64 {
    if subject.sets.iter().map(|held| held.wanted).all_equal() {
        return exposure.set_count() as u64;
    }
    exposure.sets().map(|set| set.nodes).collect::<rustc_hash::FxHashSet<_>>().len() as u64
}

fn random_twin(subject: &Subject, exposure: &Exposure, fatal: usize) -> RandomPlacement {
    let replicas = subject.usual_replicas();
    let fatal_replicas = if fatal < subject.replicas { fatal.min(replicas) } else { replicas };
    RandomPlacement { nodes: subject.nodes.len(), replicas, fatal_replicas, objects: exposure.objects() }
}

/// The sum of each layer's own bound, or `u64::MAX` if there is no split to try.
fn layered_bound(subject: &Subject, layers: &[u8], fatal: usize, failures: usize, stop: &dyn Fn() -> bool) -> u64 {
    if layers.len() != subject.sets.len() || layers.iter().all_equal() {
        return u64::MAX;
    }
    let layer_bound = |layer: &u8| {
        let sets = subject.sets.iter().zip(layers).filter(|&(_, other)| other == layer).map(|(held, _)| held);
        bound(&subject.exposure_of(sets, fatal), failures, stop)
    };
    layers.iter().dedup().unique().map(layer_bound).sum()
}

fn domain_risk(
    exposure: &Exposure,
    domains: &Domains<'_>,
    failed: usize,
    used: &dyn Fn() -> f64,
    rng: &mut Rng,
) -> Result<DomainRisk, Error> {
    let count = domains.names.len();
    if failed > count {
        return Err(Error::TooManyDomains { asked: failed, domains: count });
    }
    let domain_of = |&node: &u32| domains.of_node[node as usize];
    let sets = exposure.sets().map(|set| (set.nodes.iter().map(domain_of), set.objects, set.fatal));
    let by_domain = Exposure::new(count, sets);
    let loss = timed_loss_probability(&by_domain, failed, &portion(used, 0.5), rng);
    let worst = worst_case(&by_domain, failed, u64::MAX, used, rng);
    Ok(DomainRisk {
        domains: count as u32,
        failed_domains: failed as u32,
        loss_probability: loss.value,
        worst_case_bound: worst.bound,
        worst_case_found: worst.found.objects,
        worst_case_domains: worst.found.nodes.iter().map(|&domain| domains.names[domain as usize].to_owned()).collect(),
    })
}

fn given_failure(subject: &Subject, exposure: &Exposure, down: &[u32]) -> GivenFailure {
    let touched = down.iter().flat_map(|&node| exposure.sets_of(node)).sorted_unstable().dedup();
    GivenFailure {
        nodes: names(subject, down),
        affected_objects: touched.map(|&id| exposure.set(id).objects).sum(),
        disabled_objects: exposure.disabled_by(down),
        examples: Vec::new(),
    }
}

/// The chance of any loss at one number of failed nodes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CurvePoint {
    pub failed_nodes: usize,
    pub ours: f64,
    /// For random placement of as many objects.
    pub random: f64,
}

/// The numbers of failed nodes that a curve shows: from too few to be fatal up
/// to a twentieth of the nodes, or a dozen if that is more.
pub fn curve_failures(nodes: usize, fatal_replicas: usize) -> Vec<usize> {
    let first = fatal_replicas.saturating_sub(1).max(1).min(nodes);
    let last = (nodes / 20).max(first + CURVE_POINTS - 1).min(nodes);
    (0..CURVE_POINTS).map(|point| first + (last - first) * point / (CURVE_POINTS - 1)).dedup().collect()
}

/// How the chance of a loss grows with the failures. Zero `fatal_replicas` means all.
pub fn loss_curve(subject: &Subject, fatal_replicas: usize, used: &dyn Fn() -> f64, rng: &mut Rng) -> Vec<CurvePoint> {
    let fatal = subject.fatal_replicas(fatal_replicas).unwrap_or(subject.replicas);
    let exposure = subject.exposure(fatal);
    let random = random_twin(subject, &exposure, fatal);
    let counts = curve_failures(random.nodes, fatal);
    let point = |(index, &failed_nodes): (usize, &usize)| {
        let share = portion(used, 1.0 / (counts.len() - index) as f64);
        let ours = timed_loss_probability(&exposure, failed_nodes, &share, rng).value;
        CurvePoint { failed_nodes, ours, random: random.loss_probability(failed_nodes) }
    };
    counts.iter().enumerate().map(point).collect()
}
