//! Reads the files that people save, from editors, shells and spreadsheets.

mod decode;
mod rows;

use std::{
    fmt,
    fs::File,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, ensure};

use self::decode::line_after;
pub use rows::Row;

/// The limits stop a device or an endless pipe from filling the memory.
const MAX_DATA_MIB: u64 = 2 << 10;
const MAX_SETTINGS_MIB: u64 = 64;
/// A file that is no text is refused after this much.
const FIRST_BYTES: u64 = 64 << 10;

/// A decoded file.
#[derive(Debug)]
pub struct Text {
    /// What to call the file in a message.
    pub name: String,
    /// Has no byte-order mark, and its lines end in `\n` alone.
    pub content: String,
}

/// Reads and decodes a file, or standard input for `-`.
pub fn read(path: &Path) -> anyhow::Result<Text> {
    read_up_to(path, MAX_DATA_MIB)
}

/// The same for a file that is never large: settings, secrets and certificates.
pub fn read_settings(path: &Path) -> anyhow::Result<Text> {
    read_up_to(path, MAX_SETTINGS_MIB)
}

pub fn read_up_to(path: &Path, limit_mib: u64) -> anyhow::Result<Text> {
    let piped = path == Path::new("-");
    let name = if piped { "standard input".to_owned() } else { path.display().to_string() };
    let unreadable = || format!("cannot read {name}");
    let too_large = || format!("{name} is larger than {limit_mib} MiB: check that it is the right file, or split it");
    let (mut source, limit): (Box<dyn Read>, _) = (Box::new(io::stdin()), limit_mib << 20);
    if !piped {
        let file = File::open(path).with_context(unreadable)?;
        ensure!(file.metadata().with_context(unreadable)?.len() <= limit, too_large());
        source = Box::new(file);
    }
    let (mut source, mut bytes) = (source.take(limit + 1), Vec::new());
    source.by_ref().take(FIRST_BYTES).read_to_end(&mut bytes).with_context(unreadable)?;
    decode::check_start(&bytes).with_context(|| name.clone())?;
    source.read_to_end(&mut bytes).with_context(unreadable)?;
    ensure!(bytes.len() as u64 <= limit, too_large());
    Text::decode(name, bytes)
}

impl Text {
    /// Decodes UTF-8, or UTF-16 with or without a byte-order mark.
    pub fn decode(name: impl Into<String>, bytes: Vec<u8>) -> anyhow::Result<Self> {
        let name = name.into();
        let content = decode::decode(bytes).with_context(|| name.clone())?;
        Ok(Self { name, content })
    }

    /// The file as CSV, without blank rows and `#` comments. Title and header rows are the caller's to judge.
    pub fn rows(&self) -> anyhow::Result<Vec<Row>> {
        self.first_rows(usize::MAX)
    }

    pub fn first_rows(&self, count: usize) -> anyhow::Result<Vec<Row>> {
        rows::parse(&self.content, count).with_context(|| self.name.clone())
    }

    /// An error that points at a line, counted from 1. With zero it names only the file.
    pub fn error_at(&self, line: usize, message: impl fmt::Display) -> anyhow::Error {
        match line {
            0 => anyhow::anyhow!("{}: {message}", self.name),
            _ => anyhow::anyhow!("{}: line {line}: {message}", self.name),
        }
    }

    /// Each line that is neither blank nor a `#` comment, with its number.
    pub fn lines(&self) -> impl Iterator<Item = (usize, &str)> + Clone {
        let lines = (1..).zip(self.content.lines().map(str::trim_end));
        lines.filter(|(_, line)| !line.is_empty() && !line.trim_start().starts_with('#'))
    }

    /// Whether it is meant to be JSON, be it broken. A CSV row may start with a bracket too, as in `{guid},n1`.
    pub fn is_json(&self) -> bool {
        let first = self.lines().map(|(_, line)| line.trim()).find(|line| !line.starts_with("//"));
        let rest = first.and_then(|first| first.strip_prefix(['{', '['])).map(str::trim_start);
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['"', '\'', '“', '{', '}', ']', '/']))
    }

    /// The content from the first line that opens JSON, since tools print a line or two before it. The lines before
    /// stay as empty ones, so that errors name the file's own. `None` unless it has this key.
    pub fn json_with(&self, key: &str) -> Option<String> {
        let opens = |line: &str| line.trim_start().starts_with(['{', '[']);
        let start = self.content.lines().position(opens).filter(|_| self.content.contains(&format!("\"{key}\"")))?;
        let rest = self.content.splitn(start + 1, '\n').last()?;
        Some("\n".repeat(start) + rest)
    }

    /// The line on which a byte of the content stands.
    pub fn line_of(&self, offset: usize) -> usize {
        line_after(&self.content.as_bytes()[..offset.min(self.content.len())])
    }
}

/// Reduces a column's name to lower case with underscores, so that `Node ID` and `node-id` are both `node_id`.
pub fn column_key(name: &str) -> String {
    let words: Vec<_> = name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    words.join("_").to_lowercase()
}
