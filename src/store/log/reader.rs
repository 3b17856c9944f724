//! Finds messages by sequence number or by time.

use std::io;
use std::ops::{ControlFlow, Range};

use niobus_codec::record::Record;
use parking_lot::RwLockReadGuard;

use super::BUFFER_KEPT_BYTES_MAX;
use super::catalog::{Catalog, Span};
use super::scan::{Scanner, Window};
use crate::store::disk::damage;

/// Remembers the bytes last read, where the next read often starts. Keeps no file open, which
/// would keep a removed segment's space.
#[derive(Default)]
pub(in crate::store) struct Reader {
    /// The catalog's edition and the segment's first index.
    source: (u64, u64),
    window: Window,
}

/// While this lives, no message leaves the disk.
pub(in crate::store) struct Reading<'a> {
    catalog: &'a Catalog,
    reader: &'a mut Reader,
    edition: RwLockReadGuard<'a, u64>,
}

pub(in crate::store) struct Message<'a> {
    pub(in crate::store) sequence: u64,
    pub(in crate::store) time_ms: u64,
    pub(in crate::store) record: Record<'a>,
    /// The record as it was stored.
    pub(in crate::store) bytes: &'a [u8],
}

impl Reader {
    pub(in crate::store) fn begin<'a>(&'a mut self, catalog: &'a Catalog) -> Reading<'a> {
        Reading { catalog, reader: self, edition: catalog.edition.read() }
    }
}

impl Reading<'_> {
    /// Visits the messages in rising `ranges` until told to stop. Fails at one that is not there.
    pub(in crate::store) fn visit(
        &mut self,
        mut ranges: Vec<Range<u64>>,
        mut visit: impl FnMut(&Message<'_>) -> ControlFlow<()>,
    ) -> io::Result<()> {
        ranges.reverse();
        while let Some(&Range { start, .. }) = ranges.last() {
            let span = self.catalog.find(|span| span.end_sequence <= start);
            let Some(span) = span.filter(|span| span.first_sequence <= start) else {
                return Err(damage(format!("no segment holds message {start}")));
            };
            let mut scanner = self.catalog.scan(&span, |mark| mark.sequence <= start)?;
            let source = (*self.edition, span.first_index);
            if self.reader.source == source {
                scanner.window = std::mem::take(&mut self.reader.window);
            }
            self.visit_segment(&span, &mut scanner, &mut ranges, &mut visit)?;
            if scanner.window.bytes.capacity() <= BUFFER_KEPT_BYTES_MAX {
                *self.reader = Reader { source, window: scanner.window };
            }
        }
        Ok(())
    }

    /// The sequence number of the first message stored at or after a time, if there is one.
    pub(in crate::store) fn first_since(&self, time_ms: u64) -> io::Result<Option<u64>> {
        for span in self.catalog.spans().iter().filter(|span| span.last_time_ms >= time_ms) {
            let mut scanner = self.catalog.scan(span, |mark| mark.time_ms < time_ms)?;
            let mut next = None;
            while let Some(header) = scanner.find_header()? {
                if header.stamp.time_ms >= time_ms {
                    // After damage, start with what was lost, so that the read reports it.
                    return Ok(Some(next.unwrap_or(header.first)));
                }
                next = Some(header.first + u64::from(header.count));
                scanner.offset += header.entry_bytes();
            }
        }
        Ok(None)
    }

    /// Takes what it visits from the end of `wanted`, and everything if the visitor stops.
    fn visit_segment(
        &self,
        span: &Span,
        scanner: &mut Scanner,
        wanted: &mut Vec<Range<u64>>,
        visit: &mut impl FnMut(&Message<'_>) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let mut reached = 0;
        while let Some(&Range { start, .. }) = wanted.last().filter(|r| r.start < span.end_sequence)
        {
            let lost = || damage(format!("message {start} in {} is damaged", span.name()));
            if start > reached {
                let mark = self.catalog.offset_of(span, start).unwrap_or_default();
                scanner.offset = scanner.offset.max(mark);
            }
            let header = loop {
                let header = scanner.find_header()?.ok_or_else(lost)?;
                reached = header.first + u64::from(header.count);
                if reached > start {
                    break header;
                }
                scanner.offset += header.entry_bytes();
            };
            let entry = scanner.take(&header)?.filter(|e| e.first <= start).ok_or_else(lost)?;
            let mut rest = entry.records;
            for sequence in entry.sequences() {
                let Some(range) = wanted.last_mut().filter(|range| range.start < reached) else {
                    break;
                };
                let before = rest;
                let record = Record::take(&mut rest).map_err(|_| lost())?;
                if sequence < range.start {
                    continue;
                }
                range.start += 1;
                if range.is_empty() {
                    wanted.pop();
                }
                let bytes = &before[..before.len() - rest.len()];
                let message = Message { sequence, time_ms: entry.stamp.time_ms, record, bytes };
                if visit(&message).is_break() {
                    wanted.clear();
                }
            }
        }
        Ok(())
    }
}
