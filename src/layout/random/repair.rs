//! Mends the copysets that a change of nodes breaks, one member at a time.

use super::draw::NodePicker;
use crate::layout::{Change, CopysetId, Edit, NodeIx, Rng};

/// The edits that give each of `copysets` as many nodes as it can have, in distinct domains.
pub fn mend(
    mut picker: NodePicker<'_>,
    copysets: impl Iterator<Item = CopysetId>,
    change: &Change,
    rng: &mut Rng,
) -> Vec<Edit> {
    let view = picker.view;
    let succeed = |node: NodeIx| change.successor.filter(|&(old, _)| old == node).map_or(node, |(_, new)| new);
    let mut edits = Vec::new();
    for id in copysets {
        let Some(copyset) = view.table.get(id).filter(|copyset| copyset.is_open()) else { continue };
        // Newcomers are added last, so they are the first to give way to a node that returns.
        let back = change.returning.iter().filter(|(_, held)| held.binary_search(&id).is_ok()).map(|&(node, _)| node);
        let mut nodes = view.distinct(back.chain(copyset.nodes.iter().copied().map(succeed)), picker.replicas);
        picker.fill(&mut nodes, rng);
        picker.fill_regardless(&mut nodes);
        if nodes != copyset.nodes || copyset.replicas != 0 {
            nodes
                .iter()
                .filter(|node| !copyset.nodes.contains(node))
                .for_each(|&node| picker.promise(node, copyset.objects));
            edits.push(Edit::set(id, nodes));
        }
    }
    edits
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;
    use crate::balance::model::{Model, member};
    use crate::balance::tests::{assert_even, assert_sound, pool};
    use crate::layout::Strategy;

    fn held(pool: &Model, node: u32) -> Vec<CopysetId> {
        pool.table.copysets_of(NodeIx(node)).iter().copied().sorted().collect()
    }

    #[test]
    fn a_leave_copies_only_what_the_node_held_and_its_return_undoes_that() {
        for zones in [&[10, 10, 10][..], &[1; 30]] {
            let mut pool = pool(Strategy::Random, zones, 3_000);
            let (before, was) = (pool.table.clone(), held(&pool, 0));
            pool.change([(NodeIx(0), None)]);
            assert_eq!(pool.copies, was.len() as u64);
            assert_even(&pool);
            let mut change = Change { returning: vec![(NodeIx(0), was)], ..Change::default() };
            change.set(&mut pool.roster, NodeIx(0), Some(member(0, 1.0)));
            pool.follow(&change);
            assert!(before.open().all(|(id, old)| old.nodes.iter().all(|node| pool.table.nodes(id).contains(node))));
        }
    }

    #[test]
    fn a_successor_takes_over_everything() {
        let mut pool = pool(Strategy::Random, &[4, 4, 4], 400);
        let was = held(&pool, 0);
        let mut change = Change { successor: Some((NodeIx(0), NodeIx(20))), ..Change::default() };
        change.set(&mut pool.roster, NodeIx(0), None);
        change.set(&mut pool.roster, NodeIx(20), Some(member(0, 1.0)));
        pool.follow(&change);
        assert_eq!(held(&pool, 20), was);
    }

    #[test]
    fn a_lost_zone_leaves_copysets_short_until_another_joins() {
        let mut pool = pool(Strategy::Random, &[2, 1, 1], 100);
        pool.change([(NodeIx(3), None)]);
        assert_sound(&pool);
        pool.change([(NodeIx(9), Some(member(2, 1.0)))]);
        assert_eq!((pool.copies, pool.table.load(NodeIx(9))), (100, 100));
    }

    #[test]
    fn the_copysets_of_released_objects_are_used_again() {
        let mut pool = pool(Strategy::Random, &[4, 4, 4], 100);
        (0..50).for_each(|id| pool.table.remove_object(CopysetId(id * 2)));
        pool.fill(50).unwrap();
        assert_eq!(pool.table.next_id(), CopysetId(100));
    }
}
