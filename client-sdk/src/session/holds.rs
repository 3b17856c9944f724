//! The topics that slow subscribers hold back.

use foldhash::HashMap;
use niobus_codec::{datagram, topic};

/// The broker bounds these: one for each full subscription that this client has fed.
#[derive(Default)]
pub(super) struct Holds {
    by_id: HashMap<u64, Hold>,
    by_topic: HashMap<String, Vec<u64>>,
    with_wildcards: Vec<u64>,
}

pub(super) struct Hold {
    pub(super) pattern: String,
    pub(super) own_subscription: u32,
    /// Any message may go while this is above 0, and is then paid off.
    allowance_bytes: i64,
}

impl Holds {
    pub(super) fn add(&mut self, hold: datagram::Hold) {
        let allowance_bytes = hold.allowance_bytes.try_into().unwrap_or(i64::MAX);
        if let Some(known) = self.by_id.get_mut(&hold.id) {
            known.allowance_bytes = known.allowance_bytes.saturating_add(allowance_bytes);
            return;
        }
        let datagram::Hold { id, pattern, own_subscription, .. } = hold;
        if topic::is_literal(&pattern) {
            self.by_topic.entry(pattern.clone()).or_default().push(id);
        } else {
            self.with_wildcards.push(id);
        }
        self.by_id.insert(id, Hold { pattern, own_subscription, allowance_bytes });
    }

    pub(super) fn release(&mut self, id: u64) {
        let Some(hold) = self.by_id.remove(&id) else { return };
        let ids = self.by_topic.get_mut(&hold.pattern).unwrap_or(&mut self.with_wildcards);
        ids.retain(|other| *other != id);
        if ids.is_empty() {
            self.by_topic.remove(&hold.pattern);
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// The holds that stop a message to `topic` now.
    pub(super) fn against<'a>(&'a self, topic: &'a str) -> impl Iterator<Item = &'a Hold> {
        let ids = self.by_topic.get(topic).into_iter().flatten().chain(&self.with_wildcards);
        let holds = ids.filter_map(|id| self.by_id.get(id));
        holds.filter(move |hold| hold.allowance_bytes <= 0 && topic::matches(&hold.pattern, topic))
    }

    /// Takes a message from the allowance of each hold on its topic.
    pub(super) fn spend(&mut self, topic: &str, bytes: usize) {
        for id in self.by_topic.get(topic).into_iter().flatten().chain(&self.with_wildcards) {
            if let Some(hold) = self.by_id.get_mut(id)
                && topic::matches(&hold.pattern, topic)
            {
                hold.allowance_bytes -= bytes as i64;
            }
        }
    }
}
