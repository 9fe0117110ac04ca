//! CSV with a row per object: its name, then its nodes. The header is optional, and may name a column of sizes.

use rustc_hash::{FxHashMap, FxHashSet};

use super::listing::{Object, Origin, Placement};
use crate::formats::{
    text::{Row, Text, column_key},
    values,
};

/// Each stands for a replica or shard that is missing.
const MISSING: [&str; 2] = ["-", "NONE"];

const OBJECT_WORDS: [&str; 14] = [
    "object",
    "obj",
    "name",
    "id",
    "key",
    "file",
    "block",
    "chunk",
    "shard",
    "partition",
    "pg",
    "tablet",
    "volume",
    "item",
];
const NODE_WORDS: [&str; 14] = [
    "node",
    "replica",
    "host",
    "server",
    "machine",
    "holder",
    "broker",
    "osd",
    "copy",
    "primary",
    "secondary",
    "tertiary",
    "n",
    "r",
];
/// What may stand between the nodes of a list that is all in one cell.
const LIST_MARKS: [char; 3] = [',', ';', '|'];

/// What the header says, or its absence.
#[derive(Default)]
struct Columns {
    object: usize,
    /// There is one column for nodes, and its name is a plural.
    plural: bool,
}

pub fn read(text: &Text) -> anyhow::Result<Placement> {
    let mut rows = text.rows()?;
    drop_empty_margin(&mut rows);
    drop_upper_header(&mut rows);
    let sizes = take_sizes(text, &mut rows)?.unwrap_or_default();
    let columns = take_header(text, &mut rows)?;
    let listed = rows.iter().all(|row| row.cells.len() <= 2);
    let has_space = |row: &Row| row.cell(1).contains(' ') && !row.cell(1).contains(LIST_MARKS);
    if listed
        && !columns.plural
        && let Some(row) = rows.iter().find(|row| has_space(row))
        && columns.object == 0
    {
        let remedy = "give each node its own cell, or add the header `object,nodes` if spaces separate them";
        return Err(text.error_at(row.line, format!("{:?} may be one node or several: {remedy}", row.cell(1))));
    }
    let object = |row: Row| {
        Ok(Object { size: sizes.get(&row.line).copied().unwrap_or(0), ..place(text, row, &columns, listed)? })
    };
    let objects = rows.into_iter().map(object).collect::<anyhow::Result<_>>()?;
    Placement::new(text, Origin::Other, objects, "objects: give each a row with its name, then its nodes")
}

fn place(text: &Text, Row { line, mut cells }: Row, columns: &Columns, listed: bool) -> anyhow::Result<Object> {
    let object = if columns.object < cells.len() { cells.remove(columns.object) } else { String::new() };
    if listed && let Some(list) = cells.pop() {
        let items = list.split(LIST_MARKS).map(str::trim);
        let nodes = items.flat_map(|item| {
            item.split(|c| columns.plural && c == ' ').filter(|node| item.is_empty() || !node.is_empty())
        });
        cells = nodes.map(str::to_owned).collect();
    }
    drop_brackets(&mut cells);
    if object.is_empty() {
        return Err(text.error_at(line, "the object has no name: give each row a name, then its nodes"));
    }
    if cells.iter().all(String::is_empty) {
        let remedy = "put them after its name, separated by commas, or start the line with # if it is a remark";
        return Err(text.error_at(line, format!("{object:?} has no nodes: {remedy}")));
    }
    if let Some(cell) = cells.iter().find(|cell| is_part_of_a_report(cell)) {
        let remedy = "give the tool's output as it is printed, or CSV with a name and then the nodes";
        return Err(text.error_at(line, format!("{cell:?} has a bracket or a label in it, so it is no node: {remedy}")));
    }
    // An empty cell keeps a place too, and does not say that anything is missing.
    let wanted = cells.iter().filter(|cell| !cell.is_empty()).count();
    let places =
        cells.into_iter().map(|cell| Some(cell).filter(|cell| !cell.is_empty() && !MISSING.contains(&&**cell)));
    Ok(Object { wanted, ..Object::new(line, object, places) })
}

/// A comma in the output of some tool has split it into cells. An IPv6 address has brackets in its own right.
fn is_part_of_a_report(cell: &str) -> bool {
    let address = cell.strip_prefix('[').and_then(|rest| rest.split_once(']')).map(|(address, _)| address);
    let is_address = address.is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok());
    (cell.contains(['[', ']']) && !is_address) || cell.contains(": ") || cell.ends_with(':')
}

/// A script may have printed the nodes as a list: `['a', 'b']`. An address such as `[::1]` is none.
fn drop_brackets(nodes: &mut [String]) {
    let opens = nodes.first().is_some_and(|first| first.starts_with('[') && is_part_of_a_report(first));
    if opens && nodes.last().is_some_and(|last| last.ends_with(']')) {
        for node in nodes.iter_mut() {
            *node = node.trim_matches(['[', ']', '\'', '"', ' ']).to_owned();
        }
    }
}

