//! Messages from the publish call until the broker's receipt, and the credit that sends them.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use niobus_codec::datagram::{Credit, Datagram, Flush, Numbering, Want};
use niobus_codec::pool::{Buffer, Pool};
use niobus_codec::record::Record;

use super::batch::{BATCH_BYTES_MAX, Batch, Role};
use super::stream::Stream;

/// What goes to the socket at once, and so the most that control can wait behind.
const BURST_BYTES: usize = 512 * 1024;
/// What an idle client keeps of its credit.
const IDLE_CREDIT_BYTES: usize = 2048;

pub(super) struct Outgoing {
    unsent: VecDeque<Batch<Buffer>>,
    unconfirmed: VecDeque<Batch<Bytes>>,
    unsent_bytes: usize,
    unconfirmed_bytes: usize,
    /// The number of the next message, from 1.
    next: u64,
    /// Every message up to this number is settled, one way or another.
    settled: u64,
    /// Messages up to this number may have reached a broker in a session that was lost.
    doubtful: u64,
    /// Someone waits for messages up to this number, and the broker has been told of `flushed`.
    awaited: u64,
    flushed: u64,
    credit_bytes: usize,
    /// What we have asked for and not got yet.
    asked: Option<Want>,
    sent_since_beat: bool,
    /// The size of the last batch, as a guess at the next.
    batch_bytes_hint: usize,
}

impl Default for Outgoing {
    fn default() -> Outgoing {
        Outgoing {
            unsent: VecDeque::new(),
            unconfirmed: VecDeque::new(),
            unsent_bytes: 0,
            unconfirmed_bytes: 0,
            next: 1,
            settled: 0,
            doubtful: 0,
            awaited: 0,
            flushed: 0,
            credit_bytes: 0,
            asked: None,
            sent_since_beat: false,
            batch_bytes_hint: 0,
        }
    }
}

impl Outgoing {
    /// Buffers a record, and returns its number.
    #[inline]
    pub(super) fn push(
        &mut self,
        record: &Record<'_>,
        role: Role,
        numbering: &Numbering,
        pool: &Pool,
    ) -> u64 {
        let (number, bytes) = (self.next, record.encoded_bytes());
        if !self.unsent.back().is_some_and(|batch| batch.takes(bytes, numbering)) {
            let expected = if self.unsent.is_empty() {
                self.batch_bytes_hint
            } else {
                self.unsent_bytes.min(BATCH_BYTES_MAX)
            };
            self.unsent.push_back(Batch::new(number, *numbering, bytes.max(expected), pool));
        }
        if let Some(batch) = self.unsent.back_mut() {
            batch.push(record, role, pool);
        }
        self.unsent_bytes += bytes;
        self.next += 1;
        number
    }

    /// The round of a message that has been sent and is not settled.
    pub(super) fn round_of(&self, number: u64) -> Option<u64> {
        let batch = self.unconfirmed.iter().find(|batch| batch.numbers.contains(&number))?;
        Some(batch.numbering.round)
    }

    pub(super) fn next_number(&self) -> u64 {
        self.next
    }

    #[inline]
    pub(super) fn unsent_bytes(&self) -> usize {
        self.unsent_bytes
    }

    #[inline]
    pub(super) fn buffered_bytes(&self) -> usize {
        self.unsent_bytes + self.unconfirmed_bytes
    }

    pub(super) fn first_unsent(&self) -> u64 {
        self.unsent.front().map_or(self.next, |batch| batch.numbers.start)
    }

    pub(super) fn settled(&self) -> u64 {
        self.settled
    }

    /// Asks for a prompt receipt for everything so far, and returns the last number.
    #[inline]
    pub(super) fn await_all(&mut self) -> u64 {
        self.awaited = self.next - 1;
        self.awaited
    }

    pub(super) fn has_output(&self) -> bool {
        let sendable = |batch: &Batch<Buffer>| {
            batch.records_bytes <= self.credit_bytes || self.asked.as_ref() != Some(&self.want())
        };
        self.unsent.front().is_some_and(sendable) || self.flush_due().is_some()
    }

