//! An ordered log of entries in segment files.
//!
//! It serves two readers. By index it is a replicated log, whose suffix can be cut and whose
//! prefix is given up at the purge point. By sequence number it is the archive of messages, which
//! outlive the purge point until retention removes them.

mod catalog;
mod entry;
mod reader;
mod recover;
#[cfg(feature = "cluster")]
mod replace;
mod scan;
mod sparse;

use std::io;
use std::sync::Arc;

use super::disk::{self, Access, DRAFT, File};
use catalog::Segment;
pub(super) use catalog::{Catalog, Span, segment_name, segments_among};
pub(crate) use entry::Stamp;
pub(super) use entry::{ENTRY_HEADER_BYTES, Entry, FORMAT, NUMBERS_END, check_format};
use entry::{SEGMENT_HEADER_BYTES, SegmentHeader};
pub(super) use reader::{Message, Reader, Reading};
use scan::damage_at;
pub(super) use scan::{Scanner, Step};
pub(super) use sparse::{Sparse, create_empty};

/// Zeros written ahead of the log's end, so that a sync has no file size or extent to record.
/// As many as the segment is long, within these limits.
const AHEAD_BYTES_MIN: u64 = 32 << 10;
const AHEAD_BYTES_MAX: u64 = 1 << 20;
/// For a write this large, writing every byte twice costs more than it saves.
const LARGE_WRITE_BYTES: u64 = 128 << 10;
const BUFFER_KEPT_BYTES_MAX: usize = 2 << 20;

pub(super) struct Log {
    catalog: Arc<Catalog>,
    segment_bytes: u64,
    tail: Tail,
    sealed_bytes: u64,
    /// No entry up to this index will be asked for by its index.
    purged: Stamp,
    /// A cut or a roll that failed, and must succeed before anything more is written.
    cut_owed: Option<u64>,
    roll_owed: bool,
    buffer: Vec<u8>,
}

/// The last segment.
struct Tail {
    file: Arc<dyn File>,
    salt: u32,
    span: Span,
    synced: u64,
    size: u64,
}

impl Log {
    pub(super) fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// The segment that is being written.
    pub(super) fn tail(&self) -> &Span {
        &self.tail.span
    }

    pub(super) fn bytes(&self) -> u64 {
        self.sealed_bytes + self.tail.span.bytes
    }

    /// With the zeros ahead.
    pub(super) fn disk_bytes(&self) -> u64 {
        self.sealed_bytes + self.tail.size
    }

    /// Finishes whatever failed before. After this, [`Log::tail`] says how the next entry starts.
    pub(super) fn prepare(&mut self) -> io::Result<()> {
        if let Some(index) = self.cut_owed {
            self.cut(index)?;
        }
        if self.roll_owed || self.tail.span.bytes >= self.segment_bytes {
            self.roll()?;
        }
        Ok(())
    }

