//! Consecutive messages that travel as one Publish datagram.

use std::ops::Range;

use bytes::Bytes;
use niobus_codec::datagram::{Numbering, Publish};
use niobus_codec::fields::Fields;
use niobus_codec::frame;
use niobus_codec::pool::{Buffer, Pool};
use niobus_codec::record::{self, Record};

/// A batch takes no further message past this size.
pub(super) const BATCH_BYTES_MAX: usize = 120 * 1024;
const HEADERS_BYTES: usize = 96;
const REPLY_TO_BYTES: usize = 16;

/// Its datagram is a [`Buffer`] while it fills, and [`Bytes`] once it has been sealed.
pub(super) struct Batch<D> {
    pub(super) numbers: Range<u64>,
    pub(super) datagram: D,
    pub(super) records_bytes: usize,
    pub(super) has_reply: bool,
    pub(super) numbering: Numbering,
    /// Where in the records requests name their session, which may change before they are sent.
    session_offsets: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Message,
    /// Its reply address is the last of its fields.
    Request,
    Reply,
}

impl Batch<Buffer> {
    pub(super) fn new(first: u64, numbering: Numbering, capacity: usize, pool: &Pool) -> Self {
        let (mut datagram, mut fields) = (pool.take(HEADERS_BYTES + capacity), Vec::new());
        numbering.write_fields(&mut fields);
        Publish::begin(&mut datagram, first, &fields);
        let (numbers, session_offsets) = (first..first, Vec::new());
        Batch { numbers, datagram, records_bytes: 0, has_reply: false, numbering, session_offsets }
    }

    /// Whether a record of this size and numbering can be the next.
    #[inline]
    pub(super) fn takes(&self, bytes: usize, numbering: &Numbering) -> bool {
        let count = self.numbers.end - self.numbers.start;
        self.records_bytes + bytes <= BATCH_BYTES_MAX
            && !self.numbering.resent
            && self.numbering.round == numbering.round
            && self.numbering.first.map(|first| first + count) == numbering.first
    }

    #[inline]
    pub(super) fn push(&mut self, record: &Record<'_>, role: Role, pool: &Pool) {
        let bytes = record.encoded_bytes();
        let needed = self.datagram.len() + bytes;
        if needed > self.datagram.capacity() {
            let mut larger = pool.take((4 * needed).min(HEADERS_BYTES + BATCH_BYTES_MAX));
            larger.extend_from_slice(&self.datagram);
            self.datagram = larger;
        }
        record.put(&mut self.datagram);
        self.numbers.end += 1;
        self.records_bytes += bytes;
        match role {
            Role::Message => {}
            Role::Reply => self.has_reply = true,
            Role::Request => {
                self.session_offsets.push(self.records_bytes - record.body.len() - REPLY_TO_BYTES)
            }
        }
    }

    pub(super) fn readdress(&mut self, session: u64) {
        let start = self.datagram.len() - self.records_bytes;
        for offset in &self.session_offsets {
            self.datagram[start + offset..][..8].copy_from_slice(&session.to_be_bytes());
        }
    }

    pub(super) fn seal(self) -> Batch<Bytes> {
        let Batch { numbers, mut datagram, records_bytes, has_reply, numbering, session_offsets } =
            self;
        frame::seal(&mut datagram, &[]);
        let datagram = Bytes::from_owner(datagram);
        Batch { numbers, datagram, records_bytes, has_reply, numbering, session_offsets }
    }
}

impl Batch<Bytes> {
    /// The messages after `settled`, to be sent in a new session. They are `doubtful` if the old
    /// one may have taken them.
    pub(super) fn again(&self, settled: u64, doubtful: bool, pool: &Pool) -> Batch<Buffer> {
        let skipped = (settled + 1).saturating_sub(self.numbers.start);
        let all = &self.datagram[self.datagram.len() - self.records_bytes..];
        let (_, start) = record::prefix(all, skipped as u32, usize::MAX);
        let numbering = Numbering {
            first: self.numbering.first.map(|first| first + skipped),
            resent: self.numbering.resent || doubtful,
            ..self.numbering
        };
        let mut batch =
            Batch::new(self.numbers.start + skipped, numbering, all.len() - start, pool);
        batch.datagram.extend_from_slice(&all[start..]);
        (batch.numbers.end, batch.records_bytes) = (self.numbers.end, all.len() - start);
        batch.has_reply = self.has_reply;
        batch
            .session_offsets
            .extend(self.session_offsets.iter().filter_map(|at| at.checked_sub(start)));
        batch
    }
}
