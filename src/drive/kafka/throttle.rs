//! The settings that throttle reassignments, written so that Kafka itself remembers how to undo them. Pure.
//!
//! A topic lists its throttled replicas as `PARTITION:BROKER`. Ours have a leading zero, which Kafka ignores and keeps.
//! That tells them from other people's, and marks the partition's reassignment as ours.
//!
//! A broker's rate is set together with a setting whose name has our value and the earlier one. It has to be the name,
//! because Kafka hides the value of a setting that it does not know.

use itertools::Itertools;

use super::admin::{Change, Config};

pub const LISTS: [&str; 2] = ["leader.replication.throttled.replicas", "follower.replication.throttled.replicas"];
const RATES: [&str; 2] = ["leader.replication.throttled.rate", "follower.replication.throttled.rate"];
const UNSET: &str = "unset";

fn entries<'a>(config: &'a Config, list: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let value = config.get(list).and_then(Option::as_deref).unwrap_or("");
    value.split(',').map(str::trim).filter(|entry| !entry.is_empty())
}

/// The partition, if the entry is ours.
fn marked(entry: &str) -> Option<i32> {
    entry.strip_prefix('0')?.split_once(':')?.0.parse().ok()
}

pub fn marked_partitions(config: &Config) -> impl Iterator<Item = i32> {
    LISTS.into_iter().flat_map(|list| entries(config, list)).filter_map(marked).unique()
}

/// `moves` has each partition with its sources and its newcomers. A list that is `*` throttles them already.
pub fn mark(config: &Config, moves: &[(i32, [Vec<i32>; 2])]) -> Vec<Change> {
    let change = |(side, list): (usize, &str)| {
        let ours = moves
            .iter()
            .flat_map(|(partition, sides)| sides[side].iter().map(move |broker| format!("0{partition}:{broker}")));
        entries(config, list)
            .all(|entry| entry != "*")
            .then(|| Change::Append(list.into(), ours.format(",").to_string()))
    };
    LISTS.into_iter().enumerate().filter_map(change).collect()
}

pub fn unmark(config: &Config, is_finished: impl Fn(i32) -> bool) -> Vec<Change> {
    let change = |list: &str| {
        let (finished, others): (Vec<_>, Vec<_>) =
            entries(config, list).partition(|entry| marked(entry).is_some_and(&is_finished));
        let change = if others.is_empty() {
            Change::Delete(list.into())
        } else {
            Change::Subtract(list.into(), finished.join(","))
        };
        (!finished.is_empty()).then_some(change)
    };
    LISTS.into_iter().filter_map(change).collect()
}

fn note(key: &str, ours: &str, earlier: &str) -> String {
    format!("copyset.{key}.{ours}.was.{earlier}")
}

/// Gives a broker our rate, or with `None` the one that it had before. One that somebody has set since stays.
/// With `keeps_lower`, so does an earlier rate that is lower than ours.
pub fn set_rate(config: &Config, rate: Option<u64>, keeps_lower: bool) -> Vec<Change> {
    let mut changes = Vec::new();
    for key in RATES {
        let current = match config.get(key) {
            None => UNSET,
            Some(Some(value)) => value,
            // A rate whose value is hidden is left as it is, because it could not be put back.
            Some(None) => continue,
        };
        let notes = config
            .keys()
            .filter_map(|name| name.strip_prefix(&format!("copyset.{key}."))?.split_once(".was."))
            .collect_vec();
        let earlier = notes.iter().find(|(ours, _)| *ours == current).map_or(current, |(_, earlier)| earlier);
        let rate = rate.filter(|&ours| !(keeps_lower && earlier.parse().is_ok_and(|theirs: u64| theirs < ours)));
        let wanted = rate.map_or(earlier.to_owned(), |rate| rate.to_string());
        let kept = rate.map(|_| note(key, &wanted, earlier));
        let outdated =
            notes.iter().map(|(ours, earlier)| note(key, ours, earlier)).filter(|name| Some(name) != kept.as_ref());
        changes.extend(outdated.map(Change::Delete));
        changes.extend(kept.filter(|name| !config.contains_key(name)).map(|name| Change::Set(name, "true".into())));
        if wanted != current {
            changes.push(if wanted == UNSET { Change::Delete(key.into()) } else { Change::Set(key.into(), wanted) });
        }
    }
    changes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(settings: &[(&str, &str)]) -> Config {
        settings.iter().map(|(key, value)| (key.to_string(), Some(value.to_string()))).collect()
    }

    fn applied(mut config: Config, changes: impl Fn(&Config) -> Vec<Change>) -> Config {
        for change in changes(&config) {
            let (key, value) = match &change {
                Change::Set(key, value) => (key, Some(value.clone())),
                Change::Delete(key) => (key, None),
                Change::Append(key, more) => (key, Some(entries(&config, key).chain(more.split(',')).join(","))),
                Change::Subtract(key, less) => {
                    (key, Some(entries(&config, key).filter(|entry| !less.split(',').contains(entry)).join(",")))
                }
            };
            _ = if value.is_some() { config.insert(key.clone(), value) } else { config.remove(key) };
        }
        config
    }

    #[test]
    fn rates_return_to_what_they_were_unless_somebody_has_changed_them() {
        let before = config(&[(RATES[0], "7")]);
        let first = applied(before.clone(), |config| set_rate(config, Some(100), false));
        assert_eq!(set_rate(&first, Some(100), false), []);
        assert_eq!(applied(first.clone(), |config| set_rate(config, Some(100), true))[RATES[0]].as_deref(), Some("7"));
        let mut second = applied(first, |config| set_rate(config, Some(200), false));
        assert!(RATES.iter().all(|&key| second[key].as_deref() == Some("200")));
        assert_eq!(applied(second.clone(), |config| set_rate(config, None, false)), before);
        second.extend(config(&[(RATES[1], "9")]));
        assert_eq!(
            applied(second, |config| set_rate(config, None, false)),
            config(&[(RATES[0], "7"), (RATES[1], "9")])
        );
    }

    #[test]
    fn only_our_own_entries_are_taken_off_a_list() {
        for before in [config(&[(LISTS[0], "0:1,10:2")]), config(&[(LISTS[0], "*")])] {
            let both =
                applied(before.clone(), |config| mark(config, &[(0, [vec![1], vec![4]]), (10, [vec![2], vec![5]])]));
            assert_eq!(marked_partitions(&both).collect_vec(), [0, 10]);
            let one = applied(both, |config| unmark(config, |partition| partition == 0));
            assert_eq!(marked_partitions(&one).collect_vec(), [10]);
            assert_eq!(applied(one, |config| unmark(config, |_| true)), before);
        }
    }
}
