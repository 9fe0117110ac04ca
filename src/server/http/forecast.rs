//! Each pool's chance of a loss, worked out in the background and only while somebody asks for it.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{
    cluster,
    proto::{GetRiskRequest, GetRiskResponse, Pool},
    risk::{
        self, CurvePoint,
        durability::{Durability, Shape},
    },
    server::{Front, Leader, Settings},
};

const TIME_LIMIT: Duration = Duration::from_secs(1);
/// The rest after an analysis, as a multiple of the time that it took.
const REST: u32 = 4;

pub struct Forecast {
    /// What `copyset risk` says without flags.
    pub risk: GetRiskResponse,
    pub curve: Vec<CurvePoint>,
    /// The pool's, and that of random placement. `None` while an input is missing.
    pub durability: Option<[Durability; 2]>,
    pub made: Instant,
    revision: u64,
}

#[derive(Clone, Copy)]
pub enum Audience {
    Scraper,
    Person,
}

#[derive(Default)]
pub struct Forecasts {
    state: Mutex<State>,
    asked: Notify,
}

#[derive(Default)]
struct State {
    latest: HashMap<String, Arc<Forecast>>,
    /// Has no pool twice.
    due: VecDeque<String>,
}

impl Forecasts {
    /// The latest one, at once. If it is old and the cluster has changed since, another is made for next time.
    pub fn ask(&self, pool: &str, revision: u64, audience: Audience) -> Option<Arc<Forecast>> {
        let good_for = Duration::from_secs(match audience {
            Audience::Scraper => 60,
            Audience::Person => 10,
        });
        let mut state = self.state.lock();
        let latest = state.latest.get(pool).cloned();
        if latest.as_ref().is_none_or(|latest| latest.revision != revision && latest.made.elapsed() >= good_for) {
            state.enqueue(pool, audience);
            self.asked.notify_one();
        }
        latest
    }

    /// Forgets the pools that have been deleted.
    pub fn keep_only(&self, pools: &[Pool]) {
        let names: HashSet<_> = pools.iter().filter_map(|pool| Some(&pool.spec.as_ref()?.name)).collect();
        self.state.lock().latest.retain(|name, _| names.contains(name));
    }

    pub async fn work(self: Arc<Self>, front: Front) {
        loop {
            let Some(pool) = self.state.lock().due.pop_front() else {
                self.asked.notified().await;
                continue;
            };
            let (Ok(leader), started) = (front.leader(), Instant::now()) else { continue };
            if let Some(forecast) = analyse(leader, &pool).await {
                let mut state = self.state.lock();
                state.due.retain(|due| *due != pool);
                state.latest.insert(pool, forecast.into());
            }
            tokio::time::sleep(started.elapsed().min(10 * TIME_LIMIT) * REST).await;
        }
    }
}

impl State {
    /// A scraper asks for every pool, and a person should not wait behind them all.
    fn enqueue(&mut self, pool: &str, audience: Audience) {
        match audience {
            Audience::Scraper if self.due.iter().any(|due| due == pool) => {}
            Audience::Scraper => self.due.push_back(pool.to_owned()),
            Audience::Person => {
                self.due.retain(|due| due != pool);
                self.due.push_front(pool.to_owned());
            }
        }
    }
}

async fn analyse(leader: Arc<Leader>, pool: &str) -> Option<Forecast> {
    let (revision, pools) = leader.run(|cluster| Ok((cluster.revision(), cluster.list_pools()))).await.ok()?;
    let described = pools.into_iter().find(|other| other.spec.as_ref().is_some_and(|spec| spec.name == pool));
    let settings = leader.settings.clone();
    let analysis = leader.analyse(pool, TIME_LIMIT, move |placement_snapshot, used, rng| {
        let risk = placement_snapshot.assess(&GetRiskRequest::default(), &risk::portion(used, 0.5), rng).ok()?;
        let durability = described.and_then(|pool| durability(&pool, &risk, &settings));
        Some(Forecast {
            risk,
            durability,
            curve: placement_snapshot.loss_curve(used, rng),
            made: Instant::now(),
            revision,
        })
    });
    analysis.await.ok().flatten()
}

fn durability(pool: &Pool, risk: &GetRiskResponse, settings: &Settings) -> Option<[Durability; 2]> {
    let (assumptions, shape) =
        (settings.assumptions?, Shape::measured(risk, cluster::redundancy(pool.spec.as_ref()?))?);
    let node_bytes = settings.node_bytes.or((pool.bytes > 0).then(|| pool.bytes as f64 / risk.sharing_sets[0]))?;
    Some([&shape, &shape.random()].map(|shape| assumptions.estimate(shape, node_bytes)))
}
