//! A node's directory, judged by what its files contain, so that any layout will do.

use std::{
    fs,
    path::{Path, PathBuf},
};

const DATA_MARK: &str = "data of object ";

/// No object's data is part of another's.
pub fn data_of(object: &str) -> String {
    format!("{DATA_MARK}{object:?}\n").repeat(100)
}

/// Every file, with its content. One that the node removes meanwhile is left out.
fn files(dir: &Path) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let within = |path: PathBuf| match fs::read(&path) {
        Ok(bytes) => vec![(path, String::from_utf8_lossy(&bytes).into_owned())],
        Err(_) => files(&path),
    };
    paths.flat_map(within).collect()
}

pub fn has_text(dir: &Path, text: &str) -> bool {
    files(dir).iter().any(|(_, content)| content.contains(text))
}

pub fn holds(dir: &Path, object: &str) -> bool {
    has_text(dir, &data_of(object))
}

pub fn remove_all_but_replicas(dir: &Path) {
    for (path, _) in files(dir).iter().filter(|(_, content)| !content.contains(DATA_MARK)) {
        fs::remove_file(path).unwrap();
    }
}

pub fn remove_replica(dir: &Path, object: &str) {
    for (path, content) in files(dir) {
        if content.contains(&data_of(object)) {
            fs::remove_file(path).unwrap();
        }
    }
}
