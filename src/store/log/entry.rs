//! The bytes of an entry, and of the header that starts a segment.

use std::io::{self, ErrorKind};
use std::ops::Range;

use crate::store::disk::damage;

pub(in crate::store) const FORMAT: u32 = 1;
pub(in crate::store) const ENTRY_HEADER_BYTES: usize = 64;
pub(super) const SEGMENT_HEADER_BYTES: u64 = 40;
/// Indexes, sequence numbers and times lie below this. Whatever reads one from a file checks that,
/// so no sum of them can overflow.
pub(in crate::store) const NUMBERS_END: u64 = 1 << 48;
const MAGIC: &[u8; 8] = b"niobuslg";

niobus_codec::structures! {
    /// Which entry this is, who proposed it and when.
    #[derive(Copy)]
    pub(crate) struct Stamp {
        /// Counts entries from 1.
        1 index: u64,
        /// Raft's term, and its leader's node. Both are 0 for a broker that is alone.
        2 term: u64,
        3 leader: u64,
        4 time_ms: u64,
    }
}

#[derive(Clone, Copy, Debug)]
pub(in crate::store) struct Entry<'a> {
    pub(in crate::store) stamp: Stamp,
    /// The sequence number of its first message, or else of the next that comes.
    pub(in crate::store) first: u64,
    pub(in crate::store) count: u32,
    /// For the state machine. Empty once only the messages matter.
    pub(in crate::store) command: &'a [u8],
    pub(in crate::store) records: &'a [u8],
}

impl Entry<'_> {
    pub(in crate::store) fn sequences(&self) -> Range<u64> {
        self.first..self.first + u64::from(self.count)
    }

    pub(super) fn bytes(&self) -> u64 {
        (ENTRY_HEADER_BYTES + self.command.len() + self.records.len()) as u64
    }

    /// `synced` is how much of the segment is known to be on disk.
    pub(super) fn put(&self, salt: u32, synced: u64, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; 8]);
        let sizes = [self.command.len() as u32, self.records.len() as u32];
        for number in [sizes[0], sizes[1], self.count, synced as u32] {
            out.extend_from_slice(&number.to_be_bytes());
        }
        let Stamp { index, term, leader, time_ms } = self.stamp;
        for number in [index, term, leader, time_ms, self.first] {
            out.extend_from_slice(&number.to_be_bytes());
        }
        out.extend_from_slice(self.command);
        out.extend_from_slice(self.records);
        let (header, body) = out[start..].split_at_mut(ENTRY_HEADER_BYTES);
        header[4..8].copy_from_slice(&crc32fast::hash(body).to_be_bytes());
        let crc = crc32fast::hash(&header[4..]) ^ salt;
        header[..4].copy_from_slice(&crc.to_be_bytes());
    }
}

#[derive(Clone, Copy)]
pub(super) struct EntryHeader {
    pub(super) body_crc: u32,
    command_bytes: u32,
    records_bytes: u32,
    pub(super) count: u32,
    pub(super) synced: u64,
    pub(super) stamp: Stamp,
    pub(super) first: u64,
}

impl EntryHeader {
    /// `bytes` are the [`ENTRY_HEADER_BYTES`] at `offset` in a segment.
    pub(super) fn parse(bytes: &[u8], offset: u64, salt: u32) -> Option<EntryHeader> {
        let synced = u32_at(bytes, 20).into();
        // The cheap test comes first, because a search after damage tries every offset.
        if !(SEGMENT_HEADER_BYTES..=offset).contains(&synced) || implied_salt(bytes) != salt {
            return None;
        }
        let [index, term, leader, time_ms, first] =
            [24, 32, 40, 48, 56].map(|at| u64_at(bytes, at));
        let [body_crc, command_bytes, records_bytes, count] =
            [4, 8, 12, 16].map(|at| u32_at(bytes, at));
        let possible = index.max(time_ms).max(first) < NUMBERS_END && count <= records_bytes;
        possible.then_some(EntryHeader {
            body_crc,
            command_bytes,
            records_bytes,
            count,
            synced,
            stamp: Stamp { index, term, leader, time_ms },
            first,
        })
    }

    pub(super) fn entry_bytes(&self) -> u64 {
        ENTRY_HEADER_BYTES as u64 + u64::from(self.command_bytes) + u64::from(self.records_bytes)
    }

    pub(super) fn with_body<'a>(&self, body: &'a [u8]) -> Entry<'a> {
        let (command, records) = body.split_at(self.command_bytes as usize);
        Entry { stamp: self.stamp, first: self.first, count: self.count, command, records }
    }
}

/// The salt with which an entry's header would be valid.
pub(super) fn implied_salt(header: &[u8]) -> u32 {
    u32_at(header, 0) ^ crc32fast::hash(&header[4..])
}

/// The salt in a segment's header, unchecked.
pub(super) fn stated_salt(header: &[u8]) -> u32 {
    u32_at(header, 12)
}

#[derive(Clone, Copy)]
pub(super) struct SegmentHeader {
    /// Random, so that no message's body can pass for an entry when damage is searched.
    pub(super) salt: u32,
    pub(super) first_index: u64,
    pub(super) first_sequence: u64,
    /// Holds chosen messages, and no commands.
    pub(super) sparse: bool,
}

impl SegmentHeader {
    pub(super) fn new(first_index: u64, first_sequence: u64, sparse: bool) -> io::Result<Self> {
        let salt = getrandom::u32().map_err(|error| io::Error::other(error.to_string()))?;
        Ok(SegmentHeader { salt, first_index, first_sequence, sparse })
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.extend_from_slice(&FORMAT.to_be_bytes());
        out.extend_from_slice(&self.salt.to_be_bytes());
        out.extend_from_slice(&self.first_index.to_be_bytes());
        out.extend_from_slice(&self.first_sequence.to_be_bytes());
        out.extend_from_slice(&u32::from(self.sparse).to_be_bytes());
        out.extend_from_slice(&crc32fast::hash(&out).to_be_bytes());
        out
    }

    /// `bytes` are the first [`SEGMENT_HEADER_BYTES`] of the file `name`.
    pub(super) fn parse(bytes: &[u8], name: &str) -> io::Result<SegmentHeader> {
        if !bytes.starts_with(MAGIC) || crc32fast::hash(&bytes[..36]) != u32_at(bytes, 36) {
            return Err(damage(format!("the header of {name} is damaged")));
        }
        check_format(u32_at(bytes, 8), name)?;
        Ok(SegmentHeader {
            salt: stated_salt(bytes),
            first_index: u64_at(bytes, 16),
            first_sequence: u64_at(bytes, 24),
            sparse: u32_at(bytes, 32) & 1 == 1,
        })
    }
}

pub(in crate::store) fn check_format(format: u32, name: &str) -> io::Result<()> {
    if format == FORMAT {
        return Ok(());
    }
    let text = format!("{name} has format {format}, and this version reads format {FORMAT}");
    Err(io::Error::new(ErrorKind::Unsupported, text))
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from(u32_at(bytes, at)) << 32 | u64::from(u32_at(bytes, at + 4))
}
