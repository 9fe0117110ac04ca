//! Settings come from flags, then `COPYSET_*` variables, then a TOML file.
//!
//! A variable or a key is turned into the flag that it stands for, so clap checks all three alike.
//! That covers the global options and every option of the commands in [`SECTIONS`].

use std::{collections::BTreeMap, env, ffi::OsString, path::PathBuf};

use anyhow::{Context, bail};
use clap::{Arg, ArgMatches, Command, parser::ValueSource};
use itertools::Itertools;
use toml::de::{DeTable, DeValue};

use crate::formats::text::{self, Text};

/// The long-running commands. Each has a table of its name in the file.
const SECTIONS: [&str; 3] = ["serve", "operator", "agent"];

/// A command line with the settings filled in.
pub struct Expanded {
    pub arguments: Vec<OsString>,
    /// Where each added flag came from, to explain a complaint about it.
    pub origins: Vec<(String, String)>,
}

struct Setting {
    values: Vec<OsString>,
    origin: String,
}

/// The file's settings by section and flag. The global options have the empty section.
type File = BTreeMap<(String, String), Setting>;

/// Names each option's variable in its help. The values are never shown, since some are secrets.
pub fn document(command: Command) -> Command {
    let mention = |arg: Arg| {
        let Some(flag) = arg.get_long().filter(|_| arg.get_env().is_none()) else { return arg.hide_env_values(true) };
        let with_variable = |help: &_| format!("{help} [env: {}]", variable(flag));
        let (short, long) = (arg.get_help().map(with_variable), arg.get_long_help().map(with_variable));
        let arg = short.into_iter().fold(arg, Arg::help);
        long.into_iter().fold(arg, Arg::long_help)
    };
    let command = command.mut_args(mention);
    SECTIONS.iter().fold(command, |command, name| command.mut_subcommand(name, |section| section.mut_args(mention)))
}

pub fn expand(command: &Command, typed: Vec<OsString>) -> anyhow::Result<Expanded> {
    let mut expanded = Expanded { arguments: typed, origins: Vec::new() };
    // Only a request for help or the version fails here, and that needs no settings.
    let Ok(matches) = command.clone().ignore_errors(true).try_get_matches_from(&expanded.arguments) else {
        return Ok(expanded);
    };
    let path = matches.get_one::<PathBuf>("config").cloned().or_else(|| from_variable("config").map(PathBuf::from));
    let mut file = path.map(|path| parse(command, &text::read_settings(&path)?)).transpose()?.unwrap_or_default();

    if let Some((name, matches)) = matches.subcommand().filter(|(name, _)| SECTIONS.contains(name)) {
        let section = command.find_subcommand(name).context("unknown command")?;
        let flags = fill(section, matches, name, &mut file, &mut expanded.origins)?;
        expanded.arguments.extend(flags);
    }
    if matches.subcommand().is_some() {
        let flags = fill(command, &matches, "", &mut file, &mut expanded.origins)?;
        expanded.arguments.splice(1..1, flags);
    }
    Ok(expanded)
}

/// The flags to add for one command. An option yields to a rival that was set in a stronger way.
fn fill(
    command: &Command,
    matches: &ArgMatches,
    section: &str,
    file: &mut File,
    origins: &mut Vec<(String, String)>,
) -> anyhow::Result<Vec<OsString>> {
    let typed =
        |arg: &&Arg| matches.value_source(arg.get_id().as_str()).is_some_and(|s| s != ValueSource::DefaultValue);
    let mut decided: Vec<&Arg> = command.get_arguments().filter(typed).collect();
    let mut flags = Vec::new();
    for from_file in [false, true] {
        let stronger = decided.clone();
        for (arg, flag) in options(command).filter(|(arg, _)| !stronger.iter().any(|set| rivals(command, arg, set))) {
            let setting = match from_file {
                false => from_variable(flag).map(|value| Setting { values: vec![value], origin: variable(flag) }),
                true => file.remove(&(section.to_owned(), flag.to_owned())),
            };
            let Some(setting) = setting else { continue };
            flags.extend(as_flags(arg, flag, &setting)?);
            origins.push((format!("--{flag}"), setting.origin));
            decided.push(arg);
        }
    }
    Ok(flags)
}

