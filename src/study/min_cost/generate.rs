//! Synthetic faultloads, after Table 1, and Poisson workloads.
//!
//! A site is a router with one location and one client, both of the site's number. The routers form a
//! transit-stub network. When one fails, its location and its client still reach each other.

use std::ops::Range;

use itertools::Itertools;
use rand::RngExt;

use super::{Access, Fault, Faultload, MINUTE, Millis};
use crate::layout::Rng;

const HOUR: Millis = 60 * MINUTE;
const DAY: Millis = 24 * HOUR;
/// The chances that a failing router takes its whole domain, or a given neighbour, with it.
const DOMAIN_CHANCE: f64 = 0.01;
const NEIGHBOUR_CHANCE: f64 = 0.05;
const SITES_PER_TRANSIT_ROUTER: usize = 25;
const DOMAIN_SIZE: usize = 8;
/// The chance of a link between two routers of a domain, besides those of its ring.
const CHORD_CHANCE: f64 = 0.2;
/// The most expected failures times sites.
const MAX_WORK: f64 = 1e7;
pub const MAX_ACCESSES: usize = 10_000_000;

/// The means of exponential times. Those between failures are for one router or one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FailureRates {
    between_router_failures: Millis,
    between_link_failures: Millis,
    repair: Millis,
}

/// The rows of Table 1, each named for the share of time in which two machines cannot talk.
impl FailureRates {
    pub const TENTH_PERCENT: Self = Self::new(5 * DAY, 140 * DAY, MINUTE);
    pub const HALF_PERCENT: Self = Self::new(DAY, 28 * DAY, MINUTE);
    pub const ONE_PERCENT: Self = Self::new(12 * HOUR, 14 * DAY, MINUTE);
    pub const THREE_PERCENT: Self = Self::new(12 * HOUR, 14 * DAY, 3 * MINUTE);

    const fn new(between_router_failures: Millis, between_link_failures: Millis, repair: Millis) -> Self {
        Self { between_router_failures, between_link_failures, repair }
    }
}

/// `None` if so many sites for so long would take too much time and memory.
pub fn faultload(sites: usize, duration: Millis, rates: FailureRates, rng: &mut Rng) -> Option<Faultload> {
    if (sites as f64).powi(2) * duration as f64 / rates.between_router_failures as f64 > MAX_WORK {
        return None;
    }
    let network = Network::new(sites, rng);
    // When each link goes down (+1) and comes back (-1). A router fails as all of its links.
    let mut changes: Vec<(Millis, usize, i32)> = Vec::new();
    let mut cut =
        |link: usize, during: &Range<Millis>| changes.extend([(during.start, link, 1), (during.end, link, -1)]);
    for router in 0..sites {
        for during in outages(duration, rates.between_router_failures, rates.repair, rng) {
            for casualty in network.failing_routers(router, rng) {
                network.links_at[casualty].iter().for_each(|&link| cut(link, &during));
            }
        }
    }
    for link in 0..network.links.len() {
        for during in &outages(duration, rates.between_link_failures, rates.repair, rng) {
            cut(link, during);
        }
    }
    changes.sort_unstable();
    let (mut down, mut faults) = (vec![0; network.links.len()], Vec::new());
    for (&(now, link, change), &(next, ..)) in changes.iter().tuple_windows() {
        down[link] += change;
        if now < next {
            let fault = |sites: Vec<usize>| Fault { during: now..next, locations: sites.clone(), clients: sites };
            faults.extend(network.cut_off_parts(&down).into_iter().map(fault));
        }
    }
    Some(Faultload { locations: sites, clients: sites, duration, faults })
}

/// Poisson arrivals at clients chosen evenly. `None` if there would be over [`MAX_ACCESSES`].
pub fn workload(clients: u32, duration: Millis, per_second: f64, writes: f64, rng: &mut Rng) -> Option<Vec<Access>> {
    if per_second * duration as f64 / 1000.0 > MAX_ACCESSES as f64 {
        return None;
    }
    let mut now = 0.0;
    let next = || {
        now += exponential(1000.0 / per_second, rng);
        let (client, is_write) = (rng.random_range(0..clients), rng.random_bool(writes));
        (now < duration as f64).then_some(Access { at: now as Millis, client, count: 1, is_write })
    };
    Some(std::iter::from_fn(next).collect())
}

