//! The commands that store messages and let them go.

use std::ops::Range;

use bytes::Bytes;
use niobus_codec::record::{self, Envelope, Record};
use niobus_codec::{Code, Position};

use super::command::Numbering;
use super::{Effects, Retained, State};
use crate::refusal::Refusal;
use crate::routing::Facts;
use crate::store::log::Entry;
use crate::store::port::{Answer, Event, Placed, StoredRun};
use crate::store::positions::Positions;

/// Retained values are in memory and in every snapshot.
const RETAINED_BYTES_MAX: usize = 256 << 20;
/// About what the table takes for each, besides the record.
const RETAINED_OVERHEAD_BYTES: usize = 128;
/// Ends of life are rounded up to this, or to a 64th of the time to live, so that they form few
/// sets whatever the rate of messages.
const EXPIRY_STEP_MS_MIN: u64 = 128;

/// When a record stored at `time_ms` expires.
pub(in crate::store) fn expiry_ms(record: &Record<'_>, time_ms: u64) -> u64 {
    Envelope::skim(record.fields).ttl_ms.map_or(u64::MAX, |ttl_ms| time_ms.saturating_add(ttl_ms))
}

impl State {
    pub(in crate::store) fn retained(&self) -> impl Iterator<Item = &Retained> {
        self.retained.values()
    }

    #[cfg(feature = "cluster")]
    pub(in crate::store) fn retained_topics(&self) -> impl Iterator<Item = &[u8]> {
        self.retained.keys().map(Vec::as_slice)
    }

    pub(in crate::store) fn retained_bytes(&self) -> usize {
        self.retained_bytes
    }

    /// When an `Expire` command will next have something to do.
    pub(in crate::store) fn next_expiry_ms(&self) -> Option<u64> {
        self.expiring.keys().next().copied()
    }

    /// Whether an append stays within the state's own limits. Asked before it is proposed, so one
    /// commit can pass them.
    pub(in crate::store) fn check_room(
        &self,
        numbering: &Numbering,
        mut records: &[u8],
    ) -> Result<(), Refusal> {
        if !self.producers.has_room_for(numbering) {
            let text = "too many earlier messages of this producer are unconfirmed: resend them";
            return Err(Refusal::new(Code::QueueFull, text));
        }
        while self.retained_bytes >= RETAINED_BYTES_MAX
            && let Ok(record) = Record::take(&mut records)
        {
            let old_bytes = self.retained.get(record.topic).map_or(0, |old| old.record.len());
            let grows = !record.body.is_empty() && record.encoded_bytes() > old_bytes;
            if grows && Envelope::skim(record.fields).retain {
                let text = "retained values are at their limit: clear some with empty bodies";
                return Err(Refusal::new(Code::StoreFull, text));
            }
        }
        Ok(())
    }

    /// Where an append that has been stored went, as far as that is remembered. Whether it
    /// was a duplicate is not, and to say so would keep it from live subscribers.
    #[cfg(feature = "cluster")]
    pub(in crate::store) fn recall(&self, numbering: &Numbering, count: u32) -> Vec<Placed> {
        let placed = |verdict: super::Verdict| Placed {
            count: verdict.count as u32,
            position: verdict.sequence.map(|sequence| self.position(sequence)),
            duplicate: false,
        };
        self.producers.recall(numbering, count.into()).into_iter().map(placed).collect()
    }

    /// For salvage: gives up every message not `found`, and goes on at `next_sequence`.
    pub(in crate::store) fn keep_only(&mut self, found: &Positions, next_sequence: u64) {
        self.next_sequence = next_sequence;
        self.floor = self.floor.max(found.min().unwrap_or(next_sequence));
        self.void.remove_range(..self.floor);
        self.forget(self.all_existing() - found);
    }

    /// For salvage: goes on at `sequence`, as if retention had removed all before it.
    pub(in crate::store) fn skip_to(&mut self, sequence: u64) {
        self.next_sequence = sequence;
        self.trim(sequence);
    }

    /// `origin` is where a shard has the retained message of which the root is told.
    pub(super) fn append(
        &mut self,
        numbering: &Numbering,
        origin: Option<Position>,
        entry: &Entry<'_>,
        effects: &mut Effects,
    ) -> Answer {
        let mut verdicts = std::mem::take(&mut self.verdicts);
        self.producers.judge(numbering, entry.sequences(), entry.stamp.time_ms, &mut verdicts);
        let mut placed = Vec::with_capacity(verdicts.len());
        let (mut first, mut rest) = (entry.first, entry.records);
        for verdict in verdicts.drain(..) {
            let (count, sequences) = (verdict.count as u32, first..first + verdict.count);
            let whole = count == entry.count;
            let bytes = if whole { rest.len() } else { record::prefix(rest, count, usize::MAX).1 };
            if verdict.duplicate {
                self.void.insert_range(sequences);
            } else {
                let topic = self.store(sequences.clone(), &rest[..bytes], origin, effects);
                if origin.is_none() {
                    self.collect(topic, sequences, &rest[..bytes], effects);
                }
            }
            (first, rest) = (first + verdict.count, &rest[bytes..]);
            let position = verdict.sequence.map(|sequence| self.position(sequence));
            placed.push(Placed { count, position, duplicate: verdict.duplicate });
        }
        self.verdicts = verdicts;
        Answer::Appended(placed)
    }

