//! What other threads than the writer's may do with a node's store.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use bytes::Bytes;

use super::{Change, Logged, Roster, Stamp};
use crate::refusal::Refusal;
use crate::store::fetch::Fetcher;
use crate::store::log::Reader;
use crate::store::port::{Answer, Append, Recovered, Request, Sink, Ticket};
use crate::store::shard::Shard;
use crate::store::state::{Command, Numbering};
use crate::store::threads::{self, Queue};
use crate::store::writer::propose::{check_append, command_for};

#[derive(Clone)]
pub(crate) struct View(pub(in crate::store) Arc<Shard>);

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

    /// Waits for the disk only to create a durable with a start.
    pub(crate) fn change_for(&self, request: Request) -> Result<Change, Refusal> {
        let Request::Append(Append { producer, first, count, awaited_from, records, .. }) = request
        else {
            return command_for(&self.0, &mut Reader::default(), request).map(|c| Change::of(&c));
        };
        let numbering = Numbering { producer, first, awaited_from };
        check_append(&self.0, &numbering, count, &records)?;
        Ok(Change { count, records, ..Change::of(&Command::Append(numbering)) })
    }

    /// The answer to a change that took effect within a snapshot.
    pub(crate) fn recall(&self, change: &Change) -> Answer {
        match Command::parse(&change.command) {
            Ok(Command::Append(numbering)) => {
                Answer::Appended(self.0.state.read().recall(&numbering, change.count))
            }
            _ => Answer::Done,
        }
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
        thread.spawn(move || threads::read(fetcher, &queue, &sink))
    }

    /// Gives back a request that does more than read.
    pub(crate) fn offer(&self, request: (Ticket, Request)) -> Option<(Ticket, Request)> {
        if !Fetcher::serves(&request.1) {
            return Some(request);
        }
        self.0.push(request);
        None
    }

    /// The thread ends when it has served what is waiting.
    pub(crate) fn close(&self) {
        self.0.close();
    }
}
