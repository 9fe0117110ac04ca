//! A storage node that keeps each replica in a file, and copies it from its peers over HTTP.
//!
//! `copyset demo` and `examples/storage_node.rs` share this file, so it uses the public API alone.
//! Its HTTP interface has no authentication.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use axum::{
    Router,
    extract::{DefaultBodyLimit, Path as UrlPath, State},
    routing::{get, put},
};
use bytes::Bytes;
use http::{Method, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use tokio::net::{TcpListener, TcpStream};

use super::{
    client::{Client, Peer, Storage, StorageError, StorageNode, Usage},
    proto::{AssignCopysetRequest, GetPlacementRequest, ObjectName},
};

/// Objects pass through memory whole.
const MAX_OBJECT_BYTES: usize = 64 << 20;
const PEER_TIMEOUT: Duration = Duration::from_secs(30);

type Result<T> = std::result::Result<T, StorageError>;

/// Serves objects and follows the daemon until the future is dropped.
pub async fn run(client: Client, id: String, files: Files, listener: TcpListener) -> Result<()> {
    let node = Arc::new(StorageNode::new(client.clone(), id.clone(), files));
    let routes = Router::new()
        .route("/objects/{pool}/{*object}", put(write_object).get(read_object))
        .route("/replicas/{pool}/{*object}", get(read_replica).put(write_replica))
        .layer(DefaultBodyLimit::max(MAX_OBJECT_BYTES))
        .with_state(Server { client, id, node: node.clone() });
    tokio::select! {
        failed = node.run() => failed.map(|never| match never {}),
        failed = axum::serve(listener, routes).into_future() => Ok(failed?),
    }
}

/// A directory of replicas. Each file is a line of JSON, then the data.
#[derive(Clone)]
pub struct Files {
    root: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Header {
    pool: String,
    object: String,
    sha256: String,
}

impl Storage for Files {
    async fn list(&self) -> Result<Vec<ObjectName>> {
        self.blocking(|files| {
            let paths = fs::read_dir(files.root.join("replicas"))?.map(|entry| Ok(entry?.path()));
            let paths = paths.collect::<io::Result<Vec<_>>>()?;
            // A file that cannot be read is passed over, and so is never deleted.
            let headers = paths.iter().filter_map(|path| read_header(&mut BufReader::new(File::open(path).ok()?)));
            Ok(headers.map(|Header { pool, object, .. }| ObjectName { pool, object }).collect())
        })
        .await
    }

    async fn copy(&self, object: &ObjectName, sources: &[Peer]) -> Result<()> {
        let data = fetch(object, sources.iter().map(|peer| peer.address.as_str()).collect()).await?;
        self.write(object, &data).await
    }

    async fn delete(&self, object: &ObjectName) -> Result<()> {
        unless_missing(tokio::fs::remove_file(self.path(object)).await).map(drop)
    }

    async fn load_checkpoint(&self) -> Result<Option<String>> {
        unless_missing(tokio::fs::read_to_string(self.root.join("checkpoint")).await)
    }

    async fn save_checkpoint(&self, checkpoint: &str) -> Result<()> {
        self.replace(self.root.join("checkpoint"), checkpoint.into()).await
    }

    async fn size(&self, object: &ObjectName) -> Option<u64> {
        tokio::fs::metadata(self.path(object)).await.ok().map(|file| file.len())
    }

    async fn usage(&self) -> Usage {
        rustix::fs::statvfs(&self.root).map_or(Usage::default(), |disk| {
            let used = disk.f_blocks.saturating_sub(disk.f_bfree);
            Usage::new(used * disk.f_frsize, (used + disk.f_bavail) * disk.f_frsize)
        })
    }
}

impl Files {
    /// Opens or creates the directory, and clears away the writes that a crash cut short.
    pub fn open(root: &Path) -> Result<Self> {
        unless_missing(fs::remove_dir_all(root.join("partial")))?;
        fs::create_dir_all(root.join("partial"))?;
        fs::create_dir_all(root.join("replicas"))?;
        Ok(Self { root: root.to_owned() })
    }

    /// The data, or `None` if there is no replica here. A wrong checksum is `InvalidData`.
    pub async fn read(&self, object: &ObjectName) -> io::Result<Option<Bytes>> {
        let file = match tokio::fs::read(self.path(object)).await {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => Bytes::from(file?),
        };
        let mut data = &file[..];
        match read_header(&mut data) {
            Some(header) if header.sha256 == sha256(data) => Ok(Some(file.slice_ref(data))),
            _ => Err(io::Error::new(io::ErrorKind::InvalidData, "the replica does not match its checksum")),
        }
    }

    async fn write(&self, name: &ObjectName, data: &[u8]) -> Result<()> {
        let header = Header { pool: name.pool.clone(), object: name.object.clone(), sha256: sha256(data) };
        self.replace(self.path(name), [&serde_json::to_vec(&header)?, &b"\n"[..], data].concat()).await
    }

    async fn replace(&self, path: PathBuf, content: Vec<u8>) -> Result<()> {
        let written = self.blocking(move |files| {
            let mut file = tempfile::NamedTempFile::new_in(files.root.join("partial"))?;
            file.write_all(&content)?;
            file.as_file().sync_all()?;
            Ok(file)
        });
        // Renamed here and not in the background, so that a copy that was called off never lands.
        written.await?.persist(&path)?;
        self.blocking(move |files| Ok(File::open(path.parent().unwrap_or(&files.root))?.sync_all()?)).await
    }

    /// Names can be long and hold any character, so their hash names the file.
    fn path(&self, name: &ObjectName) -> PathBuf {
        let key = format!("{}:{}{}", name.pool.len(), name.pool, name.object);
        self.root.join("replicas").join(sha256(key.as_bytes()))
    }

    async fn blocking<T: Send + 'static>(&self, work: impl FnOnce(Self) -> Result<T> + Send + 'static) -> Result<T> {
        let files = self.clone();
        tokio::task::spawn_blocking(|| work(files)).await?
    }
}

fn read_header(file: &mut impl BufRead) -> Option<Header> {
    let mut line = Vec::new();
    file.read_until(b'\n', &mut line).ok()?;
    serde_json::from_slice(&line).ok()
}

fn unless_missing<T>(outcome: io::Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

pub fn sha256(data: &[u8]) -> String {
    digest(&SHA256, data).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[derive(Clone)]
struct Server {
    client: Client,
    id: String,
    node: Arc<StorageNode<Files>>,
}

type Name = UrlPath<(String, String)>;
type Reply<T> = std::result::Result<T, (StatusCode, String)>;

fn failed(error: impl ToString) -> (StatusCode, String) {
    (StatusCode::INTERNAL_SERVER_ERROR, error.to_string() + "\n")
}

/// A user's write: ask where the object belongs, and put it on each of those nodes.
async fn write_object(State(server): State<Server>, UrlPath((pool, object)): Name, data: Bytes) -> Reply<String> {
    let request = AssignCopysetRequest { pool, object, preferred_node: server.id, ..Default::default() };
    let assigned = server.client.call(request).await.map_err(failed)?;
    let placement = assigned.placement.unwrap_or_default();
    let name = ObjectName { pool: placement.pool, object: placement.object };
    let writes = assigned.addresses.values().map(|peer| send(Method::PUT, peer, "replicas", &name, data.clone()));
    futures_util::future::try_join_all(writes).await.map_err(failed)?;
    Ok(format!("stored on {}\n", placement.nodes.join(", ")))
}

/// A user's read, from whichever holder answers first in order.
async fn read_object(State(server): State<Server>, UrlPath((pool, object)): Name) -> Reply<Bytes> {
    let request = GetPlacementRequest { pool: pool.clone(), object: object.clone() };
    let found = server.client.call(request).await.map_err(|error| match error.code() {
        tonic::Code::NotFound => (StatusCode::NOT_FOUND, format!("{error}\n")),
        _ => failed(error),
    })?;
    let holders = found.placement.unwrap_or_default().nodes;
    let addresses = holders.iter().filter_map(|id| found.addresses.get(id)).map(String::as_str);
    fetch(&ObjectName { pool, object }, addresses.collect()).await.map_err(failed)
}

async fn write_replica(State(server): State<Server>, UrlPath((pool, object)): Name, data: Bytes) -> Reply<()> {
    let name = ObjectName { pool, object };
    let _lock = server.node.lock(&name).await;
    server.node.storage().write(&name, &data).await.map_err(failed)
}

async fn read_replica(State(server): State<Server>, UrlPath((pool, object)): Name) -> Reply<Bytes> {
    let name = ObjectName { pool, object };
    let data = server.node.storage().read(&name).await;
    if data.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::InvalidData) {
        server.node.report_lost(&name).await.map_err(failed)?;
    }
    // A missing replica is not reported, since its first write may be on its way.
    data.map_err(failed)?.ok_or((StatusCode::NOT_FOUND, "no replica here\n".into()))
}

async fn fetch(object: &ObjectName, addresses: Vec<&str>) -> Result<Bytes> {
    let mut failure = "no node holds the object".into();
    for address in addresses {
        match send(Method::GET, address, "replicas", object, Bytes::new()).await {
            Ok(data) => return Ok(data),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// One request to a node. `kind` is `objects` or `replicas`.
pub async fn send(method: Method, address: &str, kind: &str, name: &ObjectName, body: Bytes) -> Result<Bytes> {
    let encode = |text: &str| text.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>();
    let uri = format!("/{kind}/{}/{}", encode(&name.pool), encode(&name.object));
    let request = http::Request::builder().method(method).uri(uri).header("host", address).body(Full::new(body))?;
    let outcome = tokio::time::timeout(PEER_TIMEOUT, exchange(address, request)).await;
    outcome.unwrap_or_else(|late| Err(late.into())).map_err(|error| format!("{address}: {error}").into())
}

async fn exchange(address: &str, request: http::Request<Full<Bytes>>) -> Result<Bytes> {
    let stream = TokioIo::new(TcpStream::connect(address).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = Limited::new(body, MAX_OBJECT_BYTES).collect().await?.to_bytes();
    if head.status.is_success() { Ok(body) } else { Err(String::from_utf8_lossy(&body).trim().into()) }
}
