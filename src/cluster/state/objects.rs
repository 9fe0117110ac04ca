//! The objects of one pool, by slot and by name.
//!
//! There may be a hundred million, so an object is 28 bytes in a page that also
//! holds its name, and no operation touches more than a page or a small share of the index.

use std::{collections::BTreeSet, hash::BuildHasher};

use hashbrown::{DefaultHashBuilder, HashTable, hash_table::Entry};
use triomphe::Arc;

/// An object's number in its pool. It keeps it until it is released.
pub type Slot = u32;

const PAGE: usize = 1024;
const SHARDS: usize = 256;

#[derive(Clone, Copy, Debug, Default)]
pub struct Object {
    /// The objects with the same placement state.
    pub cohort: u32,
    /// Where its cohort lists it.
    pub position: u32,
    /// The hash of its affinity key. Zero without one.
    pub affinity: u32,
    /// Its high and low half. As one number it would pad the object to 32 bytes.
    generation: [u32; 2],
    /// Which of the holders that store it is the primary.
    pub primary: u8,
    name_start: u32,
    /// Zero in a free slot.
    name_len: u16,
}

impl Object {
    pub fn new(affinity: u32) -> Self {
        Self { affinity, ..Self::default() }
    }

    pub fn generation(&self) -> u64 {
        u64::from(self.generation[0]) << 32 | u64::from(self.generation[1])
    }

    pub fn set_generation(&mut self, generation: u64) {
        self.generation = [(generation >> 32) as u32, generation as u32];
    }
}

#[derive(Clone, Default)]
struct Page {
    objects: Vec<Object>,
    names: String,
    /// Bytes of `names` that belong to released objects.
    garbage: usize,
    /// No slot before this one is free.
    first_free: usize,
}

impl Page {
    fn get(&self, offset: usize) -> Option<(&str, &Object)> {
        let object = self.objects.get(offset).filter(|object| object.name_len > 0)?;
        let start = object.name_start as usize;
        Some((&self.names[start..start + usize::from(object.name_len)], object))
    }

    fn insert(&mut self, offset: usize, name: &str, object: Object) {
        if self.objects.len() <= offset {
            self.objects.resize((offset + 1).next_power_of_two(), Object::default());
        }
        self.objects[offset] = Object { name_start: self.names.len() as u32, name_len: name.len() as u16, ..object };
        self.names.push_str(name);
        while self.objects.get(self.first_free).is_some_and(|object| object.name_len > 0) {
            self.first_free += 1;
        }
        if self.first_free == PAGE && self.garbage == 0 {
            // A copy, since an allocator may shrink in place and keep the rest.
            self.names = self.names.as_str().into();
        }
    }

    fn remove(&mut self, offset: usize) {
        self.garbage += usize::from(std::mem::take(&mut self.objects[offset].name_len));
        self.first_free = self.first_free.min(offset);
        if self.garbage * 2 > self.names.len() {
            self.compact();
        }
    }

    fn compact(&mut self) {
        let mut names = String::with_capacity(self.names.len() - self.garbage);
        for object in self.objects.iter_mut().filter(|object| object.name_len > 0) {
            let start = std::mem::replace(&mut object.name_start, names.len() as u32) as usize;
            names.push_str(&self.names[start..start + usize::from(object.name_len)]);
        }
        (self.names, self.garbage) = (names, 0);
    }
}

fn split(slot: Slot) -> (usize, usize) {
    (slot as usize / PAGE, slot as usize % PAGE)
}

/// Objects by slot. A copy shares its pages until one side writes.
#[derive(Clone, Default)]
pub struct Slab {
    pages: Vec<Arc<Page>>,
}

impl Slab {
    pub fn get(&self, slot: Slot) -> Option<(&str, &Object)> {
        let (page, offset) = split(slot);
        self.pages.get(page)?.get(offset)
    }

    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Object> {
        let (page, offset) = split(slot);
        Arc::make_mut(self.pages.get_mut(page)?).objects.get_mut(offset).filter(|object| object.name_len > 0)
    }

    /// No object has this slot or a higher one.
    pub fn end(&self) -> u64 {
        (self.pages.len() * PAGE) as u64
    }

    /// The slots in use from `first` on, in order.
    pub fn slots_from(&self, first: Slot) -> impl Iterator<Item = Slot> {
        let pages = self.pages.iter().enumerate().skip(split(first).0).filter(|(_, page)| !page.names.is_empty());
        pages.flat_map(move |(number, page)| {
            let offsets = (first as usize).saturating_sub(number * PAGE)..page.objects.len();
            offsets
                .filter(|&offset| page.objects[offset].name_len > 0)
                .map(move |offset| (number * PAGE + offset) as Slot)
        })
    }
}

/// Finds the objects of a [`Slab`] by name, and its free slots.
#[derive(Clone, Default)]
pub struct Index {
    /// Many small tables, so that growing one is quick. Each entry keeps its hash for the same reason.
    /// A copy shares each table until one side writes to it.
    shards: Vec<Arc<HashTable<(u32, Slot)>>>,
    hasher: DefaultHashBuilder,
    pages_with_room: BTreeSet<usize>,
}

fn is_entry_of(slab: &Slab, name: &str, hash: u32, (other, slot): (u32, Slot)) -> bool {
    other == hash && slab.get(slot).is_some_and(|(found, _)| found == name)
}

