//! Copies one replica's state, and the segments that it refers to, to another in chunks.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;

use super::{Roster, Stamp};
use crate::store::disk::{Access, Directory, Disk, File, damage};
use crate::store::log::{Log, Span, segments_among};
use crate::store::snapshot::{self, Manifest, SNAPSHOT, Snapshot};
use crate::store::state::Image;
use crate::store::verify;

/// Small enough that a call behind one of each shard is not late, even on a slow link.
const CHUNK_BYTES: u64 = 128 << 10;
const INCOMING: &str = "incoming-";

/// The state at one entry. Reading fails if a full store gives up a segment before its turn.
pub(crate) struct Capture {
    disk: Arc<dyn Disk>,
    image: Image,
    segments: Vec<Span>,
    /// How many segments have been read. The snapshot follows the last.
    done: usize,
    offset: u64,
    file: Option<Arc<dyn File>>,
    encoded: Option<Bytes>,
    _pin: Option<Arc<()>>,
}

pub(crate) struct Chunk {
    pub(crate) name: String,
    pub(crate) offset: u64,
    pub(crate) bytes: Bytes,
}

/// A copy on its way in, in a directory of its own that goes when this does.
pub(crate) struct Incoming {
    pub(in crate::store) path: PathBuf,
    pub(in crate::store) disk: Arc<dyn Disk>,
}

impl Capture {
    pub(in crate::store) fn new(
        disk: Arc<dyn Disk>,
        image: Image,
        segments: Vec<Span>,
        pin: Option<Arc<()>>,
    ) -> Capture {
        Capture { disk, image, segments, done: 0, offset: 0, file: None, encoded: None, _pin: pin }
    }

    pub(crate) fn applied(&self) -> (Stamp, Option<Roster>) {
        (self.image.applied, self.image.roster.clone())
    }

    pub(crate) fn next_chunk(&mut self) -> io::Result<Option<Chunk>> {
        let offset = self.offset;
        let Some(span) = self.segments.get(self.done) else {
            let encoded = self.encoded.get_or_insert_with(|| {
                let manifest = Manifest::new(self.segments.clone(), self.image.applied);
                snapshot::encode(&manifest, &self.image).into()
            });
            self.offset = (offset + CHUNK_BYTES).min(encoded.len() as u64);
            let bytes = encoded.slice(offset as usize..self.offset as usize);
            return Ok((!bytes.is_empty()).then(|| Chunk { name: SNAPSHOT.into(), offset, bytes }));
        };
        let name = span.name();
        let file = self.file.take().map_or_else(|| self.disk.open(&name, Access::Read), Ok)?;
        let mut bytes = vec![0; CHUNK_BYTES.min(span.bytes - offset) as usize];
        file.read(offset, &mut bytes)?;
        self.offset += bytes.len() as u64;
        if self.offset < span.bytes {
            self.file = Some(file);
        } else {
            (self.done, self.offset) = (self.done + 1, 0);
        }
        Ok(Some(Chunk { name, offset, bytes: bytes.into() }))
    }
}

impl Incoming {
    pub(crate) fn create(dir: &Path) -> io::Result<Incoming> {
        let path = dir.join(format!("{INCOMING}{:08x}", getrandom::u32()?));
        Ok(Incoming { disk: Arc::new(Directory::create(&path)?), path })
    }

    pub(crate) fn write(&self, Chunk { name, offset, bytes }: &Chunk) -> io::Result<()> {
        if name != SNAPSHOT && segments_among(&[(name.clone(), 0)]).is_empty() {
            return Err(io::Error::other(format!("{name} is no file of a store")));
        }
        self.disk.open(name, Access::Write)?.write(*offset, bytes)
    }

    /// Cuts what follows the snapshot's entry, checks every byte, and makes it safe.
    pub(crate) fn finish(&self) -> io::Result<(Stamp, Option<Roster>)> {
        let Snapshot { manifest, state, .. } = self.snapshot()?;
        let mut log = Log::open(self.disk.clone(), &manifest.segments, u64::MAX)?;
        log.fill_to(state.applied().index + 1)?;
        log.cut(state.applied().index + 1)?;
        if let Some(finding) = verify::examine(&*self.disk, None)?.damage.first() {
            return Err(damage(format!("the copy is not whole: {finding}")));
        }
        for (name, _) in self.disk.list()? {
            self.disk.open(&name, Access::Write)?.sync()?;
        }
        Ok((state.applied(), state.roster().cloned()))
    }

    pub(in crate::store) fn snapshot(&self) -> io::Result<Snapshot> {
        snapshot::read(&*self.disk)?.ok_or_else(|| damage("the copy has no snapshot"))
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.path) {
            log::warn!("cannot remove {}: {error}", self.path.display());
        }
    }
}

/// Removes copies that a crash left unfinished.
pub(super) fn remove_leftovers(dir: &Path) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(INCOMING) {
            fs::remove_dir_all(entry.path())?;
        }
    }
    Ok(())
}
