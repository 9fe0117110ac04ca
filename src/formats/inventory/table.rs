//! Inventories in CSV: any title rows, a header, then a row for each node.

use super::entry::{Dots, Entry, Field, TooManyNodes, id_key};
use crate::{
    cluster::MAX_NODES,
    formats::{
        escape::safe,
        text::{Row, Text, column_key},
    },
};

/// With room for titles, and for the headers that joined files repeat.
const MAX_ROWS: usize = 2 * MAX_NODES as usize;

pub fn entries(text: &Text) -> anyhow::Result<(Vec<Entry>, Dots)> {
    let rows = text.first_rows(MAX_ROWS + 1)?;
    if rows.len() > MAX_ROWS {
        return Err(text.error_at(0, TooManyNodes));
    }
    let Some(first) = rows.first() else { return Ok((Vec::new(), Dots::Decimal)) };
    let (at, id_key) = find_header(&rows).ok_or_else(|| {
        text.error_at(first.line, "no row names an `id` column: start with a header such as id,address,zone,weight")
    })?;
    let header = &rows[at];
    let id_column = header.cells.iter().position(|name| Field::named(name, id_key) == Field::Id).unwrap_or(0);
    // Files that were joined repeat their header.
    let body: Vec<_> = rows[at + 1..].iter().filter(|row| !same_names(row, header)).collect();
    let detailed = body.iter().filter(|row| filled(row) > 1).count();
    let entries = body.iter().map(|row| {
        check_is_node(row, id_column, 2 * detailed >= body.len())
            .and_then(|()| entry(row, header))
            .map_err(|message| text.error_at(row.line, safe(&message)))
    });
    // Spreadsheets use semicolons where the comma is the decimal mark, and there the dot groups thousands.
    let semicolons = text.content.lines().nth(header.line - 1).is_some_and(|line| line.contains(';'));
    Ok((entries.collect::<anyhow::Result<_>>()?, if semicolons { Dots::Doubtful } else { Dots::Decimal }))
}

/// The first row that names an id column, unless it is a title such as `Node` above a fuller one.
fn find_header(rows: &[Row]) -> Option<(usize, &'static str)> {
    let mut headers =
        rows.iter().enumerate().filter_map(|(at, row)| Some((at, id_key(row.cells.iter().map(String::as_str))?)));
    let first = headers.next()?;
    let fuller = headers.next().filter(|(at, _)| *at == first.0 + 1 && filled(&rows[*at]) > filled(&rows[first.0]));
    Some(fuller.unwrap_or(first))
}

fn same_names(row: &Row, header: &Row) -> bool {
    row.cells.iter().map(|cell| column_key(cell)).eq(header.cells.iter().map(|cell| column_key(cell)))
}

fn filled(row: &Row) -> usize {
    row.cells.iter().filter(|cell| !cell.is_empty()).count()
}

/// A footer or a subheading must not become a node that is handed data.
fn check_is_node(row: &Row, id_column: usize, others_are_detailed: bool) -> Result<(), String> {
    let id = row.cell(id_column);
    if ["total", "totals", "sum", "subtotal", "grand_total"].contains(&&*column_key(id)) {
        return Err(format!("`{id}` looks like a sum and not a node: remove the row"));
    }
    if row.cell(0).starts_with('#') {
        return Err("this may be a node or a comment: remove the row, or put a space after the #".into());
    }
    if filled(row) == 1 && !id.is_empty() && (others_are_detailed || id.contains(' ')) {
        return Err(format!("`{id}` stands alone, so it may be a note: remove the row, or fill in another column"));
    }
    Ok(())
}

fn entry(row: &Row, header: &Row) -> Result<Entry, String> {
    let mut fields = Vec::new();
    for (column, cell) in row.cells.iter().enumerate() {
        match header.cell(column) {
            // An unnamed first column is the row number that data frames write.
            "" if cell.is_empty() || (column == 0 && cell.parse::<u64>().is_ok()) => {}
            "" => {
                let (column, line) = (column + 1, header.line);
                return Err(format!(
                    "`{cell}` is in column {column}, which the header on line {line} does not name: \
                     name the column, or quote the cell that has a delimiter in it"
                ));
            }
            name => fields.push((name.to_owned(), cell.clone())),
        }
    }
    // Columns past the row's end still count when the id's column is chosen.
    let unfilled = header.cells.iter().skip(row.cells.len());
    fields.extend(unfilled.map(|name| (name.clone(), String::new())));
    Ok(Entry { line: row.line, fields, ..Entry::default() })
}
