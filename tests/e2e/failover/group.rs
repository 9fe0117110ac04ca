//! Three daemons on three etcd members, whose authentication is on.

use copyset::client::Client;
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};

use crate::{
    durability::load::{Load, prepare},
    support::{
        Daemon, PATIENCE, copyset,
        etcd::{EtcdCluster, Relay},
        eventually, json_of,
    },
};

pub struct Group {
    pub daemons: Vec<Daemon>,
    /// Each daemon's own way to etcd.
    pub relays: Vec<Relay>,
    pub etcd: EtcdCluster,
}

impl Group {
    pub async fn start() -> Self {
        Self::start_by(Daemon::start_with).await
    }

    pub async fn start_by(start: fn(&[&str]) -> Daemon) -> Self {
        let etcd = EtcdCluster::start(3, &[]);
        etcd.secure("/copyset/");
        let [user, password] = etcd.login();
        let relays: Vec<_> = (0..3).map(|_| etcd.relay()).collect();
        let serve =
            |relay: &Relay| start(&["--etcd", &relay.urls().join(","), &user, &password, "--snapshot-after-kib", "2"]);
        let mut group = Self { daemons: relays.iter().map(serve).collect(), relays, etcd };
        for daemon in &mut group.daemons {
            make_patient(daemon);
        }
        group.all_ready().await;
        prepare(&group.daemons[2]).await;
        group
    }

    pub async fn under_load() -> (Self, Load) {
        let group = Self::start().await;
        let load = group.load().await;
        (group, load)
    }

    /// Starts callers on every daemon, and waits until they have had some answers.
    pub async fn load(&self) -> Load {
        let load = Load::start(&self.daemons.iter().map(|daemon| daemon.grpc.clone()).collect::<Vec<_>>()).await;
        load.advance(100).await;
        load
    }

    /// The leader, as daemon `asked` finds it.
    pub async fn leader(&self, asked: usize) -> usize {
        let url = self.daemons[asked].status().await.leader;
        self.daemons.iter().position(|daemon| daemon.url() == url).unwrap()
    }

    pub async fn successor_of(&self, old: usize) -> usize {
        eventually("another daemon leads", async || Some(self.leader((old + 1) % 3).await).filter(|&new| new != old))
            .await
    }

    pub fn restart(&mut self, daemon: usize) {
        self.daemons[daemon].restart();
        make_patient(&mut self.daemons[daemon]);
    }

    pub fn upgrade(&mut self, daemon: usize) {
        self.daemons[daemon].upgrade();
        make_patient(&mut self.daemons[daemon]);
    }

    pub async fn all_ready(&self) {
        for daemon in &self.daemons {
            becomes(ServingStatus::Serving, daemon).await;
        }
    }

    /// Once all is well again, every daemon gives the same answers as ever, and the store is sound.
    pub async fn recovers(&self, load: Load) {
        self.all_ready().await;
        load.advance(100).await;
        load.check(&self.daemons[0]).await;
        load.check(&self.daemons[1]).await;
        load.finish(&self.daemons[2]).await;
        self.verify();
    }

    /// What `copyset verify` says of the store, which must be sound.
    pub fn verify(&self) -> serde_json::Value {
        let mut verify = copyset();
        json_of(
            &verify
                .args(["verify", "--json", "--etcd", &self.etcd.urls().join(",")])
                .args(self.etcd.login())
                .output()
                .unwrap(),
        )
    }
}

/// Lets the daemon's own client wait out elections. It still calls no other daemon.
pub fn make_patient(daemon: &mut Daemon) {
    daemon.client = Client::builder([&daemon.grpc]).retry_for(PATIENCE).build().unwrap();
}

pub async fn becomes(wanted: ServingStatus, daemon: &Daemon) {
    let mut health = HealthClient::new(tonic::transport::Endpoint::new(daemon.url()).unwrap().connect_lazy());
    let probe = async || {
        health.check(HealthCheckRequest::default()).await.ok().filter(|found| found.get_ref().status() == wanted)
    };
    eventually(&format!("{} is {wanted:?}", daemon.grpc), probe).await;
}
