use std::{fs, path::PathBuf};

use prost::Message;
use rand::{RngExt, SeedableRng};
use tempfile::{TempDir, tempdir};

use super::{directory::HEAD, *};
use crate::{
    store::{
        Log, record,
        suite::{self, Reopen, Seen, bytes, log_suite, replayed},
    },
    stored::RecordKind,
};

fn on_sled(check: fn(Reopen<'_>)) {
    let dir = tempdir().unwrap();
    check(&|| Box::new(SledLog::open(dir.path()).unwrap()));
}

log_suite!(on_sled);

fn load(dir: &Path) -> Result<(u64, Seen), Cause> {
    SledLog::open(dir).and_then(|log| replayed(&log, 0)).map_err(|error| error.cause)
}

/// A store with a snapshot and commits, from two runs so that sled has all its kinds of file.
fn filled() -> TempDir {
    let dir = tempdir().unwrap();
    for run in [1..20, 20..40] {
        let log = SledLog::open(dir.path()).unwrap();
        run.for_each(|number| log.append(number, &bytes(number, 3000)).unwrap());
        suite::snapshot(&log, 10, &[bytes(0, 50_000)]);
    }
    dir
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let inner = fs::read_dir(dir.join(SLED)).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = inner.filter(|path| path.is_file()).chain([dir.join(HEAD)]).collect();
    files.sort();
    files.iter().map(|path| path.strip_prefix(dir).unwrap().to_owned()).collect()
}

fn copy_of(dir: &Path) -> TempDir {
    let copy = tempdir().unwrap();
    directory::copy(dir, copy.path()).unwrap();
    copy
}

#[test]
fn a_second_opener_is_told_who_holds_the_store() {
    let dir = tempdir().unwrap();
    let first = SledLog::open(dir.path()).unwrap();
    assert_eq!(load(dir.path()), Err(Cause::InUse { holder: format!("process {}", std::process::id()) }));
    first.append(1, b"still works").unwrap();
}

#[test]
fn damage_is_either_harmless_or_refused() {
    let original = filled();
    let whole = load(copy_of(original.path()).path()).unwrap();
    let mut rng = rand_pcg::Pcg64::seed_from_u64(1);
    let mut refused = 0;
    for (file, round) in files(original.path()).iter().flat_map(|file| (0..12).map(move |round| (file, round))) {
        let copy = copy_of(original.path());
        let path = copy.path().join(file);
        let mut content = fs::read(&path).unwrap();
        let at = rng.random_range(0..=content.iter().rposition(|&byte| byte != 0).unwrap());
        match round {
            0 => content.clear(),
            1 => content.fill(0),
            2..5 => content.truncate(at),
            _ => content[at] ^= 1 << rng.random_range(0..8),
        }
        if round == 5 { fs::remove_file(&path) } else { fs::write(&path, content) }.unwrap();
        match load(copy.path()) {
            Ok(found) => assert!(found == whole, "{file:?}, round {round}: opened at commit {}", found.0),
            Err(cause) => {
                assert!(matches!(cause, Cause::Damaged(_)), "{file:?}, round {round}: {cause}");
                refused += 1;
            }
        }
    }
    assert!(refused >= 24, "only {refused} were refused");
}

#[test]
fn an_older_copy_of_sleds_files_is_refused() {
    let dir = filled();
    let older = copy_of(dir.path());
    SledLog::open(dir.path()).unwrap().append(40, b"acknowledged").unwrap();
    fs::copy(dir.path().join(HEAD), older.path().join(HEAD)).unwrap();
    for _ in 0..2 {
        assert_eq!(load(older.path()), Err(Cause::Damaged("it once held commit 40, and no longer does".into())));
    }
}

#[test]
fn a_head_that_lags_after_a_power_cut_hides_nothing() {
    let dir = filled();
    fs::write(dir.path().join(HEAD), directory::head_bytes(&Record::head(3))).unwrap();
    assert_eq!(load(dir.path()).unwrap().0, 39);
}

#[test]
fn a_newer_store_is_refused_before_sled_touches_it() {
    let dir = filled();
    let newer = Record { format: 99, ..Record::head(39) }.sealed();
    fs::write(dir.path().join(HEAD), directory::head_bytes(&newer)).unwrap();
    let before = files(dir.path());
    assert_eq!(load(dir.path()), Err(Cause::Newer { found: 99, known: crate::store::format::FORMAT }));
    assert_eq!(files(dir.path()), before);
}

#[test]
fn a_commit_that_a_crash_cut_short_is_dropped() {
    let dir = filled();
    let payload = bytes(0, 30);
    let torn = record::split(RecordKind::Commit, 40, &payload, 10).take(2);
    let rows = torn.map(|record| (format!("commit/{:016x}/{:08x}", 40, record.index), record.encode_to_vec()));
    SledLog::open(dir.path()).unwrap().put(rows, Head::Keep).unwrap();
    let log = SledLog::open(dir.path()).unwrap();
    log.append(40, b"short").unwrap();
    log.append(41, b"next").unwrap();
    assert_eq!(replayed(&log, 39).unwrap().1.commits, [&b"short"[..], b"next"]);
}

#[test]
fn trimming_bounds_the_file_and_makes_no_blobs() {
    let dir = tempdir().unwrap();
    let (log, payload) = (SledLog::open(dir.path()).unwrap(), bytes(0, 256 << 10));
    for number in 1..=60 {
        log.append(number, &payload).unwrap();
        suite::snapshot(&log, number, std::slice::from_ref(&payload));
    }
    let size = fs::metadata(dir.path().join("sled/db")).unwrap().len();
    assert!(size < 20 << 20, "{size} bytes hold one snapshot of 256 KiB");
    assert_eq!(fs::read_dir(dir.path().join("sled/blobs")).unwrap().count(), 0);
}
