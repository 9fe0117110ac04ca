//! What the moves that cannot start wait for, in plain words.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    cluster::{
        error::{quote, some_names},
        moves::{Scheduler, Urgency, Wait, Waiter, awaited_inventory, droppable, planned},
        spec,
        state::{CohortIx, CopyStage, Node, ObjectMove, PlacementState, Pool, Purpose, Refusal, Rules, State},
    },
    model::{NodeIx, Nodes},
    proto::Waiting,
};

/// The reasons that one answer gives, and the nodes that each names.
const MOST_REASONS: usize = 100;
const MOST_NODES: usize = 20;
/// The waiters that are read for that. A large cluster has one for each busy node.
const MOST_WAITERS: usize = 10_000;
/// How many cohorts are looked at for an obstacle.
pub const SAMPLED: usize = 64;

pub const NO_SOURCE_REMEDY: &str = "If it was assigned and never written, `copyset release` it. Otherwise look at the \
                                    disks of its holders, which have been asked what they hold.";

/// One reason why moves do not start.
#[derive(Clone)]
pub struct Reason {
    pub code: &'static str,
    /// It follows "waits for". [`NODES`] stands for the nodes' names.
    words: String,
    /// `None` if it only needs time.
    pub remedy: Option<&'static str>,
    nodes: BTreeSet<NodeIx>,
}

/// No quoted name has this character.
const NODES: char = '\0';

impl Reason {
    pub fn passing(code: &'static str, words: impl Into<String>) -> Self {
        Self { code, words: words.into(), remedy: None, nodes: BTreeSet::new() }
    }

    fn lasting(code: &'static str, words: impl Into<String>, remedy: &'static str) -> Self {
        Self { remedy: Some(remedy), ..Self::passing(code, words) }
    }

    fn about(self, nodes: impl IntoIterator<Item = NodeIx>) -> Self {
        Self { nodes: nodes.into_iter().collect(), ..self }
    }

    pub fn text(&self, state: &State) -> String {
        let noun = if self.nodes.len() == 1 { "node" } else { "nodes" };
        let names = some_names(state.nodes().at(self.nodes.iter().copied()).map(Node::id));
        self.words.replace(NODES, &format!("{noun} {names}"))
    }
}

/// `cohort` is one whose objects wait, if any is known.
pub fn reason(state: &State, pool: &Pool, wait: Wait, cohort: Option<CohortIx>) -> Reason {
    let settings = state.move_settings();
    match wait {
        Wait::Target(node, refusal) => of_refusal(state, pool, node, refusal),
        Wait::Source(node, _) => Reason::passing("SOURCE_BUSY", format!("a turn to read from {NODES}")).about([node]),
        Wait::Departures(node) => {
            Reason::passing("TARGET_CROWDED", format!("replicas to leave {NODES} first")).about([node])
        }
        Wait::Inventory(node) => of_inventory(state, node),
        Wait::Nodes => cohort.and_then(|cohort| obstacle(state, pool, cohort)).unwrap_or_else(no_target),
        Wait::MirrorOnly => {
            let words = format!("permission to move data, since pool {} is only mirrored", quote(pool.name()));
            let remedy = "Run its driver with --apply. If it has none, run `copyset pool update --no-mirror-only`.";
            Reason::lasting("MIRROR_ONLY", words, remedy)
        }
        Wait::Paused => Reason::lasting("PAUSED", "moves to be resumed", "Run `copyset moves resume`."),
        Wait::CatchingUp => Reason::passing("CATCHING_UP", "the pool to catch up with the last change"),
        Wait::Guard => held_by_guard(),
        Wait::Window => Reason::passing("WINDOW", format!("the window {} to open", settings.window.escape_debug())),
        Wait::Throttle => Reason::passing("THROTTLE", "the throttle"),
        Wait::Repairs => Reason::passing("REPAIRS_FIRST", "the repairs, which come first"),
    }
}

