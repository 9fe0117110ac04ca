//! What all changes share: their flags, and how their cost is shown.

use std::env;

use itertools::Itertools;

use super::{
    Globals,
    output::{self, Api, count, number, safe, say, shell_word},
    words,
};
use crate::proto::{ChangeOptions, Impact};

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Change {
    /// Show what would happen, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Refuse if nodes or pools have changed since the preview that printed this number
    #[arg(long, value_name = "VERSION", value_parser = clap::value_parser!(u64).range(1..))]
    pub if_layout_version: Option<u64>,
}

impl Change {
    /// Asks the daemon to work out the whole cost of the change, so that it can be shown.
    pub fn options(self) -> Option<ChangeOptions> {
        self.options_without_forecast().map(|options| ChangeOptions { forecast: true, ..options })
    }

    /// For a change that must stay cheap however large the cluster is. A dry run still gets the whole cost.
    pub fn options_without_forecast(self) -> Option<ChangeOptions> {
        let if_layout_version = self.if_layout_version.unwrap_or(0);
        Some(ChangeOptions { dry_run: self.dry_run, if_layout_version, forecast: false })
    }

    /// Picks the words for what was done, or for what would be.
    pub fn tense<'a>(self, done: &'a str, previewed: &'a str) -> &'a str {
        if self.dry_run { previewed } else { done }
    }

    /// Prints the response as JSON, or else what `describe` says, the cost, and after a preview the next command.
    pub fn report(
        self,
        globals: &Globals,
        response: &impl prost::Name,
        impact: Option<&Impact>,
        describe: impl FnOnce(),
    ) -> anyhow::Result<()> {
        if globals.json {
            return output::json(&Api(response));
        }
        describe();
        if let Some(impact) = impact {
            print_impact(impact);
            if !impact.forecast && !self.dry_run {
                say!("The whole cost was not worked out. Before a change, --dry-run gives it.");
            }
        }
        if self.dry_run {
            print_next_command(impact.map(|impact| impact.layout_version).filter(|_| self.if_layout_version.is_none()));
        }
        Ok(())
    }
}

fn print_impact(impact: &Impact) {
    let Impact { copysets_before: before, copysets_after: after, copysets_changed, .. } = *impact;
    let changes_copysets = before != after || copysets_changed > 0;
    let is_idle = !changes_copysets && impact.replicas_to_move == 0 && impact.replicas_to_delete == 0;
    if !is_idle && (before > 0 || after > 0) {
        say!("Copysets:  {} -> {}, {} with a new member", number(before), number(after), number(copysets_changed));
    }
    if !impact.forecast {
        // Without a forecast the figures count only what the change forces, so zero does not mean "none".
        if impact.replicas_to_move > 0 {
            say!("To copy:   at least {}", amount(impact.replicas_to_move, impact.bytes_to_move));
        }
        if impact.replicas_to_delete > 0 {
            say!("To delete: at least {}", amount(impact.replicas_to_delete, impact.bytes_to_delete));
        }
    } else if is_idle {
        say!("This step changes no copyset, and forces no copy and no delete.");
    } else {
        say!("To copy:   {}", amount(impact.replicas_to_move, impact.bytes_to_move));
        say!("To delete: {}", amount(impact.replicas_to_delete, impact.bytes_to_delete));
    }
    for warning in &impact.warnings {
        output::note(format_args!("warning: {}", safe(warning)));
    }
}

fn amount(replicas: u64, bytes: u64) -> String {
    match bytes {
        0 => count(replicas, "replica"),
        _ => format!("{}, {}", count(replicas, "replica"), words::bytes(bytes)),
    }
}

pub fn print_next_command(layout_version: Option<u64>) {
    let typed = env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    say!("\nNothing was changed. To go ahead:\n  {}", next_command(typed, layout_version));
}

/// The same command without `--dry-run`, pinned to the layout that was previewed. A token is not repeated.
fn next_command(mut typed: impl Iterator<Item = String>, layout_version: Option<u64>) -> String {
    let mut words = vec!["copyset".to_owned()];
    while let Some(word) = typed.next().filter(|word| word != "--") {
        if word == "--token" || word.starts_with("--token=") {
            (word == "--token").then(|| typed.next());
            words.push("--token \"$COPYSET_TOKEN\"".into());
        } else if word != "--dry-run" {
            words.push(shell_word(&word));
        }
    }
    words
        .extend(layout_version.filter(|&version| version != 0).map(|version| format!("--if-layout-version {version}")));
    let literal = typed.map(|word| shell_word(&word)).join(" ");
    words.extend((!literal.is_empty()).then(|| format!("-- {literal}")));
    words.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_command_can_be_pasted_and_holds_no_secret() {
        let typed = ["--token", "hush", "node", "drain", "a b", "--dry-run", "--", "--dry-run"].map(String::from);
        assert_eq!(
            next_command(typed.into_iter(), Some(4)),
            r#"copyset --token "$COPYSET_TOKEN" node drain 'a b' --if-layout-version 4 -- --dry-run"#
        );
    }
}