    pub(super) fn expire(&mut self) {
        let now_ms = self.applied.time_ms;
        let mut due = Positions::new();
        while let Some(set) = self.expiring.first_entry().filter(|set| *set.key() <= now_ms) {
            due |= set.remove();
        }
        self.retained.retain(|_, value| {
            let expired = due.contains(value.sequence);
            if expired {
                self.retained_bytes -= value.record.len() + RETAINED_OVERHEAD_BYTES;
            }
            !expired
        });
        self.forget(due);
    }

    pub(super) fn trim(&mut self, floor: u64) {
        self.floor = floor.min(self.next_sequence).max(self.floor);
        self.void.remove_range(..self.floor);
        if !self.expiring.is_empty() {
            let mut alive = self.all_existing();
            alive.extend(self.retained.values().map(|value| value.sequence));
            self.expiring.retain(|_, set| {
                *set &= &alive;
                !set.is_empty()
            });
        }
    }

    pub(super) fn retain(&mut self, topic: &[u8], value: Option<Retained>) {
        let cost = |value: &Retained| value.record.len() + RETAINED_OVERHEAD_BYTES;
        self.retained_bytes += value.as_ref().map_or(0, cost);
        let old = match value {
            Some(value) => self.retained.insert(topic.to_vec(), value),
            None => self.retained.remove(topic),
        };
        self.retained_bytes -= old.as_ref().map_or(0, cost);
    }

    /// `records` are new, and on one topic, which this returns.
    fn store<'a>(
        &mut self,
        sequences: Range<u64>,
        records: &'a [u8],
        origin: Option<Position>,
        effects: &mut Effects,
    ) -> &'a [u8] {
        let time_ms = self.applied.time_ms;
        (self.grown_at, effects.stored) = (self.applied.index, true);
        let (mut rest, mut topic) = (records, &[][..]);
        for sequence in sequences {
            let before = rest;
            let Ok(record) = Record::take(&mut rest) else { break };
            topic = record.topic;
            let envelope = Envelope::skim(record.fields);
            if let Some(ttl_ms) = envelope.ttl_ms {
                let step_ms = (ttl_ms / 128).next_power_of_two().max(EXPIRY_STEP_MS_MIN);
                let due_ms = time_ms.saturating_add(ttl_ms).checked_next_multiple_of(step_ms);
                self.expiring.entry(due_ms.unwrap_or(u64::MAX)).or_default().insert(sequence);
            }
            let position = origin.unwrap_or(self.position(sequence));
            // The root can hear of a topic's values in another order than their shard's.
            if envelope.retain && self.retained.get(topic).is_none_or(|old| old.position < position)
            {
                let bytes = Bytes::copy_from_slice(&before[..before.len() - rest.len()]);
                if let Some(now_ms) = effects.retained_at_ms.filter(|_| origin.is_some()) {
                    let (age_ms, records) = (now_ms.saturating_sub(time_ms), bytes.clone());
                    let run = StoredRun { first: position, count: 1, failures: 0, age_ms, records };
                    effects.events.push(Event::Retained(run));
                }
                let value = Retained { sequence, position, time_ms, record: bytes };
                self.retain(topic, (!record.body.is_empty()).then_some(value));
            }
        }
        topic
    }

    /// Gives new messages to the durables that they match.
    fn collect(
        &mut self,
        topic: &[u8],
        sequences: Range<u64>,
        records: &[u8],
        effects: &mut Effects,
    ) {
        let filtered = self.router.find(topic, &mut self.routed);
        self.make_pending(sequences.clone(), effects);
        let (mut rest, mut facts) = (records, Facts::default());
        for sequence in sequences.take_while(|_| filtered) {
            let Ok(record) = Record::take(&mut rest) else { break };
            facts.replace(record.properties());
            self.router.find_filtered(topic, &facts, &mut self.routed);
            self.make_pending(sequence..sequence + 1, effects);
        }
    }

    /// Gives these messages to the durables in `routed`.
    fn make_pending(&mut self, sequences: Range<u64>, effects: &mut Effects) {
        for id in self.routed.drain(..) {
            let Some(durable) = self.durables.get_mut(&id) else { continue };
            durable.pending.insert_range(sequences.clone());
            durable.grown_at = self.applied.index;
            if effects.grown.last() != Some(&id) && durable.adopting.is_empty() {
                effects.grown.push(id);
            }
        }
    }

    fn forget(&mut self, mut gone: Positions) {
        self.durables.values_mut().for_each(|durable| durable.forget(&gone));
        gone.remove_range(..self.floor);
        self.void |= gone;
    }
}
