//! Ansible's inventories: INI, YAML, and what `ansible-inventory --list` prints.
//!
//! Only the variables that give an address, a weight or a place are read, since others may be secrets.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde_json::Value;

use super::{
    entry::{Entry, PLACES},
    tree::from_yaml,
};
use crate::formats::text::Text;

/// The most hosts that a pattern such as `web[01:20]` may stand for: as many as a cluster may have.
const MOST_HOSTS: usize = 100_000;

type Variables = BTreeMap<String, String>;

#[derive(Default)]
struct Groups {
    hosts: BTreeMap<String, Member>,
    groups: BTreeMap<String, Member>,
}

/// A host or a group.
#[derive(Default)]
struct Member {
    line: usize,
    variables: Variables,
    parents: Vec<String>,
}

pub fn read(text: &Text) -> Option<anyhow::Result<Vec<Entry>>> {
    let has_line = |key: &str| text.lines().any(|(_, line)| line.trim() == key);
    let groups = if !text.is_json() && text.lines().any(|(_, line)| section(line).is_some()) {
        of_ini(text)
    } else if text.json_with("hostvars").is_some() || (has_line("hosts:") && !has_line("nodes:")) {
        from_yaml(text, "an Ansible inventory").and_then(|groups| of_tree(text, &groups))
    } else {
        return None;
    };
    Some(groups.map(|groups| groups.entries()))
}

fn section(line: &str) -> Option<(&str, &str)> {
    let name = line.split('#').next()?.trim().strip_prefix('[')?.strip_suffix(']')?;
    let is_name = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-.:".contains(c));
    is_name.then(|| name.split_once(':').unwrap_or((name, "")))
}

fn of_ini(text: &Text) -> anyhow::Result<Groups> {
    let (mut all, mut current) = (Groups::default(), ("ungrouped", ""));
    let variable = |pair: &str| {
        let (name, value) = pair.split_once('=')?;
        Some((name.trim().to_owned(), value.trim().trim_matches(['"', '\'']).to_owned()))
    };
    for (line, row) in text.lines().filter(|(_, row)| !row.trim_start().starts_with(';')) {
        let row = row.split(" #").next().unwrap_or(row).trim();
        match (section(row), current) {
            (Some(next), _) => current = next,
            (None, (group, "vars")) => all.groups.entry(group.into()).or_default().variables.extend(variable(row)),
            (None, (group, "children")) => all.groups.entry(row.into()).or_default().parents.push(group.into()),
            (None, (group, _)) => {
                let mut is_quoted = false;
                let mut words = row.split(|c: char| {
                    is_quoted ^= c == '"' || c == '\'';
                    c.is_whitespace() && !is_quoted
                });
                let pattern = words.next().unwrap_or(row);
                all.add_hosts(text, line, pattern, group, &words.filter_map(variable).collect())?;
            }
        }
    }
    Ok(all)
}

fn of_tree(text: &Text, groups: &Value) -> anyhow::Result<Groups> {
    let variables = |value: &Value| {
        let scalar = |value: &Value| {
            value.as_str().map(str::to_owned).or_else(|| value.as_number().map(|number| number.to_string()))
        };
        named(value)
            .into_iter()
            .filter_map(|(name, value)| Some((name.to_owned(), scalar(value)?)))
            .collect::<Variables>()
    };
    let (mut all, mut pending) = (Groups::default(), named(groups));
    while let Some((name, group)) = pending.pop() {
        all.groups.entry(name.into()).or_default().variables.extend(variables(&group["vars"]));
        for (pattern, host) in named(&group["hosts"]).into_iter().chain(named(&group["hostvars"])) {
            all.add_hosts(text, 0, pattern, name, &variables(host))?;
        }
        for (child, content) in named(&group["children"]) {
            all.groups.entry(child.into()).or_default().parents.push(name.into());
            pending.push((child, content));
        }
    }
    Ok(all)
}

/// The entries of a map, or the names in a list.
fn named(value: &Value) -> Vec<(&str, &Value)> {
    match value {
        Value::Object(map) => map.iter().map(|(name, value)| (name.as_str(), value)).collect(),
        Value::Array(list) => list.iter().filter_map(|name| Some((name.as_str()?, &Value::Null))).collect(),
        _ => Vec::new(),
    }
}

/// Multiplies out ranges such as `[01:20]`, `[0:8:2]` and `[a:c]`, and drops an SSH port.
fn expand(pattern: &str) -> Option<Vec<String>> {
    let Some((before, rest)) = pattern.split_once('[') else {
        let host = pattern.split_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
        return Some(vec![host.map_or(pattern, |(host, _)| host).to_owned()]);
    };
    let (range, after) = rest.split_once(']').filter(|_| pattern.len() < 1_000)?;
    let mut bounds = range.split(':');
    let (first, last, step) = (bounds.next()?, bounds.next()?, bounds.next().unwrap_or("1"));
    let step = step.parse().ok().filter(|&step| step > 0)?;
    let middles: Vec<String> = match (first.parse::<u32>(), last.parse::<u32>()) {
        (Ok(low), Ok(high)) => {
            (low..=high).step_by(step).take(MOST_HOSTS + 1).map(|at| format!("{at:00$}", first.len())).collect()
        }
        _ => (first.parse::<char>().ok()?..=last.parse().ok()?).step_by(step).map(String::from).collect(),
    };
    let ends = expand(after).filter(|ends| (1..=MOST_HOSTS).contains(&(ends.len() * middles.len())))?;
    Some(middles.iter().cartesian_product(&ends).map(|(middle, end)| format!("{before}{middle}{end}")).collect())
}

impl Groups {
    fn add_hosts(
        &mut self,
        text: &Text,
        line: usize,
        pattern: &str,
        group: &str,
        variables: &Variables,
    ) -> anyhow::Result<()> {
        let remedy = "write a range such as [01:20], for at most 100,000 hosts in all";
        let hosts = expand(pattern).filter(|_| self.hosts.len() <= MOST_HOSTS);
        for name in hosts.ok_or_else(|| text.error_at(line, format!("cannot read the hosts {pattern:?}: {remedy}")))? {
            let host = self.hosts.entry(name).or_insert_with(|| Member { line, ..Member::default() });
            host.variables.extend(variables.clone());
            host.parents.push(group.into());
        }
        Ok(())
    }

    /// A host's own variable wins, and then that of the nearest group.
    fn entries(&self) -> Vec<Entry> {
        let entry = |(name, host): (&String, &Member)| {
            let mut groups = host.parents.iter().unique().collect_vec();
            for at in 0.. {
                let Some(&group) = groups.get(at) else { break };
                let parents = self.groups.get(group).into_iter().flat_map(|group| &group.parents);
                groups = groups.iter().copied().chain(parents).unique().collect();
            }
            let inherited = groups.into_iter().filter_map(|group| self.groups.get(group)).chain(self.groups.get("all"));
            let members = [host].into_iter().chain(inherited).collect_vec();
            let value =
                |name: &str| members.iter().find_map(|member| member.variables.get(name)).cloned().unwrap_or_default();
            let entry =
                Entry::new(host.line, name).with("address", value("ansible_host")).with("weight", value("weight"));
            Entry { labels: PLACES.map(|place| (place.to_owned(), value(place))).into(), ..entry }
        };
        self.hosts.iter().map(entry).collect()
    }
}
