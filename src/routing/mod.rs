//! From a message to the subscriptions that want it: by its topic, and then by its properties.

mod filter;
mod index;
mod set;
#[cfg(test)]
mod tests;
mod trie;

use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::Bound;
use std::sync::Arc;

use foldhash::HashMap;
use niobus_codec::record::Record;
use niobus_codec::{Code, topic};

use crate::key::Key;
use crate::refusal::Refusal;
pub(crate) use filter::{Facts, Filter};
use index::FilterIndex;
use set::Set;
use trie::Trie;

/// What a subscription wants: a checked pattern, and perhaps a filter.
#[derive(Clone, Debug)]
pub(crate) struct Selector {
    pub(crate) pattern: Box<str>,
    pub(crate) filter: Option<Arc<Filter>>,
}

impl Selector {
    pub(crate) fn new(pattern: &str, filter: &str) -> Result<Selector, Refusal> {
        topic::check_pattern(pattern).map_err(|error| Refusal::new(Code::BadPattern, error))?;
        let filter = Filter::parse(filter).map_err(|error| Refusal::new(Code::BadFilter, error))?;
        Ok(Selector { pattern: pattern.into(), filter: filter.map(Arc::new) })
    }

    pub(crate) fn filter_text(&self) -> &str {
        self.filter.as_ref().map_or("", |filter| filter.text())
    }

    pub(crate) fn matches(&self, record: &Record<'_>) -> bool {
        std::str::from_utf8(record.topic).is_ok_and(|name| topic::matches(&self.pattern, name))
            && self
                .filter
                .as_ref()
                .is_none_or(|filter| filter.matches(&Facts::of(record.properties())))
    }
}

/// Targets by selector. Most patterns have no wildcard, and cost one hash look-up together.
pub(crate) struct Router<T> {
    literal: HashMap<Key, Bucket<T>>,
    wildcard: Trie<Bucket<T>>,
}

/// The targets of one pattern.
struct Bucket<T> {
    plain: Set<T>,
    filtered: Option<Box<FilterIndex<T>>>,
}

impl<T> Default for Bucket<T> {
    fn default() -> Bucket<T> {
        Bucket { plain: Set::Empty, filtered: None }
    }
}

impl<T: Copy + Eq + Hash> Router<T> {
    pub(crate) fn new() -> Router<T> {
        Router { literal: HashMap::default(), wildcard: Trie::default() }
    }

    /// Adds a new target. The selector's filter may be replaced by an equal one, to share it.
    pub(crate) fn insert(&mut self, selector: &mut Selector, target: T) {
        let bucket = match topic::is_literal(&selector.pattern) {
            true => self.literal.entry(Key::new(selector.pattern.as_bytes())).or_default(),
            false => self.wildcard.entry(&selector.pattern),
        };
        match &mut selector.filter {
            Some(filter) => bucket.filtered.get_or_insert_default().insert(filter, target),
            None => bucket.plain.insert(target),
        }
    }

    pub(crate) fn remove(&mut self, Selector { pattern, filter }: &Selector, target: T) {
        let remove = |bucket: &mut Bucket<T>| {
            if let (Some(filter), Some(index)) = (filter, &mut bucket.filtered) {
                index.remove(filter, target);
            }
            bucket.plain.remove(target);
            bucket.filtered.take_if(|index| index.len() == 0);
            bucket.plain.is_empty() && bucket.filtered.is_none()
        };
        if !topic::is_literal(pattern) {
            self.wildcard.prune(pattern, remove);
        } else if self.literal.get_mut(pattern.as_bytes()).is_some_and(remove) {
            self.literal.remove(pattern.as_bytes());
        }
    }

    /// Adds the targets that take all of `topic` to `found`. Returns whether others have filters.
    #[inline]
    pub(crate) fn find(&self, topic: &[u8], found: &mut Vec<T>) -> bool {
        let mut filtered = false;
        self.visit(topic, |bucket| {
            bucket.plain.copy_to(found);
            filtered |= bucket.filtered.is_some();
        });
        filtered
    }

    /// Adds the targets on `topic` whose filter matches.
    pub(crate) fn find_filtered(&self, topic: &[u8], facts: &Facts<'_>, found: &mut Vec<T>) {
        self.visit(topic, |bucket| {
            bucket.filtered.iter().for_each(|index| index.find(facts, found))
        });
    }

    /// How many targets `topic` has, whatever their filters.
    pub(crate) fn count(&self, topic: &[u8]) -> usize {
        let mut count = 0;
        self.visit(topic, |bucket| {
            count += bucket.plain.len() + bucket.filtered.as_ref().map_or(0, |index| index.len())
        });
        count
    }

    /// Some of those targets.
    pub(crate) fn sample(&self, topic: &[u8], count_max: usize) -> Vec<T> {
        let mut sample = Vec::new();
        self.visit(topic, |bucket| {
            let all =
                bucket.plain.iter().chain(bucket.filtered.iter().flat_map(|index| index.targets()));
            sample.extend(all.take(count_max - sample.len()));
        });
        sample
    }

    #[inline]
    fn visit<'a>(&'a self, topic: &[u8], mut visit: impl FnMut(&'a Bucket<T>)) {
        self.literal.get(topic).into_iter().for_each(&mut visit);
        self.wildcard.visit(topic, &mut visit);
    }
}

/// The entries of a table by topic that match a checked pattern.
pub(crate) fn matching_in<'a, V>(
    table: &'a BTreeMap<Box<str>, V>,
    pattern: &'a str,
) -> impl Iterator<Item = (&'a str, &'a V)> {
    let prefix = pattern.split(['*', '>']).next().unwrap_or_default();
    let candidates = table.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
    let candidates = candidates.take_while(move |(topic, _)| topic.starts_with(prefix));
    let candidates = candidates.take(if topic::is_literal(pattern) { 1 } else { usize::MAX });
    candidates
        .filter(move |(topic, _)| topic::matches(pattern, topic))
        .map(|(topic, value)| (&**topic, value))
}
