//! Panics on the real commit and snapshot threads, over a real store.

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::task::JoinHandle;
use tonic::{Code, Request, Status};

use super::*;
use crate::{
    proto::{AddNodesRequest, ListNodesRequest, NodeSpec, admin_service_server::AdminService},
    store::{Sink, SledLog},
};

/// Only keeps a failure from hanging.
const PATIENCE: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, PartialEq)]
enum Point {
    BeforeAppend,
    AfterAppend,
    InSnapshot,
    Replay,
}

/// The points at which the log is yet to panic, once each.
type Armed = Arc<Mutex<Vec<Point>>>;

struct PanickingLog {
    log: SledLog,
    armed: Armed,
}

impl PanickingLog {
    fn pass(&self, point: Point) {
        let disarmed = self.armed.lock().extract_if(.., |armed| *armed == point).count();
        assert_eq!(disarmed, 0, "a planted fault");
    }
}

impl Log for PanickingLog {
    fn replay(&self, after: u64, sink: &mut Sink<'_>) -> Result<u64, store::Error> {
        self.pass(Point::Replay);
        self.log.replay(after, sink)
    }

    fn append(&self, number: u64, payload: &[u8]) -> Result<(), store::Error> {
        self.pass(Point::BeforeAppend);
        self.log.append(number, payload).inspect(|()| self.pass(Point::AfterAppend))
    }

    fn snapshot(&self, number: u64, parts: &mut dyn Iterator<Item = Option<Vec<u8>>>) -> Result<(), store::Error> {
        let panic_at_the_end = std::iter::from_fn(|| {
            self.pass(Point::InSnapshot);
            None
        });
        self.log.snapshot(number, &mut parts.chain(panic_at_the_end))
    }
}

struct Daemon {
    front: Front,
    armed: Armed,
    duty: JoinHandle<anyhow::Result<()>>,
    _dir: TempDir,
}

impl Daemon {
    /// It has acknowledged the node `first`.
    async fn start(settings: Settings) -> Self {
        let (dir, front, armed) = (TempDir::new().unwrap(), Front::default(), Armed::default());
        let (path, shared) = (dir.path().to_owned(), armed.clone());
        let open: OpenLog =
            Arc::new(move || Ok(Arc::new(PanickingLog { log: SledLog::open(&path)?, armed: shared.clone() })));
        let duty = tokio::spawn(start(open, settings, front.clone(), CancellationToken::new()).await.unwrap());
        let daemon = Self { front, armed, duty, _dir: dir };
        daemon.add("first").await.unwrap();
        daemon
    }

    async fn add(&self, id: &str) -> Result<(), Status> {
        let nodes = vec![NodeSpec { id: id.to_owned(), ..Default::default() }];
        let call = self.front.add_nodes(Request::new(AddNodesRequest { nodes, ..Default::default() }));
        timeout(PATIENCE, call).await.expect("the call waits for ever").map(drop)
    }

    /// The nodes, as soon as a leader answers.
    async fn nodes(&self) -> Vec<String> {
        let list = async {
            loop {
                match self.front.list_nodes(Request::new(ListNodesRequest::default())).await {
                    Ok(listed) => return listed.into_inner().nodes,
                    Err(_) => sleep(Duration::from_millis(20)).await,
                }
            }
        };
        let nodes = timeout(PATIENCE, list).await.expect("the daemon does not recover");
        nodes.into_iter().map(|node| node.spec.unwrap().id).collect()
    }
}

#[tokio::test]
async fn a_panic_on_the_commit_thread_fails_the_call_and_the_store_is_read_again() {
    for (point, stored) in [(Point::BeforeAppend, &["first"][..]), (Point::AfterAppend, &["first", "second"])] {
        let daemon = Daemon::start(Settings::default()).await;
        daemon.armed.lock().push(point);
        assert_eq!(daemon.add("second").await.unwrap_err().code(), Code::Unavailable);
        assert_eq!(daemon.nodes().await, stored);
        daemon.add("third").await.unwrap();
    }
}

#[tokio::test]
async fn a_panic_on_the_snapshot_thread_ends_the_leader_and_loses_nothing() {
    let daemon = Daemon::start(Settings { snapshot_bytes: 1, ..Settings::default() }).await;
    let leader = daemon.front.leader().unwrap();
    daemon.armed.lock().push(Point::InSnapshot);
    let mut acknowledged = vec!["first".to_owned()];
    for id in (0..2_000).map(|number| format!("n{number}")) {
        if daemon.add(&id).await.is_err() {
            break;
        }
        acknowledged.push(id);
    }
    assert!(matches!(timeout(PATIENCE, leader.ended()).await, Ok(End::Fault)));
    let nodes = daemon.nodes().await;
    assert!(acknowledged.iter().all(|id| nodes.contains(id)));
    daemon.add("last").await.unwrap();
}

#[tokio::test]
async fn a_panic_while_recovering_ends_the_daemon() {
    let daemon = Daemon::start(Settings::default()).await;
    daemon.armed.lock().extend([Point::BeforeAppend, Point::Replay]);
    assert_eq!(daemon.add("second").await.unwrap_err().code(), Code::Unavailable);
    let error = timeout(PATIENCE, daemon.duty).await.unwrap().unwrap().unwrap_err();
    assert!(error.to_string().contains("a planted fault"), "{error}");
}
