//! Real etcd members on loopback, and a relay that breaks the way to them.
//!
//! The store's unit tests and the failover benchmark include this file too, so it stands alone.

#![allow(dead_code, reason = "each of the three that include this file uses a part of it")]

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    process::{Child, Command, Output},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tempfile::TempDir;

pub const PASSWORD: &str = "secret";
const ROOT: &str = "root:root";

/// Waits for `probe` to find something. The bound is generous: it only keeps a failure from hanging.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(25));
    }
}

/// A free port below the range that the kernel hands out, so that it stays free over a restart.
///
/// They are given in turn, so none is given twice before it is bound. A random start keeps two test programs apart.
pub fn free_port() -> u16 {
    const FIRST: u32 = 12_000;
    const PORTS: u32 = 20_000;
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| rand::random_range(0..PORTS).into());
    let next = || (FIRST + NEXT.fetch_add(1, SeqCst) % PORTS) as u16;
    let is_free = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(next).take(PORTS as usize).find(is_free).expect("every port is in use")
}

/// An etcd cluster that ends with the test.
pub struct EtcdCluster {
    members: Vec<Member>,
    scheme: &'static str,
    flags: Vec<String>,
    dir: TempDir,
    /// A `grpc-proxy`, if one was asked for.
    proxy: Option<Child>,
}

struct Member {
    client_port: u16,
    peer_port: u16,
    /// It was added to a cluster that was already running.
    joined_later: bool,
    process: Option<Child>,
}

impl EtcdCluster {
    /// Starts `size` members with these extra flags. With `--cert-file` they speak TLS.
    pub fn start(size: usize, flags: &[&str]) -> Self {
        let members = (0..size).map(|_| Member {
            client_port: free_port(),
            peer_port: free_port(),
            joined_later: false,
            process: None,
        });
        let mut cluster = Self {
            members: members.collect(),
            scheme: if flags.contains(&"--cert-file") { "https" } else { "http" },
            flags: flags.iter().map(ToString::to_string).collect(),
            dir: TempDir::new().unwrap(),
            proxy: None,
        };
        (0..size).for_each(|member| cluster.revive(member));
        (0..size).for_each(|member| cluster.until_serving(member));
        cluster
    }

    pub fn urls(&self) -> Vec<String> {
        self.members.iter().map(|member| format!("{}://127.0.0.1:{}", self.scheme, member.client_port)).collect()
    }

    /// Starts a member that is not running, on the data that it had.
    pub fn revive(&mut self, member: usize) {
        let peer = |index: usize| format!("http://127.0.0.1:{}", self.members[index].peer_port);
        let peers: Vec<_> = (0..self.members.len()).map(|index| format!("m{index}={}", peer(index))).collect();
        let url = &self.urls()[member];
        let process = Command::new("etcd")
            .args(["--name", &format!("m{member}"), "--initial-cluster", &peers.join(",")])
            .args(["--listen-client-urls", url, "--advertise-client-urls", url])
            .args(["--listen-peer-urls", &peer(member), "--initial-advertise-peer-urls", &peer(member)])
            .args(["--initial-cluster-state", if self.members[member].joined_later { "existing" } else { "new" }])
            .args(["--bcrypt-cost", "4"])
            .args(&self.flags)
            .current_dir(self.dir.path())
            .stderr(File::create(self.dir.path().join(format!("{member}.log"))).unwrap())
            .spawn();
        self.members[member].process = Some(process.expect("etcd is not installed; see .ci/store.sh"));
    }

    /// Makes the user `copyset`, who may use the keys under `prefix` and nothing else, and turns authentication on.
    pub fn secure(&self, prefix: &str) {
        let commands = format!(
            "user add {ROOT};user grant-role root root;user add copyset:{PASSWORD};role add copyset;\
             user grant-role copyset copyset;role grant-permission --prefix copyset readwrite {prefix};auth enable"
        );
        commands.split(';').for_each(|command| drop(self.ctl(&command.split(' ').collect::<Vec<_>>())));
        fs::write(self.dir.path().join("password"), PASSWORD).unwrap();
    }

