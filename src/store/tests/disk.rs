//! A disk in memory that can fail, fill up, and forget whatever was not synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::store::disk::{Access, Disk, File};

const BLOCK_BYTES: usize = 512;

#[derive(Clone, Default)]
pub(super) struct FakeDisk(Arc<Mutex<Platter>>);

#[derive(Default)]
pub(super) struct Platter {
    files: Vec<Contents>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    pub(super) capacity: Option<usize>,
    /// Counts every call that changes or syncs something.
    pub(super) changes: u64,
    pub(super) syncs: u64,
    /// Which of those calls fail.
    pub(super) failing: std::ops::Range<u64>,
    pub(super) reads_fail: bool,
    pub(super) bytes_read: usize,
    /// If set, gains what a power cut would leave before each change.
    #[cfg(test)]
    pub(super) cuts: Option<(fastrand::Rng, Vec<FakeDisk>)>,
}

#[derive(Clone, Default)]
struct Contents {
    visible: Vec<u8>,
    synced: Vec<u8>,
}

struct FakeFile(FakeDisk, usize);

impl FakeDisk {
    pub(super) fn platter(&self) -> MutexGuard<'_, Platter> {
        self.0.lock()
    }

    pub(super) fn segments(&self) -> Vec<String> {
        self.platter().names.keys().filter(|name| name.ends_with(".log")).cloned().collect()
    }

    pub(super) fn edit<T>(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let platter = &mut *self.platter();
        let file = &mut platter.files[platter.names[name]];
        let result = edit(&mut file.visible);
        file.synced = file.visible.clone();
        result
    }

    /// What a power cut leaves if nothing unsynced had reached the disk.
    pub(super) fn synced(&self) -> FakeDisk {
        self.platter().remains(&mut || false)
    }

    pub(super) fn copy(&self) -> FakeDisk {
        self.platter().remains(&mut || true)
    }

    pub(super) fn fail_after(&self, good: u64, bad: u64) {
        let mut platter = self.platter();
        let first = platter.changes + good;
        platter.failing = first..first + bad;
    }
}

impl Platter {
    pub(super) fn used(&self) -> usize {
        self.names.values().map(|file| self.files[*file].visible.len()).sum()
    }

    /// Each unsynced name, size and block has reached the disk, or not, on its own.
    fn remains(&self, reached: &mut dyn FnMut() -> bool) -> FakeDisk {
        let mut left = Platter::default();
        let names: BTreeSet<_> = self.names.keys().chain(self.synced_names.keys()).collect();
        for name in names {
            let names = if reached() { &self.names } else { &self.synced_names };
            let Some(Contents { visible, synced }) = names.get(name).map(|at| &self.files[*at])
            else {
                continue;
            };
            let mut bytes = synced.clone();
            if reached() {
                bytes.truncate(visible.len());
                bytes.extend_from_slice(&vec![0; visible.len() - bytes.len()]);
            }
            for (old, new) in bytes.chunks_mut(BLOCK_BYTES).zip(visible.chunks(BLOCK_BYTES)) {
                let length = old.len().min(new.len());
                if reached() {
                    old[..length].copy_from_slice(&new[..length]);
                }
            }
            left.names.insert(name.clone(), left.files.len());
            left.files.push(Contents { visible: bytes.clone(), synced: bytes });
        }
        left.synced_names = left.names.clone();
        FakeDisk(Arc::new(Mutex::new(left)))
    }

    fn change(&mut self) -> io::Result<()> {
        #[cfg(test)]
        if let Some((mut random, mut cuts)) = self.cuts.take() {
            let chance = [0, 5, 5, 9][random.usize(..4)];
            cuts.push(self.remains(&mut || random.u8(..10) < chance));
            self.cuts = Some((random, cuts));
        }
        self.changes += 1;
        if self.failing.contains(&(self.changes - 1)) { Err(failure()) } else { Ok(()) }
    }
}

fn failure() -> io::Error {
    io::Error::other("input/output error")
}

impl Disk for FakeDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let platter = self.platter();
        let size = |at: &usize| platter.files[*at].visible.len() as u64;
        Ok(platter.names.iter().map(|(name, at)| (name.clone(), size(at))).collect())
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let platter = &mut *self.platter();
        if access == Access::Write && !platter.names.contains_key(name) {
            platter.change()?;
            platter.names.insert(name.to_owned(), platter.files.len());
            platter.files.push(Contents::default());
        }
        let at = platter.names.get(name).ok_or(ErrorKind::NotFound)?;
        Ok(Arc::new(FakeFile(self.clone(), *at)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut platter = self.platter();
        platter.change()?;
        let at = platter.names.remove(from).ok_or(ErrorKind::NotFound)?;
        platter.names.insert(to.to_owned(), at);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut platter = self.platter();
        if platter.names.contains_key(name) {
            platter.change()?;
            platter.names.remove(name);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut platter = self.platter();
        platter.change()?;
        platter.syncs += 1;
        platter.synced_names = platter.names.clone();
        Ok(())
    }
}

impl File for FakeFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.platter().files[self.1].visible.len() as u64)
    }

    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let mut platter = self.0.platter();
        if platter.reads_fail {
            return Err(failure());
        }
        platter.bytes_read += into.len();
        let range = offset as usize..offset as usize + into.len();
        let bytes = platter.files[self.1].visible.get(range).ok_or(ErrorKind::UnexpectedEof)?;
        into.copy_from_slice(bytes);
        Ok(())
    }

    /// One that fails has written a part.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut platter, offset) = (self.0.platter(), offset as usize);
        let mut result = platter.change();
        let mut length = if result.is_ok() { bytes.len() } else { bytes.len() / 2 };
        if let Some(capacity) = platter.capacity {
            let free = capacity.saturating_sub(platter.used());
            let room = (platter.files[self.1].visible.len() + free).saturating_sub(offset);
            if room < length {
                (length, result) = (room, Err(ErrorKind::StorageFull.into()));
            }
        }
        let visible = &mut platter.files[self.1].visible;
        if length > 0 {
            visible.extend_from_slice(&vec![0; (offset + length).saturating_sub(visible.len())]);
            visible[offset..offset + length].copy_from_slice(&bytes[..length]);
        }
        result
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let mut platter = self.0.platter();
        platter.change()?;
        platter.files[self.1].visible.resize(size as usize, 0);
        Ok(())
    }

    /// One that fails drops what it could not write, as Linux may.
    fn sync(&self) -> io::Result<()> {
        let mut platter = self.0.platter();
        let result = platter.change();
        platter.syncs += 1;
        let file = &mut platter.files[self.1];
        match result {
            Ok(()) => file.synced.clone_from(&file.visible),
            Err(_) => {
                let size = file.visible.len();
                file.visible.clone_from(&file.synced);
                file.visible.resize(size, 0);
            }
        }
        result
    }
}
