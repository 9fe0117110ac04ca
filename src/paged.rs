//! A sparse array whose copies share their pages until one of them writes.
//!
//! Cloning costs a pointer per page, which is what lets a snapshot of millions
//! of entries be taken between two assignments.

use triomphe::Arc;

const PAGE: usize = 1024;

/// Values by a small integer key.
#[derive(Clone, Debug)]
pub struct Paged<T> {
    pages: Vec<Option<Arc<Page<T>>>>,
    len: usize,
}

#[derive(Clone, Debug)]
struct Page<T> {
    slots: Vec<Option<T>>,
    len: usize,
}

impl<T> Default for Paged<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), len: 0 }
    }
}

fn split(key: u32) -> (usize, usize) {
    (key as usize / PAGE, key as usize % PAGE)
}

impl<T: Clone> Paged<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: u32) -> Option<&T> {
        let (page, slot) = split(key);
        self.pages.get(page)?.as_ref()?.slots.get(slot)?.as_ref()
    }

    pub fn get_mut(&mut self, key: u32) -> Option<&mut T> {
        let (page, slot) = split(key);
        Arc::make_mut(self.pages.get_mut(page)?.as_mut()?).slots.get_mut(slot)?.as_mut()
    }

    /// Returns the value that was there.
    pub fn insert(&mut self, key: u32, value: T) -> Option<T> {
        let (page, slot) = split(key);
        if self.pages.len() <= page {
            self.pages.resize(page + 1, None);
        }
        let page = self.pages[page].get_or_insert_with(|| Arc::new(Page { slots: Vec::new(), len: 0 }));
        let page = Arc::make_mut(page);
        if page.slots.len() <= slot {
            page.slots.resize((slot + 1).next_power_of_two(), None);
        }
        let old = page.slots[slot].replace(value);
        if old.is_none() {
            page.len += 1;
            self.len += 1;
        }
        old
    }

    pub fn remove(&mut self, key: u32) -> Option<T> {
        let (page, slot) = split(key);
        let entry = self.pages.get_mut(page)?;
        let page = Arc::make_mut(entry.as_mut()?);
        let old = page.slots.get_mut(slot)?.take()?;
        page.len -= 1;
        self.len -= 1;
        if page.len == 0 {
            *entry = None;
        }
        Some(old)
    }

    /// The entries in order of key.
    pub fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        self.iter_from(0)
    }

    /// The entries whose key is at least `first`, in order.
    pub fn iter_from(&self, first: u32) -> impl Iterator<Item = (u32, &T)> {
        let (first_page, first_slot) = split(first);
        let pages = self.pages.iter().enumerate().skip(first_page);
        pages.filter_map(|(number, page)| Some((number, page.as_ref()?))).flat_map(move |(number, page)| {
            let skip = if number == first_page { first_slot } else { 0 };
            let slots = page.slots.iter().enumerate().skip(skip);
            slots.filter_map(move |(slot, value)| Some(((number * PAGE + slot) as u32, value.as_ref()?)))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn behaves_as_a_map_and_copies_keep_their_values() {
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let (mut paged, mut model) = (Paged::default(), BTreeMap::new());
        let mut copies = Vec::new();
        for step in 0..20_000_u32 {
            let key = rng.random_range(0..5_000);
            if rng.random() {
                assert_eq!(paged.insert(key, step), model.insert(key, step));
            } else {
                assert_eq!(paged.remove(key), model.remove(&key));
            }
            if step % 4_000 == 0 {
                copies.push((paged.clone(), model.clone()));
            }
        }
        for (paged, model) in copies {
            assert_eq!(paged.len(), model.len());
            assert!(paged.iter_from(1_500).eq(model.range(1_500..).map(|(key, value)| (*key, value))));
        }
    }
}
