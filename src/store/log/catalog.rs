//! Which segments there are and what lies where in them, shared by the writer and the readers.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::entry::{Entry, SEGMENT_HEADER_BYTES, SegmentHeader};
use super::scan::{Scanner, Step};
use crate::store::disk::{Access, Disk, File, damage};

/// A mark takes 32 bytes, so 16 GiB of log that has all been read takes 8 MiB.
const MARK_EVERY_BYTES: u64 = 64 << 10;

niobus_codec::structures! {
    /// What a segment covers. Snapshots list these, so that a start need not read old segments.
    #[derive(Copy)]
    pub(in crate::store) struct Span {
        1 first_index: u64,
        2 end_index: u64,
        3 first_sequence: u64,
        4 end_sequence: u64,
        /// How many messages it holds, which is fewer than it covers once it is sparse.
        5 messages: u64,
        /// When its first and last message were stored, or 0.
        6 first_time_ms: u64,
        7 last_time_ms: u64,
        8 bytes: u64,
    }
}

impl Span {
    pub(in crate::store) fn sequences(&self) -> Range<u64> {
        self.first_sequence..self.end_sequence
    }

    pub(in crate::store) fn name(&self) -> String {
        segment_name(self.first_index)
    }
}

pub(in crate::store) fn segment_name(first_index: u64) -> String {
    format!("{first_index:020}.log")
}

/// The first index and the size of each segment among `files`, in order.
pub(in crate::store) fn segments_among(files: &[(String, u64)]) -> Vec<(u64, u64)> {
    let parse = |(name, size): &(String, u64)| {
        let first_index = name.strip_suffix(".log")?.parse().ok()?;
        (*name == segment_name(first_index)).then_some((first_index, *size))
    };
    let mut segments: Vec<_> = files.iter().filter_map(parse).collect();
    segments.sort_unstable();
    segments
}

pub(in crate::store) struct Catalog {
    pub(super) disk: Arc<dyn Disk>,
    /// In order, and never empty. Not held during I/O.
    pub(super) segments: Mutex<Vec<Segment>>,
    /// Readers share it. Whoever changes written bytes takes it alone, and counts up.
    pub(super) edition: RwLock<u64>,
}

pub(super) struct Segment {
    pub(super) span: Span,
    /// `None` until the segment is first read.
    pub(super) map: Option<Map>,
    /// Only the last segment is kept open.
    pub(super) file: Option<Arc<dyn File>>,
}

pub(super) struct Map {
    pub(super) salt: u32,
    pub(super) marks: Vec<Mark>,
}

/// Where an entry starts.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    pub(super) offset: u64,
    pub(super) index: u64,
    pub(super) sequence: u64,
    pub(super) time_ms: u64,
}

impl Map {
    fn note(&mut self, offset: u64, entry: &Entry<'_>) {
        let last = self.marks.last().map_or(0, |mark| mark.offset);
        if offset >= last + MARK_EVERY_BYTES {
            let (index, time_ms) = (entry.stamp.index, entry.stamp.time_ms);
            self.marks.push(Mark { offset, index, sequence: entry.first, time_ms });
        }
    }

    /// The offset of the last mark that is `before` what is sought.
    fn offset(&self, before: impl Fn(&Mark) -> bool) -> u64 {
        let passed = &self.marks[..self.marks.partition_point(before)];
        passed.last().map_or(SEGMENT_HEADER_BYTES, |mark| mark.offset)
    }
}

impl Segment {
    pub(super) fn empty(header: &SegmentHeader) -> Segment {
        let span = Span {
            first_index: header.first_index,
            end_index: header.first_index,
            first_sequence: header.first_sequence,
            end_sequence: header.first_sequence,
            bytes: SEGMENT_HEADER_BYTES,
            ..Span::default()
        };
        Segment { span, map: Some(Map { salt: header.salt, marks: Vec::new() }), file: None }
    }

