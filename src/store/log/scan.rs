//! Walks the entries of one segment, and finds its way past damage.

use std::io;
use std::sync::Arc;

use super::entry::{
    ENTRY_HEADER_BYTES, Entry, EntryHeader, SEGMENT_HEADER_BYTES, SegmentHeader, implied_salt,
    stated_salt,
};
use crate::store::disk::{File, ZEROS, damage, is_damage};

/// Twice the distance between marks, so that a look-up usually takes one read.
const READ_BYTES: u64 = 128 << 10;

pub(in crate::store) struct Scanner {
    file: Arc<dyn File>,
    salt: u32,
    end: u64,
    pub(super) offset: u64,
    pub(super) window: Window,
}

/// The part of the file that was last read.
#[derive(Default)]
pub(super) struct Window {
    start: u64,
    pub(super) bytes: Vec<u8>,
    /// The entry that last passed its CRC. A large one is fetched from many times.
    checked: Option<u64>,
}

pub(in crate::store) enum Step<'a> {
    Whole {
        offset: u64,
        entry: Entry<'a>,
    },
    /// What starts at this offset is no whole entry. The scan goes on at the next header.
    Broken(u64),
    /// Nothing follows but zeros.
    End,
}

impl Scanner {
    pub(super) fn new(file: Arc<dyn File>, salt: u32, end: u64) -> Scanner {
        Scanner { file, salt, end, offset: SEGMENT_HEADER_BYTES, window: Window::default() }
    }

    pub(super) fn open(file: Arc<dyn File>, name: &str) -> io::Result<(Scanner, SegmentHeader)> {
        let size = file.size()?;
        if size < SEGMENT_HEADER_BYTES {
            return Err(damage(format!("the header of {name} is cut short")));
        }
        let mut bytes = [0; SEGMENT_HEADER_BYTES as usize];
        file.read(0, &mut bytes)?;
        let header = SegmentHeader::parse(&bytes, name)?;
        Ok((Scanner::new(file, header.salt, size), header))
    }

    /// Opens a segment even if its header is damaged, which is noted.
    pub(in crate::store) fn open_damaged(
        file: Arc<dyn File>,
        name: &str,
        may_be_sparse: bool,
        notes: &mut Vec<String>,
    ) -> io::Result<Scanner> {
        match Scanner::open(file.clone(), name) {
            Err(error) if is_damage(&error) => notes.push(error.to_string()),
            Err(error) => return Err(error),
            Ok((scanner, header)) => {
                if header.sparse && !may_be_sparse {
                    notes.push(format!("retention has thinned {name}, and no snapshot covers it"));
                }
                return Ok(scanner);
            }
        }
        let mut scanner = Scanner::new(file.clone(), 0, file.size()?);
        if scanner.has_room_for_header() {
            scanner.recover_salt()?;
        }
        Ok(scanner)
    }

    pub(in crate::store) fn step(&mut self) -> io::Result<Step<'_>> {
        let offset = self.offset;
        let Some(header) = self.header()? else {
            if self.only_zeros_follow()? {
                return Ok(Step::End);
            }
            self.find_header()?;
            return Ok(Step::Broken(offset));
        };
        Ok(match self.take(&header)? {
            Some(entry) => Step::Whole { offset, entry },
            None => Step::Broken(offset),
        })
    }

    /// Whether an entry from here on was written after the byte at `broken` had been synced.
    pub(in crate::store) fn shows_synced(&mut self, broken: u64) -> io::Result<bool> {
        let resume = self.offset;
        let mut shown = false;
        while !shown && let Some(header) = self.find_header()? {
            shown = header.synced > broken;
            self.offset += header.entry_bytes();
        }
        self.offset = resume;
        Ok(shown)
    }

    /// Any first entry is valid with the salt that it implies, damaged or not. So that salt counts
    /// only if another entry has it too. Otherwise the damaged header's is the best there is.
    fn recover_salt(&mut self) -> io::Result<()> {
        self.salt = implied_salt(self.read(SEGMENT_HEADER_BYTES, ENTRY_HEADER_BYTES as u64)?);
        self.offset += ENTRY_HEADER_BYTES as u64;
        if self.find_header()?.is_none() {
            self.salt = stated_salt(self.read(0, SEGMENT_HEADER_BYTES)?);
        }
        self.offset = SEGMENT_HEADER_BYTES;
        Ok(())
    }

    /// The header here, if it is valid and its entry lies within the file.
    fn header(&mut self) -> io::Result<Option<EntryHeader>> {
        if !self.has_room_for_header() {
            return Ok(None);
        }
        let (offset, salt, end) = (self.offset, self.salt, self.end);
        let header =
            EntryHeader::parse(self.read(offset, ENTRY_HEADER_BYTES as u64)?, offset, salt);
        Ok(header.filter(|header| offset + header.entry_bytes() <= end))
    }

    /// The next valid header, from here on.
    pub(super) fn find_header(&mut self) -> io::Result<Option<EntryHeader>> {
        while self.has_room_for_header() {
            if let Some(header) = self.header()? {
                return Ok(Some(header));
            }
            self.offset += 1;
        }
        self.offset = self.end;
        Ok(None)
    }

    /// Moves past the entry here, and returns it if its body is whole.
    pub(super) fn take(&mut self, header: &EntryHeader) -> io::Result<Option<Entry<'_>>> {
        let (offset, length) = (self.offset, header.entry_bytes());
        self.offset += length;
        self.read(offset, length)?;
        let window = &mut self.window;
        let start = (offset - window.start) as usize;
        let body = &window.bytes[start + ENTRY_HEADER_BYTES..start + length as usize];
        if window.checked != Some(offset) && crc32fast::hash(body) != header.body_crc {
            return Ok(None);
        }
        window.checked = Some(offset);
        Ok(Some(header.with_body(body)))
    }

    fn has_room_for_header(&self) -> bool {
        self.offset + ENTRY_HEADER_BYTES as u64 <= self.end
    }

    fn only_zeros_follow(&mut self) -> io::Result<bool> {
        for offset in (self.offset..self.end).step_by(ZEROS.len()) {
            let bytes = self.read(offset, (self.end - offset).min(ZEROS.len() as u64))?;
            if bytes != &ZEROS[..bytes.len()] {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn read(&mut self, offset: u64, length: u64) -> io::Result<&[u8]> {
        let window = &mut self.window;
        if offset < window.start || offset + length > window.start + window.bytes.len() as u64 {
            window.bytes.resize(length.max(READ_BYTES).min(self.end - offset) as usize, 0);
            (window.start, window.checked) = (offset, None);
            if let Err(error) = self.file.read(offset, &mut window.bytes) {
                window.bytes.clear();
                return Err(error);
            }
        }
        Ok(&window.bytes[(offset - window.start) as usize..][..length as usize])
    }
}

pub(super) fn damage_at(name: &str, offset: u64) -> io::Error {
    damage(format!("{name} is damaged at byte {offset}"))
}
