//! Opens a log after any kind of stop, and tells a torn tail from damage.

use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::catalog::{Catalog, Segment, Span, segment_name, segments_among};
use super::entry::{SegmentHeader, Stamp};
use super::scan::{Scanner, Step, damage_at};
use super::{Log, Tail};
use crate::store::disk::{Access, DRAFT, Disk, File, damage};

impl Log {
    /// `listed` are the segments that the snapshot knows. All but the last are taken on trust.
    /// That one and all later ones are read, and must reach as far as the snapshot saw them reach.
    /// Nothing is changed until everything has been found in order.
    pub(in crate::store) fn open(
        disk: Arc<dyn Disk>,
        listed: &[Span],
        segment_bytes: u64,
    ) -> io::Result<Log> {
        let present = segments_among(&disk.list()?);
        let mut segments = Vec::new();
        for span in listed {
            let Ok(at) = present.binary_search_by_key(&span.first_index, |file| file.0) else {
                return Err(damage(format!("{} is missing", span.name())));
            };
            let span = Span { bytes: present[at].1, ..*span };
            segments.push(Segment { span, map: None, file: None });
        }
        segments.pop();
        let start = listed.last().map_or((1, 1), |span| (span.first_index, span.first_sequence));
        let (old, recent) = present.split_at(present.partition_point(|file| file.0 < start.0));
        let end_index_min = listed.last().map_or(1, |span| span.end_index);

        let mut next = start;
        let mut tail = None;
        for (at, (first_index, size)) in recent.iter().enumerate() {
            let (name, last) = (segment_name(*first_index), at + 1 == recent.len());
            let file = disk.open(&name, if last { Access::Write } else { Access::Read })?;
            let (mut segment, salt, torn) = check(file.clone(), &name, next)?;
            let span = segment.span;
            if torn && !last {
                return Err(damage_at(&name, span.bytes));
            }
            if span.end_index < end_index_min {
                return Err(damage(format!(
                    "{name} is whole only up to entry {} (byte {}), but the snapshot shows that \
                     entry {} was stored",
                    span.end_index - 1,
                    span.bytes,
                    end_index_min - 1
                )));
            }
            if last {
                if torn {
                    log::warn!("cutting an unfinished write from {name} at byte {}", span.bytes);
                    file.truncate(span.bytes)?;
                }
                // A killed process leaves writes that are visible and not yet safe.
                file.sync()?;
                disk.sync()?;
                segment.file = Some(file.clone());
                let size = if torn { span.bytes } else { *size };
                tail = Some(Tail { file, salt, span, synced: span.bytes, size });
            }
            next = (span.end_index, span.end_sequence);
            segments.push(segment);
        }

        disk.remove(DRAFT)?;
        for (first_index, _) in old {
            if listed.binary_search_by_key(first_index, |span| span.first_index).is_err() {
                disk.remove(&segment_name(*first_index))?;
            }
        }
        let tail = match tail {
            Some(tail) => tail,
            None => {
                let (segment, tail) = Tail::create(&*disk, &SegmentHeader::new(1, 1, false)?)?;
                segments.push(segment);
                tail
            }
        };
        let catalog = Catalog { disk, segments: Mutex::new(segments), edition: RwLock::new(0) };
        let mut log = Log {
            catalog: Arc::new(catalog),
            segment_bytes,
            tail,
            sealed_bytes: 0,
            purged: Stamp::default(),
            cut_owed: None,
            roll_owed: false,
            buffer: Vec::new(),
        };
        log.count_bytes();
        Ok(log)
    }
}

/// Reads a segment that must start at the index and sequence number `start`. Returns its whole
/// prefix, its salt, and whether the remains of an unfinished write follow.
fn check(file: Arc<dyn File>, name: &str, start: (u64, u64)) -> io::Result<(Segment, u32, bool)> {
    let (mut scanner, header) = Scanner::open(file, name)?;
    if header.sparse || (header.first_index, header.first_sequence) != start {
        let text =
            format!("entry {} is in no snapshot, and {name} does not start with it", start.0);
        return Err(damage(text));
    }
    let mut segment = Segment::empty(&header);
    loop {
        let Span { bytes, end_index, end_sequence, .. } = segment.span;
        let torn = match scanner.step()? {
            Step::Whole { entry, .. }
                if (entry.stamp.index, entry.first) == (end_index, end_sequence) =>
            {
                segment.extend(&entry);
                continue;
            }
            Step::Whole { .. } => false,
            // Blocks of one unsynced write can reach the disk in any order, so whole entries may
            // follow a tear. One that was written after this place was synced proves damage.
            Step::Broken(_) => !scanner.shows_synced(bytes)?,
            Step::End => return Ok((segment, header.salt, false)),
        };
        if !torn {
            return Err(damage_at(name, bytes));
        }
        return Ok((segment, header.salt, true));
    }
}

/// A segment as it was before the entry `index`, and its salt.
pub(super) fn prefix(file: Arc<dyn File>, span: &Span, index: u64) -> io::Result<(Segment, u32)> {
    let (mut scanner, header) = Scanner::open(file, &span.name())?;
    let mut segment = Segment::empty(&header);
    while segment.span.end_index < index.min(span.end_index) {
        let Step::Whole { entry, .. } = scanner.step()? else {
            return Err(damage_at(&span.name(), segment.span.bytes));
        };
        segment.extend(&entry);
    }
    Ok((segment, header.salt))
}
