//! Our state machine as openraft's.
//!
//! The store saves its own snapshots, before it removes anything. What openraft calls a snapshot
//! is the state as it is at the moment of asking.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};

use super::log::Log;
use super::scribe::{Scribe, aside};
use super::types::{self, EntryId, Types};
use crate::store::node::{Applied, Capture, Incoming, Logged, View};

/// Fetches wait while this much is applied.
const APPLY_BYTES_MAX: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Machine {
    pub(super) scribe: Scribe,
    pub(super) view: View,
    pub(super) log: Log,
    pub(super) dir: PathBuf,
    pub(super) on_applied: Arc<dyn Fn(Applied) + Send + Sync>,
}

pub(super) enum Transfer {
    Captured(Box<Capture>),
    /// Whole, and checked.
    Received(Incoming),
}

pub(super) type Snapshot = SnapshotOf<Types, Transfer>;

pub(super) type Raft = openraft::Raft<Types, Machine>;

impl Machine {
    async fn feed(&self, entries: Vec<Logged>) -> io::Result<()> {
        self.scribe.apply(entries).await.map(&*self.on_applied)
    }

    /// Applies the log up to `last`, if it has that entry. openraft then keeps the entries that
    /// follow, so the log must not be replaced.
    async fn reach_by_log(&self, last: Option<EntryId>) -> io::Result<bool> {
        let end = types::stamp_of(last).index + 1;
        let found = self.log.read(end - 1..end, 1).await?;
        if found.first().is_none_or(|entry| types::id_of(entry.stamp) != last) {
            return Ok(false);
        }
        loop {
            let next = self.view.applied().0.index + 1;
            match self.log.read(next..end, APPLY_BYTES_MAX).await? {
                entries if entries.is_empty() => return Ok(true),
                entries => self.feed(entries).await?,
            }
        }
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Transfer;
    type SnapshotBuilder = Machine;

    async fn applied_state(&mut self) -> io::Result<(Option<EntryId>, StoredMembershipOf<Types>)> {
        types::meta_of(self.view.applied()).map(|meta| (meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut committed: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (mut entries, mut bytes, mut responders) = (Vec::new(), 0, Vec::new());
        while let Some((entry, responder)) = committed.try_next().await? {
            let logged = types::logged_of(entry);
            bytes += logged.change.bytes();
            entries.push(logged);
            responders.extend(responder);
            if bytes >= APPLY_BYTES_MAX {
                self.feed(std::mem::take(&mut entries)).await?;
                bytes = 0;
            }
        }
        self.feed(entries).await?;
        responders.into_iter().for_each(|responder| responder.send(()));
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Machine {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        transfer: Transfer,
    ) -> io::Result<()> {
        if self.reach_by_log(meta.last_log_id).await? {
            tokio::task::spawn_blocking(move || drop(transfer));
            return Ok(());
        }
        let dir = self.dir.clone();
        let incoming = aside(move || transfer.into_received(dir)).await?;
        let applied = self.scribe.run(move |store| store.install(&incoming)).await?;
        log::debug!("installed a snapshot at entry {}", applied.last.index);
        (self.on_applied)(applied);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let snapshot = self.build_snapshot().await?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Transfer;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let capture = self.scribe.run(|store| Ok(Box::new(store.capture()))).await?;
        Ok(Snapshot {
            meta: types::meta_of(capture.applied())?,
            snapshot: Transfer::Captured(capture),
        })
    }
}

impl Transfer {
    fn into_received(self, dir: PathBuf) -> io::Result<Incoming> {
        let mut capture = match self {
            Transfer::Received(incoming) => return Ok(incoming),
            Transfer::Captured(capture) => capture,
        };
        let incoming = Incoming::create(&dir)?;
        while let Some(chunk) = capture.next_chunk()? {
            incoming.write(&chunk)?;
        }
        incoming.finish().map(|_| incoming)
    }
}
