//! Finds the filters that a message satisfies, without looking at the others.
//!
//! Each filter is entered under conditions that any match must meet (`clauses`). A message's
//! properties look up those that they meet (`tree`, `intervals`), and only the filters found there
//! are evaluated. So the index may err towards finding too many, and works on hashes throughout.

mod clauses;
mod intervals;
#[cfg(test)]
mod tests;
mod tree;

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use slab::Slab;

use super::filter::{Facts, Filter};
use super::set::Set;
use clauses::Hasher;
use tree::Node;

pub(super) struct FilterIndex<T> {
    filters: Slab<Shared<T>>,
    by_text: HashTable<(u64, u32)>,
    root: Node,
    hasher: Hasher,
    targets: usize,
}

/// Equal filters are entered and evaluated once.
struct Shared<T> {
    filter: Arc<Filter>,
    targets: Set<T>,
}

impl<T> Default for FilterIndex<T> {
    fn default() -> FilterIndex<T> {
        let hasher = Hasher(RandomState::default());
        FilterIndex {
            filters: Slab::new(),
            by_text: HashTable::new(),
            root: Node::default(),
            hasher,
            targets: 0,
        }
    }
}

impl<T: Copy + Eq + Hash> FilterIndex<T> {
    /// Adds a new target. If an equal filter is here, `filter` is replaced by that.
    pub(super) fn insert(&mut self, filter: &mut Arc<Filter>, target: T) {
        self.targets += 1;
        let hash = self.hasher.0.hash_one(filter.text());
        if let Some(id) = self.id_of(hash, filter) {
            let shared = &mut self.filters[id as usize];
            *filter = shared.filter.clone();
            return shared.targets.insert(target);
        }
        let id = self.filters.insert(Shared { filter: filter.clone(), targets: Set::One(target) })
            as u32;
        self.by_text.insert_unique(hash, (hash, id), |(hash, _)| *hash);
        self.hasher.clauses(&filter.root).iter().for_each(|clause| self.root.insert(id, clause));
    }

    pub(super) fn remove(&mut self, filter: &Filter, target: T) {
        let hash = self.hasher.0.hash_one(filter.text());
        let Some(id) = self.id_of(hash, filter) else { return };
        let targets = &mut self.filters[id as usize].targets;
        self.targets -= usize::from(targets.remove(target));
        if targets.is_empty() {
            self.filters.remove(id as usize);
            if let Ok(entry) = self.by_text.find_entry(hash, |(_, other)| *other == id) {
                entry.remove();
            }
            self.hasher
                .clauses(&filter.root)
                .iter()
                .for_each(|clause| self.root.remove(id, clause));
        }
    }

    pub(super) fn len(&self) -> usize {
        self.targets
    }

    pub(super) fn targets(&self) -> impl Iterator<Item = T> {
        self.filters.iter().flat_map(|(_, shared)| shared.targets.iter())
    }

    /// Adds the targets whose filter matches to `found`.
    pub(super) fn find(&self, facts: &Facts<'_>, found: &mut Vec<T>) {
        let candidates = self.candidates(facts);
        let filters = || candidates.iter().map(|id| &self.filters[*id as usize]);
        // Each filter is a few cache misses away. In a short loop of their own, those overlap.
        std::hint::black_box(filters().map(|shared| shared.filter.root.touch()).sum::<usize>());
        for shared in filters().filter(|shared| shared.filter.matches(facts)) {
            shared.targets.copy_to(found);
        }
    }

    fn candidates(&self, facts: &Facts<'_>) -> Vec<u32> {
        let probes: Vec<_> =
            facts.all().iter().map(|(name, value)| self.hasher.probe(name, *value)).collect();
        let mut candidates = Vec::with_capacity(32);
        self.root.find(&probes, &self.hasher, &mut candidates);
        candidates.sort_unstable();
        candidates.dedup();
        candidates
    }

    fn id_of(&self, hash: u64, filter: &Filter) -> Option<u32> {
        let is_it =
            |(_, id): &(u64, u32)| self.filters[*id as usize].filter.text() == filter.text();
        self.by_text.find(hash, is_it).map(|(_, id)| *id)
    }
}
