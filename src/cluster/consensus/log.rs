//! Our log as openraft's. The latest entries are also in memory, where most reads find them.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::VoteOf;
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;

use super::scribe::{Scribe, aside};
use super::types::{self, Entry, EntryId, Types};
use crate::store::node::{Ballot, Logged, Stamp, View};

/// Beyond this, entries that have been written leave memory.
const RECENT_BYTES_MAX: usize = 8 << 20;
/// A call to a follower ends with the entry that reaches this.
const CALL_BYTES_MAX: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Log {
    scribe: Scribe,
    view: View,
    recent: Arc<Mutex<Recent>>,
}

#[derive(Default)]
struct Recent {
    /// They end with `last`.
    entries: VecDeque<Logged>,
    bytes: usize,
    /// The index up to which they can be read from the disk.
    written: u64,
    purged: Stamp,
    last: Stamp,
    ballot: Option<Ballot>,
}

impl Log {
    pub(super) async fn open(scribe: Scribe, view: View) -> io::Result<Log> {
        let recent = scribe.run(|store| {
            let (written, purged) = (store.last_index(), store.purged());
            let tail = store.view().entries(written.max(purged.index + 1)..written + 1, 0)?;
            let last = tail.first().map_or(purged, |entry| entry.stamp);
            Ok(Recent { written, purged, last, ballot: store.ballot(), ..Recent::default() })
        });
        let recent = Arc::new(Mutex::new(recent.await?));
        Ok(Log { scribe, view, recent })
    }

    pub(super) fn last(&self) -> Stamp {
        self.recent.lock().last
    }

    /// The first entries that there are at `indexes`: at least one, if there is one.
    pub(super) async fn read(
        &self,
        indexes: Range<u64>,
        bytes_max: usize,
    ) -> io::Result<Vec<Logged>> {
        let older = {
            let recent = self.recent.lock();
            let start = indexes.start.max(recent.purged.index + 1);
            let end = indexes.end.min(recent.last.index + 1);
            let held_from = recent.last.index + 1 - recent.entries.len() as u64;
            if start >= end {
                return Ok(Vec::new());
            }
            if start >= held_from {
                let held = (start - held_from) as usize..(end - held_from) as usize;
                let mut bytes = 0;
                let fits = |entry: &&Logged| {
                    let fits = bytes < bytes_max;
                    bytes += entry.change.bytes();
                    fits
                };
                return Ok(recent.entries.range(held).take_while(fits).cloned().collect());
            }
            start..end.min(held_from)
        };
        let (view, start) = (self.view.clone(), older.start);
        match aside(move || view.entries(older, bytes_max)).await {
            // Retention took them meanwhile.
            Err(_) if start <= self.recent.lock().purged.index => Ok(Vec::new()),
            read => read,
        }
    }
}

impl Recent {
    fn drop_front_while(&mut self, goes: impl Fn(&Recent, u64) -> bool) {
        while let Some(front) = self.entries.front().filter(|e| goes(self, e.stamp.index)) {
            self.bytes -= front.change.bytes();
            self.entries.pop_front();
        }
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        let mut start = match range.start_bound() {
            Bound::Included(index) => index.saturating_add(1),
            Bound::Excluded(index) => index.saturating_add(2),
            Bound::Unbounded => 1,
        };
        let end = match range.end_bound() {
            Bound::Included(index) => index.saturating_add(2),
            Bound::Excluded(index) => index.saturating_add(1),
            Bound::Unbounded => u64::MAX,
        };
        let mut entries = Vec::new();
        loop {
            let part = self.read(start..end, usize::MAX).await?;
            let Some(last) = part.last() else { return Ok(entries) };
            start = last.stamp.index + 1;
            for logged in part {
                entries.push(types::entry_of(logged)?);
            }
        }
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let part = self.read(start + 1..end.saturating_add(1), CALL_BYTES_MAX).await?;
        part.into_iter().map(types::entry_of).collect()
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.recent.lock().ballot.map(types::vote_of))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Log;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let recent = self.recent.lock();
        let [last_purged_log_id, last_log_id] = [recent.purged, recent.last].map(types::id_of);
        Ok(LogState { last_purged_log_id, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Log {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let ballot = types::ballot_of(vote);
        self.scribe.run(move |store| store.save_ballot(ballot)).await?;
        self.recent.lock().ballot = Some(ballot);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<_> = entries.into_iter().map(types::logged_of).collect();
        let mut recent = self.recent.lock();
        recent.last = entries.last().map_or(recent.last, |entry| entry.stamp);
        recent.bytes += entries.iter().map(|entry| entry.change.bytes()).sum::<usize>();
        recent.entries.extend(entries.iter().cloned());
        recent.drop_front_while(|all, index| all.bytes > RECENT_BYTES_MAX && index <= all.written);
        let (shared, last) = (self.recent.clone(), recent.last.index);
        drop(recent);
        let synced = move || {
            shared.lock().written = last;
            flushed.io_completed(Ok(()));
        };
        self.scribe.append(entries, Box::new(synced))
    }

    async fn truncate_after(&mut self, last: Option<EntryId>) -> io::Result<()> {
        let last = types::stamp_of(last);
        {
            let mut recent = self.recent.lock();
            if last.index >= recent.last.index {
                return Ok(());
            }
            let kept = recent.entries.partition_point(|entry| entry.stamp.index <= last.index);
            let cut_bytes: usize = recent.entries.drain(kept..).map(|e| e.change.bytes()).sum();
            recent.bytes -= cut_bytes;
            recent.last = if last.index < recent.purged.index { recent.purged } else { last };
        }
        let index = self.recent.lock().last.index;
        self.scribe.run(move |store| store.cut(index + 1)).await?;
        self.recent.lock().written = index;
        Ok(())
    }

    async fn purge(&mut self, through: EntryId) -> io::Result<()> {
        let through = types::stamp_of(Some(through));
        let mut recent = self.recent.lock();
        recent.drop_front_while(|_, index| index <= through.index);
        recent.purged = through;
        if recent.last.index <= through.index {
            recent.last = through;
        }
        self.scribe.tell(move |store| store.purge(through));
        Ok(())
    }
}
