//! A way to the daemon that can be made to stall, or to lead to another.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Notify,
    task::JoinSet,
};

pub struct Proxy {
    pub address: String,
    target: Arc<Mutex<String>>,
    stall: Arc<Notify>,
    _task: JoinSet<()>,
}

impl Proxy {
    pub async fn to(target: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (target, stall, mut task) = (Arc::new(Mutex::new(target.to_owned())), Arc::default(), JoinSet::new());
        task.spawn(accept(listener, target.clone(), Arc::clone(&stall)));
        Self { address, target, stall, _task: task }
    }

    /// The open connections stay open and carry nothing more. New ones work.
    pub fn stall(&self) {
        self.stall.notify_waiters();
    }

    /// New connections go here.
    pub fn redirect(&self, target: &str) {
        *self.target.lock() = target.to_owned();
    }
}

async fn accept(listener: TcpListener, target: Arc<Mutex<String>>, stall: Arc<Notify>) {
    let mut connections = JoinSet::new();
    while let Ok((mut near, _)) = listener.accept().await {
        let (target, stalled) = (target.lock().clone(), stall.clone().notified_owned());
        connections.spawn(async move {
            let Ok(mut far) = TcpStream::connect(target).await else { return };
            let _ = (near.set_nodelay(true), far.set_nodelay(true));
            tokio::select! {
                _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                () = stalled => std::future::pending().await,
            }
        });
    }
}