    /// The flags by which copyset logs in as that user.
    pub fn login(&self) -> [String; 2] {
        let file = self.dir.path().join("password");
        ["--etcd-user=copyset".to_owned(), format!("--etcd-password-file={}", file.display())]
    }

    /// Removes a member, and starts an empty one at its address as a learner. Returns the learner's id.
    pub fn replace_with_learner(&mut self, member: usize) -> String {
        let peer = format!("http://127.0.0.1:{}", self.members[member].peer_port);
        let id_of = |cluster: &Self| {
            let members = wait_for("etcd to list its members", || cluster.try_succeed(&["member", "list"]));
            Some(members.lines().find(|line| line.contains(&peer))?.split(',').next()?.to_owned())
        };
        self.kill(member);
        // etcd refuses both changes until its members have been in touch for five seconds.
        while let Some(id) = id_of(self) {
            self.try_ctl(&["member", "remove", &id]);
            thread::sleep(Duration::from_millis(200));
        }
        let learner = wait_for("etcd to take a learner", || {
            self.try_ctl(&["member", "add", &format!("m{member}"), "--learner", "--peer-urls", &peer]);
            id_of(self)
        });
        fs::remove_dir_all(self.dir.path().join(format!("m{member}.etcd"))).unwrap();
        self.members[member].joined_later = true;
        self.revive(member);
        self.until_serving(member);
        learner
    }

    pub fn promote(&self, learner: &str) {
        wait_for("the learner to catch up", || {
            self.try_ctl(&["member", "promote", learner]);
            self.try_succeed(&["member", "list"]).filter(|members| !members.contains("true"))
        });
    }

    /// Starts `etcd grpc-proxy` in front of the members, and returns its URL.
    pub fn start_proxy(&mut self) -> String {
        let address = format!("127.0.0.1:{}", free_port());
        let mut proxy = Command::new("etcd");
        proxy.args(["grpc-proxy", "start", "--endpoints", &self.urls().join(","), "--listen-addr", &address]);
        // The proxy calls itself at this address, whose default is a fixed port.
        proxy.args(["--advertise-client-url", &address]);
        let log = File::create(self.dir.path().join("proxy.log")).unwrap();
        self.proxy = Some(proxy.current_dir(self.dir.path()).stderr(log).spawn().unwrap());
        wait_for("the proxy to listen", || TcpStream::connect(&address).ok());
        format!("http://{address}")
    }

    /// Whether this version lets only root compact. Debian's 3.4.23 is the one tested here that does not.
    pub fn only_root_may_compact() -> bool {
        let version = Command::new("etcd").arg("--version").output().unwrap().stdout;
        !String::from_utf8_lossy(&version).contains("3.4.23")
    }

    fn until_serving(&mut self, member: usize) {
        let log = self.dir.path().join(format!("{member}.log"));
        wait_for("etcd to start", || {
            let log = fs::read_to_string(&log).unwrap();
            assert!(self.members[member].process.as_mut()?.try_wait().unwrap().is_none(), "etcd ended: {log}");
            log.contains("ready to serve client requests").then_some(())
        });
    }

    fn try_succeed(&self, arguments: &[&str]) -> Option<String> {
        let output = self.try_ctl(arguments);
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
    }

