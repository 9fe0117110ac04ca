//! A value that follows the files that it was made from.
//!
//! The files are read again by name and compared by content, which sees every way of replacing them:
//! writing in place, renaming, and the swap of a symbolic link that Kubernetes does.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use tokio::sync::watch;

use crate::formats::text;

const CHECK_EVERY: Duration = Duration::from_millis(500);

pub struct Reloading<T> {
    value: watch::Sender<Arc<T>>,
    stale: AtomicBool,
}

/// The content of each file, or why one could not be read.
type Reading = Result<Vec<String>, String>;

impl<T: Send + Sync + 'static> Reloading<T> {
    /// Fails if the files are bad now. Later, bad files leave the last good value in force.
    pub fn start(
        what: &'static str,
        paths: Vec<PathBuf>,
        parse: impl Fn(&[String]) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<Arc<Self>> {
        let read = |path: &PathBuf| panic_as_error(|| Ok(text::read_settings(path)?.content));
        let parse = move |texts: &[String]| panic_as_error(|| parse(texts));
        let read = move || paths.iter().map(|path| read(path).map_err(|error| format!("{error:#}"))).collect();
        let parse = move |reading: &Reading| parse(reading.as_ref().map_err(|error| anyhow::anyhow!("{error}"))?);
        let first: Reading = read();
        let value = watch::Sender::new(Arc::new(parse(&first)?));
        let reloading = Arc::new(Self { value, stale: AtomicBool::new(false) });
        let weak = Arc::downgrade(&reloading);
        thread::spawn(move || Self::follow(weak, what, first, read, parse));
        Ok(reloading)
    }

    /// Acts only on what two readings in a row agree on, so that a file is not taken half written.
    fn follow(
        weak: Weak<Self>,
        what: &str,
        mut judged: Reading,
        read: impl Fn() -> Reading,
        parse: impl Fn(&Reading) -> anyhow::Result<T>,
    ) {
        let mut candidate = None;
        loop {
            thread::sleep(CHECK_EVERY);
            let Some(reloading) = weak.upgrade() else { return };
            let reading = read();
            if candidate.take().as_ref() == Some(&reading) {
                reloading.adopt(what, parse(&reading));
                judged = reading;
            } else if reading != judged {
                candidate = Some(reading);
            }
        }
    }

    fn adopt(&self, what: &str, parsed: anyhow::Result<T>) {
        self.stale.store(parsed.is_err(), Relaxed);
        match parsed {
            Ok(value) => {
                self.value.send_replace(Arc::new(value));
                tracing::info!("reloaded {what}");
            }
            Err(error) => tracing::error!(error = format!("{error:#}"), "cannot reload {what}; nothing has changed"),
        }
    }

    /// Holds off the next reload, so do not keep it.
    pub fn current(&self) -> watch::Ref<'_, Arc<T>> {
        self.value.borrow()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<T>> {
        self.value.subscribe()
    }

    /// Whether the files have been replaced with bad ones.
    pub fn is_stale(&self) -> bool {
        self.stale.load(Relaxed)
    }
}

/// A panic would end the thread that follows the files, and revoked credentials would then stay in force unnoticed.
fn panic_as_error<T>(work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| anyhow::bail!("a fault in copyset while reading the files"))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn files_are_still_followed_after_their_parser_panics() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "1").unwrap();
        let parse = |texts: &[String]| Ok(texts[0].parse::<u32>().unwrap());
        let number = Reloading::start("a number", vec![file.path().to_owned()], parse).unwrap();
        for (text, stale, in_force) in [("no number", true, 1), ("2", false, 2)] {
            fs::write(&file, text).unwrap();
            let followed = (0..180).any(|_| {
                thread::sleep(CHECK_EVERY);
                number.is_stale() == stale && **number.current() == in_force
            });
            assert!(followed, "{text}");
        }
    }
}
