//! A member's acks go to its durable's home, which stores them. The member's own node keeps them
//! too, and stores them itself when it must be sure: at a flush, and when the home is lost.

use niobus_codec::Position;
use niobus_codec::datagram::Ack;

use crate::engine::Engine;
use crate::session::{QueueKey, SessionKey};

/// At this many runs, a member's acks are stored and forgotten.
const RUNS_MAX: usize = 4096;

impl Engine {
    pub(super) fn note_sent(&mut self, key: QueueKey, end: Position) {
        if let Some(bridge) = self.bridge_mut(key) {
            let known = bridge.sent_until.entry(end.shard()).or_default();
            *known = end.max(*known);
        }
    }

    pub(super) fn keep_ack(&mut self, key: QueueKey, ack: &Ack) {
        let (Some(federation), Some(storage)) = (&mut self.federation, &self.storage) else {
            return;
        };
        let Some(bridge) = federation.bridges.get_mut(&key) else {
            return;
        };
        let Some(&durable) = storage.by_name.get(&bridge.request.durable) else { return };
        // The first ack fixes it, since a later durable may come to have the name.
        if bridge.acks.durable == 0 {
            bridge.acks.durable = durable;
        }
        for span in &ack.spans {
            let end = bridge.sent_until.get(&span.first.shard()).copied().unwrap_or_default();
            let sent = u64::from(end).saturating_sub(span.first.into());
            if sent > 0 {
                bridge.acks.ack(span.first, sent.min(span.count.into()) as u32);
            }
        }
        if bridge.acks.acked.len() >= RUNS_MAX {
            self.store_relayed_acks(key);
        }
    }

    pub(super) fn store_relayed_acks(&mut self, key: QueueKey) {
        if let Some(acks) = self.bridge_mut(key).and_then(|bridge| bridge.acks.take()) {
            self.submit_settle(acks.durable, Some(acks));
        }
    }

    pub(in crate::engine) fn store_relayed_acks_of(&mut self, session: SessionKey) {
        if self.federation.is_some() {
            let queues: Vec<_> = self.sessions[session].queues.values().copied().collect();
            queues.into_iter().for_each(|queue| self.store_relayed_acks(queue));
        }
    }
}
