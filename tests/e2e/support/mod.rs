//! What the tests share: a real daemon to talk to, and short ways to say common things.

mod daemon;
pub mod etcd;
mod requests;

use std::{
    path::{Path, PathBuf},
    process::{Command, Output},
    time::{Duration, Instant},
};

pub use daemon::Daemon;
pub use requests::*;

/// How long anything may take before a test gives up on it. No test measures speed.
pub const PATIENCE: Duration = Duration::from_secs(90);

const BUILT_BINARY: &str = env!("CARGO_BIN_EXE_copyset");

/// The built binary, with none of this environment's settings.
pub fn copyset() -> Command {
    command(Path::new(BUILT_BINARY))
}

/// Any program, with none of this environment's settings for copyset.
pub fn command(program: &Path) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("COPYSET_")) {
        command.env_remove(name);
    }
    command
}

/// A program of the last release, whose path is in this environment variable.
pub fn released_program(variable: &str) -> PathBuf {
    std::env::var_os(variable).unwrap_or_else(|| panic!("{variable} is not set; run .ci/released.sh")).into()
}

/// What a command printed, as JSON. It must have succeeded.
pub fn json_of(output: &Output) -> serde_json::Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Asks until there is an answer.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(answer) = probe().await {
            return answer;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
