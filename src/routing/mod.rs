//! From a topic to the subscriptions that want it.

mod set;
mod trie;

use std::hash::Hash;

use foldhash::HashMap;
use niobus_codec::topic;

use crate::key::Key;
use set::Set;
use trie::Trie;

/// Targets by pattern. Most patterns have no wildcard, and cost one hash look-up together.
pub(crate) struct Router<T> {
    literal: HashMap<Key, Set<T>>,
    wildcard: Trie<Set<T>>,
}

impl<T: Copy + Eq + Hash> Router<T> {
    pub(crate) fn new() -> Router<T> {
        Router { literal: HashMap::default(), wildcard: Trie::default() }
    }

    /// Adds a target under a checked pattern.
    pub(crate) fn insert(&mut self, pattern: &str, target: T) {
        if topic::is_literal(pattern) {
            self.literal.entry(Key::new(pattern.as_bytes())).or_default().insert(target);
        } else {
            self.wildcard.entry(pattern).insert(target);
        }
    }

    pub(crate) fn remove(&mut self, pattern: &str, target: T) {
        let remove = |set: &mut Set<T>| {
            set.remove(target);
            set.is_empty()
        };
        if !topic::is_literal(pattern) {
            self.wildcard.prune(pattern, remove);
        } else if self.literal.get_mut(pattern.as_bytes()).is_some_and(remove) {
            self.literal.remove(pattern.as_bytes());
        }
    }

    #[inline]
    pub(crate) fn matches_any(&self, topic: &[u8]) -> bool {
        let mut any = self.literal.contains_key(topic);
        self.wildcard.visit(topic, &mut |_| any = true);
        any
    }

    /// Adds every target whose pattern matches `topic` to `found`.
    #[inline]
    pub(crate) fn find(&self, topic: &[u8], found: &mut Vec<T>) {
        if let Some(set) = self.literal.get(topic) {
            set.copy_to(found);
        }
        self.wildcard.visit(topic, &mut |set| set.copy_to(found));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_text(random: &mut fastrand::Rng, tokens: &[&str]) -> String {
        let count = random.usize(1..5);
        (0..count).map(|_| tokens[random.usize(..tokens.len())]).collect::<Vec<_>>().join(".")
    }

    #[test]
    fn agrees_with_plain_matching_while_patterns_come_and_go() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut router = Router::new();
        let mut present: Vec<(String, u32)> = Vec::new();
        for target in 0..4000 {
            let pattern = random_text(&mut random, &["a", "b", "$c", "*", ">"]);
            if topic::check_pattern(&pattern).is_ok() {
                router.insert(&pattern, target);
                present.push((pattern, target));
            }
            if random.bool() && !present.is_empty() {
                let (pattern, target) = present.remove(random.usize(..present.len()));
                router.remove(&pattern, target);
            }
            let topic = random_text(&mut random, &["a", "b", "$c"]);
            let mut found = Vec::new();
            router.find(topic.as_bytes(), &mut found);
            found.sort_unstable();
            let matching = present.iter().filter(|(pattern, _)| topic::matches(pattern, &topic));
            assert_eq!(found, matching.map(|(_, target)| *target).collect::<Vec<_>>(), "{topic}");
        }
        present.iter().for_each(|(pattern, target)| router.remove(pattern, *target));
        assert!(router.literal.is_empty() && router.wildcard.is_empty());
    }
}
