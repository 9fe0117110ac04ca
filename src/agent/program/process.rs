//! Runs the program once, within a time limit, and leaves none of its processes behind.

use std::{
    io,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    process::{Child, Command},
};

/// It runs one fixed line, and never the program or a name.
const SHELL: &str = "/bin/sh";
/// Room for a listing of ten million replicas.
const MAX_OUTPUT_BYTES: u64 = 1 << 30;
/// A report carries 200 characters, and the end of a complaint says the most.
const COMPLAINT_BYTES: usize = 160;

/// Each message continues a sentence that starts with the operation.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot run {}: {cause}; check --exec", program.display())]
    Io { program: PathBuf, cause: io::Error },
    #[error("ended with {status}: {complaint}")]
    Exited { status: ExitStatus, complaint: String },
    #[error("was killed after {}; raise --exec-timeout if it needs longer", humantime::format_duration(*.0))]
    TimedOut(Duration),
    #[error("printed more than 1 GiB")]
    TooMuchOutput,
}

/// Returns the standard output of a run that succeeded. Dropping the future kills the program and all that it started.
pub async fn run(program: &Path, operation: &str, input: &[u8], timeout: Duration) -> Result<Vec<u8>, Failure> {
    tokio::time::timeout(timeout, run_to_end(program, operation, input))
        .await
        .unwrap_or(Err(Failure::TimedOut(timeout)))
}

async fn run_to_end(program: &Path, operation: &str, input: &[u8]) -> Result<Vec<u8>, Failure> {
    let failed = |cause| Failure::Io { program: program.to_owned(), cause };
    let group = ProcessGroup::new().map_err(|cause| Failure::Io { program: SHELL.into(), cause })?;
    let mut command = Command::new(program);
    command.arg(operation).env_remove("COPYSET_TOKEN").process_group(group.id.as_raw_nonzero().get());
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().map_err(failed)?;
    let (Some(mut stdin), Some(stdout), Some(stderr)) = (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        return Err(failed(io::ErrorKind::BrokenPipe.into()));
    };
    // A program that needs no input may end without reading it.
    let write = async move { stdin.write_all(input).await.or(Ok(())) };
    let read = async {
        let mut output = Vec::new();
        let length = stdout.take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut output).await.map_err(failed)?;
        if length as u64 > MAX_OUTPUT_BYTES { Err(Failure::TooMuchOutput) } else { Ok(output) }
    };
    // What it left running in the background would keep the pipes open, and could still change a replica.
    let wait = async {
        let status = child.wait().await.map_err(failed);
        drop(group);
        status
    };
    let ((), output, complaint, status) = tokio::try_join!(write, read, async { Ok(last_words(stderr).await) }, wait)?;
    if status.success() { Ok(output) } else { Err(Failure::Exited { status, complaint }) }
}

/// The end of what a stream carries, on one line.
async fn last_words(mut stream: impl AsyncRead + Unpin) -> String {
    let (mut kept, mut chunk) = (Vec::new(), [0; 1 << 10]);
    while let Ok(length @ 1..) = stream.read(&mut chunk).await {
        kept.extend_from_slice(&chunk[..length]);
        kept.drain(..kept.len().saturating_sub(COMPLAINT_BYTES));
    }
    String::from_utf8_lossy(&kept).split_whitespace().collect::<Vec<_>>().join(" ")
}

/// A process group that is killed when it is dropped, and also when the agent dies without the chance to drop it.
/// A call that outlived the agent could delete a replica that the next agent has just copied.
struct ProcessGroup {
    id: Pid,
    /// The group's first process. It waits for the end of a pipe that only the agent holds open.
    _watchdog: Child,
}

impl ProcessGroup {
    fn new() -> io::Result<Self> {
        let mut command = Command::new(SHELL);
        command.args(["-c", "read -r _; kill -s KILL 0"]).env_clear().process_group(0);
        let watchdog = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        let id = watchdog.id().and_then(|id| Pid::from_raw(id as i32)).ok_or(io::ErrorKind::NotFound)?;
        Ok(Self { id, _watchdog: watchdog })
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        let _ = kill_process_group(self.id, Signal::KILL);
    }
}
