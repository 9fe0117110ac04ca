//! Calls to etcd: the choice of member, timeouts and retries.
//!
//! A call that timed out may still take effect, even after its retry has. So every
//! request made through here must be harmless when it is applied twice, or late.

use std::{
    ops::Range,
    sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use tokio::runtime::{self, Handle, Runtime};
use tonic::{Code, Status};

use super::{
    config::Config,
    member::{Member, describe},
    wire::{Call, KeyValue, RangeRequest},
};
use crate::store::{Cause, Error};

/// The rows in a page at the start, and at most. With 32 KiB in a row, that is 512 KiB and 4 MiB.
const FIRST_PAGE_ROWS: i64 = 16;
const MAX_PAGE_ROWS: i64 = 128;
const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub struct Client {
    pub name: String,
    pub config: Config,
    members: Vec<Member>,
    /// The member that answered last.
    preferred: AtomicUsize,
    /// Follows the speed of the link: a page must arrive well within the time that one try has.
    page_rows: AtomicI64,
    handle: Handle,
    /// A runtime of its own, so that a flood of calls to the daemon cannot starve the lease.
    runtime: Option<Runtime>,
}

impl Client {
    pub fn new(mut config: Config) -> Result<Self, Error> {
        config.prefix = format!("{}/", config.prefix.trim_end_matches('/'));
        let name = format!("the store under {} in etcd", config.prefix.escape_debug());
        let members = config.endpoints.iter().map(|url| Member::new(url, &config)).collect::<Result<Vec<_>, _>>();
        let members = members.map_err(|why| Cause::Misconfigured(why).at(&name))?;
        if members.is_empty() {
            return Err(Cause::Misconfigured("no member's URL is given".into()).at(&name));
        }
        let runtime = runtime::Builder::new_multi_thread().worker_threads(1).thread_name("etcd").enable_all().build();
        let runtime = runtime.map_err(|error| Cause::from(error).at(&name))?;
        let (handle, preferred) = (runtime.handle().clone(), AtomicUsize::new(0));
        Ok(Self { name, config, members, preferred, page_rows: FIRST_PAGE_ROWS.into(), handle, runtime: Some(runtime) })
    }

    /// When a call that starts now is given up.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.config.lease
    }

    pub fn key(&self, key: &str) -> Vec<u8> {
        [&self.config.prefix, key].concat().into_bytes()
    }

    pub fn get(&self, key: &str, deadline: Instant) -> Result<Option<KeyValue>, Cause> {
        Ok(self.call(RangeRequest { key: self.key(key), ..Default::default() }, deadline)?.kvs.pop())
    }

    /// The first rows in `keys`.
    pub fn page(&self, keys: &Range<String>) -> Result<Vec<KeyValue>, Cause> {
        let (key, range_end, started) = (self.key(&keys.start), self.key(&keys.end), Instant::now());
        let limit = || self.page_rows.load(Relaxed);
        let request = || RangeRequest { key: key.clone(), range_end: range_end.clone(), limit: limit() };
        let rows = self.call_with(request, self.deadline())?.kvs;
        if rows.len() as i64 >= limit() && started.elapsed() < self.time_for_one_try() / 4 {
            self.page_rows.store(MAX_PAGE_ROWS.min(2 * limit()), Relaxed);
        }
        Ok(rows)
    }

    /// Short enough to get past a silent member while the lease still holds.
    fn time_for_one_try(&self) -> Duration {
        self.config.lease / 3
    }

    /// Tries the members in turn until one answers, one refuses for good, or the deadline passes.
    pub fn call<C: Call>(&self, request: C, deadline: Instant) -> Result<C::Response, Cause> {
        self.call_with(|| request.clone(), deadline)
    }

    /// The same with a request that is made anew for each try.
    fn call_with<C: Call>(&self, request: impl Fn() -> C, deadline: Instant) -> Result<C::Response, Cause> {
        let (mut index, mut last_failure) = (self.preferred.load(Relaxed), None);
        loop {
            let (member, request) = (&self.members[index], request());
            let give_up = deadline.min(Instant::now() + self.time_for_one_try());
            let attempt = async { tokio::time::timeout_at(give_up.into(), member.call(&request, &self.config)).await };
            let status = match self.handle.block_on(attempt) {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(status)) => status,
                Err(_) => {
                    self.page_rows.store(1.max(self.page_rows.load(Relaxed) / 8), Relaxed);
                    Status::deadline_exceeded("timed out")
                }
            };
            if let Some(cause) = lasting_cause(&status) {
                return Err(cause);
            }
            member.disconnect();
            index = (index + 1) % self.members.len();
            self.preferred.store(index, Relaxed);
            // A try that the deadline has cut short says nothing of the cause, and must not hide what an earlier one said.
            let was_cut_short = give_up == deadline && status.code() == Code::DeadlineExceeded;
            let failure = last_failure.take().filter(|_| was_cut_short);
            let failure = failure.unwrap_or_else(|| format!("{}: {}", member.endpoint.uri(), describe(&status)));
            if Instant::now() + RETRY_PAUSE >= deadline {
                return Err(Cause::Unreachable(failure));
            }
            last_failure = Some(failure);
            thread::sleep(RETRY_PAUSE);
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        // A plain drop would panic if the last owner were an async task.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// What a failure means, unless it is one that another try or another member may get past.
fn lasting_cause(status: &Status) -> Option<Cause> {
    match status.code() {
        // "Too many requests" has the same code, and etcd gives nothing but the text to tell them apart.
        Code::ResourceExhausted if status.message().contains("space exceeded") => Some(Cause::OverQuota),
        // The one thing that etcd can fail to find is a lease.
        Code::NotFound => Some(Cause::Deposed),
        Code::OutOfRange => Some(Cause::Compacted),
        Code::InvalidArgument | Code::PermissionDenied | Code::Unimplemented => Some(Cause::Refused(describe(status))),
        // Among these is `FailedPrecondition`, with which a learner refuses every call.
        _ => None,
    }
}
