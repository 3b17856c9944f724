//! Filters by their conditions.
//!
//! The filters that share an equality or a prefix are a short list. When that grows long it becomes
//! a node of its own, keyed by their next conditions. So a condition that many share costs a
//! message one more look-up, not a scan.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::clauses::{Condition, Hasher, Probe};
use super::intervals::Intervals;
use crate::routing::set::Set;

/// A longer list becomes a node.
const LIST_ENTRIES_MAX: usize = 8;

#[derive(Default)]
pub(super) struct Node {
    /// Filters with no further condition.
    met: Set<u32>,
    /// By the key of an equality or a prefix.
    buckets: HashMap<u64, Bucket>,
    /// How many buckets there are for each property and length of prefix.
    prefixes: BTreeMap<(u64, u8), usize>,
    ranges: HashMap<u64, Intervals>,
}

enum Bucket {
    /// Each filter with its further conditions.
    List(Vec<(u32, Box<[Condition]>)>),
    Node(Box<Node>),
}

impl Node {
    pub(super) fn insert(&mut self, id: u32, conditions: &[Condition]) {
        let Some((first, further)) = conditions.split_first() else { return self.met.insert(id) };
        let key = match *first {
            Condition::Range { name, low, high, .. } => {
                return self.ranges.entry(name).or_default().insert(low, high, id);
            }
            Condition::Equal { key, .. } | Condition::Prefix { key, .. } => key,
        };
        let bucket = self.buckets.entry(key).or_insert_with(|| {
            if let Condition::Prefix { name, bytes, .. } = *first {
                *self.prefixes.entry((name, bytes)).or_default() += 1;
            }
            Bucket::List(Vec::new())
        });
        match bucket {
            Bucket::Node(node) => node.insert(id, further),
            Bucket::List(list) if list.len() < LIST_ENTRIES_MAX => {
                list.reserve_exact(1);
                list.push((id, further.into()));
            }
            Bucket::List(list) => {
                let mut node = Box::<Node>::default();
                list.iter().for_each(|(id, further)| node.insert(*id, further));
                node.insert(id, further);
                *bucket = Bucket::Node(node);
            }
        }
    }

    pub(super) fn remove(&mut self, id: u32, conditions: &[Condition]) {
        let Some((first, further)) = conditions.split_first() else {
            self.met.remove(id);
            return;
        };
        let key = match *first {
            Condition::Range { name, low, high, .. } => {
                if self
                    .ranges
                    .get_mut(&name)
                    .is_some_and(|intervals| intervals.remove(low, high, id))
                {
                    self.ranges.remove(&name);
                }
                return;
            }
            Condition::Equal { key, .. } | Condition::Prefix { key, .. } => key,
        };
        let emptied = match self.buckets.get_mut(&key) {
            None => false,
            Some(Bucket::List(list)) => {
                list.retain(|(other, _)| *other != id);
                list.is_empty()
            }
            Some(Bucket::Node(node)) => {
                node.remove(id, further);
                node.is_empty()
            }
        };
        if emptied {
            self.buckets.remove(&key);
            if let Condition::Prefix { name, bytes, .. } = *first
                && let Some(count) = self.prefixes.get_mut(&(name, bytes))
            {
                *count -= 1;
                if *count == 0 {
                    self.prefixes.remove(&(name, bytes));
                }
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.met.is_empty()
            && self.buckets.is_empty()
            && self.prefixes.is_empty()
            && self.ranges.is_empty()
    }

    /// Adds every filter that the message may satisfy, perhaps more than once.
    pub(super) fn find(&self, probes: &[Probe<'_>], hasher: &Hasher, found: &mut Vec<u32>) {
        self.met.copy_to(found);
        for probe in probes {
            self.find_in_bucket(probe.key, probes, hasher, found);
            if let Some(number) = probe.number
                && let Some(intervals) = self.ranges.get(&probe.name)
            {
                intervals.find(number, found);
            }
            if !probe.text.is_empty() {
                let lengths = self.prefixes.range((probe.name, 0)..=(probe.name, u8::MAX));
                for prefix in
                    lengths.map_while(|((_, bytes), _)| probe.text.get(..usize::from(*bytes)))
                {
                    self.find_in_bucket(
                        hasher.prefix_key(probe.name, prefix),
                        probes,
                        hasher,
                        found,
                    );
                }
            }
        }
    }

    #[inline]
    fn find_in_bucket(
        &self,
        key: u64,
        probes: &[Probe<'_>],
        hasher: &Hasher,
        found: &mut Vec<u32>,
    ) {
        match self.buckets.get(&key) {
            None => {}
            Some(Bucket::List(list)) => {
                let may_match = |next: &Condition| match *next {
                    Condition::Equal { key, .. } => probes.iter().any(|probe| probe.key == key),
                    Condition::Range { name, low, high, .. } => probes.iter().any(|probe| {
                        probe.name == name
                            && probe.number.is_some_and(|n| (low..=high).contains(&n))
                    }),
                    Condition::Prefix { .. } => true,
                };
                found.extend(
                    list.iter()
                        .filter(|(_, further)| further.first().is_none_or(may_match))
                        .map(|(id, _)| *id),
                );
            }
            Some(Bucket::Node(node)) => node.find(probes, hasher, found),
        }
    }
}