    pub fn kill(&mut self, member: usize) {
        if let Some(mut process) = self.members[member].process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// The member that leads etcd itself.
    pub fn raft_leader(&self) -> usize {
        let leads = |line: &str| line.split(", ").nth(4) == Some("true");
        wait_for("etcd to have a leader", || {
            let status = String::from_utf8(self.try_ctl(&["endpoint", "status"]).stdout).unwrap();
            let line = status.lines().find(|line| leads(line))?;
            self.urls().iter().position(|url| line.starts_with(url))
        })
    }

    /// Runs `etcdctl`, which must succeed, and returns what it printed.
    pub fn ctl(&self, arguments: &[&str]) -> String {
        let output = self.try_ctl(arguments);
        assert!(output.status.success(), "etcdctl {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    pub fn try_ctl(&self, arguments: &[&str]) -> Output {
        let mut command = Command::new("etcdctl");
        let running = self.urls().into_iter().zip(&self.members).filter(|(_, member)| member.process.is_some());
        let endpoints: Vec<_> = running.map(|(url, _)| url).collect();
        command.env("ETCDCTL_API", "3").args(["--endpoints", &endpoints.join(",")]).args(arguments);
        if self.dir.path().join("password").exists() {
            command.args(["--user", ROOT]);
        }
        command.output().expect("etcdctl is not installed; see .ci/store.sh")
    }

    /// A way to all members that can be broken for its users alone.
    pub fn relay(&self) -> Relay {
        Relay::to(self.members.iter().map(|member| member.client_port))
    }
}

impl Drop for EtcdCluster {
    fn drop(&mut self) {
        (0..self.members.len()).for_each(|member| self.kill(member));
        if let Some(proxy) = &mut self.proxy {
            let _ = proxy.kill();
            let _ = proxy.wait();
        }
    }
}

/// What a relay holds back. It closes nothing, and delivers all of it late once it is healed.
#[derive(Clone, Copy, PartialEq)]
pub enum Hold {
    Nothing,
    Everything,
    /// etcd applies a write, and its sender never hears.
    Replies,
    /// Requests that contain these bytes, with whatever follows on the same connection.
    RequestsWith(&'static [u8]),
    /// Whatever passes this many bytes a second on a connection.
    Beyond(u32),
}

pub struct Relay {
    ports: Vec<u16>,
    shared: Arc<Shared>,
}

struct Shared {
    hold: Mutex<Hold>,
    closed: AtomicBool,
}

impl Relay {
    fn to(targets: impl Iterator<Item = u16>) -> Self {
        let shared = Arc::new(Shared { hold: Mutex::new(Hold::Nothing), closed: AtomicBool::new(false) });
        let listen = |target| {
            let (listener, shared) = (TcpListener::bind("127.0.0.1:0").unwrap(), shared.clone());
            let port = listener.local_addr().unwrap().port();
            thread::spawn(move || shared.accept(&listener, target));
            port
        };
        Self { ports: targets.map(listen).collect(), shared }
    }

    pub fn urls(&self) -> Vec<String> {
        self.ports.iter().map(|port| format!("http://127.0.0.1:{port}")).collect()
    }

    pub fn hold(&self, hold: Hold) {
        *self.shared.hold.lock() = hold;
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.hold(Hold::Nothing);
        self.shared.closed.store(true, SeqCst);
        // Wakes the listeners, so that they see it.
        self.ports.iter().for_each(|&port| drop(TcpStream::connect(("127.0.0.1", port))));
    }
}

impl Shared {
    fn accept(self: Arc<Self>, listener: &TcpListener, target: u16) {
        for client in listener.incoming().flatten().take_while(|_| !self.closed.load(SeqCst)) {
            let Ok(server) = TcpStream::connect(("127.0.0.1", target)) else { continue };
            for (from, to, replies) in [(&client, &server, false), (&server, &client, true)] {
                let (shared, from, to) = (self.clone(), from.try_clone().unwrap(), to.try_clone().unwrap());
                thread::spawn(move || shared.pump(from, to, replies));
            }
        }
    }

    fn pump(&self, mut from: TcpStream, mut to: TcpStream, replies: bool) {
        let _ = to.set_nodelay(true);
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            while self.holds(&buffer[..length], replies) {
                thread::sleep(Duration::from_millis(20));
            }
            let hold = *self.hold.lock();
            if let Hold::Beyond(bytes_per_second) = hold {
                thread::sleep(Duration::from_secs(length as u64) / bytes_per_second);
            }
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    }

    fn holds(&self, bytes: &[u8], replies: bool) -> bool {
        match *self.hold.lock() {
            Hold::Nothing | Hold::Beyond(_) => false,
            Hold::Everything => true,
            Hold::Replies => replies,
            Hold::RequestsWith(mark) => !replies && bytes.windows(mark.len()).any(|window| window == mark),
        }
    }
}
