//! Callers that keep assigning through whatever goes wrong, and remember all that they were told.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use copyset::{client::Client, proto::*};
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::sleep};
use tonic::Code;

use crate::support::{Daemon, assignment, eventually, zones};

const CALLERS: usize = 6;

/// Gives a new cluster its nodes, and pauses moves so that a placement has no reason to change.
pub async fn prepare(daemon: &Daemon) {
    daemon.add(&zones(&[8, 8, 8])).await;
    daemon.call(ConfigureMovesRequest { paused: Some(true), ..Default::default() }).await;
}

/// What callers and watchers have heard.
#[derive(Default)]
struct Heard {
    placements: BTreeMap<String, Vec<String>>,
    /// The first object that no caller has got an answer for.
    next: usize,
    /// The objects in the stream of the watcher, which resumes wherever it can.
    watched: BTreeMap<String, Vec<String>>,
    broken_promises: Vec<String>,
}

impl Heard {
    fn note(&mut self, Placement { object, nodes, .. }: Placement) {
        let earlier = self.placements.entry(object.clone()).or_insert_with(|| nodes.clone());
        if *earlier != nodes {
            self.broken_promises.push(format!("{object} was placed on {earlier:?} and on {nodes:?}"));
        }
    }
}

pub struct Load {
    heard: Arc<Mutex<Heard>>,
    callers: JoinSet<()>,
    _watcher: JoinSet<()>,
}

impl Load {
    /// Spreads callers over these daemons. One watcher goes to whichever will have it.
    pub async fn start(addresses: &[String]) -> Self {
        let client = |addresses: &[String]| {
            Client::builder(addresses).retry_for(Duration::ZERO).timeout(Duration::from_secs(8)).build().unwrap()
        };
        let (heard, mut callers, mut watcher) = (Arc::<Mutex<Heard>>::default(), JoinSet::new(), JoinSet::new());
        let start = client(addresses).call(GetStatusRequest {}).await.unwrap();
        watcher.spawn(watch(addresses.chunks(1).map(client).collect(), start.revision, heard.clone()));
        for (caller, address) in addresses.chunks(1).cycle().take(CALLERS).enumerate() {
            callers.spawn(call(client(address), caller, heard.clone()));
        }
        Self { heard, callers, _watcher: watcher }
    }

    pub fn acknowledged(&self) -> usize {
        self.heard.lock().next
    }

    /// Waits until this many more objects are acknowledged.
    pub async fn advance(&self, objects: usize) {
        let goal = self.acknowledged() + objects;
        eventually("more objects are assigned", async || (self.acknowledged() >= goal).then_some(())).await;
    }

    /// Checks that `daemon` has all that anyone has heard so far.
    pub async fn check(&self, daemon: &Daemon) -> BTreeMap<String, Vec<String>> {
        let heard = self.heard.lock().placements.clone();
        let list = async || daemon.client.list(ListPlacementsRequest::default()).await.ok();
        let listed = eventually("the placements are listed", list).await;
        let kept: BTreeMap<_, _> = listed.into_iter().map(|placement| (placement.object, placement.nodes)).collect();
        for (object, nodes) in &heard {
            assert_eq!(kept.get(object), Some(nodes), "{object}");
        }
        assert_eq!(self.heard.lock().broken_promises, [""; 0]);
        kept
    }

    /// Ends the calls and checks once more, and that the watcher has missed nothing.
    pub async fn finish(mut self, daemon: &Daemon) {
        self.callers.shutdown().await;
        let kept = self.check(daemon).await;
        let seen_all = async || {
            let heard = self.heard.lock();
            assert_eq!(heard.broken_promises, [""; 0]);
            kept.iter().all(|(object, nodes)| heard.watched.get(object) == Some(nodes)).then_some(())
        };
        eventually("the watcher has seen every object", seen_all).await;
    }
}

/// Callers race for the same few objects, each wanting another primary, so a second decision would differ.
async fn call(client: Client, caller: usize, heard: Arc<Mutex<Heard>>) {
    loop {
        sleep(Duration::from_millis(2)).await;
        let next = heard.lock().next;
        let object = format!("o{}", next + caller % 2);
        let request = AssignCopysetRequest { preferred_node: format!("a{}", caller + 1), ..assignment("", &object) };
        let read = GetPlacementRequest { object: format!("o{}", next.saturating_sub(1)), ..Default::default() };
        let answers = async {
            if next > 0 {
                let known = client.call(read).await?.placement.unwrap();
                heard.lock().note(known);
            }
            client.call(request).await
        };
        match answers.await {
            Ok(assigned) => {
                let mut heard = heard.lock();
                heard.note(assigned.placement.unwrap());
                while heard.placements.contains_key(&format!("o{}", heard.next)) {
                    heard.next += 1;
                }
            }
            Err(error) if error.code() == Code::Unavailable => sleep(Duration::from_millis(20)).await,
            Err(error) => heard.lock().broken_promises.push(format!("after {next} objects: {error}")),
        }
    }
}

async fn watch(clients: Vec<Client>, mut after_revision: u64, heard: Arc<Mutex<Heard>>) {
    for client in clients.iter().rev().cycle() {
        sleep(Duration::from_millis(20)).await;
        let Ok(mut stream) = client.stream(WatchRequest { after_revision, ..Default::default() }).await else {
            continue;
        };
        while let Ok(Some(response)) = stream.message().await {
            let mut heard = heard.lock();
            // A daemon that has loaded a snapshot since cannot replay what came before it.
            let changes = response.phase() == WatchPhase::Changes;
            if changes && response.revision < after_revision {
                heard.broken_promises.push(format!("the stream went from {after_revision} to {}", response.revision));
            }
            after_revision = response.revision;
            for placement in response.placements {
                if heard.watched.insert(placement.object.clone(), placement.nodes.clone()).is_some() && changes {
                    heard.broken_promises.push(format!("the stream repeated {}", placement.object));
                }
                heard.note(placement);
            }
        }
    }
}