fn no_target() -> Reason {
    let remedy = "Add a node, or bring back one that is away.";
    Reason::lasting("NO_TARGET", "a node that the pool's rules allow and that takes data", remedy)
}

fn held_by_guard() -> Reason {
    let remedy = "Bring back the nodes that it holds. If they are gone for good, run `copyset node out --held`.";
    Reason::lasting("GUARD", "the mass-failure guard to lift", remedy)
}

fn of_inventory(state: &State, node: NodeIx) -> Reason {
    let remedy = if state.nodes().get(node).is_some_and(Node::is_live) { None } else { Some("Bring it back.") };
    Reason { remedy, ..Reason::passing("INVENTORY", format!("{NODES} to say what it holds")).about([node]) }
}

fn of_refusal(state: &State, pool: &Pool, node: NodeIx, refusal: Refusal) -> Reason {
    let reason = match refusal {
        Refusal::Busy => Reason::passing("TARGET_BUSY", format!("a free place on {NODES}")),
        Refusal::ChangingDisk => {
            Reason::passing("TARGET_CHANGING_DISK", format!("the new disk of {NODES} to be recorded"))
        }
        Refusal::Down | Refusal::InMaintenance | Refusal::Flapping => {
            Reason::lasting("TARGET_AWAY", format!("{NODES} to be back"), "Bring it back, or end its maintenance.")
        }
        Refusal::NotStarted => {
            let remedy = "Start it. If you have no storage node of your own, `copyset agent` is one.";
            Reason::lasting("TARGET_NOT_STARTED", format!("the first heartbeat of {NODES}"), remedy)
        }
        Refusal::FailingCopies => {
            let words = format!("{NODES} to stop failing its copies");
            Reason::lasting("TARGET_FAILING", words, "Look at its log, or drain it too.")
        }
        Refusal::Stalled => {
            let words = format!("the copies to {NODES}, which have stalled");
            Reason::lasting("TARGET_STALLED", words, "Look at its log. The copies time out in the end.")
        }
        Refusal::NearlyFull | Refusal::TooSmall => {
            let label = |(key, _)| Some((key, state.nodes().get(node)?.label(key)?));
            let place = match spec::limits(pool.spec()).find_map(label) {
                Some((key, value)) => format!("in {} {}", key.escape_debug(), value.escape_debug()),
                None => format!("in pool {}", quote(pool.name())),
            };
            let id = quote(state.nodes().get(node).map_or("", Node::id));
            let lack = if refusal == Refusal::TooSmall { "has too little for an object" } else { "is nearly full" };
            Reason::lasting("TARGET_FULL", format!("room {place}: {id} {lack}"), "Free some space or add a node there.")
        }
    };
    reason.about([node])
}

/// Whether a move has failed, and its object may be on none of its holders.
pub fn lacks_source(rules: Rules<'_>, placement: &PlacementState, record: &ObjectMove) -> bool {
    let is_unreported = rules.is_readable(placement) && !rules.has_known_sources(placement);
    record.failures > 0 && (record.source_missing || is_unreported)
}

