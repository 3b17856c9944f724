//! Values by pattern, one level a token. A topic's length limit bounds the recursion.

use foldhash::HashMap;

pub(super) struct Trie<V> {
    tokens: HashMap<Box<[u8]>, Trie<V>>,
    /// Under `*`.
    any: Option<Box<Trie<V>>>,
    /// Of the pattern that ends here.
    end: Option<V>,
    /// Of the pattern that ends here with `>`.
    rest: Option<V>,
}

impl<V> Default for Trie<V> {
    fn default() -> Trie<V> {
        Trie { tokens: HashMap::default(), any: None, end: None, rest: None }
    }
}

impl<V: Default> Trie<V> {
    pub(super) fn entry(&mut self, pattern: &str) -> &mut V {
        let mut node = self;
        for token in pattern.split('.') {
            node = match token {
                ">" => return node.rest.get_or_insert_default(),
                "*" => node.any.get_or_insert_default(),
                _ => node.tokens.entry(token.as_bytes().into()).or_default(),
            };
        }
        node.end.get_or_insert_default()
    }

    /// Passes the pattern's value to `change`, and removes it if that returns true.
    pub(super) fn prune(&mut self, pattern: &str, change: impl FnOnce(&mut V) -> bool) {
        let (token, later) = pattern.split_once('.').unwrap_or((pattern, ""));
        match token {
            "" => drop(self.end.take_if(change)),
            ">" => drop(self.rest.take_if(change)),
            "*" => drop(self.any.take_if(|child| {
                child.prune(later, change);
                child.is_empty()
            })),
            _ => {
                let Some(child) = self.tokens.get_mut(token.as_bytes()) else { return };
                child.prune(later, change);
                if child.is_empty() {
                    self.tokens.remove(token.as_bytes());
                }
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.tokens.is_empty() && self.any.is_none() && self.end.is_none() && self.rest.is_none()
    }

    /// Visits the value of every pattern that matches `topic`.
    #[inline]
    pub(super) fn visit<'a>(&'a self, topic: &[u8], visit: &mut impl FnMut(&'a V)) {
        if !self.is_empty() {
            self.descend(topic, !topic.starts_with(b"$"), visit);
        }
    }

    fn descend<'a>(&'a self, topic: &[u8], wildcards: bool, visit: &mut impl FnMut(&'a V)) {
        if topic.is_empty() {
            return self.end.iter().for_each(visit);
        }
        let (token, later) = match topic.iter().position(|byte| *byte == b'.') {
            Some(dot) => (&topic[..dot], &topic[dot + 1..]),
            None => (topic, &[][..]),
        };
        if let Some(child) = self.tokens.get(token) {
            child.descend(later, true, visit);
        }
        if wildcards {
            self.rest.iter().for_each(&mut *visit);
            if let Some(child) = &self.any {
                child.descend(later, true, visit);
            }
        }
    }
}