    /// Writes entries that continue the log. After a failure, [`Log::cut`] must follow.
    pub(super) fn append(&mut self, entries: &[Entry<'_>]) -> io::Result<()> {
        self.prepare()?;
        let tail = &mut self.tail;
        self.buffer.clear();
        entries.iter().for_each(|entry| entry.put(tail.salt, tail.synced, &mut self.buffer));
        let length = self.buffer.len() as u64;
        let written = tail.file.write(tail.span.bytes, &self.buffer);
        if self.buffer.capacity() > BUFFER_KEPT_BYTES_MAX {
            self.buffer = Vec::new();
        }
        written?;
        let end = tail.span.bytes + length;
        if end > tail.size {
            tail.size = end;
            if length < LARGE_WRITE_BYTES {
                let ahead = end.clamp(AHEAD_BYTES_MIN, AHEAD_BYTES_MAX);
                tail.grow((end + ahead).min(self.segment_bytes))?;
            }
        }
        if let Some(segment) = self.catalog.segments.lock().last_mut() {
            entries.iter().for_each(|entry| segment.extend(entry));
            tail.span = segment.span;
        }
        Ok(())
    }

    /// After a failure the system may have dropped what was not synced, so that must be cut.
    pub(super) fn sync(&mut self) -> io::Result<()> {
        if self.tail.synced < self.tail.span.bytes {
            self.tail.file.sync()?;
            self.tail.synced = self.tail.span.bytes;
        }
        Ok(())
    }

    /// Removes the entries from `index` on, which lies past the purge point.
    pub(super) fn cut(&mut self, index: u64) -> io::Result<()> {
        let index = self.cut_owed.map_or(index, |owed| owed.min(index));
        self.cut_owed = Some(index);
        let catalog = self.catalog.clone();
        let mut edition = catalog.edition.write();
        *edition += 1;
        let mut kept = self.tail.span;
        for span in catalog.spans().into_iter().rev() {
            kept = span;
            if span.first_index <= index {
                break;
            }
            // One at a time from the end, so that a crash leaves no hole.
            catalog.disk.remove(&span.name())?;
            catalog.disk.sync()?;
            catalog.segments.lock().pop();
        }
        let file = catalog.with(&kept, |segment| segment.file.clone());
        let file = file.map_or_else(|| catalog.disk.open(&kept.name(), Access::Write), Ok)?;
        let (segment, salt) = if index >= kept.end_index && kept == self.tail.span {
            (None, self.tail.salt)
        } else {
            let (segment, salt) = recover::prefix(file.clone(), &kept, index)?;
            kept = segment.span;
            (Some(segment), salt)
        };
        file.truncate(kept.bytes)?;
        file.sync()?;
        if let Some(segment) = segment {
            let segment = Segment { file: Some(file.clone()), ..segment };
            catalog.with(&kept, |old| Some(std::mem::replace(old, segment)));
        }
        self.tail = Tail { file, salt, span: kept, synced: kept.bytes, size: kept.bytes };
        self.cut_owed = None;
        self.count_bytes();
        Ok(())
    }

    /// Visits the entries from `index` on, which lies past the purge point.
    #[cfg(test)]
    pub(super) fn read(
        &self,
        index: u64,
        mut visit: impl FnMut(&Entry<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.catalog
            .read(index..u64::MAX, |entry| visit(entry).map(std::ops::ControlFlow::Continue))
    }

    /// Seals the last segment, unless it is empty, and starts another.
    pub(super) fn roll(&mut self) -> io::Result<()> {
        if let Some(index) = self.cut_owed {
            self.cut(index)?;
        }
        let sealed = self.tail.span;
        if sealed.end_index > sealed.first_index {
            self.sync()?;
            // The new file may exist though making it failed, so the old must not grow again.
            self.roll_owed = true;
            if self.tail.size > sealed.bytes {
                self.tail.file.truncate(sealed.bytes)?;
                self.tail.size = sealed.bytes;
            }
            let header = SegmentHeader::new(sealed.end_index, sealed.end_sequence, false)?;
            let (segment, tail) = Tail::create(&*self.catalog.disk, &header)?;
            self.catalog.with(&sealed, |segment| segment.file.take());
            self.catalog.segments.lock().push(segment);
            self.tail = tail;
            self.count_bytes();
        }
        self.roll_owed = false;
        Ok(())
    }

    /// Gives up reading by index up to this entry. The messages stay.
    pub(super) fn purge(&mut self, through: Stamp) {
        if through.index > self.purged.index {
            self.purged = through;
        }
    }

    pub(super) fn purged(&self) -> Stamp {
        self.purged
    }

    /// The sealed segments within the purge point: the only ones to remove or thin.
    pub(super) fn archive(&self) -> Vec<Span> {
        let mut spans = self.catalog.spans();
        spans.pop();
        spans.retain(|span| span.end_index <= self.purged.index + 1);
        spans
    }

    pub(super) fn remove(&mut self, span: &Span) -> io::Result<()> {
        let mut edition = self.catalog.edition.write();
        *edition += 1;
        self.catalog.segments.lock().retain(|segment| segment.span.first_index != span.first_index);
        drop(edition);
        self.count_bytes();
        self.catalog.disk.remove(&span.name())
    }

    /// Rewrites a segment with only the messages to `keep`.
    pub(super) fn thin(&mut self, span: &Span, keep: impl Fn(u64) -> bool) -> io::Result<()> {
        let disk = &*self.catalog.disk;
        let mut scanner = self.catalog.scan(span, |_| false)?;
        let thinned = disk::draft(disk, |file| {
            let mut sparse = Sparse::new(file.clone(), span.first_index, span.first_sequence)?;
            loop {
                match scanner.step()? {
                    Step::Whole { entry, .. } => sparse.copy(&entry, &keep)?,
                    Step::Broken(offset) => return Err(damage_at(&span.name(), offset)),
                    Step::End => return sparse.finish(),
                }
            }
        })?;
        let mut edition = self.catalog.edition.write();
        *edition += 1;
        disk.rename(DRAFT, &span.name())?;
        let span = Span { messages: thinned.messages, bytes: thinned.bytes, ..*span };
        let segment = Segment { span, map: None, file: None };
        self.catalog.with(&span, |old| Some(std::mem::replace(old, segment)));
        drop(edition);
        self.count_bytes();
        self.catalog.disk.sync()
    }

    fn count_bytes(&mut self) {
        let segments = self.catalog.segments.lock();
        self.sealed_bytes = segments.iter().rev().skip(1).map(|segment| segment.span.bytes).sum();
    }
}

impl Tail {
    fn create(disk: &dyn disk::Disk, header: &SegmentHeader) -> io::Result<(Segment, Tail)> {
        let file = disk::replace(disk, &segment_name(header.first_index), &header.to_bytes())?;
        let segment = Segment { file: Some(file.clone()), ..Segment::empty(header) };
        let (span, size) = (segment.span, SEGMENT_HEADER_BYTES);
        Ok((segment, Tail { file, salt: header.salt, span, synced: size, size }))
    }

    /// A full disk is no failure here: the zeros only buy speed.
    fn grow(&mut self, size: u64) -> io::Result<()> {
        match disk::write_zeros(&*self.file, self.size, size) {
            Ok(()) => self.size = self.size.max(size),
            Err(error) if disk::is_full(&error) => self.file.truncate(self.size)?,
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
