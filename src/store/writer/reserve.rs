//! A file of zeros that is given up when the disk is full, so that it can still be drained.

use std::io;
use std::sync::Arc;

use crate::store::disk::{self, Access, Disk};

pub(super) const RELEASE_BYTES_MIN: u64 = 16 << 10;
const RESERVE: &str = "reserve";
/// It grows and shrinks by its own size, within these limits.
const STEP_BYTES_MIN: u64 = 64 << 10;
const STEP_BYTES_MAX: u64 = 1 << 20;

pub(super) struct Reserve {
    disk: Arc<dyn Disk>,
    bytes: u64,
}

impl Reserve {
    pub(super) fn open(disk: Arc<dyn Disk>) -> io::Result<Reserve> {
        let found = disk.list()?.into_iter().find(|(name, _)| name == RESERVE);
        Ok(Reserve { disk, bytes: found.map_or(0, |(_, size)| size) })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Makes it at least `needed` large, and not far more. Keeps what it got if the disk fills.
    pub(super) fn fit(&mut self, needed: u64) -> io::Result<()> {
        let step = needed.clamp(STEP_BYTES_MIN, STEP_BYTES_MAX).next_power_of_two();
        let wanted = (needed + 1).next_multiple_of(step);
        if self.bytes > 4 * wanted {
            self.release(self.bytes - wanted)?;
        } else if self.bytes <= needed {
            let file = self.disk.open(RESERVE, Access::Write)?;
            let (new, written) = (self.bytes == 0, disk::write_zeros(&*file, self.bytes, wanted));
            self.bytes = file.size()?;
            if self.bytes <= needed {
                return written;
            }
            file.sync()?;
            if new {
                self.disk.sync()?;
            }
        }
        Ok(())
    }

    /// Returns whether there was anything to give up.
    pub(super) fn release(&mut self, bytes: u64) -> io::Result<bool> {
        if self.bytes == 0 {
            return Ok(false);
        }
        let left = self.bytes.saturating_sub(bytes);
        let file = self.disk.open(RESERVE, Access::Write)?;
        file.truncate(left)?;
        self.bytes = left;
        // Some file systems reuse the space only once this is on disk.
        file.sync().map(|()| true)
    }
}
