//! Messages that wait for the store, and those behind them.
//!
//! Live subscribers get a stored message only once it is committed, and in its publisher's order.
//! So from a session's first such message, all that it publishes waits in line. The line outlives
//! the session, since what has been committed must still reach live subscribers.

use std::collections::VecDeque;

use bytes::Bytes;
use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Stored};
use niobus_codec::deliver::Marks;
use niobus_codec::record::{self, Record};

use super::Engine;
use super::storage::{Purpose, no_storage, unexpected};
use crate::budget::Charge;
use crate::refusal::Refusal;
use crate::session::{Admitted, Cursor, Parcel, Records, SessionKey};
use crate::store::{Answer, Append, Outcome, Placed, Request, Ticket};

/// What keeping a step costs beside its records.
const STEP_OVERHEAD_BYTES: usize = 256;

pub(super) type Line = VecDeque<Step>;

pub(super) struct Step {
    first: u64,
    count: u32,
    records: Bytes,
    fate: Fate,
    _overhead: Charge,
}

pub(super) enum Fate {
    Live(Admitted),
    Refused(Refusal),
    /// With the records that the store was given.
    Storing(Ticket, Admitted, Bytes),
    /// With the refusal that its publisher gets all the same, if any.
    Stored(Admitted, Vec<Placed>, Option<Refusal>),
}

impl Engine {
    #[inline]
    pub(super) fn must_store(
        &mut self,
        parcel: &Parcel<'_>,
        admitted: Admitted,
    ) -> Result<bool, Refusal> {
        if admitted.retain && !self.retained.has_room(parcel.records, self.now) {
            let text = "retained values are at their limit: clear some, or raise retained_max";
            return Err(Refusal::new(Code::TooManyRetained, text));
        }
        match &self.storage {
            Some(_) => Ok(admitted.persistent || admitted.retain || parcel.collected),
            None if admitted.persistent => Err(no_storage()),
            None => Ok(false),
        }
    }

    pub(super) fn start_storing(
        &mut self,
        key: SessionKey,
        cursor: &Cursor,
        parcel: &Parcel<'_>,
        admitted: Admitted,
    ) -> Fate {
        let records = self.budget.share(parcel.records);
        let append = Append {
            producer: self.sessions[key].identity.producer.0,
            first: cursor.numbering.first.unwrap_or(cursor.number),
            count: parcel.count,
            awaited_from: cursor.numbering.awaited_from,
            round: cursor.numbering.round,
            records: records.clone(),
        };
        Fate::Storing(
            self.ask_store(Request::Append(append), Purpose::Append(key)),
            admitted,
            records,
        )
    }

    pub(super) fn stage(&mut self, key: SessionKey, first: u64, parcel: &Parcel<'_>, fate: Fate) {
        let records = match &fate {
            Fate::Storing(.., records) => records.clone(),
            Fate::Refused(_) => Bytes::new(),
            Fate::Live(_) | Fate::Stored(..) => self.budget.share(parcel.records),
        };
        self.sessions[key].intake.staged_bytes += records.len() + STEP_OVERHEAD_BYTES;
        let _overhead = self.budget.charge(STEP_OVERHEAD_BYTES);
        let step = Step { first, count: parcel.count, records, fate, _overhead };
        self.lines.entry(key).or_default().push_back(step);
    }

    /// Takes the store's word on an append, and lets the line move.
    pub(super) fn appended(&mut self, key: SessionKey, ticket: Ticket, outcome: Outcome) {
        let Some(mut line) = self.lines.remove(&key) else { return };
        let waits_for_it =
            |step: &&mut Step| matches!(step.fate, Fate::Storing(own, ..) if own == ticket);
        if let Some(step) = line.iter_mut().find(waits_for_it)
            && let Fate::Storing(_, admitted, _) = step.fate
        {
            step.fate = match outcome {
                Ok(Answer::Appended(placed)) => Fate::Stored(admitted, placed, None),
                Ok(Answer::AppendedOnly(placed, why)) => Fate::Stored(admitted, placed, Some(why)),
                Ok(_) => Fate::Refused(unexpected()),
                Err(why) => Fate::Refused(why),
            };
        }
        while can_move(&line)
            && let Some(step) = line.pop_front()
        {
            let (last, bytes) = (step.first + u64::from(step.count) - 1, step.records.len());
            self.finish_step(key, step);
            if let Some(session) = self.touch(key) {
                let intake = &mut session.intake;
                intake.staged_bytes -= bytes + STEP_OVERHEAD_BYTES;
                intake.settled = if line.is_empty() { intake.routed } else { last };
            }
        }
        if !line.is_empty() {
            self.lines.insert(key, line);
        }
    }

    fn finish_step(&mut self, key: SessionKey, Step { first, count, records, fate, .. }: Step) {
        let topic = topic_of(&records);
        self.find_targets(topic);
        let outcome = match fate {
            Fate::Live(admitted) => {
                self.deliver_live(key, topic, Records::from_shared(&records, count), admitted)
            }
            Fate::Refused(why) => Err(why),
            Fate::Stored(admitted, placed, refusal) => {
                self.deliver_stored(key, records.clone(), admitted, &placed);
                refusal.map_or(Ok(()), Err).map(|()| self.confirm_stored(key, first, &placed))
            }
            Fate::Storing(..) => Ok(()),
        };
        if let Err(why) = outcome {
            self.refuse(key, first, count, why);
        }
    }

    fn deliver_stored(
        &mut self,
        key: SessionKey,
        mut rest: Bytes,
        admitted: Admitted,
        placed: &[Placed],
    ) {
        for &Placed { count, position, duplicate } in placed {
            let bytes = if placed.len() == 1 {
                rest.len()
            } else {
                record::prefix(&rest, count, usize::MAX).1
            };
            let part = rest.split_to(bytes);
            if duplicate {
                self.stats.duplicates += u64::from(count);
            } else {
                let marks = Marks { position, ttl_ms: admitted.ttl_ms, ..Marks::default() };
                let records = Records::from_shared(&part, count).marked(marks);
                self.offer_to_targets(&records, Some(key));
                // In a cluster the root has told of it already, as it has every node.
                if admitted.retain && self.federation.is_none() {
                    self.retained.set(&part, marks, self.now);
                }
                self.count_published(topic_of(&part), &records);
                self.stats.stored += u64::from(count);
            }
        }
    }

    fn confirm_stored(&mut self, key: SessionKey, mut first: u64, placed: &[Placed]) {
        for &Placed { count, position, duplicate } in placed {
            self.send(key, &Datagram::Stored(Stored { first, count, position, duplicate }));
            first += u64::from(count);
        }
        // Stored is a receipt too, for all up to its last.
        if let Some(session) = self.sessions.get_mut(key) {
            session.intake.confirmed = first - 1;
        }
    }
}

/// A publisher that hears of a refusal goes on in a new round. So it hears only once no other shard
/// can still refuse a message that the new round would overtake.
fn can_move(line: &Line) -> bool {
    let is_storing = |step: &Step| matches!(step.fate, Fate::Storing(..));
    match line.front().map(|step| &step.fate) {
        None | Some(Fate::Storing(..)) => false,
        Some(Fate::Refused(why) | Fate::Stored(.., Some(why))) if why.code.is_retryable() => {
            !line.iter().rev().any(is_storing)
        }
        Some(_) => true,
    }
}

fn topic_of(mut records: &[u8]) -> &[u8] {
    Record::take(&mut records).map_or(&[], |record| record.topic)
}