/// What keeps the objects of a cohort from getting on, other than time.
pub fn obstacle(state: &State, pool: &Pool, cohort: CohortIx) -> Option<Reason> {
    let (rules, roster) = (pool.rules(state.nodes()), pool.roster());
    let object = pool.records().get(*pool.cohorts().slots(cohort).first()?)?;
    let (placement, name) = (object.placement, quote(object.name));
    if placement.provisional {
        return None;
    }
    if !rules.is_readable(placement) {
        let remedy = "Bring one back. If the object is gone for good, release it.";
        let is_handing_over = placement.is_copying() && rules.live(placement) > 0;
        return (!is_handing_over)
            .then(|| Reason::lasting("NO_SOURCE", format!("a holder of {name} to come back"), remedy));
    }
    if object.record.is_some_and(|record| lacks_source(rules, placement, record)) {
        return Some(Reason::lasting("NO_SOURCE", format!("a node that has {name}"), NO_SOURCE_REMEDY));
    }
    if let Some(node) = awaited_inventory(rules, placement) {
        return Some(of_inventory(state, node));
    }
    if roster.domain_count() < pool.policy().replicas && !placement.is_copying() {
        let words = format!("a node in another failure domain of pool {}", quote(pool.name()));
        return Some(Reason::lasting("TOO_FEW_DOMAINS", words, "Add one."));
    }
    let planned = planned(rules, placement);
    let mut needed: Nodes = planned.iter().copied().filter(|&node| !placement.is_held_by(node)).collect();
    let takes_copies = |node| state.nodes().get(node).is_some_and(Node::takes_copies);
    if planned.len() < rules.wanted(placement.copyset) {
        // Any node that may join would do, unless none of them takes data, or the one that has the seat is awaited.
        let mut joiners = roster.iter().map(|(node, _)| node).filter(|&node| pool.topology().admits(&planned, node));
        let first = joiners.next();
        needed.extend(first.filter(|&first| !joiners.chain([first]).any(takes_copies)));
        let members = state.nodes().at(pool.table().nodes(placement.copyset).iter().copied());
        needed.extend(members.filter(|node| !node.has_started() && rules.must_move(placement)).map(Node::index));
    } else if needed.is_empty() && droppable(rules, placement).is_empty() {
        needed = planned;
    }
    if let Some(node) = state.nodes().at(needed).find(|node| !node.takes_copies()) {
        let refusal = node.admit(Purpose::Trial).err().unwrap_or(Refusal::FailingCopies);
        return Some(of_refusal(state, pool, node.index(), refusal));
    }
    if let Some(target) = state.nodes().at(placement.incoming()).find(|target| !target.is_monitored()) {
        let remedy = "Start it. If you have no storage node of your own, `copyset agent` is one.";
        let words = format!("a copy by {NODES}, which has never connected");
        return Some(Reason::lasting("TARGET_NOT_STARTED", words, remedy).about([target.index()]));
    }
    if let Some(target) = placement.incoming().find(|&target| state.nodes().observed(target).is_stalled) {
        return Some(of_refusal(state, pool, target, Refusal::Stalled));
    }
    let record = object.record.filter(|record| record.failures > 0)?;
    let words = format!("the move of {name}, which failed with {}", quote(&record.last_error));
    Some(Reason::lasting("MOVE_FAILING", words, "Look at the logs of the nodes that `copyset moves list` names."))
}

/// Why a copy of a move that has begun does not start, if one does not.
pub fn of_move(state: &State, scheduler: &Scheduler, pool: &Pool, cohort: CohortIx) -> Option<Reason> {
    if let Some(wait) = scheduler.wait_of(state, pool.index(), cohort) {
        return Some(reason(state, pool, wait, Some(cohort)));
    }
    let copies = pool.placement(cohort)?.copies();
    let targets =
        |test: fn(CopyStage) -> bool| copies.iter().filter(move |copy| test(copy.stage)).map(|copy| copy.node);
    let retry = Reason::passing("RETRY", format!("another try on {NODES}"));
    let retry = retry.about(targets(|stage| matches!(stage, CopyStage::Failed { .. })));
    let others = Reason::passing("OTHER_COPIES", format!("its other copies to end, before another try on {NODES}"));
    let others = others.about(targets(|stage| stage == CopyStage::AwaitingNewId));
    [retry, others].into_iter().find(|reason| !reason.nodes.is_empty())
}

