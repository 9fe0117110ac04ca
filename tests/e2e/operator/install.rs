//! Installs each base as the manual says, and runs its two containers' commands as a kubelet would.

use std::{fs, process::Command};

use k8s_openapi::ByteString;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{
    api_server::{NODE_SET, Namespace, deploy, render, stdout, until},
    manifests::arguments_of,
    sidecar::Sidecar,
};
use crate::support::{
    Daemon, copyset,
    etcd::{EtcdCluster, free_port},
    json_of,
};

struct Install {
    kube: Namespace,
    /// Stands for the containers' file system, and holds the administrator's credentials.
    root: TempDir,
    pod: Value,
}

impl Install {
    /// Applies a base through an overlay that moves it to a namespace of its own.
    async fn apply(base: &str) -> Self {
        let (kube, root) = (Namespace::connect().await, TempDir::new().unwrap());
        std::os::unix::fs::symlink(deploy("kubernetes"), root.path().join("shipped")).unwrap();
        let overlay = json!({"namespace": kube.name, "resources": [format!("shipped/{base}")]});
        fs::write(root.path().join("kustomization.yaml"), overlay.to_string()).unwrap();
        let objects = render(root.path());
        let list = root.path().join("list.json");
        fs::write(&list, json!({"apiVersion": "v1", "kind": "List", "items": objects}).to_string()).unwrap();
        kube.install_definitions().await;
        stdout(kube.kubectl("apply -f").arg(list));
        let mut credentials = Command::new(deploy("kubernetes/credentials.sh"));
        stdout(credentials.arg(root.path().join("credentials")).arg(&kube.name));

        let pod = kube.get("statefulsets/copyset").await["spec"]["template"]["spec"].take();
        Self { kube, root, pod }
    }

    /// Mounts a container's secrets, and gives its arguments with its variables turned into flags. `hosts` says
    /// what stands for each address here.
    async fn container(&self, name: &str, hosts: &[(String, String)]) -> Vec<String> {
        let named =
            |list: &Value, name: &Value| list.as_array().unwrap().iter().find(|it| it["name"] == *name).cloned();
        let container = named(&self.pod["containers"], &json!(name)).unwrap();
        let root = self.root.path().join(name).display().to_string();
        for mount in container["volumeMounts"].as_array().unwrap() {
            let directory = format!("{root}{}", text(&mount["mountPath"]));
            fs::create_dir_all(&directory).unwrap();
            let volume = named(&self.pod["volumes"], &mount["name"]).unwrap_or_default();
            let Some(secret) = volume["secret"]["secretName"].as_str() else { continue };
            for (file, data) in self.kube.get(&format!("secrets/{secret}")).await["data"].as_object().unwrap() {
                let ByteString(data) = serde_json::from_value(data.clone()).unwrap();
                fs::write(format!("{directory}/{file}"), data).unwrap();
            }
        }
        let localize = |argument: String| {
            let argument =
                argument.replace("=/etc/", &format!("={root}/etc/")).replace("=/var/", &format!("={root}/var/"));
            let argument = hosts.iter().fold(argument, |argument, (host, here)| argument.replace(host, here));
            assert!(!argument.contains("[::]") && !argument.contains("$("), "{argument}");
            argument.splitn(2, '=').map(str::to_owned).collect::<Vec<_>>()
        };
        arguments_of(&container).into_iter().flat_map(localize).collect()
    }

