//! The store as a cluster's node keeps it. Writing an entry and applying it are separate steps
//! here, and consensus decides when each is due. Nothing here knows how.

pub(super) mod identity;
mod opening;
pub(super) mod transfer;
mod view;

use bytes::Bytes;

use super::log::Entry;
pub(crate) use super::log::Stamp;
use super::port::Event;
use super::state::Command;
use super::state::cluster::IN_TURN;
pub(crate) use super::state::cluster::{Members, Peer, Roster, Turn, Voters};
pub(crate) use super::writer::node::NodeStore;
pub(crate) use super::writer::propose::Barriers;
pub(crate) use identity::Ballot;
pub(crate) use opening::open;
pub(crate) use transfer::{Capture, Chunk, Incoming};
pub(crate) use view::{Reads, View};

/// What an entry holds. The default does nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Change {
    pub(crate) count: u32,
    pub(crate) command: Bytes,
    pub(crate) records: Bytes,
}

/// An entry of the log. Its time is 0 if consensus made it, and not a node's request.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Logged {
    pub(crate) stamp: Stamp,
    pub(crate) change: Change,
}

/// What came of applying entries or installing a snapshot.
#[derive(Debug, Default)]
pub(crate) struct Applied {
    pub(crate) last: Stamp,
    /// An answer is to a change of this node's own stream, and its ticket is that one's number.
    pub(crate) events: Vec<Event>,
    /// The last number of that stream that has taken effect.
    pub(crate) reached: u64,
    /// A change of that stream was passed over, because one before it is missing.
    pub(crate) gap: bool,
}

impl Change {
    pub(crate) fn of_members(members: Members) -> Change {
        Change::of(&Command::Members(members))
    }

    /// The members that it sets, if that is what it does.
    pub(crate) fn members(&self) -> Option<Members> {
        match Command::parse(&self.command) {
            Ok(Command::Members(members)) => Some(members),
            _ => None,
        }
    }

    pub(crate) fn in_turn(&self, Turn { stream, number, after }: Turn) -> Change {
        let [stream, number, after] = [stream, number, after].map(u64::to_be_bytes);
        let command = [&[IN_TURN][..], &stream, &number, &after, &self.command].concat();
        Change { count: self.count, command: command.into(), records: self.records.clone() }
    }

    /// About what it takes in memory, on the wire or on disk.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Logged>() + self.command.len() + self.records.len()
    }

    pub(super) fn of(command: &Command) -> Change {
        Change { command: command.to_bytes().into(), ..Change::default() }
    }
}

impl Logged {
    /// `first` is the next sequence number, which follows from the entries before.
    pub(super) fn entry(&self, first: u64) -> Entry<'_> {
        let Change { count, command, records } = &self.change;
        Entry { stamp: self.stamp, first, count: *count, command, records }
    }
}
