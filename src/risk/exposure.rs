//! The distinct sets of nodes that hold data, indexed both ways.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use itertools::Itertools;
use rustc_hash::FxBuildHasher;

/// Who holds what. A "node" is whatever fails as one, so it may be a whole
/// failure domain: a set then lists it once for each replica that it has there.
#[derive(Clone, Debug, Default)]
pub struct Exposure {
    entries: Vec<Entry>,
    members: Vec<u32>,
    /// The sets of node `n` are `incidence[offsets[n]..offsets[n + 1]]`.
    offsets: Vec<usize>,
    incidence: Vec<u32>,
    objects: u64,
    has_repeats: bool,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    start: usize,
    objects: u64,
    len: u16,
    fatal: u16,
}

/// Objects with the same holders, which the same failures disable.
#[derive(Clone, Copy, Debug)]
pub struct Set<'a> {
    /// In ascending order.
    pub nodes: &'a [u32],
    pub objects: u64,
    /// From 1 to the length of `nodes`.
    pub fatal: usize,
}

impl Exposure {
    /// Takes each set's nodes, all below `nodes`, its objects, and how many of
    /// its nodes must fail to disable them. Equal sets are merged. A set is left
    /// out if it has no objects, is disabled already or can never be.
    pub fn new<N: IntoIterator<Item = u32>>(nodes: usize, sets: impl IntoIterator<Item = (N, u64, usize)>) -> Self {
        let mut exposure = Self::default();
        let mut known = HashTable::new();
        let mut sorted = Vec::new();
        for (members, objects, fatal) in sets {
            sorted.clear();
            sorted.extend(members);
            sorted.sort_unstable();
            if objects > 0 && (1..=sorted.len()).contains(&fatal) {
                exposure.add(&mut known, Set { nodes: &sorted, objects, fatal });
            }
        }
        exposure.index(nodes);
        exposure
    }

    fn add(&mut self, known: &mut HashTable<u32>, new: Set<'_>) {
        self.objects += new.objects;
        let hash = FxBuildHasher.hash_one(new.nodes);
        let same = |&id: &u32| self.set(id).nodes == new.nodes && self.set(id).fatal == new.fatal;
        if let Some(&id) = known.find(hash, same) {
            self.entries[id as usize].objects += new.objects;
            return;
        }
        known.insert_unique(hash, self.entries.len() as u32, |&id| FxBuildHasher.hash_one(self.set(id).nodes));
        let (len, fatal) = (new.nodes.len() as u16, new.fatal as u16);
        self.entries.push(Entry { start: self.members.len(), objects: new.objects, len, fatal });
        self.members.extend(new.nodes);
        self.has_repeats |= new.nodes.windows(2).any(|pair| pair[0] == pair[1]);
    }

    fn index(&mut self, nodes: usize) {
        let mut offsets = vec![0; nodes + 1];
        for &node in &self.members {
            offsets[node as usize] += 1;
        }
        for node in 0..nodes {
            offsets[node + 1] += offsets[node];
        }
        let mut incidence = vec![0; self.members.len()];
        for id in self.ids().rev() {
            for &node in self.set(id).nodes {
                offsets[node as usize] -= 1;
                incidence[offsets[node as usize]] = id;
            }
        }
        (self.offsets, self.incidence) = (offsets, incidence);
    }

    pub fn node_count(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn set_count(&self) -> usize {
        self.entries.len()
    }

    pub fn objects(&self) -> u64 {
        self.objects
    }

    /// Whether any set lists a node twice.
    pub(super) fn has_repeats(&self) -> bool {
        self.has_repeats
    }

    pub(super) fn ids(&self) -> std::ops::Range<u32> {
        0..self.entries.len() as u32
    }

    pub(super) fn set(&self, id: u32) -> Set<'_> {
        let Entry { start, objects, len, fatal } = self.entries[id as usize];
        Set { nodes: &self.members[start..start + usize::from(len)], objects, fatal: usize::from(fatal) }
    }