/// Removes the column of sizes, if the first full row is a header that names one, and gives the size on each line.
fn take_sizes(text: &Text, rows: &mut [Row]) -> anyhow::Result<Option<FxHashMap<usize, u64>>> {
    let Some(first) = rows.iter().position(|row| row.cells.len() > 1) else { return Ok(None) };
    let header = rows[first].cells.clone();
    let found = header.iter().enumerate().find_map(|(column, cell)| Some((column, size_unit(cell)?)));
    let Some((column, unit)) = found.filter(|_| header.iter().any(|cell| names_objects(cell) || names_nodes(cell)))
    else {
        return Ok(None);
    };
    let mut sizes = FxHashMap::default();
    for row in rows[first..].iter_mut().filter(|row| column < row.cells.len()) {
        let (is_header, cell) = (row.cells == header, row.cells.remove(column));
        if !is_header && !cell.is_empty() {
            let has_unit = cell.ends_with(char::is_alphabetic);
            let size = values::size(&format!("{cell}{}", if has_unit { "" } else { &unit }));
            let size = size.map_err(|remedy| text.error_at(row.line, format!("{cell:?} is no size: {remedy}")))?;
            // Zero would say that it is not known.
            sizes.insert(row.line, size.max(1));
        }
    }
    Ok(Some(sizes))
}

/// For a heading such as `size`, `size_bytes` or `Size (GiB)`: the unit of its plain numbers, which is empty for bytes.
fn size_unit(heading: &str) -> Option<String> {
    let key = column_key(heading);
    let unit = match key.split('_').filter(|word| !OBJECT_WORDS.contains(word) && *word != "in").collect::<Vec<_>>()[..]
    {
        ["size" | "bytes"] | ["size", "bytes"] => "",
        ["size", unit] => unit,
        _ => return None,
    };
    values::size(&format!("1{unit}")).is_ok().then(|| unit.to_owned())
}

/// Removes the header, the titles above it and the copies of it that joining files leaves.
fn take_header(text: &Text, rows: &mut Vec<Row>) -> anyhow::Result<Columns> {
    let first = rows.iter().position(|row| row.cells.len() > 1);
    let Some(first) = first.filter(|&first| is_header(&rows[first], &rows[first + 1..])) else {
        return Ok(Columns::default());
    };
    let header = rows.remove(first);
    rows.drain(..first);
    rows.retain(|row| row.cells != header.cells);
    let object = header.cells.iter().position(|cell| names_objects(cell)).unwrap_or(0);
    let others = || (0..header.cells.len()).filter(|&column| column != object).map(|column| header.cell(column));
    if others().any(names_nodes)
        && let Some(stray) = others().find(|cell| !cell.is_empty() && !names_nodes(cell))
    {
        let remedy = "remove it, or call it `node` if it does";
        return Err(text.error_at(header.line, format!("column {stray:?} does not seem to hold nodes: {remedy}")));
    }
    Ok(Columns { object, plural: header.cells.len() == 2 && others().all(|cell| cell.ends_with(['s', 'S'])) })
}

/// A spreadsheet may have a row of headings for groups of columns above its header. Neither row is an object.
fn drop_upper_header(rows: &mut Vec<Row>) {
    let Some(second) = (0..rows.len()).filter(|&at| rows[at].cells.len() > 1).nth(1) else { return };
    let (header, below) = (&rows[second].cells, &rows[second + 1..]);
    let is_heading = |cell: &String| spells_out_nodes(cell) || size_unit(cell).is_some();
    let mut nodes_below = below.iter().filter(|row| row.cells != *header).flat_map(|row| row.cells.iter().skip(1));
    let is_header = names_objects(&header[0]) && header[1..].iter().all(is_heading);
    if is_header && !below.is_empty() && !nodes_below.any(|cell| spells_out_nodes(cell)) {
        rows.drain(..second);
    }
}

/// A table need not start in a spreadsheet's first column.
fn drop_empty_margin(rows: &mut [Row]) {
    let margin = rows.iter().map(|row| row.cells.iter().take_while(|cell| cell.is_empty()).count()).min();
    for row in rows.iter_mut() {
        row.cells.drain(..margin.unwrap_or(0));
    }
}

/// `node1` names a node as well as a column, so the rows below have a say.
fn is_header(row: &Row, below: &[Row]) -> bool {
    let nodes_below = || below.iter().filter(|other| other.cells != row.cells).flat_map(|other| &other.cells[1..]);
    let (objects, nodes) = (row.cells.iter().any(|cell| names_objects(cell)), &row.cells[1..]);
    if objects && row.cells.iter().all(|cell| names_objects(cell) || names_nodes(cell)) {
        return true;
    }
    if names_objects(row.cell(0)) {
        let labels: FxHashSet<_> = nodes.iter().filter(|cell| !names_nodes(cell)).collect();
        return !below.is_empty() && !nodes_below().any(|node| labels.contains(node));
    }
    let spelled_out = |cell: &String| spells_out_nodes(cell);
    !below.is_empty() && nodes.iter().all(spelled_out) && !nodes_below().any(spelled_out)
}

/// The first word of a cell, in the singular and without a number.
fn stem(cell: &str) -> String {
    let key = column_key(cell);
    let word = key.split('_').next().unwrap_or("").trim_end_matches(|c: char| c.is_ascii_digit());
    word.strip_suffix('s').unwrap_or(word).to_owned()
}

fn names_nodes(cell: &str) -> bool {
    NODE_WORDS.contains(&stem(cell).as_str())
}

/// `node1` does, and `n1` does not.
fn spells_out_nodes(cell: &str) -> bool {
    names_nodes(cell) && stem(cell).len() > 1
}

/// `object` or `Object ID` does, and `object-1` or `file.txt` does not.
fn names_objects(cell: &str) -> bool {
    column_key(cell).split('_').all(|word| OBJECT_WORDS.contains(&word.strip_suffix('s').unwrap_or(word)))
}
