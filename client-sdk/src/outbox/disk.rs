//! The outbox's directory: its lock, and a database that is opened again after any failure.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use redb::Database;

use super::tables::{self, Fault, Identity, Tally};
use crate::error::{Error, Result};
use crate::link::random_secret;

const DATABASE_FILE: &str = "outbox.redb";
/// A database gets its real name once it is whole, so that a crash cannot leave half of one.
const NEW_DATABASE_FILE: &str = "outbox.new";
const LOCK_FILE: &str = "lock";
/// A queue is touched only at its ends, so redb's default of 1 GiB would be wasted.
const CACHE_BYTES_MAX: usize = 4 << 20;

pub(super) struct Disk {
    /// `None` after a failure, since redb then refuses everything until it is opened again.
    database: Option<Database>,
    dir: PathBuf,
    /// Apart from the database's own, so that it holds while that is closed.
    _lock: Lock,
}

impl Disk {
    pub(super) fn open(dir: &Path) -> Result<(Disk, Identity, Tally)> {
        let opened = guarded(|| {
            let dir = std::path::absolute(dir)?;
            create_dir(&dir)?;
            let lock = Lock::take(&dir)?;
            if !dir.join(DATABASE_FILE).try_exists()? {
                create_database(&dir)?;
            }
            let (database, identity, tally) = open_database(&dir)?;
            Ok((Disk { database: Some(database), dir, _lock: lock }, identity, tally))
        });
        opened.map_err(|fault| {
            Error::System(format!("cannot open the outbox in {}: {fault}", dir.display()))
        })
    }

    /// If `work` fails in a commit, that may still have happened.
    pub(super) fn with<T>(
        &mut self,
        work: impl FnOnce(&Database) -> Result<T, Fault>,
    ) -> Result<T> {
        let done = guarded(|| {
            let database = match self.database.take() {
                Some(database) => database,
                None => open_database(&self.dir)?.0,
            };
            let value = work(&database)?;
            self.database = Some(database);
            Ok(value)
        });
        done.map_err(|fault| {
            let dir = self.dir.display();
            Error::System(format!("the outbox in {dir} failed: {fault}; check its disk"))
        })
    }
}

struct Lock(File);

impl Lock {
    fn take(dir: &Path) -> Result<Lock, Fault> {
        let file = File::create(dir.join(LOCK_FILE))?;
        match file.try_lock() {
            Ok(()) => Ok(Lock(file)),
            Err(TryLockError::WouldBlock) => {
                Err("it is in use; give each process a directory of its own".into())
            }
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child that is being started shares the descriptor.
    fn drop(&mut self) {
        if let Err(error) = self.0.unlock() {
            log::warn!("cannot unlock an outbox: {error}");
        }
    }
}

/// redb panics on some kinds of damage to its file.
fn guarded<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("its file is damaged".into()))
}

fn open_database(dir: &Path) -> Result<(Database, Identity, Tally), Fault> {
    let path = dir.join(DATABASE_FILE);
    let database = Database::builder().set_cache_size(CACHE_BYTES_MAX).open(path)?;
    let (identity, tally) = tables::start(&database)?;
    Ok((database, identity, tally))
}

fn create_database(dir: &Path) -> Result<(), Fault> {
    let path = dir.join(NEW_DATABASE_FILE);
    let file = File::options().read(true).write(true).create(true).truncate(true).open(&path)?;
    tables::create(&Database::builder().create_file(file)?, random_secret()?)?;
    fs::rename(path, dir.join(DATABASE_FILE))?;
    Ok(sync_dir(dir)?)
}

/// Only for its owner, since it holds messages and the producer's id.
fn create_dir(dir: &Path) -> io::Result<()> {
    let missing = dir.ancestors().take_while(|dir| !dir.exists()).count();
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(dir)?;
    dir.ancestors().skip(1).take(missing).try_for_each(sync_dir)
}

fn sync_dir(dir: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(dir)?.sync_all() } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::outbox::tables::Change;

    #[test]
    fn a_commit_that_failed_and_yet_happened_keeps_its_number() {
        let dir = tempfile::tempdir().unwrap();
        let (mut disk, ..) = Disk::open(dir.path()).unwrap();
        let append = [Change::Append { entries: vec![vec![1]], bytes_max: 100 }];
        let failed: Result<()> = disk.with(|database| {
            tables::commit(database, append.iter())?;
            Err("the sync failed".into())
        });
        assert!(matches!(failed, Err(Error::System(_))));
        assert!(Disk::open(dir.path()).is_err(), "the directory was let go");

        let (numbers, tally) =
            disk.with(|database| tables::commit(database, append.iter())).unwrap();
        assert_eq!((numbers, tally.waiting), (vec![Ok(2)], 2));
    }
}
