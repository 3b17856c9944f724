//! Writes a segment that holds chosen messages, at their old positions.

use std::io;
use std::sync::Arc;

use niobus_codec::record;

use super::Tail;
use super::catalog::{Segment, Span};
use super::entry::{Entry, SEGMENT_HEADER_BYTES, SegmentHeader};
use crate::store::disk::{Disk, File};
use crate::store::positions;

const WRITE_BYTES: usize = 256 << 10;

pub(in crate::store) struct Sparse {
    file: Arc<dyn File>,
    salt: u32,
    segment: Segment,
    unwritten: Vec<u8>,
}

impl Sparse {
    pub(in crate::store) fn new(
        file: Arc<dyn File>,
        first_index: u64,
        first_sequence: u64,
    ) -> io::Result<Sparse> {
        let header = SegmentHeader::new(first_index, first_sequence, true)?;
        let (segment, unwritten) = (Segment::empty(&header), header.to_bytes());
        Ok(Sparse { file, salt: header.salt, segment, unwritten })
    }

    pub(in crate::store) fn copy(
        &mut self,
        entry: &Entry<'_>,
        keep: impl Fn(u64) -> bool,
    ) -> io::Result<()> {
        let (mut next, mut rest) = (entry.first, entry.records);
        for kept in positions::ranges(entry.sequences().filter(|sequence| keep(*sequence))) {
            rest = &rest[record::prefix(rest, (kept.start - next) as u32, usize::MAX).1..];
            let (count, bytes) = record::prefix(rest, (kept.end - kept.start) as u32, usize::MAX);
            let part =
                Entry { first: kept.start, count, command: &[], records: &rest[..bytes], ..*entry };
            part.put(self.salt, SEGMENT_HEADER_BYTES, &mut self.unwritten);
            self.segment.extend(&part);
            (next, rest) = (kept.end, &rest[bytes..]);
        }
        if self.unwritten.len() >= WRITE_BYTES { self.write() } else { Ok(()) }
    }

    /// The caller syncs the file.
    pub(in crate::store) fn finish(mut self) -> io::Result<Span> {
        self.write().map(|()| self.segment.span)
    }

    fn write(&mut self) -> io::Result<()> {
        self.file.write(self.segment.span.bytes - self.unwritten.len() as u64, &self.unwritten)?;
        self.unwritten.clear();
        Ok(())
    }
}

/// Makes the segment in which a log of sparse ones goes on.
pub(in crate::store) fn create_empty(
    disk: &dyn Disk,
    first_index: u64,
    first_sequence: u64,
) -> io::Result<Span> {
    let header = SegmentHeader::new(first_index, first_sequence, false)?;
    Tail::create(disk, &header).map(|(segment, _)| segment.span)
}
