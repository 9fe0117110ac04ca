//! Hands the real holders of a pool's objects to the risk analysis.

use itertools::Itertools;

use crate::{
    cluster::{
        context::Millis,
        error::Error,
        planning::labels::{self, LabelWarning},
        spec,
        state::{CohortIx, NodeTable, PlacementState, Records, State},
    },
    layout::{NodeIx, NodeMap, Policy, Rng},
    proto::{GetRiskRequest, GetRiskResponse, PoolSpec},
    risk::{self, CurvePoint, Held, Subject, SubjectNode},
};

const EXAMPLES: usize = 100;

/// Where a pool's replicas are at one revision. Analysing it needs no lock.
pub struct PlacementSnapshot {
    spec: PoolSpec,
    policy: Policy,
    nodes: NodeTable,
    records: Records,
    /// The objects of each cohort, and the replicas that they should have.
    cohorts: Vec<(u32, u8)>,
    /// In a Combo pool, the layer of the plan that each cohort is in.
    layers: Vec<u8>,
    /// The label whose values fail as whole domains, unless a request names another.
    domain_label: String,
    warnings: Vec<String>,
    now: Millis,
}

/// The cohorts that have something to lose. A provisional object has not been acknowledged to anyone.
fn written(records: &Records) -> impl Iterator<Item = (CohortIx, &PlacementState)> {
    records.placements().filter(|(_, placement)| !placement.provisional)
}

impl PlacementSnapshot {
    /// `label_warnings` are those about the pool's failure domains.
    pub fn of(state: &State, pool: &str, label_warnings: &[LabelWarning], now: Millis) -> Result<Self, Error> {
        let pool = state.pool_named(pool)?;
        let (rules, placements) = (pool.rules(state.nodes()), || written(pool.records()));
        let size = |cohort| pool.cohorts().slots(cohort).len() as u32;
        Ok(Self {
            spec: pool.spec().clone(),
            policy: pool.policy(),
            nodes: state.nodes().all().clone(),
            records: pool.records().clone(),
            cohorts: placements().map(|(cohort, each)| (size(cohort), rules.wanted(each.copyset) as u8)).collect(),
            layers: placements().map_while(|(_, each)| pool.policy().layer_of(pool.table(), each.copyset)).collect(),
            domain_label: labels::outermost(state, pool.spec()).unwrap_or_default().to_owned(),
            warnings: label_warnings.iter().map(LabelWarning::to_string).collect(),
            now,
        })
    }

    /// `used` tells the share of the time limit that has gone.
    pub fn assess(
        &self,
        request: &GetRiskRequest,
        used: &dyn Fn() -> f64,
        rng: &mut Rng,
    ) -> Result<GetRiskResponse, risk::Error> {
        let subject =
            self.subject(if request.domain_label.is_empty() { &self.domain_label } else { &request.domain_label });
        let mut request = request.clone();
        if let Some(projection) = self.policy.projection()
            && request.failed_nodes == 0
        {
            request.failed_nodes = projection.failures.min(subject.nodes.len()) as u32;
        }
        if request.fatal_replicas == 0 {
            request.fatal_replicas = self.fatal() as u32;
        }
        // A node that is down already, or holds nothing of this pool, may be named and changes nothing.
        let given = request.if_down.clone();
        let analysed: hashbrown::HashSet<_> = subject.nodes.iter().map(|node| node.name.as_str()).collect();
        let known: hashbrown::HashSet<_> = self.nodes.iter().map(|(_, node)| node.id()).collect();
        request.if_down.retain(|id| analysed.contains(id.as_str()) || !known.contains(id.as_str()));

        let mut response = risk::assess_layered(&subject, &self.layers, &request, used, rng)?;
        if !given.is_empty() {
            let failure = response.if_down.get_or_insert_default();
            failure.nodes = given;
            if failure.disabled_objects > 0 {
                failure.examples = self.disabled_by(&subject, &request)?;
            }
        }
        Ok(GetRiskResponse { warnings: self.warnings.clone(), ..response })
    }

    /// The chance of a loss against the number of failed nodes.
    pub fn loss_curve(&self, used: &dyn Fn() -> f64, rng: &mut Rng) -> Vec<CurvePoint> {
        risk::loss_curve(&self.subject(&self.domain_label), self.fatal(), used, rng)
    }

    /// The failed replicas or shards that disable an object.
    fn fatal(&self) -> usize {
        self.policy.fatal_replicas().min(spec::redundancy(&self.spec).fatal())
    }

    /// Failures are drawn from the live nodes that are in the layout or hold a replica.
    fn subject(&self, domain_label: &str) -> Subject {
        let mut holds = NodeMap::<bool>::default();
        written(&self.records).flat_map(|(_, placement)| placement.readable()).for_each(|node| holds[node] = true);
        let (mut position, mut nodes) = (NodeMap::<Option<u32>>::default(), Vec::new());
        for (index, node) in self.nodes.iter() {
            if node.is_live() && (holds[NodeIx(index)] || node.member_of(&self.spec).is_some()) {
                position[NodeIx(index)] = Some(nodes.len() as u32);
                let domain = node.label(domain_label).map(str::to_owned);
                nodes.push(SubjectNode { name: node.id().to_owned(), domain, nines: node.known_nines(self.now) });
            }
        }
        let sets = written(&self.records).zip(&self.cohorts).map(|((_, placement), &(objects, wanted))| {
            let live =
                placement.readable_holders().filter_map(|holder| Some((position[holder.node]?, holder.position)));
            // A second holder of a shard is passed over, which errs on the safe side.
            let nodes = match self.spec.erasure {
                Some(_) => live.unique_by(|&(_, shard)| shard).map(|(node, _)| node).collect(),
                None => live.take(risk::MAX_HOLDERS).map(|(node, _)| node).collect(),
            };
            Held { nodes, objects: objects.into(), wanted }
        });
        Subject { sets: sets.collect(), nodes, replicas: self.spec.replicas as usize }
    }

    fn disabled_by(&self, subject: &Subject, request: &GetRiskRequest) -> Result<Vec<String>, risk::Error> {
        let failed: rustc_hash::FxHashSet<_> = subject.find_nodes(&request.if_down)?.into_iter().collect();
        let disabled = written(&self.records).zip(&subject.sets).filter(|(_, held)| {
            let hits = held.nodes.iter().filter(|node| failed.contains(node)).count();
            (1..=hits).contains(&subject.margin(held, request.fatal_replicas as usize))
        });
        let cohorts: rustc_hash::FxHashSet<_> = disabled.map(|((cohort, _), _)| cohort).collect();
        let objects = self.records.iter_from(0).filter(|object| cohorts.contains(&object.cohort));
        Ok(objects.take(EXAMPLES).map(|object| object.name.to_owned()).collect())
    }
}