    /// Sends what the credit covers, and asks for more if that is not all. It stops at a message
    /// that is too large for this broker, and returns its number.
    pub(super) fn send(
        &mut self,
        stream: &mut Stream,
        datagram_bytes_max: usize,
        pool: &Pool,
    ) -> Option<u64> {
        let mut burst_bytes = 0;
        while burst_bytes < BURST_BYTES
            && let Some(batch) = self.unsent.pop_front()
        {
            let bytes = batch.records_bytes;
            if batch.datagram.len() > datagram_bytes_max {
                // A Publish with no records settles the numbers before its own.
                self.unsent.push_front(Batch::new(
                    batch.numbers.end,
                    Numbering::default(),
                    0,
                    pool,
                ));
                self.unsent_bytes -= bytes;
                return Some(batch.numbers.start);
            }
            if bytes > self.credit_bytes {
                self.unsent.push_front(batch);
                self.ask(stream);
                break;
            }
            let batch = batch.seal();
            stream.send_encoded(batch.datagram.clone());
            self.unconfirmed.push_back(batch);
            self.unsent_bytes -= bytes;
            self.unconfirmed_bytes += bytes;
            self.credit_bytes -= bytes;
            self.batch_bytes_hint = bytes.min(BATCH_BYTES_MAX);
            (self.asked, self.sent_since_beat) = (None, true);
            burst_bytes += bytes;
        }
        if let Some(through) = self.flush_due() {
            self.flushed = through;
            stream.send(&Datagram::Flush(Flush { through }));
        }
        None
    }

    fn flush_due(&self) -> Option<u64> {
        let through = self.awaited.min(self.first_unsent() - 1);
        (through > self.flushed.max(self.settled)).then_some(through)
    }

    fn want(&self) -> Want {
        let bytes = self.unsent.front().map_or(0, |batch| batch.records_bytes as u64);
        // A reply cannot pass the batches before it, so they travel on its reserve.
        let for_reply = self.unsent.iter().any(|batch| batch.has_reply);
        // A batch that is still filling is asked for whole, and so only once.
        Want { bytes: bytes.max(BATCH_BYTES_MAX as u64), for_reply }
    }

    fn ask(&mut self, stream: &mut Stream) {
        let want = self.want();
        if self.asked.as_ref() != Some(&want) {
            stream.send(&Datagram::Want(want.clone()));
            self.asked = Some(want);
        }
    }

    pub(super) fn add_credit(&mut self, bytes: u64) {
        self.credit_bytes =
            self.credit_bytes.saturating_add(bytes.try_into().unwrap_or(usize::MAX));
    }

    /// Credit is memory that the broker keeps free for us, so an idle client returns it.
    pub(super) fn give_back_if_idle(&mut self, stream: &mut Stream) {
        let idle = !std::mem::take(&mut self.sent_since_beat) && self.unsent.is_empty();
        if idle && self.credit_bytes > IDLE_CREDIT_BYTES {
            let bytes = (self.credit_bytes - IDLE_CREDIT_BYTES) as u64;
            stream.send(&Datagram::GiveBack(Credit { bytes }));
            (self.credit_bytes, self.batch_bytes_hint) = (IDLE_CREDIT_BYTES, 0);
        }
    }

    /// False if `through` has not been sent.
    #[must_use]
    pub(super) fn confirm(&mut self, through: u64) -> bool {
        if through >= self.first_unsent() {
            return false;
        }
        self.settled = self.settled.max(through);
        while let Some(batch) =
            self.unconfirmed.front().filter(|batch| batch.numbers.end <= through + 1)
        {
            self.unconfirmed_bytes -= batch.records_bytes;
            self.unconfirmed.pop_front();
        }
        true
    }

    /// Makes what a lost session has not confirmed be sent again. Unless the broker has said that
    /// it `discarded` all that, it is marked, and the broker takes only what it can tell from a
    /// repeat.
    pub(super) fn forget_session(&mut self, discarded: bool, pool: &Pool) {
        if !discarded {
            self.doubtful = self.doubtful.max(self.first_unsent() - 1);
        }
        while let Some(sent) = self.unconfirmed.pop_back() {
            let batch = sent.again(self.settled, !discarded, pool);
            self.unsent_bytes += batch.records_bytes;
            self.unsent.push_front(batch);
        }
        (self.unconfirmed_bytes, self.credit_bytes, self.flushed, self.asked) = (0, 0, 0, None);
    }

    pub(super) fn readdress(&mut self, session: u64) {
        self.unsent.iter_mut().for_each(|batch| batch.readdress(session));
    }

    /// Gives up everything. Returns the numbers of unknown fate, and those never sent.
    pub(super) fn abandon(&mut self) -> (Range<u64>, Range<u64>) {
        let never_sent = self.first_unsent().max(self.doubtful.max(self.settled) + 1);
        let (unknown, unsent) = (self.settled + 1..never_sent, never_sent..self.next);
        self.unsent.clear();
        self.unconfirmed.clear();
        (self.unsent_bytes, self.unconfirmed_bytes, self.settled) = (0, 0, self.next - 1);
        (unknown, unsent)
    }
}
