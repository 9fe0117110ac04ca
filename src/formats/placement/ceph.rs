//! What `ceph pg dump`, `ceph pg ls` and `osdmaptool --test-map-pgs-dump` print, whole or cut down to some columns.

use anyhow::anyhow;
use itertools::Itertools;

use super::listing::{Object, Origin, Placement};
use crate::formats::{
    ceph::{self, PgList},
    text::Text,
};

const IF_EMPTY: &str = "placement groups: run `ceph pg dump` while a manager is up";

/// Objects are named by their PG id, and nodes `osd.ID`. The acting set counts, because that is where the data is.
pub fn read(text: &Text) -> Option<anyhow::Result<Placement>> {
    let objects = match text.json_with("pg_stats").or_else(|| text.json_with("pg_ready")) {
        Some(json) => of_json(text, &json),
        None if text.lines().any(|(_, line)| is_row(line) || is_header(line)) => of_table(text),
        None => return None,
    };
    Some(objects.and_then(|objects| finish(text, objects)))
}

fn of_json(text: &Text, json: &str) -> anyhow::Result<Vec<Object>> {
    let list: PgList = ceph::from_json(json)
        .map_err(|error| anyhow!("{} is not the JSON of `ceph pg dump`: {error}; save it again", text.name))?;
    let object = |pg: ceph::Pg| Object { size: pg.size(), ..Object::new(0, pg.pgid.clone(), pg.complete_holders()) };
    Ok(list.into_pgs().into_iter().map(object).collect())
}

fn starts_with_pg(line: &str) -> bool {
    line.split_whitespace().next().and_then(ceph::pool_of).is_some()
}

/// A name and a list with just a tab between them are a table of any system.
fn is_row(line: &str) -> bool {
    starts_with_pg(line) && line.contains('[') && (line.split('\t').count() != 2 || line.split_whitespace().count() > 2)
}

fn is_header(line: &str) -> bool {
    let mut words = line.split_whitespace();
    matches!(words.next(), Some("PG_STAT" | "PG" | "pg_stat")) && words.any(|word| word.eq_ignore_ascii_case("ACTING"))
}

/// The sums for pools and OSDs that follow the placement groups are passed over.
fn of_table(text: &Text) -> anyhow::Result<Vec<Object>> {
    let header = text.lines().find(|(_, line)| is_header(line)).map_or("", |(_, line)| line);
    let column = |name: &str| header.split_whitespace().position(|word| word.eq_ignore_ascii_case(name));
    let acting_is_first = column("ACTING").zip(column("UP")).is_some_and(|(acting, up)| acting < up);
    let rows = text.lines().filter(|(_, line)| starts_with_pg(line)).collect_vec();
    let most_lists = rows.iter().map(|(_, row)| row.matches(']').count()).max().unwrap_or(0);
    let object = |(line, row): (usize, &str)| {
        let lists = row.split('[').skip(1).map(osds).collect::<Option<Vec<_>>>().filter(|all| all.len() == most_lists);
        let acting = lists.and_then(|mut lists| if acting_is_first { lists.into_iter().next() } else { lists.pop() });
        let remedy = "expected a placement group and its OSDs, such as `7.0 [0,2,4]`: save the output again, unwrapped";
        let (acting, words) =
            (acting.ok_or_else(|| text.error_at(line, remedy))?, row.split_whitespace().collect_vec());
        let size = column("BYTES").and_then(|column| words.get(column)?.parse::<u64>().ok());
        Ok(Object { size: size.map_or(0, |size| size.max(1)), ..Object::new(line, words[0].to_owned(), acting) })
    };
    rows.into_iter().map(object).collect()
}

/// Reads `0,NONE,4]`, and whatever follows.
fn osds(list: &str) -> Option<Vec<Option<String>>> {
    let osd = |word: &str| match word.trim() {
        "NONE" => Some(None),
        number => number.parse().ok().filter(|&osd| osd >= 0).map(ceph::osd_name),
    };
    list.split_once(']')?.0.split_terminator(',').map(osd).collect()
}

/// A replicated list shrinks when an OSD is missing, so a PG wants as many as the longest of its pool has.
fn finish(text: &Text, mut objects: Vec<Object>) -> anyhow::Result<Placement> {
    if let Some(object) = objects.iter().find(|object| ceph::pool_of(&object.name).is_none()) {
        return Err(text.error_at(0, format!("{:?} is not the id of a placement group: save it again", object.name)));
    }
    let widths = objects.iter().map(|object| (ceph::pool_of(&object.name), object.wanted)).into_grouping_map().max();
    for object in &mut objects {
        object.wanted = widths[&ceph::pool_of(&object.name)];
    }
    let pools = widths.keys().flatten().sorted().join(", ");
    let note = (widths.len() > 1)
        .then(|| format!("the file has the pools {pools}, taken as one; `ceph pg ls-by-pool NAME` gives one alone"));
    Ok(Placement::new(text, Origin::Ceph, objects, IF_EMPTY)?.noting(note))
}