    /// Takes note of an entry at the segment's end.
    pub(super) fn extend(&mut self, entry: &Entry<'_>) {
        let span = &mut self.span;
        if let Some(map) = &mut self.map {
            map.note(span.bytes, entry);
        }
        span.bytes += entry.bytes();
        span.end_index = entry.stamp.index + 1;
        span.end_sequence = entry.sequences().end;
        if entry.count > 0 {
            if span.messages == 0 {
                span.first_time_ms = entry.stamp.time_ms;
            }
            span.messages += u64::from(entry.count);
            span.last_time_ms = entry.stamp.time_ms;
        }
    }
}

impl Catalog {
    pub(in crate::store) fn spans(&self) -> Vec<Span> {
        self.segments.lock().iter().map(|segment| segment.span).collect()
    }

    /// The segments as far as the entry `index`, which no cut can change once that is committed.
    pub(in crate::store) fn spans_through(&self, index: u64) -> Vec<Span> {
        let mut spans = self.spans();
        spans.retain(|span| span.first_index <= index + 1);
        if let Some(last) = spans.last_mut() {
            last.end_index = last.end_index.min(index + 1);
        }
        spans
    }

    /// Visits the entries that there are at `indexes`, which lie past the purge point.
    pub(in crate::store) fn read(
        &self,
        indexes: Range<u64>,
        mut visit: impl FnMut(&Entry<'_>) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<()> {
        let _unchanged = self.edition.read();
        let mut index = indexes.start;
        while index < indexes.end
            && let Some(span) = self.find(|span| span.end_index <= index)
        {
            let mut scanner = self.scan(&span, |mark| mark.index <= index)?;
            while index < span.end_index.min(indexes.end) {
                match scanner.step()? {
                    Step::Whole { entry, .. } if entry.stamp.index < index => {}
                    Step::Whole { entry, .. } if entry.stamp.index == index => {
                        if visit(&entry)?.is_break() {
                            return Ok(());
                        }
                        index += 1;
                    }
                    _ => return Err(damage(format!("{} lacks entry {index}", span.name()))),
                }
            }
        }
        Ok(())
    }

    /// The first segment that is not `before` what is sought.
    pub(super) fn find(&self, before: impl Fn(&Span) -> bool) -> Option<Span> {
        let segments = self.segments.lock();
        segments.get(segments.partition_point(|segment| before(&segment.span))).map(|s| s.span)
    }

    /// A scanner at the last mark that is `before` what is sought.
    pub(super) fn scan(&self, span: &Span, before: impl Fn(&Mark) -> bool) -> io::Result<Scanner> {
        let file = match self.with(span, |segment| segment.file.clone()) {
            Some(file) => file,
            None => self.disk.open(&span.name(), Access::Read)?,
        };
        let place = |map: &Map| (map.salt, map.offset(&before));
        let (salt, offset) = match self.with(span, |segment| segment.map.as_ref().map(place)) {
            Some(found) => found,
            None => {
                let map = survey(file.clone(), &span.name())?;
                let found = place(&map);
                self.with(span, |segment| segment.map.replace(map));
                found
            }
        };
        let mut scanner = Scanner::new(file, salt, span.bytes);
        scanner.offset = offset;
        Ok(scanner)
    }

    /// The offset of the last mark at or before a message, if the segment has been read.
    pub(super) fn offset_of(&self, span: &Span, sequence: u64) -> Option<u64> {
        self.with(span, |segment| Some(segment.map.as_ref()?.offset(|m| m.sequence <= sequence)))
    }

    pub(super) fn with<T>(
        &self,
        span: &Span,
        visit: impl FnOnce(&mut Segment) -> Option<T>,
    ) -> Option<T> {
        let mut segments = self.segments.lock();
        let at = segments.binary_search_by_key(&span.first_index, |s| s.span.first_index).ok()?;
        visit(&mut segments[at])
    }
}

/// Damage is passed over here, and reported to whoever wants a message that it hit.
fn survey(file: Arc<dyn File>, name: &str) -> io::Result<Map> {
    let (mut scanner, header) = Scanner::open(file, name)?;
    let mut map = Map { salt: header.salt, marks: Vec::new() };
    loop {
        match scanner.step()? {
            Step::Whole { offset, entry, .. } => map.note(offset, &entry),
            Step::Broken(_) => {}
            Step::End => return Ok(map),
        }
    }
}
