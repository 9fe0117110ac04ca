//! What commands print. Results go to standard output; progress and warnings go to standard error.

use std::{
    fmt::{self, Write as _},
    io::{self, Write as _},
    sync::{LazyLock, OnceLock},
    time::Duration,
};

use comfy_table::{CellAlignment, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};
use serde::{Serialize, Serializer, ser::Error as _};

pub use crate::formats::escape::safe;
use crate::formats::escape::{escape, is_unsafe, safe_lines};

/// The first failure to write a result. Nothing is written after it.
static WRITE_ERROR: OnceLock<io::Error> = OnceLock::new();

/// Like `println!`, but a closed pipe is no panic and control characters cannot reach the terminal.
/// Line breaks pass, so put users' text through [`safe`] as well.
macro_rules! say {
    () => { $crate::cli::output::line("") };
    ($($format:tt)*) => { $crate::cli::output::line(&format!($($format)*)) };
}
pub(crate) use say;

pub fn line(text: &str) {
    if !closed()
        && let Err(error) = writeln!(io::stdout().lock(), "{}", safe_lines(text))
    {
        WRITE_ERROR.get_or_init(|| error);
    }
}

/// Prints a line on standard error.
pub fn note(text: impl fmt::Display) {
    // With standard error gone there is nowhere left to complain.
    let _ = writeln!(io::stderr().lock(), "{}", safe_lines(&text.to_string()));
}

/// Whether output is going nowhere, so that a command that only prints can stop.
pub fn closed() -> bool {
    WRITE_ERROR.get().is_some()
}

/// Fails if results were lost, unless their reader chose to stop, as `head` does.
pub fn finish() -> anyhow::Result<()> {
    match WRITE_ERROR.get() {
        Some(error) if error.kind() != io::ErrorKind::BrokenPipe => anyhow::bail!("cannot write the output: {error}"),
        _ => Ok(()),
    }
}

/// Prints a value as one line of JSON. Wrap an API message in [`Api`].
pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    line(&json_text(value)?);
    Ok(())
}

/// JSON in which whatever a terminal would act on is escaped.
pub fn json_text(value: &impl Serialize) -> serde_json::Result<String> {
    let text = serde_json::to_string(value)?;
    Ok(escape(&text, is_unsafe, |c| format!("\\u{:04x}", u32::from(c))).into_owned())
}

/// Makes an API message serializable: with the proto's field names, every default, and numbers as numbers.
pub struct Api<'a, M>(pub &'a M);

impl<M: prost::Name> Serialize for Api<'_, M> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        static POOL: LazyLock<DescriptorPool> =
            LazyLock::new(|| DescriptorPool::decode(crate::proto::DESCRIPTOR).expect("the build wrote a descriptor"));
        const OPTIONS: SerializeOptions = SerializeOptions::new()
            .use_proto_field_name(true)
            .skip_default_fields(false)
            .stringify_64_bit_integers(false);

        let name = M::full_name();
        let descriptor = POOL.get_message_by_name(&name).ok_or_else(|| S::Error::custom("not an API message"))?;
        let message = DynamicMessage::decode(descriptor, &*self.0.encode_to_vec()).map_err(S::Error::custom)?;
        message.serialize_with_options(serializer, &OPTIONS)
    }
}

/// Users' text as one word of a shell command that is printed for them to paste.
pub fn shell_word(text: &str) -> String {
    if !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:=,@+".contains(c)) {
        return text.to_owned();
    }
    if !text.contains(is_unsafe) {
        return format!("'{}'", text.replace('\'', r"'\''"));
    }
    let mut word = String::from("$'");
    for byte in text.bytes() {
        let _ = if byte.is_ascii_alphanumeric() { word.write_char(byte.into()) } else { write!(word, "\\x{byte:02x}") };
    }
    word + "'"
}

/// A number with its thousands set apart: `12,345`.
pub fn number(value: u64) -> String {
    indicatif::HumanCount(value).to_string()
}

/// A number and a noun whose plural ends in s: `1 node`, `2,000 nodes`.
pub fn count(value: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(value), if value == 1 { "" } else { "s" })
}

/// Aligned columns without borders, one line to a row, so that `grep` and `awk` work on them.
pub struct Table {
    table: comfy_table::Table,
    shown: Vec<bool>,
}

impl Table {
    /// A heading that starts with `>` aligns its column to the right.
    pub fn new<'a>(headings: impl IntoIterator<Item = &'a str>) -> Self {
        Self::with_columns(headings, std::iter::repeat(true))
    }

    /// Leaves out each column for which `shown` is false. Rows still have a cell for it.
    pub fn with_columns<'a>(
        headings: impl IntoIterator<Item = &'a str>,
        shown: impl IntoIterator<Item = bool>,
    ) -> Self {
        let (headings, shown): (Vec<_>, Vec<_>) = headings.into_iter().zip(shown).unzip();
        let headings: Vec<_> =
            headings.into_iter().zip(&shown).filter_map(|(heading, shown)| shown.then_some(heading)).collect();
        let mut table = comfy_table::Table::new();
        table.load_style(presets::NOTHING).set_header(headings.iter().map(|text| safe(text.trim_start_matches('>'))));
        for (column, heading) in table.column_iter_mut().zip(headings) {
            column.set_padding((0, 2));
            if heading.starts_with('>') {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        Self { table, shown }
    }

    /// Adds a row, whose cells are made [`safe`].
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl fmt::Display>) {
        let cells = cells.into_iter().zip(&self.shown).filter(|(_, shown)| **shown);
        self.table.add_row(cells.map(|(cell, _)| safe(&cell.to_string()).into_owned()));
    }

    /// With no rows, says so on standard error, and leaves standard output empty for whatever counts its lines.
    pub fn print_or(&self, if_empty: &str) {
        if self.table.is_empty() { note(if_empty) } else { self.print() }
    }

    pub fn print(&self) {
        line(&self.table.trim_fmt());
    }
}

/// A progress bar, drawn only if standard error is a terminal, and cleared when it is dropped.
pub fn progress(message: &str, total: u64) -> ProgressBar {
    animate(ProgressBar::new(total), "{prefix} [{bar:30}] {human_pos}/{human_len} {elapsed} {wide_msg}", message)
}

/// Like [`progress`], for a wait of unknown length.
pub fn spinner(message: &str) -> ProgressBar {
    animate(ProgressBar::new_spinner(), "{spinner} {prefix} {elapsed} {wide_msg}", message)
}

fn animate(bar: ProgressBar, template: &str, message: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are valid").progress_chars("=> ");
    let bar = bar.with_style(style).with_prefix(safe(message).into_owned()).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(120));
    }
    bar
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::Placement;

    #[test]
    fn json_keeps_names_defaults_and_numbers() {
        let placement = Placement { object: "a\u{9b}".into(), move_id: 7, ..Default::default() };
        let expected = r#"{"pool":"","object":"a\u009b","nodes":[],"incoming":[],"move_id":7,"unconfirmed":[],"leaving":[],"sources":[],"size_bytes":0,"shards":[],"data_shards":0,"generation":0,"provisional":false,"behind":[],"claimed":[],"target_sources":[]}"#;
        assert_eq!(json_text(&Api(&placement)).unwrap(), expected);
    }

    #[test]
    fn users_text_stays_text() {
        assert_eq!(safe("é\x1b[2J\n\u{202e}"), r"é\u{1b}[2J\n\u{202e}");
        assert_eq!(shell_word("n1"), "n1");
        assert_eq!(shell_word("it's $(x)"), r"'it'\''s $(x)'");
        assert_eq!(shell_word("a\n'"), r"$'a\x0a\x27'");
    }
}
