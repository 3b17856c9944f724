//! A file of zeros that is given up when the disk is full, so that it can still be drained.

use std::io;
use std::sync::Arc;

use super::commit::Committed;
use super::{Proposal, Writer};
use crate::store::disk::{self, Access, Disk, is_full};

const RELEASE_BYTES_MIN: u64 = 16 << 10;
pub(in crate::store) const RESERVE: &str = "reserve";
/// It grows and shrinks by its own size, within these limits.
const STEP_BYTES_MIN: u64 = 64 << 10;
const STEP_BYTES_MAX: u64 = 1 << 20;

pub(super) struct Reserve {
    disk: Arc<dyn Disk>,
    bytes: u64,
}

impl Writer {
    /// No message is taken unless this succeeds.
    pub(super) fn fill_reserve(&mut self) -> io::Result<()> {
        let (acks_bytes, upkeep_bytes) = self.reserve_shares();
        self.reserve.fit(acks_bytes + upkeep_bytes)
    }

    /// Commits what is left of a batch when its messages have been refused.
    pub(super) fn commit_from_reserve(&mut self, batch: &[Proposal]) -> io::Result<Committed> {
        // A segment with no messages can give way to a snapshot, so its space comes back.
        if self.log.tail().messages > 0 && batch.iter().any(|proposal| proposal.refusal.is_none()) {
            self.with_reserve(|writer| writer.log.roll())?;
        }
        self.with_reserve_above(self.reserve_shares().1, |writer| writer.commit(batch))
    }

    /// Tries again with more and more of the reserve given up, while the disk is full.
    pub(in crate::store) fn with_reserve<T>(
        &mut self,
        attempt: impl FnMut(&mut Writer) -> io::Result<T>,
    ) -> io::Result<T> {
        self.with_reserve_above(0, attempt)
    }

    fn with_reserve_above<T>(
        &mut self,
        kept_bytes: u64,
        mut attempt: impl FnMut(&mut Writer) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut step_bytes = RELEASE_BYTES_MIN;
        loop {
            match attempt(self) {
                Err(error) if is_full(&error) && self.reserve.bytes > kept_bytes => {
                    self.reserve.release(step_bytes.min(self.reserve.bytes - kept_bytes))?;
                    step_bytes *= 2;
                }
                result => return result,
            }
        }
    }

    /// What acknowledgements may take, and what a snapshot and a thinned segment need.
    fn reserve_shares(&self) -> (u64, u64) {
        let part = (self.log.bytes() / 4).min(self.settings.fitted_segment_bytes() / 2);
        let part = part.max(RELEASE_BYTES_MIN);
        let state_bytes = self.saved.bytes.max(self.shard.state.read().retained_bytes() as u64);
        (part, part + 2 * state_bytes)
    }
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
    fn fit(&mut self, needed: u64) -> io::Result<()> {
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

    fn release(&mut self, bytes: u64) -> io::Result<()> {
        let left = self.bytes.saturating_sub(bytes);
        let file = self.disk.open(RESERVE, Access::Write)?;
        file.truncate(left)?;
        self.bytes = left;
        // Some file systems reuse the space only once this is on disk.
        file.sync()
    }
}