fn options(command: &Command) -> impl Iterator<Item = (&Arg, &str)> {
    command.get_arguments().filter_map(|arg| Some((arg, arg.get_long()?)))
}

fn rivals(command: &Command, a: &Arg, b: &Arg) -> bool {
    a == b || command.get_arg_conflicts_with(a).contains(&b) || command.get_arg_conflicts_with(b).contains(&a)
}

fn variable(flag: &str) -> String {
    format!("COPYSET_{}", flag.to_uppercase().replace('-', "_"))
}

fn from_variable(flag: &str) -> Option<OsString> {
    env::var_os(variable(flag)).filter(|value| !value.is_empty())
}

fn as_flags(arg: &Arg, flag: &str, setting: &Setting) -> anyhow::Result<Vec<OsString>> {
    if arg.get_action().takes_values() {
        let with_value = |value| [&OsString::from(format!("--{flag}=")), value].into_iter().cloned().collect();
        return Ok(setting.values.iter().map(with_value).collect());
    }
    match setting.values.iter().map(|value| value.to_string_lossy().trim().to_lowercase()).join(",").as_str() {
        "true" | "yes" | "on" | "1" => Ok(vec![format!("--{flag}").into()]),
        "false" | "no" | "off" | "0" => Ok(Vec::new()),
        _ => bail!("{}: `{flag}` must be true or false", setting.origin),
    }
}

/// Checks every key, also those of commands that are not running. No message quotes a value.
fn parse(command: &Command, text: &Text) -> anyhow::Result<File> {
    let root = DeTable::parse(&text.content).map_err(|error| {
        let line = text.line_of(error.span().map_or(0, |span| span.start));
        text.error_at(line, format_args!("not valid TOML: {}", error.message()))
    })?;
    let mut file = File::new();
    let mut tables = vec![("", root.get_ref())];
    while let Some((section, table)) = tables.pop() {
        for (key, value) in table {
            let line = text.line_of(key.span().start);
            let flag = key.get_ref().replace('_', "-");
            if let ("", DeValue::Table(table), true) = (section, value.get_ref(), SECTIONS.contains(&flag.as_str())) {
                tables.push((key.get_ref().as_ref(), table));
                continue;
            }
            check_key(command, section, &flag).map_err(|message| text.error_at(line, message))?;
            let values = values(value.get_ref())
                .ok_or_else(|| text.error_at(line, format_args!("`{flag}` takes a string, a number or a list")))?;
            let setting = Setting { values, origin: format!("{}: line {line}", text.name) };
            if file.insert((section.to_owned(), flag.clone()), setting).is_some() {
                return Err(text.error_at(line, format_args!("`{flag}` is set twice: keep one")));
            }
        }
    }
    Ok(file)
}

fn check_key(command: &Command, section: &str, flag: &str) -> Result<(), String> {
    let keys = |section: &str| -> Vec<&str> {
        let flags = options(command.find_subcommand(section).unwrap_or(command)).map(|(_, flag)| flag);
        flags.filter(|flag| *flag != "config").collect()
    };
    if keys(section).contains(&flag) {
        return Ok(());
    }
    Err(match SECTIONS.iter().find(|other| keys(other).contains(&flag)) {
        _ if keys("").contains(&flag) => format!("`{flag}` belongs at the top of the file, above any [table]"),
        Some(other) => format!("`{flag}` belongs under [{other}]"),
        None if section.is_empty() => {
            format!("unknown setting `{flag}`: use {}, or the tables [{}]", keys("").join(", "), SECTIONS.join("] ["))
        }
        None => format!("unknown setting `{flag}`: [{section}] takes {}", keys(section).join(", ")),
    })
}

fn values(value: &DeValue<'_>) -> Option<Vec<OsString>> {
    let scalar = |value: &DeValue<'_>| match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string()),
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(truth) => Some(truth.to_string()),
        _ => None,
    };
    match value {
        DeValue::Array(items) => items.iter().map(|item| scalar(item.get_ref()).map(OsString::from)).collect(),
        single => Some(vec![scalar(single)?.into()]),
    }
}
