//! A set that is quick to copy out, and needs no allocation for one item.

use std::hash::Hash;

use indexmap::IndexSet;

#[derive(Default)]
pub(super) enum Set<T> {
    #[default]
    Empty,
    One(T),
    Many(Box<IndexSet<T, foldhash::fast::RandomState>>),
}

impl<T: Copy + Eq + Hash> Set<T> {
    pub(super) fn insert(&mut self, item: T) {
        match self {
            Set::Empty => *self = Set::One(item),
            Set::One(first) if *first == item => {}
            Set::One(first) => *self = Set::Many(Box::new([*first, item].into_iter().collect())),
            Set::Many(items) => drop(items.insert(item)),
        }
    }

    /// Returns whether it was there.
    pub(super) fn remove(&mut self, item: T) -> bool {
        let before = self.len();
        let emptied = match self {
            Set::Empty => true,
            Set::One(only) => *only == item,
            Set::Many(items) => items.swap_remove(&item) && items.is_empty(),
        };
        if emptied {
            *self = Set::Empty;
        }
        self.len() < before
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Set::Empty => 0,
            Set::One(_) => 1,
            Set::Many(items) => items.len(),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = T> {
        let (one, many) = match self {
            Set::Empty => (None, None),
            Set::One(item) => (Some(item), None),
            Set::Many(items) => (None, Some(items.iter())),
        };
        one.into_iter().chain(many.into_iter().flatten()).copied()
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!(self, Set::Empty)
    }

    #[inline]
    pub(super) fn copy_to(&self, out: &mut Vec<T>) {
        match self {
            Set::Empty => {}
            Set::One(item) => out.push(*item),
            Set::Many(items) => out.extend(items.iter().copied()),
        }
    }
}
