//! The built binary, serving on loopback.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, ExitStatus, Output, Stdio},
    time::Duration,
};

use copyset::client::{Call, Client};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tonic::Code;

use super::{BUILT_BINARY, PATIENCE, command, etcd::free_port, eventually, json_of};

/// Killed when dropped. If the test is failing, its log is printed.
pub struct Daemon {
    binary: PathBuf,
    child: Child,
    home: TempDir,
    flags: Vec<String>,
    /// Both as HOST:PORT.
    pub grpc: String,
    pub http: String,
    /// Has no credentials and does not retry. Replace it to give it some.
    pub client: Client,
}

impl Daemon {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// The data directory and both addresses are chosen here, unless the flags name them or `--etcd`.
    pub fn start_with(flags: &[&str]) -> Self {
        Self::try_start(flags).unwrap_or_else(|log| panic!("the daemon did not start: {log}"))
    }

    /// Fails with what the daemon printed.
    pub fn try_start(flags: &[&str]) -> Result<Self, String> {
        Self::try_start_binary(Path::new(BUILT_BINARY), flags)
    }

    /// The same with another version of copyset.
    pub fn try_start_binary(binary: &Path, flags: &[&str]) -> Result<Self, String> {
        let (home, flags) = (TempDir::new().unwrap(), flags.iter().map(|flag| flag.to_string()).collect::<Vec<_>>());
        let (child, grpc, http) = spawn(binary, &home, &flags, &format!("127.0.0.1:{}", free_port()))?;
        Ok(Self { binary: binary.to_owned(), child, home, flags, client: connect(&grpc), grpc, http })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.grpc)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    /// A place for the test's own files.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// Saves a script beside the test's own files, ready to run.
    pub fn program(&self, script: &str) -> PathBuf {
        // Written by another process, since a file that this one has had open for writing may be too busy to run.
        let (path, mut shell) = (self.path("program"), command(Path::new("sh")));
        shell.args(["-c", r#"printf %s "$1" >"$0" && chmod +x "$0""#]).arg(&path).arg(script);
        assert!(shell.status().unwrap().success());
        path
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        self.wait();
    }

    /// With SIGTERM.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    /// Waits until it ends of its own accord.
    pub async fn exited(&mut self) -> ExitStatus {
        eventually("the daemon exits", async || self.child.try_wait().unwrap()).await
    }

    /// Stops it if it runs, and starts the built binary in its place.
    pub fn upgrade(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            assert!(self.stop().success());
        }
        self.binary = BUILT_BINARY.into();
        self.restart();
    }

    /// Kills it, replaces its store with this backup, and starts it on the same gRPC address.
    pub fn restore(&mut self, backup: &Path) {
        self.kill();
        fs::remove_dir_all(self.data_dir()).unwrap();
        let mut restore = command(&self.binary);
        json_of(
            &restore.args(["restore", "--json"]).arg(backup).arg("--data-dir").arg(self.data_dir()).output().unwrap(),
        );
        self.restart();
    }

    /// Kills it if it runs, and starts it on the same directory and gRPC address.
    pub fn restart(&mut self) {
        self.try_restart().unwrap_or_else(|log| panic!("the daemon did not start again: {log}"));
    }

    pub fn try_restart(&mut self) -> Result<(), String> {
        self.kill();
        (self.child, self.grpc, self.http) = spawn(&self.binary, &self.home, &self.flags, &self.grpc)?;
        self.client = connect(&self.grpc);
        Ok(())
    }

    /// Runs a command of the binary against this daemon.
    pub fn cli(&self, args: &[&str]) -> Output {
        command(&self.binary).args(args).env("COPYSET_SERVER", &self.grpc).output().unwrap()
    }

    /// Runs a command that must succeed, with `--json`. Its words are separated by spaces.
    pub fn run(&self, words: &str) -> serde_json::Value {
        json_of(&self.cli(&words.split(' ').chain(["--json"]).collect::<Vec<_>>()))
    }

    /// A call that must succeed.
    pub async fn call<C: Call>(&self, request: C) -> C::Response {
        self.client.call(request).await.unwrap_or_else(|error| panic!("{error}"))
    }

    /// A call that must fail with this code and reason. Returns the message.
    pub async fn refuses<C: Call>(&self, request: C, code: Code, reason: &str) -> String {
        let Err(error) = self.client.call(request).await else { panic!("the call succeeded, and {reason} was due") };
        assert_eq!((error.code(), error.reason().as_deref()), (code, Some(reason)), "{error}");
        error.to_string()
    }
}

fn connect(address: &str) -> Client {
    Client::builder([address]).retry_for(Duration::ZERO).timeout(PATIENCE).build().unwrap()
}

fn spawn(binary: &Path, home: &TempDir, flags: &[String], listen: &str) -> Result<(Child, String, String), String> {
    let (log, data) = (home.path().join("log"), home.path().join("data"));
    let given = |flag: &str| flags.iter().any(|given| given == flag);
    let mut command = command(binary);
    command.args(["serve", "--json"]).args(flags);
    // A variable, because the released daemon would refuse the flag.
    command.env("COPYSET_SEED", std::env::var("DAEMON_SEED").unwrap_or("1".into()));
    for (flag, value) in
        [("--data-dir", data.to_str().unwrap()), ("--listen", listen), ("--http-listen", "127.0.0.1:0")]
    {
        if !(given(flag) || flag == "--data-dir" && given("--etcd")) {
            command.args([flag, value]);
        }
    }
    let stderr = File::options().create(true).append(true).open(&log).unwrap();
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(stderr).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
    let Ok(listening) = serde_json::from_str::<serde_json::Value>(&line) else {
        child.wait().unwrap();
        return Err(fs::read_to_string(log).unwrap());
    };
    let address = |key: &str| listening[key].as_str().unwrap().to_owned();
    Ok((child, address("grpc"), address("http")))
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("the log of the daemon at {}:\n{log}", self.grpc);
        } else {
            assert!(!log.contains("a fault in copyset"), "{log}");
        }
    }
}
