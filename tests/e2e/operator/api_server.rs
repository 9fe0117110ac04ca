//! A namespace of the test API server. There are no controllers and no kubelet, so the tests play both.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, Output},
    sync::LazyLock,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

pub const NODE_SET: &str = "copysetnodesets/store";
pub const STATEFUL_SET: &str = "statefulsets/store";

static SLED_BASE: LazyLock<Vec<Value>> = LazyLock::new(|| render(&deploy("kubernetes/sled")));

pub fn deploy(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy").join(path)
}

pub fn read_yaml(path: &Path) -> Vec<Value> {
    serde_saphyr::from_multiple(&fs::read_to_string(path).unwrap()).unwrap()
}

pub fn render(base: &Path) -> Vec<Value> {
    serde_saphyr::from_multiple(&stdout(Command::new("kubectl").arg("kustomize").arg(base))).unwrap()
}

/// The shipped role, its binding and the webhook's configuration, for a namespace.
pub fn cluster_wide(namespace: &str) -> [Value; 3] {
    let template = fs::read_to_string(deploy("kubernetes/cluster-wide.yaml")).unwrap();
    serde_saphyr::from_multiple(&template.replace("NAMESPACE", namespace)).unwrap().try_into().unwrap()
}

pub fn stdout(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// Waits for `probe` to succeed, and otherwise fails with what it saw last.
pub async fn until<T>(what: &str, mut probe: impl AsyncFnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        match probe().await {
            Ok(found) => return found,
            Err(seen) => assert!(Instant::now() < deadline, "gave up waiting for {what}: {seen}"),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

pub fn condition<'a>(object: &'a Value, kind: &str) -> &'a Value {
    let conditions = object["status"]["conditions"].as_array();
    conditions.and_then(|all| all.iter().find(|it| it["type"] == kind)).unwrap_or(&Value::Null)
}

pub struct Namespace {
    pub name: String,
    client: kube::Client,
}

impl Namespace {
    /// Only names a namespace. It refuses any API server but a local one, so a real cluster is never touched.
    pub async fn connect() -> Self {
        assert!(env::var_os("KUBECONFIG").is_some(), "run this through tests/tools/with-kube-apiserver");
        let mut config = kube::Config::from_kubeconfig(&Default::default()).await.unwrap();
        assert_eq!(config.cluster_url.host(), Some("127.0.0.1"), "run this through tests/tools/with-kube-apiserver");
        config.default_retry = false;
        Self { name: format!("t{:08x}", rand::random::<u32>()), client: config.try_into().unwrap() }
    }

    /// Makes a namespace with the shipped definitions, service account and roles.
    pub async fn create() -> Self {
        let this = Self::connect().await;
        let metadata = json!({"name": this.name, "labels": {"copyset.io/evictions": "guarded"}});
        this.add(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})).await;
        for mut object in SLED_BASE.iter().cloned() {
            match object["kind"].as_str().unwrap() {
                "ServiceAccount" | "Role" => object["metadata"]["namespace"] = json!(this.name),
                "RoleBinding" => {
                    object["metadata"] = json!({"name": this.name});
                    object["subjects"][0]["namespace"] = json!(this.name);
                }
                _ => continue,
            }
            this.add(object).await;
        }
        let [role, binding, _] = cluster_wide(&this.name);
        this.add(role).await;
        this.add(binding).await;
        this.install_definitions().await;
        this
    }

    /// Makes the definitions that all tests share, unless another test has.
    pub async fn install_definitions(&self) {
        let shared = |object: &&Value| object["kind"] == "CustomResourceDefinition";
        for object in SLED_BASE.iter().filter(shared) {
            let outcome = self.try_add(object.clone()).await;
            assert!(matches!(outcome, Ok(_) | Err((409, _))), "{outcome:?}");
        }
        for plural in ["copysetnodesets", "copysetpools"] {
            until(plural, async || self.send("GET", plural, Value::Null).await.map_err(|(_, why)| why)).await;
        }
    }

    /// Writes a kubeconfig that has the service account's rights and no others.
    pub async fn write_kubeconfig(&self, path: &Path) {
        let request = json!({"apiVersion": "authentication.k8s.io/v1", "kind": "TokenRequest", "spec": {}});
        let token = self.send("POST", "serviceaccounts/copyset/token", request).await.unwrap();
        let mut config = read_yaml(Path::new(&env::var("KUBECONFIG").unwrap())).remove(0);
        config["users"][0]["user"] = json!({"token": token["status"]["token"]});
        config["contexts"][0]["context"]["namespace"] = json!(self.name);
        fs::write(path, config.to_string()).unwrap();
    }

    /// `path` is like `pods/store-0/status`. An error has its code and its message.
    pub async fn send(&self, method: &str, path: &str, body: Value) -> Result<Value, (u16, String)> {
        let namespace = format!("/namespaces/{}", self.name);
        let (api, scope) = match path.split(['/', '?']).next().unwrap() {
            "nodes" | "namespaces" => ("api/v1", ""),
            "copysetnodesets" | "copysetpools" => ("apis/copyset.io/v1alpha1", &*namespace),
            "statefulsets" => ("apis/apps/v1", &*namespace),
            "roles" | "rolebindings" => ("apis/rbac.authorization.k8s.io/v1", &*namespace),
            "clusterroles" | "clusterrolebindings" => ("apis/rbac.authorization.k8s.io/v1", ""),
            "customresourcedefinitions" => ("apis/apiextensions.k8s.io/v1", ""),
            "validatingwebhookconfigurations" => ("apis/admissionregistration.k8s.io/v1", ""),
            _ => ("api/v1", &*namespace),
        };
        let format = if method == "PATCH" { "application/merge-patch+json" } else { "application/json" };
        let body = if body.is_null() { Vec::new() } else { body.to_string().into_bytes() };
        let request = http::Request::builder().method(method).uri(format!("/{api}{scope}/{path}"));
        match self.client.request_text(request.header("content-type", format).body(body).unwrap()).await {
            Ok(text) => Ok(serde_json::from_str(&text).unwrap()),
            Err(kube::Error::Api(status)) => Err((status.code, status.message)),
            Err(error) => panic!("{method} {path}: {error}"),
        }
    }

    pub async fn try_add(&self, object: Value) -> Result<Value, (u16, String)> {
        self.send("POST", &format!("{}s", object["kind"].as_str().unwrap().to_lowercase()), object).await
    }

    pub async fn add(&self, object: Value) {
        self.try_add(object).await.unwrap();
    }

    pub async fn get(&self, path: &str) -> Value {
        self.send("GET", path, Value::Null).await.unwrap()
    }

    pub async fn patch(&self, path: &str, patch: Value) {
        self.send("PATCH", path, patch).await.unwrap();
    }

    pub async fn delete(&self, path: &str) {
        self.send("DELETE", &format!("{path}?gracePeriodSeconds=0"), Value::Null).await.unwrap();
    }

    pub async fn wait(&self, path: &str, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        until(what, async || {
            let object = self.get(path).await;
            if holds(&object) { Ok(object) } else { Err(object["status"].to_string()) }
        })
        .await
    }

    /// Waits for the Ready condition of the resource's latest generation to have this reason, and gives its message.
    pub async fn wait_for_reason(&self, path: &str, reason: &str) -> String {
        self.wait_for_condition(path, "Ready", reason).await
    }

    pub async fn wait_for_condition(&self, path: &str, kind: &str, reason: &str) -> String {
        let holds = |object: &Value| {
            let found = condition(object, kind);
            found["reason"] == reason && found["observedGeneration"] == object["metadata"]["generation"]
        };
        condition(&self.wait(path, reason, holds).await, kind)["message"].as_str().unwrap().to_owned()
    }

    pub fn kubectl(&self, arguments: &str) -> Command {
        let cache = Path::new(&env::var("KUBECONFIG").unwrap()).with_file_name("cache");
        let mut command = Command::new("kubectl");
        command.args(["--namespace", &self.name, "--cache-dir"]).arg(cache).args(arguments.split(' '));
        command
    }

    /// Applies the shipped example with a StatefulSet of this size, and starts its pods.
    pub async fn add_store(&self, pods: u32, heartbeats: bool) {
        for ordinal in 0..pods {
            self.start_pod(ordinal).await;
        }
        for mut object in read_yaml(&deploy("kubernetes/examples/store.yaml")).into_iter().rev() {
            object["spec"]["replicas"] = json!(pods);
            if object["kind"] == "CopysetNodeSet" {
                object["spec"]["heartbeatFromReadiness"] = json!(heartbeats);
            }
            self.add(object).await;
        }
    }

    pub fn machine(&self, ordinal: u32) -> String {
        format!("{}-{ordinal}", self.name)
    }

    /// Pod n runs on a machine of its own, in zone a, b or c by turns. No one dials its address.
    pub async fn start_pod(&self, ordinal: u32) {
        let (name, machine) = (format!("store-{ordinal}"), self.machine(ordinal));
        let zone = ["a", "b", "c"][ordinal as usize % 3];
        let labels = json!({"topology.kubernetes.io/zone": zone, "kubernetes.io/hostname": machine});
        let node = json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": machine, "labels": labels}});
        assert!(matches!(self.try_add(node).await, Ok(_) | Err((409, _))));
        self.add_pod(&name, &machine).await;
        self.set_address(ordinal, &format!("192.0.2.{ordinal}")).await;
        self.set_ready(ordinal, true).await;
    }

    pub async fn add_pod(&self, name: &str, machine: &str) {
        let mut labels = json!({"app.kubernetes.io/name": "store", "statefulset.kubernetes.io/pod-name": name});
        let stateful_set = self.send("GET", STATEFUL_SET, Value::Null).await.unwrap_or_default();
        labels["controller-revision-hash"] =
            json!(stateful_set["status"]["updateRevision"].as_str().unwrap_or("first"));
        let spec = json!({"nodeName": machine, "containers": [{"name": "store", "image": "store"}]});
        let metadata = json!({"name": name, "labels": labels});
        self.add(json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})).await;
    }

    pub async fn set_address(&self, ordinal: u32, ip: &str) {
        let status = json!({"phase": "Running", "podIP": ip, "podIPs": [{"ip": ip}]});
        self.patch(&format!("pods/store-{ordinal}/status"), json!({"status": status})).await;
    }

    pub async fn set_ready(&self, ordinal: u32, ready: bool) {
        let conditions = json!([{"type": "Ready", "status": if ready { "True" } else { "False" }}]);
        self.patch(&format!("pods/store-{ordinal}/status"), json!({"status": {"conditions": conditions}})).await;
    }

    /// Through the scale subresource, as `kubectl scale` and autoscalers do.
    pub async fn scale(&self, replicas: u32) {
        self.patch(&format!("{NODE_SET}/scale"), json!({"spec": {"replicas": replicas}})).await;
    }

    pub async fn size(&self) -> Value {
        self.get(STATEFUL_SET).await["spec"]["replicas"].clone()
    }

    pub async fn wait_for_size(&self, replicas: u32) {
        self.wait(STATEFUL_SET, "the StatefulSet's size", |object| object["spec"]["replicas"] == replicas).await;
    }
}
