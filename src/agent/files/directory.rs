//! The node's [`Storage`]: a file for each replica or shard.

use super::result::Result;
use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::{
    client::{Peer, ShardCopy, Storage, Usage},
    peers::Peers,
    proto::ObjectName,
};

/// Files are written in this directory, under a name with this prefix, and then renamed into place.
const UNFINISHED_DIRECTORY: &str = "copyset-unfinished";
const UNFINISHED_PREFIX: &str = "copyset-";

/// A directory of replicas. Each file is a line of JSON, then the data.
#[derive(Clone)]
pub struct Directory {
    root: PathBuf,
    pub peers: Peers,
    /// Keeps a second node out of the directory.
    _lock: Arc<File>,
}

#[derive(Serialize, Deserialize)]
struct Header {
    pool: String,
    object: String,
    sha256: String,
}

impl Storage for Directory {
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
        let data = self.peers.fetch(object, sources.iter().map(|peer| peer.address.as_str()).collect()).await?;
        self.write(object, &data).await
    }

    async fn copy_shard(&self, object: &ObjectName, shard: &ShardCopy) -> Result<()> {
        self.write(object, &self.peers.fetch_shard(object, shard).await?).await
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

impl Directory {
    /// Opens or creates the directory, and clears away the writes that a crash cut short.
    pub fn open(root: &Path, peers: Peers) -> Result<Self> {
        fs::create_dir_all(root)?;
        let lock = File::open(root)?;
        lock.try_lock().map_err(|error| format!("{error}; each node needs a directory of its own"))?;
        fs::create_dir_all(root.join(UNFINISHED_DIRECTORY))?;
        for entry in fs::read_dir(root.join(UNFINISHED_DIRECTORY))? {
            let entry = entry?;
            if entry.file_type()?.is_file() && entry.file_name().to_string_lossy().starts_with(UNFINISHED_PREFIX) {
                fs::remove_file(entry.path())?;
            }
        }
        fs::create_dir_all(root.join("replicas"))?;
        Ok(Self { root: root.to_owned(), peers, _lock: Arc::new(lock) })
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

    pub(super) async fn write(&self, name: &ObjectName, data: &[u8]) -> Result<()> {
        let header = Header { pool: name.pool.clone(), object: name.object.clone(), sha256: sha256(data) };
        self.replace(self.path(name), [&serde_json::to_vec(&header)?, &b"\n"[..], data].concat()).await
    }

    async fn replace(&self, path: PathBuf, content: Vec<u8>) -> Result<()> {
        let written = self.blocking(move |files| {
            let mut file =
                tempfile::NamedTempFile::with_prefix_in(UNFINISHED_PREFIX, files.root.join(UNFINISHED_DIRECTORY))?;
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