    /// Asks each of a container's probes, as the kubelet does: with no credentials.
    async fn probe(&self, name: &str, port: &str) {
        let container = self.pod["containers"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap();
        for probe in ["livenessProbe", "readinessProbe"].map(|kind| &container[kind]["httpGet"]) {
            let url = format!("{}://localhost:{port}{}", text(&probe["scheme"]), text(&probe["path"]));
            let mut curl = Command::new("curl");
            curl.args(["-fsS", "--noproxy", "*", &url, "--cacert"]).arg(self.root.path().join("credentials/ca.crt"));
            until(&url, async || {
                let output = curl.output().unwrap();
                output.status.success().then_some(()).ok_or_else(|| String::from_utf8_lossy(&output.stderr).into())
            })
            .await;
        }
    }

    async fn run(&self, daemons: usize, etcd: &str) {
        let mut running = Vec::new();
        let mut hosts = Vec::new();
        for _ in 0..daemons {
            let grpc = format!("127.0.0.1:{}", free_port());
            hosts = [
                ("[::]:7450", &*grpc),
                ("[::]:7451", "127.0.0.1:0"),
                ("[::]:7452", "127.0.0.1:0"),
                ("[::]:7453", "127.0.0.1:0"),
                ("http://etcd:2379", etcd),
                ("$(POD).copyset-peers.$(NAMESPACE).svc:7450", &grpc),
                ("$(NAMESPACE)", &self.kube.name),
                ("localhost:7450", &grpc),
                ("copyset:7450", &grpc),
            ]
            .map(|(host, here)| (host.to_owned(), here.to_owned()))
            .to_vec();
            let arguments = self.container("daemon", &hosts).await;
            let daemon = Daemon::start_with(&arguments[1..].iter().map(String::as_str).collect::<Vec<_>>());
            self.probe("daemon", daemon.http.rsplit_once(':').unwrap().1).await;
            running.push(daemon);
        }
        // With several daemons the last is a standby, so every call below is forwarded.
        let mut command = copyset();
        command.args(self.container("operator", &hosts).await).arg("--interval=200ms");
        let sidecar = Sidecar::start(command, &self.kube).await;
        self.probe("operator", &sidecar.port("health checks").to_string()).await;
        self.kube.add_store(3, true).await;
        self.kube.wait_for_reason(NODE_SET, "Ready").await;
        self.check_credentials(&running[daemons - 1].grpc, sidecar.port("evictions")).await;
    }

    async fn check_credentials(&self, server: &str, webhook_port: u16) {
        let credentials = self.root.path().join("credentials");
        let with_token = |token: &str, command: &str| {
            let flags = ["--json", "--server", server, "--ca-cert", "ca.crt", "--token-file", token];
            copyset().current_dir(&credentials).args(command.split(' ')).args(flags).output().unwrap()
        };
        assert_eq!(json_of(&with_token("admin.token", "status"))["nodes"]["active"], 3);
        assert!(with_token("node.token", "assign chunk").status.success());
        assert!(!with_token("node.token", "pool create more").status.success());

        // The API server calls the webhook by its Service's name, and trusts only caBundle.
        let configuration = self.kube.get(&format!("validatingwebhookconfigurations/copyset.{}", self.kube.name)).await;
        let client = &configuration["webhooks"][0]["clientConfig"];
        let ByteString(bundle) = serde_json::from_value(client["caBundle"].clone()).unwrap();
        fs::write(credentials.join("bundle"), bundle).unwrap();
        assert_eq!(client["service"]["namespace"], self.kube.name);
        let service = format!("{}.{}.svc", text(&client["service"]["name"]), self.kube.name);
        let review = json!({"request": {"uid": "1", "namespace": self.kube.name, "name": "store-0"}});
        for name in [service, "copyset".into(), format!("copyset-2.copyset-peers.{}.svc", self.kube.name)] {
            let mut curl = Command::new("curl");
            curl.current_dir(&credentials).args(["-fsS", "--noproxy", "*", "--cacert", "bundle"]);
            curl.args(["--connect-to", &format!("::127.0.0.1:{webhook_port}"), "--json", &review.to_string()]);
            let answer = stdout(curl.arg(format!("https://{name}{}", text(&client["service"]["path"]))));
            assert!(answer.contains(r#""allowed":true"#), "{answer}");
        }
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Both are applied before either runs, so neither may have taken over an object of the other's.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server and etcd"]
async fn both_bases_apply_and_their_containers_work_together() {
    let (on_sled, on_etcd) = (Install::apply("sled").await, Install::apply("etcd").await);
    on_sled.run(1, "").await;
    let etcd = EtcdCluster::start(1, &[]);
    on_etcd.run(3, &etcd.urls().join(",")).await;
}

/// In a network namespace of its own, where `[::]` reaches nothing but loopback.
#[test]
#[ignore = "needs root, iproute2 and curl"]
fn the_shipped_listen_address_takes_both_families() {
    let script = r#"ip link set lo up
        echo 1 >/proc/sys/net/ipv6/bindv6only
        timeout 60 "$0" serve --insecure --data-dir "$1" --listen [::]:7450 --http-listen [::]:7451 >/dev/null 2>&1 &
        trap "kill $!" EXIT
        for host in 127.0.0.1 [::1]; do
            "$0" status --server "$host:7450" --retry-for 60s >/dev/null
            curl -fsS --noproxy '*' "http://$host:7451/healthz"
        done"#;
    let (dir, mut isolated) = (TempDir::new().unwrap(), crate::support::command("unshare".as_ref()));
    isolated.args(["--net", "bash", "-fec", script, env!("CARGO_BIN_EXE_copyset")]).arg(dir.path());
    assert_eq!(stdout(&mut isolated), "ok\nok\n");
}
