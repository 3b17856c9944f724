//! One directory of files, behind a trait so that tests can fail it and cut its power.

use std::fs::{self, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The file that is being written to replace another. One left behind is rubbish.
pub(super) const DRAFT: &str = "draft";
pub(super) static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
const LOCK: &str = "lock";
/// The file that only a cluster's node has.
pub(super) const NODE: &str = "node";

pub(super) trait Disk: Send + Sync {
    /// Every file's name and size.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Succeeds if there is no such file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes new, renamed and removed names survive a loss of power.
    fn sync(&self) -> io::Result<()>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    /// Creates the file if need be.
    Write,
}

pub(super) trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub(super) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// The disk works, but what it holds is wrong.
pub(super) fn damage(text: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, text.into())
}

pub(super) fn is_damage(error: &io::Error) -> bool {
    error.kind() == ErrorKind::InvalidData
}

pub(super) fn write_zeros(file: &dyn File, from: u64, to: u64) -> io::Result<()> {
    (from..to).step_by(ZEROS.len()).try_for_each(|offset| {
        file.write(offset, &ZEROS[..(to - offset).min(ZEROS.len() as u64) as usize])
    })
}

/// Fills and syncs the draft, for the caller to rename. A failed draft gives its space back.
pub(super) fn draft<T>(
    disk: &dyn Disk,
    fill: impl FnOnce(&Arc<dyn File>) -> io::Result<T>,
) -> io::Result<T> {
    disk.remove(DRAFT)?;
    let file = disk.open(DRAFT, Access::Write)?;
    fill(&file).and_then(|filled| file.sync().map(|()| filled)).inspect_err(|_| {
        if let Err(error) = disk.remove(DRAFT) {
            log::warn!("cannot remove the store's unfinished draft: {error}");
        }
    })
}

/// Gives a name new contents, wholly or not at all.
pub(super) fn replace(disk: &dyn Disk, name: &str, bytes: &[u8]) -> io::Result<Arc<dyn File>> {
    let file = draft(disk, |file| file.write(0, bytes).map(|()| file.clone()))?;
    disk.rename(DRAFT, name)?;
    disk.sync()?;
    Ok(file)
}

/// A real directory, locked until this is dropped or the process ends, however that happens.
pub(super) struct Directory {
    path: PathBuf,
    lock: fs::File,
}

impl Directory {
    pub(super) fn create(path: &Path) -> io::Result<Directory> {
        let path = std::path::absolute(path)?;
        let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        fs::create_dir_all(&path)?;
        path.ancestors().skip(1).take(missing).try_for_each(sync_directory)?;
        Directory::open(&path)
    }

    /// Fails with `ResourceBusy` if another holds the lock.
    pub(super) fn open(path: &Path) -> io::Result<Directory> {
        let path = std::path::absolute(path)?;
        let lock_path = path.join(LOCK);
        let file = match OpenOptions::new().append(true).create(true).open(&lock_path) {
            Ok(file) => file,
            // A backup may be read-only.
            Err(error) => fs::File::open(&lock_path).map_err(|_| error)?,
        };
        match file.try_lock() {
            Ok(()) => Ok(Directory { path, lock: file }),
            Err(TryLockError::WouldBlock) => Err(ErrorKind::ResourceBusy.into()),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}

impl Drop for Directory {
    /// Closing is not enough while a child that is being spawned shares the descriptor.
    fn drop(&mut self) {
        if let Err(error) = self.lock.unlock() {
            log::warn!("cannot unlock the data directory: {error}");
        }
    }
}

impl Disk for Directory {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry?;
            Ok((entry.file_name().to_string_lossy().into_owned(), entry.metadata()?.len()))
        };
        fs::read_dir(&self.path)?.map(describe).collect()
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let write = access == Access::Write;
        match OpenOptions::new().read(true).write(write).create(write).open(self.path.join(name)) {
            Ok(file) => Ok(Arc::new(file)),
            Err(error) => Err(io::Error::new(error.kind(), format!("{name}: {error}"))),
        }
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn sync(&self) -> io::Result<()> {
        sync_directory(&self.path)
    }
}

fn sync_directory(path: &Path) -> io::Result<()> {
    // Only Unix can open a directory as a file.
    if cfg!(unix) { fs::File::open(path)?.sync_all() } else { Ok(()) }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    #[cfg(unix)]
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(self, into, offset)
    }

    #[cfg(unix)]
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(self, bytes, offset)
    }

    #[cfg(windows)]
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let read = std::os::windows::fs::FileExt::seek_read(self, into, offset)?;
        if read == into.len() { Ok(()) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    #[cfg(windows)]
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let written = std::os::windows::fs::FileExt::seek_write(self, bytes, offset)?;
        if written == bytes.len() { Ok(()) } else { Err(ErrorKind::WriteZero.into()) }
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
