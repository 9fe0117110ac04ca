//! The source keeps its layers: imports point down, and pure code does no I/O.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

/// From the top down.
const LAYERS: [&str; 15] = [
    "cli", "agent", "drive", "operator", "server", "client", "store", "net", "formats", "study", "cluster", "risk",
    "balance", "layout", "model",
];
const PURE: [&str; 6] = ["study", "cluster", "risk", "balance", "layout", "model"];
const IMPURE: [&str; 14] = [
    "tokio",
    "tonic",
    "sled",
    "fs::",
    "std::io",
    "std::net",
    "std::env",
    "std::process",
    "thread::",
    "Instant",
    "SystemTime",
    "rand::rng(",
    "rand::random",
    "println!",
];

fn sources(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

/// The code of each file of a layer, without comments and tests.
fn code_of(layer: &str) -> Vec<(PathBuf, String)> {
    let is_test = |path: &PathBuf| {
        path.iter().rev().take(2).any(|part| part.to_str().unwrap().trim_end_matches(".rs").ends_with("tests"))
    };
    let files = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer)).into_iter();
    let files = files.filter(|path| path.extension().is_some_and(|extension| extension == "rs") && !is_test(path));
    let code = files.map(|path| {
        let text = fs::read_to_string(&path).unwrap();
        let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        (path, lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n"))
    });
    let code: Vec<_> = code.collect();
    assert!(!code.is_empty());
    code
}

/// The top-level modules named in `crate::a::b` and `crate::{a::b, c}`.
fn imports(code: &str) -> Vec<String> {
    let word =
        |text: &str| text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect::<String>();
    let mut names = Vec::new();
    for rest in code.split("crate::").skip(1) {
        names.push(word(rest));
        let mut depth = 0;
        for (at, c) in rest.char_indices().take_while(|_| rest.starts_with('{')) {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => names.push(word(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    names
}

#[test]
fn imports_point_down() {
    assert_eq!(imports("use crate::{a::{x, y}, b}; crate::c::z"), ["", "a", "b", "c"]);
    for (depth, layer) in LAYERS.iter().enumerate() {
        for (path, code) in code_of(layer) {
            let upward = imports(&code).into_iter().find(|name| LAYERS[..depth].contains(&name.as_str()));
            assert_eq!(upward, None, "{}", path.display());
        }
    }
}

#[test]
fn pure_code_has_no_io_clock_or_randomness_of_its_own() {
    for (path, code) in PURE.into_iter().flat_map(code_of) {
        let starts_a_word = |at: usize| !code[..at].ends_with(|c: char| c.is_alphanumeric() || c == '_');
        let found = IMPURE.iter().find(|word| code.match_indices(**word).any(|(at, _)| starts_a_word(at)));
        assert_eq!(found, None, "{}", path.display());
    }
}

/// Every path in a file's `use` declarations, such as `super::state::Node`, with its braces multiplied out.
fn used_paths(code: &str) -> Vec<Vec<String>> {
    let mut paths = Vec::new();
    let starts_line = |at: &usize| ["", "pub "].contains(&code[..*at].rsplit('\n').next().unwrap());
    for start in code.match_indices("use ").map(|(at, _)| at).filter(starts_line) {
        let (mut path, mut open) = (Vec::new(), Vec::new());
        for piece in code[start + 4..].split_inclusive(';').next().unwrap().split_inclusive(['{', '}', ',', ';']) {
            let (text, mark) = piece.split_at(piece.len() - 1);
            path.extend(text.split("::").filter_map(|word| word.split_whitespace().next()).map(str::to_owned));
            if mark == "{" {
                open.push(path.len());
                continue;
            }
            paths.extend((!text.trim().is_empty()).then(|| path.clone()));
            if mark == "}" {
                open.pop();
            }
            path.truncate(open.last().copied().unwrap_or(0));
        }
    }
    paths
}

/// The file that has the last module in a path, as seen from another file.
fn resolve(from: &Path, path: &[String]) -> Option<PathBuf> {
    let mut module = if from.ends_with("mod.rs") { from.parent()?.to_owned() } else { from.with_extension("") };
    let file_of =
        |module: &Path| [module.with_extension("rs"), module.join("mod.rs")].into_iter().find(|file| file.exists());
    for word in path {
        match word.as_str() {
            "crate" => module = Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
            "super" => _ = module.pop(),
            "self" => {}
            name if file_of(&module.join(name)).is_some() => module.push(name),
            _ => break,
        }
    }
    file_of(&module).filter(|file| file != from)
}

#[test]
fn the_files_of_the_cluster_import_each_other_in_no_circle() {
    assert_eq!(
        used_paths("use a::{b::{c, d}, e};").iter().map(|path| path.join(" ")).collect::<Vec<_>>(),
        ["a b c", "a b d", "a e"]
    );
    let imports_of = |(path, code): (PathBuf, String)| {
        let files: Vec<_> = used_paths(&code).iter().filter_map(|used| resolve(&path, used)).collect();
        (path, files)
    };
    let mut left: BTreeMap<_, _> = code_of("cluster").into_iter().map(imports_of).collect();
    assert!(left.values().flatten().filter(|file| left.contains_key(*file)).count() > 100);
    while let Some(leaf) = left.iter().find(|(_, files)| files.iter().all(|file| !left.contains_key(file))) {
        left.remove(&leaf.0.clone());
    }
    assert_eq!(left.into_keys().collect::<Vec<_>>(), Vec::<&Path>::new());
}

#[test]
fn the_parts_of_the_cluster_import_downward() {
    const PARTS: [&str; 4] = ["views", "commands", "moves", "state"];
    for (depth, part) in PARTS.iter().enumerate() {
        for (path, code) in code_of(&format!("cluster/{part}")) {
            let files = used_paths(&code).into_iter().filter_map(|used| resolve(&path, &used));
            let is_above = |file: &PathBuf| PARTS[..depth].iter().any(|above| file.parent().unwrap().ends_with(above));
            assert_eq!(files.filter(is_above).collect::<Vec<_>>(), Vec::<&Path>::new(), "{}", path.display());
        }
    }
}
