//! The manual's commands, run as they are written. They use the default ports, so these tests run one at a time.

use std::{
    env,
    fs::{self, File},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::Path,
};

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;

use crate::support::{command, eventually};

/// The first block of shell commands in a page that has these words.
fn block(page: &str, words: &str) -> String {
    let text = fs::read_to_string(page).unwrap();
    let mut blocks = text.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
    blocks.find(|block| block.contains(words)).unwrap().to_owned()
}

/// Runs commands in a new directory, and returns what they printed. Whatever they left running is then killed.
async fn run(script: &str) -> (TempDir, String) {
    let dir = TempDir::new().unwrap();
    let binaries = Path::new(env!("CARGO_BIN_EXE_copyset")).parent().unwrap();
    let output = File::create(dir.path().join("output")).unwrap();
    let mut shell = command(Path::new("bash"));
    shell.args(["-ec", script]).current_dir(&dir).process_group(0).stderr(output.try_clone().unwrap()).stdout(output);
    shell.env("PATH", format!("{}:{}", binaries.display(), env::var("PATH").unwrap())).env("no_proxy", "127.0.0.1");
    let mut shell = shell.spawn().unwrap();
    let _group = KilledOnDrop(Pid::from_child(&shell));
    let status = eventually("the commands end", async || shell.try_wait().unwrap()).await;
    let printed = fs::read_to_string(dir.path().join("output")).unwrap();
    assert!(status.success(), "{printed}");
    (dir, printed)
}

struct KilledOnDrop(Pid);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        let _ = kill_process_group(self.0, Signal::KILL);
    }
}

#[tokio::test]
#[ignore = "needs curl, and the ports that the README names; .ci/nodes.sh runs it"]
async fn the_readmes_session_ends_with_real_bytes_moved() {
    let (dir, printed) = run(&block("README.md", "copyset agent")).await;
    assert!(printed.contains("Drained.") && printed.contains("Removed a1."), "{printed}");
    let replicas: Vec<_> = fs::read_dir(dir.path().join("data/a2/replicas")).unwrap().flatten().collect();
    assert!(matches!(&replicas[..], [file] if fs::read_to_string(file.path()).unwrap().ends_with("\nhello\n")));
    assert!(printed.lines().any(|line| line == "hello"), "{printed}");
}

#[tokio::test]
#[ignore = "needs openssl, and the default ports; .ci/nodes.sh runs it"]
async fn the_recipe_for_tls_works_and_leaves_secrets_private() {
    let (dir, printed) = run(&format!("umask 022\n{}", block("docs/security.md", "openssl req"))).await;
    assert!(printed.contains("https://127.0.0.1:7450"), "{printed}");
    for secret in ["ca.key", "server.key", "admin.token", "auth.toml"] {
        assert_eq!(fs::metadata(dir.path().join(secret)).unwrap().permissions().mode() & 0o777, 0o600, "{secret}");
    }
}
