//! What edits do to the number of a layout's copysets.

use std::collections::BTreeMap;

use crate::{
    layout::{Edit, Table},
    proto::Impact,
};

/// Adds the edits of one pool's layout to an impact.
pub fn count_copysets(table: &Table, edits: &[Edit], impact: &mut Impact) {
    let sets =
        edits.iter().filter_map(|edit| if let Edit::Set { id, nodes, .. } = edit { Some((*id, nodes)) } else { None });
    impact.copysets_before += table.open_count() as u64;
    impact.copysets_after += table.open_count() as u64;
    for (id, new) in sets.collect::<BTreeMap<_, _>>() {
        let old = table.nodes(id);
        impact.copysets_after = impact.copysets_after + u64::from(!new.is_empty()) - u64::from(!old.is_empty());
        impact.copysets_changed += u64::from(!old.is_empty() && new.iter().any(|node| !old.contains(node)));
    }
}
