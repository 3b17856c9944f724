//! How a broker that is alone commits: it writes to its own log, and syncs.

use std::io;

use super::{Proposal, Writer};
use crate::store::log::{Entry, Stamp};

/// A segment takes messages for this part of the retention time, so that none outstays it by more.
const SEGMENT_AGE_DIVISOR: u64 = 4;
const SEGMENT_AGE_MS_MIN: u64 = 1000;

/// Where a batch starts in the log.
#[derive(Clone, Copy, Default)]
pub(super) struct Committed {
    stamp: Stamp,
    sequence: u64,
}

impl Committed {
    /// The entry of the batch's next proposal.
    pub(super) fn next<'a>(&mut self, proposal: &'a Proposal) -> Entry<'a> {
        let Proposal { command, records, count, .. } = proposal;
        let entry =
            Entry { stamp: self.stamp, first: self.sequence, count: *count, command, records };
        self.stamp.index += 1;
        self.sequence += u64::from(*count);
        entry
    }
}

impl Writer {
    /// Commits all that are not refused, or none.
    pub(super) fn commit(&mut self, batch: &[Proposal]) -> io::Result<Committed> {
        let open = || batch.iter().filter(|proposal| proposal.refusal.is_none());
        if open().next().is_none() {
            return Ok(Committed::default());
        }
        let time_ms = self.shard.clock.now_ms();
        self.prepare_tail(time_ms)?;
        let tail = *self.log.tail();
        let stamp = Stamp { index: tail.end_index, term: 0, leader: 0, time_ms };
        let committed = Committed { stamp, sequence: tail.end_sequence };
        let mut place = committed;
        let entries: Vec<_> = open().map(|proposal| place.next(proposal)).collect();
        let mut written = self.log.append(&entries);
        if self.settings.sync {
            written = written.and_then(|()| self.log.sync());
        }
        if written.is_err()
            && let Err(error) = self.log.cut(stamp.index)
        {
            self.report(format!("cannot take back a failed write yet: {error}"));
        }
        if written.is_ok() && batch.iter().any(Proposal::is_open_append) {
            self.trouble = None;
        }
        written.map(|()| committed)
    }

    /// Makes the last segment one that can take entries at this time.
    pub(in crate::store) fn prepare_tail(&mut self, time_ms: u64) -> io::Result<()> {
        self.log.prepare()?;
        let tail = self.log.tail();
        let age_ms_max =
            (self.settings.retention_ms() / SEGMENT_AGE_DIVISOR).max(SEGMENT_AGE_MS_MIN);
        if tail.messages > 0 && time_ms.saturating_sub(tail.first_time_ms) > age_ms_max {
            self.log.roll()?;
        }
        Ok(())
    }
}
