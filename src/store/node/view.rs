//! What other threads than the writer's may do with a node's store.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use niobus_codec::Code;

use super::{Change, Logged, Plan, Roster, Stamp};
use crate::refusal::Refusal;
use crate::store::fetch::Fetcher;
use crate::store::layout::Layout;
use crate::store::port::{
    Answer, DurableId, DurableSpec, Outcome, Recovered, Request, Sink, Ticket,
};
use crate::store::queue::{Queue, read};
use crate::store::shard::Shard;
use crate::store::state::Command;
use crate::store::writer::propose::check_append;

#[derive(Clone)]
pub(crate) struct View(pub(super) Arc<Shard>);

/// The queue of requests that only read.
#[derive(Default)]
pub(crate) struct Reads(Arc<Queue>);

impl View {
    pub(crate) fn recovered(&self) -> Recovered {
        self.0.recovered()
    }

    pub(crate) fn applied(&self) -> (Stamp, Option<Roster>) {
        let state = self.0.state.read();
        (state.applied(), state.roster().cloned())
    }

    /// Never less than the time of an entry that has been written or applied.
    pub(crate) fn now_ms(&self) -> u64 {
        self.0.clock.now_ms()
    }

    /// Of the last entry applied.
    pub(crate) fn index(&self) -> u64 {
        self.0.state.read().applied().index
    }

    pub(crate) fn durables(&self) -> Vec<(DurableId, DurableSpec)> {
        self.0.state.read().durables().map(|(id, durable)| (id, durable.spec.clone())).collect()
    }

    pub(crate) fn has_durable(&self, id: DurableId) -> bool {
        self.0.state.read().durable(id).is_ok()
    }

    pub(crate) fn layout(&self) -> Layout {
        self.0.state.read().layout().clone()
    }

    pub(crate) fn plan(&self) -> Plan {
        self.0.state.read().plan().clone()
    }

    pub(crate) fn durable(&self, name: &str) -> Result<(DurableId, DurableSpec), Refusal> {
        let state = self.0.state.read();
        let id = state.id_of(name)?;
        Ok((id, state.durable(id)?.spec.clone()))
    }

    /// A durable of this shard that the root has deleted.
    pub(crate) fn orphan(&self, root: &View) -> Option<(DurableId, String)> {
        let (root, state) = (root.0.state.read(), self.0.state.read());
        let is_gone = |id| id <= root.last_durable_id() && root.durable(id).is_err();
        let orphan = state.durables().find(|(id, _)| is_gone(*id));
        orphan.map(|(id, durable)| (id, durable.spec.name.clone()))
    }

    /// The last index applied, and the durables that have grown since `index`. `None` if nothing
    /// has been stored since.
    pub(crate) fn grown_after(&self, index: u64) -> Option<(u64, Vec<DurableId>)> {
        let state = self.0.state.read();
        Some((state.applied().index, state.grown_after(index)?))
    }

    /// Whether the state can take a change. `room` says whether the disk can take messages.
    pub(crate) fn check(&self, change: &Change, room: &Result<(), Refusal>) -> Result<(), Refusal> {
        match change.parse() {
            Ok(Command::Append(numbering) | Command::Retain(numbering, _)) => {
                room.clone()?;
                check_append(&self.0, &numbering, change.count, &change.records)
            }
            // Once committed, it would stop every replica at each start.
            Ok(Command::Members(_)) | Err(_) => {
                Err(Refusal::new(Code::BadCall, "the leader does not know that change: upgrade it"))
            }
            Ok(_) => Ok(()),
        }
    }

    /// What came of a change in turn, if it has taken effect.
    pub(crate) fn outcome_of(&self, change: &Change) -> Option<Outcome> {
        let (turn, state) = (change.turn()?, self.0.state.read());
        if turn.number > state.streams().reached(turn.stream) {
            return None;
        }
        // One from within a snapshot is not remembered.
        let recall = || match change.numbering() {
            Some(numbering) => Answer::Appended(state.recall(&numbering, change.count)),
            None => Answer::Done,
        };
        Some(state.streams().outcome_of(turn).unwrap_or_else(|| Ok(recall())))
    }

    /// Reads from the disk, and ends with the entry that reaches `bytes_max`.
    pub(crate) fn entries(&self, indexes: Range<u64>, bytes_max: usize) -> io::Result<Vec<Logged>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        self.0.catalog.read(indexes, |entry| {
            let [command, records] = [entry.command, entry.records].map(Bytes::copy_from_slice);
            let change = Change { count: entry.count, command, records };
            bytes += change.bytes();
            entries.push(Logged { stamp: entry.stamp, change });
            Ok(if bytes < bytes_max { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(entries)
    }
}

impl Reads {
    pub(crate) fn start(&self, view: &View, sink: Sink) -> io::Result<JoinHandle<io::Result<()>>> {
        let (fetcher, queue) = (Fetcher::new(view.0.clone()), self.0.clone());
        let thread = thread::Builder::new().name("niobus-store-read".to_owned());
        thread.spawn(move || read(fetcher, &queue, &sink))
    }

    pub(crate) fn push(&self, ticket: Ticket, request: Request) {
        self.0.push((ticket, request));
    }

    /// The thread ends when it has served what is waiting.
    pub(crate) fn close(&self) {
        self.0.close();
    }
}
