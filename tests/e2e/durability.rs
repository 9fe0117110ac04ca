//! The local store through the daemon: nothing acknowledged is lost, and nothing damaged is served.

pub mod load;
mod samples;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use self::load::{Load, prepare};
use crate::support::{Daemon, copyset, eventually, json_of};

/// Snapshots and trimming then happen all the time, and are hit too.
const OFTEN: [&str; 2] = ["--snapshot-after-kib", "1"];

fn verify(dir: &Path) -> serde_json::Value {
    json_of(&copyset().args(["verify", "--json"]).arg(dir).output().unwrap())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn kill_9_under_load_loses_nothing() {
    let mut daemon = Daemon::start_with(&OFTEN);
    prepare(&daemon).await;
    let load = Load::start(std::slice::from_ref(&daemon.grpc)).await;
    for round in 0..8 {
        load.advance(20 + 7 * round).await;
        daemon.restart();
        load.check(&daemon).await;
    }
    let acknowledged = load.acknowledged() as u64;
    load.finish(&daemon).await;
    assert!(daemon.stop().success());
    assert!(verify(&daemon.data_dir())["objects"].as_u64().unwrap() >= acknowledged);
}

#[tokio::test]
async fn a_second_daemon_is_refused_and_the_first_goes_on() {
    let first = Daemon::start();
    let dir = first.data_dir().display().to_string();
    let complaint = Daemon::try_start(&["--data-dir", &dir]).err().unwrap();
    assert!(complaint.contains(&format!("{dir} is in use by process {}", first.pid())), "{complaint}");
    assert!(String::from_utf8_lossy(&first.cli(&["verify", &dir]).stderr).contains("is in use"));
    prepare(&first).await;
}

#[tokio::test]
async fn a_damaged_store_is_refused_by_name_however_often_it_is_tried() {
    type Damage = fn(&Path);
    let damages: [(&str, Damage); 6] = [
        ("sled/db", |path| edit(path, |bytes| bytes.truncate(0))),
        ("sled/db", |path| edit(path, |bytes| bytes[..64].fill(0xff))),
        // In the last commit, where sled would take it for a torn write and carry on without it.
        ("sled/db", |path| {
            edit(path, |bytes| {
                let last = bytes.windows(4).rposition(|window| window == b"o199").unwrap();
                bytes[last] ^= 1;
            })
        }),
        ("sled", |path| fs::remove_dir_all(path).unwrap()),
        ("head", |path| fs::remove_file(path).unwrap()),
        ("head", |path| edit(path, |bytes| bytes[6] ^= 1)),
    ];
    for (file, damage) in damages {
        let mut daemon = Daemon::start();
        prepare(&daemon).await;
        daemon.fill("", 0..200).await;
        daemon.kill();
        damage(&daemon.data_dir().join(file));
        let dir = daemon.data_dir().display().to_string();
        let verdict = format!("the store in {dir} is damaged");
        let before = fs::read(daemon.data_dir().join("sled/db")).ok();
        assert!(String::from_utf8_lossy(&daemon.cli(&["verify", &dir]).stderr).contains(&verdict), "{file}");
        assert!(fs::read(daemon.data_dir().join("sled/db")).ok() == before, "verify changed the store");
        for _ in 0..2 {
            let complaint = Daemon::try_start(&["--data-dir", &dir]).err().expect(file);
            assert!(complaint.contains(&verdict) && complaint.contains("copyset restore"), "{complaint}");
        }
    }
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// A small ext4 file system in a file.
struct Disk(TempDir);

impl Disk {
    fn new(mebibytes: u64) -> Self {
        let disk = Self(TempDir::new().unwrap());
        fs::create_dir(disk.root()).unwrap();
        fs::File::create(disk.image()).unwrap().set_len(mebibytes << 20).unwrap();
        run(Command::new("mkfs.ext4").args(["-q", "-m", "0", "-b", "4096"]).arg(disk.image()));
        disk.mount();
        disk
    }

    fn root(&self) -> PathBuf {
        self.0.path().join("mount")
    }

    fn image(&self) -> PathBuf {
        self.0.path().join("image")
    }

    /// The journal is not committed by a timer, which would hide a missing sync and change the image while it is
    /// copied.
    fn mount(&self) {
        run(Command::new("mount").args(["-o", "loop,commit=600"]).arg(self.image()).arg(self.root()));
    }

    /// Goes on from what had reached the device, and loses all that was only in the file system's memory.
    fn cut_power(&self) {
        let survivor = self.0.path().join("survivor");
        fs::copy(self.image(), &survivor).unwrap();
        run(Command::new("umount").arg(self.root()));
        fs::rename(survivor, self.image()).unwrap();
        self.mount();
    }

    fn serve(&self) -> Daemon {
        Daemon::start_with(&[&["--data-dir", self.root().join("data").to_str().unwrap()], &OFTEN[..]].concat())
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(self.root()).status();
    }
}

fn run(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs root, to mount a file system"]
async fn power_cuts_under_load_lose_nothing() {
    let disk = Disk::new(32);
    let mut daemon = disk.serve();
    prepare(&daemon).await;
    let load = Load::start(std::slice::from_ref(&daemon.grpc)).await;
    for round in 0..30 {
        load.advance(1 + 4 * round).await;
        daemon.kill();
        disk.cut_power();
        daemon.restart();
        load.check(&daemon).await;
    }
    load.finish(&daemon).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs root, to mount a file system"]
async fn a_full_disk_stops_the_daemon_with_the_cause_and_loses_nothing() {
    let disk = Disk::new(16);
    let mut daemon = disk.serve();
    prepare(&daemon).await;
    let load = Load::start(std::slice::from_ref(&daemon.grpc)).await;
    load.advance(20).await;
    let ballast = disk.root().join("ballast");
    fs::write(&ballast, vec![1; 16 << 20]).unwrap_err();
    eventually("the daemon gives up", async || daemon.log().contains("has no room left").then_some(())).await;
    assert_eq!(daemon.wait().code(), Some(1));
    fs::remove_file(ballast).unwrap();
    daemon.restart();
    load.advance(20).await;
    load.finish(&daemon).await;
}
