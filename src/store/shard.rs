//! A log and the state that it has built.

use std::io::{self, ErrorKind};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use niobus_codec::record::Record;
use parking_lot::RwLock;

use super::clock::Clock;
use super::disk::{Disk, damage, is_damage};
use super::layout::FIRST_SHARD;
use super::log::{Catalog, Entry, Log};
use super::port::{Answer, Recovered, StoredRun};
use super::snapshot::{self, Manifest, Snapshot};
use super::state::{Effects, Retained, State, expiry_ms};
use crate::refusal::Refusal;

/// What the writer and the reader share.
pub(super) struct Shard {
    /// Never held during I/O.
    pub(super) state: RwLock<State>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) clock: Clock,
}

/// What the snapshot on disk covers.
#[derive(Clone, Copy, Default)]
pub(super) struct Saved {
    pub(super) index: u64,
    pub(super) bytes: u64,
}

impl Shard {
    /// Loads the snapshot, and applies the entries after it. Those of a cluster are applied only
    /// as far as the index `committed`.
    pub(super) fn recover(
        disk: &Arc<dyn Disk>,
        segment_bytes: u64,
        committed: u64,
    ) -> io::Result<(Shard, Log, Saved)> {
        let open = |manifest: &Manifest| Log::open(disk.clone(), &manifest.segments, segment_bytes);
        let blank =
            || Snapshot { manifest: Manifest::default(), state: State::new(FIRST_SHARD), bytes: 0 };
        let (mut log, Snapshot { manifest, mut state, bytes }) = match snapshot::read(&**disk) {
            Ok(snapshot) => {
                let snapshot = snapshot.unwrap_or_else(blank);
                (open(&snapshot.manifest)?, snapshot)
            }
            Err(cause) if is_damage(&cause) => (open_without_snapshot(disk, cause, open)?, blank()),
            Err(error) => return Err(error),
        };
        let saved = Saved { index: state.applied().index, bytes };
        log.purge(manifest.purge_point());
        let end = if state.roster().is_some() { committed.saturating_add(1) } else { u64::MAX };
        log.catalog().read(saved.index + 1..end, |entry| {
            apply(&mut state, entry, &mut Effects::default()).map(|_| ControlFlow::Continue(()))
        })?;
        let clock = Clock::not_before(state.applied().time_ms);
        Ok((Shard { state: RwLock::new(state), catalog: log.catalog().clone(), clock }, log, saved))
    }

    pub(super) fn recovered(&self) -> Recovered {
        let (state, now_ms) = (self.state.read(), self.clock.now_ms());
        let alive = |value: &&Retained| {
            Record::take(&mut &value.record[..])
                .is_ok_and(|r| expiry_ms(&r, value.time_ms) > now_ms)
        };
        let run = |value: &Retained| StoredRun {
            first: value.position,
            count: 1,
            failures: 0,
            age_ms: now_ms.saturating_sub(value.time_ms),
            records: value.record.clone(),
        };
        Recovered {
            layout: state.layout().clone(),
            durables: state.durables().map(|(id, durable)| (id, durable.spec.clone())).collect(),
            retained: state.retained().filter(alive).map(run).collect(),
        }
    }
}

pub(super) fn apply(
    state: &mut State,
    entry: &Entry<'_>,
    effects: &mut Effects,
) -> io::Result<Result<Answer, Refusal>> {
    let unreadable = |error| snapshot::unreadable(&format!("entry {}", entry.stamp.index), error);
    state.apply(entry, effects).map_err(unreadable)
}

/// The cause and the remedy of a failure to open `dir`.
pub(super) fn explain(dir: &Path, error: &io::Error) -> String {
    let dir = dir.display();
    match error.kind() {
        ErrorKind::ResourceBusy => format!(
            "the data directory {dir} is in use by another broker: stop that, or choose another"
        ),
        ErrorKind::InvalidData => format!(
            "the data directory {dir} is damaged: {error}; restore a backup, or salvage what is \
             whole with `niobus admin verify`"
        ),
        ErrorKind::Unsupported => {
            format!("cannot read the data directory {dir}: {error}; use the version that wrote it")
        }
        _ => format!(
            "cannot use the data directory {dir}: {error}; check its path, permissions and disk"
        ),
    }
}

/// A log that is whole from its first entry can build the state again.
fn open_without_snapshot(
    disk: &Arc<dyn Disk>,
    cause: io::Error,
    open: impl Fn(&Manifest) -> io::Result<Log>,
) -> io::Result<Log> {
    if super::log::segments_among(&disk.list()?).is_empty() {
        return Err(cause);
    }
    match open(&Manifest::default()) {
        Err(error) if is_damage(&error) => Err(damage(format!("{cause}, and {error}"))),
        result => result.inspect(|_| log::warn!("{cause}: building the state from the log")),
    }
}
