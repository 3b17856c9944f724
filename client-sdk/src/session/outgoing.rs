//! Messages from the publish call until the broker's receipt, and the credit that sends them.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use niobus_codec::datagram::{Credit, Datagram, Flush, Publish, Want};
use niobus_codec::frame;
use niobus_codec::pool::{Buffer, Pool};
use niobus_codec::record::Record;

use super::stream::Stream;

/// A batch takes no further message past this size.
const BATCH_BYTES_MAX: usize = 120 * 1024;
/// What goes to the socket at once, and so the most that control can wait behind.
const BURST_BYTES: usize = 512 * 1024;
/// What an idle client keeps of its credit.
const IDLE_CREDIT_BYTES: usize = 2048;
const HEADERS_BYTES: usize = 96;
const REPLY_TO_BYTES: usize = 16;

pub(super) struct Outgoing {
    unsent: VecDeque<Batch>,
    /// The last number and the bytes of each batch that has been sent.
    unconfirmed: VecDeque<(u64, usize)>,
    unsent_bytes: usize,
    unconfirmed_bytes: usize,
    /// The number of the next message, from 1.
    next: u64,
    /// Every message up to this number is settled, one way or another.
    settled: u64,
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

/// A Publish datagram, complete but for its length and CRC.
struct Batch {
    numbers: Range<u64>,
    datagram: Buffer,
    records_bytes: usize,
    has_reply: bool,
    /// Where requests name their session, which may be another by the time that they are sent.
    session_offsets: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Message,
    /// Its reply address is the last of its fields.
    Request,
    Reply,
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
    pub(super) fn push(&mut self, record: &Record<'_>, role: Role, pool: &Pool) -> u64 {
        let (number, bytes) = (self.next, record.encoded_bytes());
        if self.unsent.back().is_none_or(|batch| batch.records_bytes + bytes > BATCH_BYTES_MAX) {
            self.start_batch(bytes, pool);
        }
        if let Some(batch) = self.unsent.back_mut() {
            let needed = batch.datagram.len() + bytes;
            if needed > batch.datagram.capacity() {
                let mut larger = pool.take((4 * needed).min(HEADERS_BYTES + BATCH_BYTES_MAX));
                larger.extend_from_slice(&batch.datagram);
                batch.datagram = larger;
            }
            record.put(&mut batch.datagram);
            batch.numbers.end += 1;
            batch.records_bytes += bytes;
            match role {
                Role::Message => {}
                Role::Reply => batch.has_reply = true,
                Role::Request => {
                    let fields_end = batch.datagram.len() - record.body.len();
                    batch.session_offsets.push(fields_end - REPLY_TO_BYTES);
                }
            }
        }
        self.unsent_bytes += bytes;
        self.next += 1;
        number
    }

    fn start_batch(&mut self, first_bytes: usize, pool: &Pool) {
        let expected = if self.unsent.is_empty() { self.batch_bytes_hint } else { BATCH_BYTES_MAX };
        let mut datagram = pool.take(HEADERS_BYTES + first_bytes.max(expected));
        Publish::begin(&mut datagram, self.next, &[]);
        self.unsent.push_back(Batch {
            numbers: self.next..self.next,
            datagram,
            records_bytes: 0,
            has_reply: false,
            session_offsets: Vec::new(),
        });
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
        let sendable = |batch: &Batch| {
            batch.records_bytes <= self.credit_bytes || self.asked.as_ref() != Some(&self.want())
        };
        self.unsent.front().is_some_and(sendable) || self.flush_due().is_some()
    }

    /// Sends what the credit covers, and asks for more if that is not all. It stops at a message
    /// that is too large for this broker, and returns its number.
    pub(super) fn send(&mut self, stream: &mut Stream, datagram_bytes_max: usize) -> Option<u64> {
        let mut burst_bytes = 0;
        while burst_bytes < BURST_BYTES
            && let Some(mut batch) = self.unsent.pop_front()
        {
            let bytes = batch.records_bytes;
            let oversized = batch.datagram.len() > datagram_bytes_max;
            if bytes > self.credit_bytes && !oversized {
                self.unsent.push_front(batch);
                self.ask(stream);
                break;
            }
            self.unsent_bytes -= bytes;
            self.unconfirmed_bytes += bytes;
            self.unconfirmed.push_back((batch.numbers.end - 1, bytes));
            if oversized {
                return Some(self.skip(batch.numbers.start, stream));
            }
            frame::seal(&mut batch.datagram, &[]);
            stream.send_encoded(Bytes::from_owner(batch.datagram));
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

    /// A Publish with no records settles the numbers before its own, so receipts pass `number`.
    fn skip(&mut self, number: u64, stream: &mut Stream) -> u64 {
        stream.send(&Datagram::Publish(Publish { first: number + 1, fields: &[], records: &[] }));
        number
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
        while let Some(&(_, bytes)) = self.unconfirmed.front().filter(|(last, _)| *last <= through)
        {
            self.unconfirmed_bytes -= bytes;
            self.unconfirmed.pop_front();
        }
        true
    }

    /// Returns the numbers that were sent in the session and never confirmed.
    pub(super) fn forget_session(&mut self) -> Range<u64> {
        let unknown = self.settled + 1..self.first_unsent();
        self.settled = unknown.end - 1;
        self.unconfirmed.clear();
        (self.unconfirmed_bytes, self.credit_bytes, self.asked) = (0, 0, None);
        unknown
    }

    pub(super) fn readdress(&mut self, session: u64) {
        for batch in &mut self.unsent {
            for &offset in &batch.session_offsets {
                batch.datagram[offset..offset + 8].copy_from_slice(&session.to_be_bytes());
            }
        }
    }

    /// Gives up everything. Returns the numbers of unknown fate, and those never sent.
    pub(super) fn abandon(&mut self) -> (Range<u64>, Range<u64>) {
        let (unknown, unsent) = (self.forget_session(), self.first_unsent()..self.next);
        self.unsent.clear();
        (self.unsent_bytes, self.settled) = (0, self.next - 1);
        (unknown, unsent)
    }
}