/// Reasons by urgency, pool and code.
#[derive(Default)]
struct Summary(BTreeMap<(Urgency, u32, &'static str), Reason>);

impl Summary {
    fn add(&mut self, pool: &Pool, urgency: Urgency, mut reason: Reason) {
        let urgency = if urgency.is_repair() { Urgency::Repair { spare: 0 } } else { urgency };
        let nodes = std::mem::take(&mut reason.nodes);
        self.0.entry((urgency, pool.index(), reason.code)).or_insert(reason).nodes.extend(nodes);
    }

    fn has(&self, pool: &Pool, urgency: Urgency) -> bool {
        self.0.range((urgency, pool.index(), "")..(urgency, pool.index() + 1, "")).next().is_some()
    }
}

/// All reasons, the most urgent first. `only` is the one pool that is asked about.
pub fn all(state: &State, scheduler: &Scheduler, only: Option<u32>) -> Vec<Waiting> {
    let mut summary = Summary::default();
    let is_asked = |pool: u32| only.is_none_or(|only| only == pool);
    for Waiter { pool, urgency, wait, cohort } in
        scheduler.waiters(state).filter(|waiter| is_asked(waiter.pool)).take(MOST_WAITERS)
    {
        if let Some(pool) = state.pool(pool) {
            summary.add(pool, urgency, reason(state, pool, wait, cohort));
        }
    }
    let is_awaited = |node: &&Node| node.record.down && !node.record.out && node.record.maintenance.is_none();
    let down: Vec<_> = state.nodes().exceptional().filter(is_awaited).take(MOST_REASONS).collect();
    let draining: Vec<_> = state.nodes().exceptional().filter(|node| node.record.draining).take(MOST_REASONS).collect();
    for pool in state.pools().filter(|pool| is_asked(pool.index())) {
        add_unwritten_off(&mut summary, pool, &down);
        add_unplanned(&mut summary, state, scheduler, pool, &draining);
        for object in pool.failing().take(SAMPLED) {
            if let Some((record, reason)) = object.record.zip(of_move(state, scheduler, pool, object.cohort)) {
                summary.add(pool, Urgency::of(record.reason), reason);
            }
        }
    }
    let describe = |((urgency, pool, code), reason): ((Urgency, u32, &str), Reason)| Waiting {
        pool: state.pool(pool).map(|pool| pool.name().to_string()).unwrap_or_default(),
        reason: urgency.reason().into(),
        code: code.to_owned(),
        waits_for: reason.text(state),
        remedy: reason.remedy.unwrap_or_default().to_owned(),
        node_ids: state.nodes().at(reason.nodes).take(MOST_NODES).map(|node| node.id().to_owned()).collect(),
    };
    summary.0.into_iter().take(MOST_REASONS).map(describe).collect()
}

/// The repairs that are in no queue yet, since their objects still count on nodes that are down.
fn add_unwritten_off(summary: &mut Summary, pool: &Pool, down: &[&Node]) {
    let totals = pool.cohorts().totals();
    if totals.degraded <= totals.short + totals.lost {
        return;
    }
    for node in down.iter().filter(|node| pool.refers_to(node.index())) {
        let reason = if node.is_held_for(pool.index()) {
            held_by_guard()
        } else {
            Reason::passing("NODE_NOT_OUT", format!("{NODES} to come back or go out"))
        };
        summary.add(pool, Urgency::Repair { spare: 0 }, reason.about([node.index()]));
    }
}

/// The objects that must move, and that the balancer has no plan for.
fn add_unplanned(summary: &mut Summary, state: &State, scheduler: &Scheduler, pool: &Pool, draining: &[&Node]) {
    if pool.cohorts().totals().must_move == 0
        || summary.has(pool, Urgency::Drain)
        || summary.has(pool, Urgency::Evacuation)
    {
        return;
    }
    let of_leavers = draining.iter().flat_map(|node| pool.cohorts().of_node(node.index())).take(SAMPLED);
    let cohorts: Vec<_> = of_leavers.filter(|&cohort| pool.cohorts().health(cohort).must_move).collect();
    let urgency = if cohorts.is_empty() { Urgency::Evacuation } else { Urgency::Drain };
    let reason = match scheduler.gate(state, pool.index(), urgency) {
        Err(wait) => reason(state, pool, wait, None),
        Ok(()) => cohorts.into_iter().find_map(|cohort| obstacle(state, pool, cohort)).unwrap_or_else(|| {
            if scheduler.has_given_up() { no_target() } else { Reason::passing("PLANNING", "the balancer's next plan") }
        }),
    };
    summary.add(pool, urgency, reason);
}