/// Spreads a stored 32-bit hash over the 64 bits that a hash table uses.
pub fn widen(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Index {
    /// For loading a store: entering all names in one go takes a fraction of the time that one by one does. `count` is
    /// how many objects there are. False if two of them have the same name.
    pub fn enter_all(&mut self, slab: &Slab, count: usize) -> bool {
        let mut shards =
            vec![HashTable::<(u32, Slot)>::with_capacity(count / SHARDS); if count == 0 { 0 } else { SHARDS }];
        for (number, page) in slab.pages.iter().enumerate() {
            let names = (0..page.objects.len()).filter_map(|offset| Some((offset, page.get(offset)?.0)));
            // With the hashes at hand, the processor can wait for many entries of the tables at once.
            let hashed: Vec<_> = names.map(|(offset, name)| (offset, name, self.locate(name))).collect();
            for (offset, name, (shard, hash)) in hashed {
                let is_it = |entry: &(u32, Slot)| is_entry_of(slab, name, hash, *entry);
                match shards[shard].entry(widen(hash), is_it, |&(hash, _)| widen(hash)) {
                    Entry::Vacant(entry) => _ = entry.insert((hash, (number * PAGE + offset) as Slot)),
                    Entry::Occupied(_) => return false,
                }
            }
        }
        self.shards = shards.into_iter().map(Arc::new).collect();
        true
    }

    fn locate(&self, name: &str) -> (usize, u32) {
        let hash = self.hasher.hash_one(name);
        ((hash >> 32) as usize % SHARDS, hash as u32)
    }

    pub fn find(&self, slab: &Slab, name: &str) -> Option<Slot> {
        let (shard, hash) = self.locate(name);
        self.shards.get(shard)?.find(widen(hash), |&entry| is_entry_of(slab, name, hash, entry)).map(|&(_, slot)| slot)
    }

    /// The lowest slot not in use.
    pub fn free_slot(&self, slab: &Slab) -> Slot {
        let in_page = self.pages_with_room.first().map(|&page| page * PAGE + slab.pages[page].first_free);
        in_page.unwrap_or(slab.pages.len() * PAGE) as Slot
    }

    /// The slot is free, and the name is new and 1 to 65,535 bytes long.
    pub fn insert(&mut self, slab: &mut Slab, slot: Slot, name: &str, object: Object) {
        let (number, offset) = split(slot);
        if slab.pages.len() <= number {
            self.pages_with_room.extend(slab.pages.len()..=number);
            slab.pages.resize(number + 1, Arc::default());
        }
        let page = Arc::make_mut(&mut slab.pages[number]);
        page.insert(offset, name, object);
        if page.first_free == PAGE {
            self.pages_with_room.remove(&number);
        }
    }

    /// Makes an object that has been inserted known by its name.
    pub fn enter(&mut self, slot: Slot, name: &str) {
        self.shards.resize_with(SHARDS, Arc::default);
        let (shard, hash) = self.locate(name);
        Arc::make_mut(&mut self.shards[shard]).insert_unique(widen(hash), (hash, slot), |&(hash, _)| widen(hash));
    }

    pub fn remove(&mut self, slab: &mut Slab, slot: Slot) {
        let Some((name, _)) = slab.get(slot) else { return };
        let (shard, hash) = self.locate(name);
        if let Some(shard) = self.shards.get_mut(shard)
            && let Ok(entry) = Arc::make_mut(shard).find_entry(widen(hash), |&(_, other)| other == slot)
        {
            entry.remove();
        }
        let (page, offset) = split(slot);
        Arc::make_mut(&mut slab.pages[page]).remove(offset);
        self.pages_with_room.insert(page);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn an_object_is_twenty_eight_bytes() {
        assert_eq!(size_of::<Object>(), 28);
    }

    #[test]
    fn a_name_that_came_twice_while_a_store_was_loaded_is_noticed() {
        let (mut slab, mut index) = (Slab::default(), Index::default());
        (0..2).for_each(|slot| index.insert(&mut slab, slot, "twice", Object::default()));
        assert!(!index.enter_all(&slab, 2));
    }

    #[test]
    fn behaves_as_a_map_that_reuses_its_lowest_free_slot() {
        let mut rng = crate::layout::Rng::seed_from_u64(2);
        let (mut slab, mut index) = (Slab::default(), Index::default());
        let mut model = BTreeMap::<String, Slot>::new();
        let mut free: BTreeSet<Slot> = (0..6_000).collect();
        for step in 0..40_000 {
            if step % 10_000 == 0 {
                assert!(index.enter_all(&slab, model.len()));
            }
            let name = format!("ü{}", rng.random_range(0..6_000));
            assert_eq!(index.find(&slab, &name), model.get(&name).copied());
            if let Some(slot) = model.remove(&name) {
                index.remove(&mut slab, slot);
                free.insert(slot);
            } else {
                let slot = index.free_slot(&slab);
                assert_eq!(Some(slot), free.pop_first());
                index.insert(&mut slab, slot, &name, Object::new(slot));
                index.enter(slot, &name);
                model.insert(name, slot);
            }
        }
        let listed = slab.slots_from(0).map(|slot| (slab.get(slot).unwrap().0.to_owned(), slot));
        assert_eq!(listed.collect::<BTreeMap<_, _>>(), model);
    }
}