    pub(super) fn sets(&self) -> impl Iterator<Item = Set<'_>> {
        self.ids().map(|id| self.set(id))
    }

    /// The sets that list a node, once for each time that they do.
    pub(super) fn sets_of(&self, node: u32) -> &[u32] {
        &self.incidence[self.offsets[node as usize]..self.offsets[node as usize + 1]]
    }

    /// The objects that the failure of exactly these nodes disables.
    pub fn disabled_by(&self, failed: &[u32]) -> u64 {
        let mut damage = Damage::new(self);
        failed.iter().unique().for_each(|&node| damage.fail(node));
        damage.objects
    }

    /// If any set lists a node twice, an exposure without repeats in which
    /// every failure that was fatal still is, and some others are too.
    pub(super) fn without_repeats(&self) -> Option<Self> {
        let relaxed = self.sets().map(|set| (set.nodes.iter().copied().dedup(), set.objects, set.fewest_fatal()));
        self.has_repeats.then(|| Self::new(self.node_count(), relaxed))
    }

    /// The groups of nodes that share sets only with each other, without the nodes that hold nothing.
    /// `None` as soon as one has more than `largest` nodes.
    pub(super) fn components(&self, largest: usize) -> Option<Vec<Component>> {
        let mut node_seen = vec![false; self.node_count()];
        let mut set_seen = vec![false; self.set_count()];
        let unseen = |seen: &mut [bool], index: u32| !std::mem::replace(&mut seen[index as usize], true);
        let mut components = Vec::new();
        for first in 0..self.node_count() as u32 {
            if self.sets_of(first).is_empty() || !unseen(&mut node_seen, first) {
                continue;
            }
            let mut component = Component { nodes: vec![first], sets: Vec::new() };
            let mut visited = 0;
            while let Some(&node) = component.nodes.get(visited) {
                if component.nodes.len() > largest {
                    return None;
                }
                visited += 1;
                for &id in self.sets_of(node).iter().filter(|&&id| unseen(&mut set_seen, id)) {
                    component.sets.push(id);
                    component.nodes.extend(self.set(id).nodes.iter().filter(|&&node| unseen(&mut node_seen, node)));
                }
            }
            component.nodes.sort_unstable();
            components.push(component);
        }
        Some(components)
    }
}

impl Set<'_> {
    /// The fewest distinct nodes whose failure is fatal.
    fn fewest_fatal(&self) -> usize {
        let replicas = self.nodes.chunk_by(|a, b| a == b).map(<[u32]>::len).sorted_unstable().rev();
        let running = replicas.scan(0, |failed, more| {
            *failed += more;
            Some(*failed)
        });
        1 + running.take_while(|&failed| failed < self.fatal).count()
    }
}

/// Nodes that share sets only with each other.
pub struct Component {
    /// In ascending order.
    pub nodes: Vec<u32>,
    pub sets: Vec<u32>,
}

/// What is disabled, kept up to date as nodes fail and return.
pub struct Damage<'a> {
    exposure: &'a Exposure,
    /// The further failures that would disable each set.
    margins: Vec<i16>,
    pub sets: usize,
    pub objects: u64,
}

impl<'a> Damage<'a> {
    pub fn new(exposure: &'a Exposure) -> Self {
        Self { exposure, margins: exposure.sets().map(|set| set.fatal as i16).collect(), sets: 0, objects: 0 }
    }

    /// The node must be up.
    pub fn fail(&mut self, node: u32) {
        for &id in self.exposure.sets_of(node) {
            self.margins[id as usize] -= 1;
            if self.margins[id as usize] == 0 {
                self.sets += 1;
                self.objects += self.exposure.set(id).objects;
            }
        }
    }

    /// The node must have failed.
    pub fn restore(&mut self, node: u32) {
        for &id in self.exposure.sets_of(node) {
            if self.margins[id as usize] == 0 {
                self.sets -= 1;
                self.objects -= self.exposure.set(id).objects;
            }
            self.margins[id as usize] += 1;
        }
    }

    /// The further failures that would disable a set.
    pub fn margin(&self, id: u32) -> usize {
        self.margins[id as usize].max(0) as usize
    }

    /// The sets and the objects that would be disabled if these distinct nodes failed too.
    pub fn trial(&mut self, failed: &[u32]) -> (usize, u64) {
        for &node in failed {
            self.fail(node);
        }
        let disabled = (self.sets, self.objects);
        for &node in failed {
            self.restore(node);
        }
        disabled
    }

    /// The steps of work in such a trial.
    pub fn cost(&self, failed: &[u32]) -> usize {
        failed.iter().map(|&node| 4 + 2 * self.exposure.sets_of(node).len()).sum()
    }
}