fn exponential(mean: f64, rng: &mut Rng) -> f64 {
    -mean * (1.0 - rng.random::<f64>()).ln()
}

fn outages(duration: Millis, between: Millis, repair: Millis, rng: &mut Rng) -> Vec<Range<Millis>> {
    let mut now = 0;
    let next = || {
        now += exponential(between as f64, rng) as Millis;
        (now < duration).then(|| now..duration.min(now + 1 + exponential(repair as f64, rng) as Millis))
    };
    std::iter::from_fn(next).collect()
}

struct Network {
    domains: Vec<Range<usize>>,
    links: Vec<[usize; 2]>,
    links_at: Vec<Vec<usize>>,
}

impl Network {
    /// The transit domains are all linked to each other. Each stub domain hangs from one transit router.
    fn new(sites: usize, rng: &mut Rng) -> Self {
        let transit_routers = sites.div_ceil(SITES_PER_TRANSIT_ROUTER);
        let domains_of = |routers: Range<usize>| {
            routers.clone().step_by(DOMAIN_SIZE).map(|first| first..routers.end.min(first + DOMAIN_SIZE)).collect_vec()
        };
        let (transit, stubs) = (domains_of(0..transit_routers), domains_of(transit_routers..sites));
        let mut links = Vec::new();
        for domain in transit.iter().chain(&stubs) {
            let in_ring = |a: usize, b: usize| b == a + 1 || b - a + 1 == domain.len();
            let pairs = domain.clone().flat_map(|a| (a + 1..domain.end).map(move |b| [a, b]));
            links.extend(pairs.filter(|&[a, b]| in_ring(a, b) || rng.random_bool(CHORD_CHANCE)));
        }
        for (index, domain) in transit.iter().enumerate() {
            links.extend(transit[..index].iter().map(|other| [domain, other].map(|end| rng.random_range(end.clone()))));
        }
        links.extend(stubs.iter().enumerate().map(|(index, stub)| [index % transit_routers, stub.start]));
        let mut links_at = vec![Vec::new(); sites];
        links.iter().enumerate().for_each(|(link, ends)| ends.iter().for_each(|&end| links_at[end].push(link)));
        Self { domains: [transit, stubs].concat(), links, links_at }
    }

    fn across(&self, link: usize, from: usize) -> usize {
        let [a, b] = self.links[link];
        if a == from { b } else { a }
    }

    /// A router, and those that fail with it.
    fn failing_routers(&self, router: usize, rng: &mut Rng) -> Vec<usize> {
        let mut failing_routers = vec![router];
        if rng.random_bool(DOMAIN_CHANCE) {
            failing_routers.extend(self.domains.iter().filter(|domain| domain.contains(&router)).cloned().flatten());
        }
        let neighbours = self.links_at[router].iter().map(|&link| self.across(link, router));
        failing_routers.extend(neighbours.filter(|_| rng.random_bool(NEIGHBOUR_CHANCE)));
        failing_routers
    }

    /// The connected parts, but for the largest.
    fn cut_off_parts(&self, down: &[i32]) -> Vec<Vec<usize>> {
        let (mut reached, mut parts) = (vec![false; self.links_at.len()], Vec::new());
        for first in 0..reached.len() {
            let (mut part, mut waiting) = (Vec::new(), vec![first]);
            while let Some(router) = waiting.pop() {
                if !std::mem::replace(&mut reached[router], true) {
                    part.push(router);
                    let working = self.links_at[router].iter().filter(|&&link| down[link] == 0);
                    waiting.extend(working.map(|&link| self.across(link, router)));
                }
            }
            parts.extend(Some(part).filter(|part| !part.is_empty()));
        }
        parts.sort_by_key(Vec::len);
        parts.pop();
        parts
    }
}
