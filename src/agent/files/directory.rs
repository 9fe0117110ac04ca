//! The node's [`Storage`]: a file for each replica or shard.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use rustix::io::Errno;

use super::{
    client::{Peer, Replica, ShardCopy, Storage, Usage},
    header::{Header, file_name, is_file_name, sha256},
    peers::Peers,
    proto::ObjectName,
    result::Result,
};

/// Files are written in this directory, under a name with this prefix, and then renamed into place.
const UNFINISHED_DIRECTORY: &str = "copyset-unfinished";
const UNFINISHED_PREFIX: &str = "copyset-";

/// A directory of replicas, each in a file that starts with a [`Header`].
#[derive(Clone)]
pub struct Directory {
    root: PathBuf,
    pub peers: Peers,
    /// Keeps a second node out of the directory.
    _lock: Arc<File>,
}

/// What the file of an object turns out to hold.
pub enum Content {
    /// There is no such file.
    Missing,
    /// It does not match its checksums, or the disk cannot read it.
    Damaged,
    Intact {
        header: Header,
        data: Bytes,
    },
}

impl Storage for Directory {
    async fn list(&self) -> Result<Vec<ObjectName>> {
        Ok(self.list_replicas().await?.into_iter().map(|replica| replica.object).collect())
    }

    /// A file whose header has rotted is left out, so the daemon has its replica rebuilt.
    async fn list_replicas(&self) -> Result<Vec<Replica>> {
        let paths = self.paths().await?;
        self.blocking(move |files| {
            let mut replicas = Vec::new();
            for path in paths {
                replicas.extend(describe(&path).map_err(|error| cannot_read(&path, error))?);
            }
            files.check_mounted()?;
            Ok(replicas)
        })
        .await
    }

    async fn copy(&self, object: &ObjectName, sources: &[Peer]) -> Result<()> {
        self.copy_generation(object, 0, sources).await
    }

    async fn copy_generation(&self, object: &ObjectName, generation: u64, sources: &[Peer]) -> Result<()> {
        let addresses: Vec<_> = sources.iter().map(|peer| peer.address.as_str()).collect();
        let data = self.peers.fetch(object, generation, &addresses).await?;
        self.write(&Header::new(object, generation, None, &data), &data).await
    }

    async fn copy_shard(&self, object: &ObjectName, shard: &ShardCopy) -> Result<()> {
        let data = self.peers.fetch_shard(object, shard).await?;
        self.write(&Header::new(object, shard.generation, Some(shard.position), &data), &data).await
    }

    async fn delete(&self, object: &ObjectName) -> Result<()> {
        unless_missing(tokio::fs::remove_file(self.path(object)).await)?;
        Ok(())
    }

    async fn load_checkpoint(&self) -> Result<Option<String>> {
        Ok(unless_missing(tokio::fs::read_to_string(self.root.join("checkpoint")).await)?)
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

    /// Reads an object's file, and checks it.
    pub async fn read(&self, object: &ObjectName) -> Result<Content> {
        let path = self.path(object);
        self.blocking(move |files| match read_content(&path) {
            Ok(Content::Missing) => files.check_mounted().map(|()| Content::Missing),
            Ok(content) => Ok(content),
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => Ok(Content::Damaged),
            Err(error) => Err(cannot_read(&path, error).into()),
        })
        .await
    }

    /// The header of the file at a path. `None` if there is no file, or no intact header in it.
    pub async fn header_at(&self, path: PathBuf) -> Result<Option<Header>> {
        self.blocking(move |_| {
            let opened = open_replica(&path).map_err(|error| cannot_read(&path, error))?;
            Ok(opened.map(|opened| opened.header))
        })
        .await
    }

    pub(super) async fn write(&self, header: &Header, data: &[u8]) -> Result<()> {
        self.replace(self.path(&header.name()), header.with_data(data)?).await
    }

    /// The paths of the files that are named as replicas are, in no order.
    pub async fn paths(&self) -> Result<Vec<PathBuf>> {
        self.blocking(|files| {
            let directory = files.root.join("replicas");
            let mut paths = Vec::new();
            for entry in fs::read_dir(&directory).map_err(|error| cannot_read(&directory, error))? {
                let entry = entry.map_err(|error| cannot_read(&directory, error))?;
                if entry.file_name().to_str().is_some_and(is_file_name) {
                    paths.push(entry.path());
                }
            }
            Ok(paths)
        })
        .await
    }

    /// Without its directory, a file that is not found says nothing about what the disk holds.
    fn check_mounted(&self) -> Result<()> {
        let directory = self.root.join("replicas");
        fs::metadata(&directory).map_err(|error| cannot_read(&directory, error))?;
        Ok(())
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

    pub fn path(&self, name: &ObjectName) -> PathBuf {
        self.root.join("replicas").join(file_name(name))
    }

    async fn blocking<T: Send + 'static>(&self, work: impl FnOnce(Self) -> Result<T> + Send + 'static) -> Result<T> {
        let files = self.clone();
        tokio::task::spawn_blocking(|| work(files)).await?
    }
}

/// A replica's file that has been read up to its data.
struct Opened {
    header: Header,
    rest: BufReader<File>,
}

/// `None` if the file is gone, has no intact header, or lies under another name than its header calls for.
fn open_replica(path: &Path) -> io::Result<Option<Opened>> {
    if !unless_missing(fs::metadata(path))?.is_some_and(|found| found.is_file()) {
        return Ok(None);
    }
    let Some(file) = unless_missing(File::open(path))? else { return Ok(None) };
    let mut rest = BufReader::new(file);
    match Header::read(&mut rest)? {
        Some(header) if path.ends_with(file_name(&header.name())) => Ok(Some(Opened { header, rest })),
        _ => Ok(None),
    }
}

fn describe(path: &Path) -> io::Result<Option<Replica>> {
    let Some(Opened { header, mut rest }) = open_replica(path)? else { return Ok(None) };
    let mut position = header.position;
    if header.generation == 0 && position.is_none() {
        // An old header does not say whether this is a shard. If it is, its first byte is its position, and if it is
        // not, the daemon ignores the position.
        position = rest.fill_buf()?.first().map(|&byte| u32::from(byte));
    }
    Ok(Some(Replica::new(header.name(), header.generation, position)))
}

fn read_content(path: &Path) -> io::Result<Content> {
    // Asked first, so that a file which is written just after the attempt to open it is not called damaged.
    let existed = fs::exists(path)?;
    let Some(Opened { header, mut rest }) = open_replica(path)? else {
        return Ok(if existed && fs::exists(path)? { Content::Damaged } else { Content::Missing });
    };
    let mut data = Vec::new();
    rest.read_to_end(&mut data)?;
    Ok(if sha256(&data) == header.sha256 { Content::Intact { header, data: data.into() } } else { Content::Damaged })
}

fn cannot_read(path: &Path, error: io::Error) -> String {
    format!("cannot read {}: {error}; check the disk, its mount and its permissions", path.display())
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
