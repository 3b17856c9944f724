//! The file that holds the state at one entry, and the list of segments that it needs.

use std::io::{self, ErrorKind};

use niobus_codec::fields::{self, Fields, Malformed};

use super::disk::{self, Access, Disk, damage};
use super::log::{FORMAT, NUMBERS_END, Span, Stamp, check_format};
use super::state::{Image, State};

pub(super) const SNAPSHOT: &str = "snapshot";
const MAGIC: &[u8; 8] = b"niobussn";

niobus_codec::structures! {
    /// What belongs to this copy of the log, and is no part of the replicated state.
    pub(super) struct Manifest {
        1 segments: Vec<Span>,
        2 purged: u64,
        3 purged_term: u64,
        4 purged_leader: u64,
    }
}

impl Manifest {
    pub(super) fn new(segments: Vec<Span>, purged: Stamp) -> Manifest {
        let Stamp { index, term, leader, .. } = purged;
        Manifest { segments, purged: index, purged_term: term, purged_leader: leader }
    }

    pub(super) fn purge_point(&self) -> Stamp {
        Stamp { index: self.purged, term: self.purged_term, leader: self.purged_leader, time_ms: 0 }
    }

    fn is_possible(&self) -> bool {
        let in_order = |first, end| [1, first, end, NUMBERS_END].is_sorted();
        self.purged < NUMBERS_END
            && self.segments.is_sorted_by(|a, b| a.first_index < b.first_index)
            && self.segments.iter().all(|span| {
                in_order(span.first_index, span.end_index)
                    && in_order(span.first_sequence, span.end_sequence)
            })
    }
}

pub(super) struct Snapshot {
    pub(super) manifest: Manifest,
    pub(super) state: State,
    pub(super) bytes: u64,
}

/// Returns the file's size.
pub(super) fn write(disk: &dyn Disk, manifest: &Manifest, image: &Image) -> io::Result<u64> {
    let bytes = encode(manifest, image);
    disk::replace(disk, SNAPSHOT, &bytes).map(|_| bytes.len() as u64)
}

pub(super) fn encode(manifest: &Manifest, image: &Image) -> Vec<u8> {
    let mut listed = Vec::new();
    manifest.write_fields(&mut listed);
    let mut out = MAGIC.to_vec();
    out.extend_from_slice(&FORMAT.to_be_bytes());
    out.extend_from_slice(&(listed.len() as u32).to_be_bytes());
    out.extend_from_slice(&listed);
    image.write_fields(&mut out);
    out.extend_from_slice(&crc32fast::hash(&out).to_be_bytes());
    out
}

pub(super) fn read(disk: &dyn Disk) -> io::Result<Option<Snapshot>> {
    let file = match disk.open(SNAPSHOT, Access::Read) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut bytes = vec![0; file.size()? as usize];
    file.read(0, &mut bytes)?;
    let body = bytes
        .split_last_chunk()
        .filter(|(body, crc)| crc32fast::hash(body) == u32::from_be_bytes(**crc))
        .and_then(|(body, _)| body.strip_prefix(MAGIC)?.split_first_chunk());
    let (format, body) = body.ok_or_else(|| damage("the snapshot is damaged"))?;
    check_format(u32::from_be_bytes(*format), "the snapshot")?;
    let (manifest, state) = parse(body).map_err(|error| unreadable("the snapshot", error))?;
    Ok(Some(Snapshot { manifest, state, bytes: bytes.len() as u64 }))
}

/// Bytes that pass their CRC and make no sense come from a later version.
pub(super) fn unreadable(what: &str, Malformed(why): Malformed) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, format!("{what} is whole, but {why}"))
}

fn parse(mut body: &[u8]) -> Result<(Manifest, State), Malformed> {
    let listed_bytes = fields::take_u32(&mut body)?;
    let manifest = Manifest::read_fields(fields::take(&mut body, listed_bytes as usize)?)?;
    let image = Image::read_fields(body)?;
    let end_sequence = manifest.segments.last().map_or(1, |span| span.end_sequence);
    if !manifest.is_possible() || image.next_sequence > end_sequence {
        return Err(Malformed("its list of segments is impossible"));
    }
    Ok((manifest, State::restore(image)?))
}
