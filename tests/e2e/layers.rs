//! The source keeps its layers: imports point down, and pure code does no I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use regex::Regex;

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

/// Every file of the crate but its tests, with its code.
fn all_code() -> BTreeMap<PathBuf, String> {
    code_of("").into_iter().collect()
}

fn file_of(module: &Path) -> Option<PathBuf> {
    [module.with_extension("rs"), module.join("mod.rs")].into_iter().find(|file| file.exists())
}

/// The other file that defines what a path names, as seen from a file. A name that a module only passes on is
/// followed to its source. A module as a whole is defined nowhere.
fn resolve(files: &BTreeMap<PathBuf, String>, from: &Path, path: &[String]) -> Option<PathBuf> {
    let mut module = if from.ends_with("mod.rs") { from.parent()?.to_owned() } else { from.with_extension("") };
    for (at, word) in path.iter().enumerate() {
        match word.as_str() {
            "crate" => module = Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
            "super" => _ = module.pop(),
            "self" => {}
            "*" => return file_of(&module).filter(|file| file != from),
            name if file_of(&module.join(name)).is_some() => module.push(name),
            // Another crate, or a name of the file's own.
            _ if at == 0 => return None,
            name => {
                let file = file_of(&module)?;
                let used = used_paths(files.get(&file)?);
                let is_source =
                    |used: &&Vec<String>| used[0] != name && used.iter().rfind(|word| *word != "self") == Some(word);
                let through_glob = used.iter().filter(|used| used.ends_with(&["*".to_owned()])).find_map(|glob| {
                    let source = resolve(files, &file, glob).filter(|_| glob[0] != "super")?;
                    files.get(&source)?.contains(&format!(" {name}")).then_some(source)
                });
                return match used.iter().find(is_source) {
                    Some(source) => resolve(files, &file, &[source, &path[at + 1..]].concat()),
                    None => through_glob.or(Some(file).filter(|file| file != from)),
                };
            }
        }
    }
    None
}

/// The files whose items a file uses, by `use` or by a path such as `report::print`.
fn dependencies(files: &BTreeMap<PathBuf, String>, path: &Path) -> BTreeSet<PathBuf> {
    static PATTERNS: LazyLock<[Regex; 3]> = LazyLock::new(|| {
        [r"(?m)^pub(\([a-z]+\))? use [^;]*;", r"(?m)^use [^;]*;", r"[^\w:]([a-z_]+(::\w+)+)"]
            .map(|pattern| Regex::new(pattern).unwrap())
    });
    let [passed_on, imported, inline] = &*PATTERNS;
    let code = passed_on.replace_all(&files[path], "");
    let body = imported.replace_all(&code, "").into_owned();
    let inline = inline.captures_iter(&body).map(|found| found[1].split("::").map(str::to_owned).collect());
    let paths = used_paths(&code).into_iter().chain(inline).collect::<BTreeSet<Vec<String>>>();
    paths.iter().filter_map(|used| resolve(files, path, used)).filter(|file| file != path).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_eq!(
        used_paths("use a::{b::{c, d}, e};").iter().map(|path| path.join(" ")).collect::<Vec<_>>(),
        ["a b c", "a b d", "a e"]
    );
    let files = all_code();
    let mut left: BTreeMap<_, _> = files.keys().map(|path| (path, dependencies(&files, path))).collect();
    let (_, of_commit_loop) = left.iter().find(|(path, _)| path.ends_with("server/commit.rs")).unwrap();
    assert!(of_commit_loop.iter().any(|path| path.ends_with("cluster/facade.rs")), "{of_commit_loop:?}");
    loop {
        let (used, before): (BTreeSet<_>, _) = (left.values().flatten().cloned().collect(), left.len());
        let remaining: BTreeSet<_> = left.keys().copied().collect();
        left.retain(|path, files| used.contains(*path) && files.iter().any(|file| remaining.contains(file)));
        if left.len() == before {
            break;
        }
    }
    assert_eq!(left.into_keys().collect::<Vec<_>>(), Vec::<&Path>::new());
}

#[test]
fn the_parts_of_the_cluster_import_downward() {
    const PARTS: [&str; 5] = ["views", "commands", "moves", "planning", "state"];
    let all = all_code();
    for (depth, part) in PARTS.iter().enumerate() {
        for (path, code) in code_of(&format!("cluster/{part}")) {
            let files = used_paths(&code).into_iter().filter_map(|used| resolve(&all, &path, &used));
            let is_above = |file: &PathBuf| PARTS[..depth].iter().any(|above| file.parent().unwrap().ends_with(above));
            assert_eq!(files.filter(is_above).collect::<Vec<_>>(), Vec::<&Path>::new(), "{}", path.display());
        }
    }
}
