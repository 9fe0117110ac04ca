//! `copyset pool copysets` and `copyset pool groups`.

use itertools::Itertools;

use crate::{
    cli::{
        Globals,
        output::{self, Api, Table, number},
        words,
    },
    proto::{ListCopysetsRequest, ListCopysetsResponse, ListGroupsRequest, ListGroupsResponse},
};

pub fn copysets(pool: String, globals: &Globals) -> anyhow::Result<()> {
    let copysets = globals.list(ListCopysetsRequest { pool, ..Default::default() })?;
    if globals.json {
        return output::json(&Api(&ListCopysetsResponse { copysets, ..Default::default() }));
    }
    let mut table = Table::new([">COPYSET", ">OBJECTS", "NODES"]);
    for set in &copysets {
        table.row([set.id.to_string(), number(set.objects), set.nodes.join(",")]);
    }
    table.print_or("The pool has no copysets.");
    Ok(())
}

pub fn groups(pool: String, globals: &Globals) -> anyhow::Result<()> {
    let groups = globals.list(ListGroupsRequest { pool, ..Default::default() })?;
    if globals.json {
        return output::json(&Api(&ListGroupsResponse { groups, ..Default::default() }));
    }
    let mut table = Table::new([">GROUP", "KIND", "ROLE", ">SEATS", "NODES"]);
    for group in &groups {
        let kind = if group.complete { "complete" } else { "incomplete" };
        let by_role = group.seats.iter().into_group_map_by(|seat| match seat.node_id.as_str() {
            "" => "vacant".into(),
            _ => words::variant(seat.role().as_str_name(), "ROLE_"),
        });
        for (role, seats) in by_role.into_iter().sorted_by(|a, b| a.0.cmp(&b.0)) {
            let nodes = words::cell(seats.iter().map(|seat| &seat.node_id).unique().join(","));
            table.row([group.id.to_string(), kind.into(), role, seats.len().to_string(), nodes]);
        }
    }
    table.print_or("The pool has no groups.");
    Ok(())
}
