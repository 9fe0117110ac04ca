//! What a caller is told at a limit.

use tonic::{Code, Status};

use crate::server::errors::status;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the daemon has the {0} connections that it allows; close some, or raise --max-connections and ulimit -n")]
    Connections(usize),
    #[error("the daemon has the {0} calls in flight that it allows; try again with fewer, or raise --max-calls")]
    Calls(usize),
    #[error("large requests fill the daemon's {} MiB for them; try again, or raise --max-buffer-mib", .0 >> 20)]
    RequestBytes(usize),
    #[error("this connection has left too many answers unread; read them, then repeat the call or resume the watch")]
    UnreadAnswers,
    #[error("the request has {bytes} bytes, and the limit is {limit}{}; split it", in_mib(*.limit))]
    TooLarge { bytes: usize, limit: usize },
    #[error("the request has so many entries that it would take {} MiB of memory; split it", .0 >> 20)]
    TooManyEntries(usize),
    #[error("the request did not arrive within {0} seconds; check the network, or send smaller requests")]
    Slow(u64),
    #[error("the request is malformed: {0}; generate the client from this version's proto files")]
    Malformed(String),
}

fn in_mib(bytes: usize) -> String {
    if bytes >> 20 == 0 { String::new() } else { format!(" ({} MiB)", bytes >> 20) }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let (code, reason) = match refusal {
            Refusal::Connections(_) => (Code::ResourceExhausted, "TOO_MANY_CONNECTIONS"),
            Refusal::Calls(_) => (Code::ResourceExhausted, "TOO_MANY_CALLS"),
            Refusal::RequestBytes(_) => (Code::ResourceExhausted, "TOO_MANY_BYTES"),
            Refusal::UnreadAnswers => (Code::ResourceExhausted, "TOO_SLOW"),
            Refusal::TooLarge { .. } | Refusal::TooManyEntries(_) => (Code::InvalidArgument, "REQUEST_TOO_LARGE"),
            Refusal::Slow(_) => (Code::DeadlineExceeded, "SLOW_REQUEST"),
            Refusal::Malformed(_) => (Code::InvalidArgument, "MALFORMED_REQUEST"),
        };
        status(code, reason, refusal.to_string())
    }
}
