//! The store as a cluster's node keeps it. Writing an entry and applying it are separate steps
//! here, and consensus decides when each is due. Nothing here knows how.

mod change;
mod directory;
mod founding;
mod identity;
mod opening;
pub(super) mod transfer;
mod view;
mod writing;

use super::log::Entry;
pub(crate) use super::log::Stamp;
use super::port::Event;
pub(crate) use super::state::cluster::{Members, Peer, Placement, Plan, Roster, Turn, Voters};
pub(crate) use super::writer::propose::Barriers;
pub(crate) use change::Change;
pub(crate) use directory::{NodeDirectory, Stores};
pub(crate) use identity::Ballot;
#[cfg(test)]
pub(crate) use opening::open;
pub(crate) use transfer::{Capture, Chunk, Incoming};
pub(crate) use view::{Reads, View};
pub(crate) use writing::NodeStore;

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
    pub(crate) events: Vec<Event>,
    /// The members or the plan may have changed, or a durable be gone.
    pub(crate) reshaped: bool,
}

impl Members {
    pub(crate) fn has(&self, id: u64) -> bool {
        self.address_of(id).is_some()
    }

    pub(crate) fn address_of(&self, id: u64) -> Option<&str> {
        self.nodes.iter().find(|peer| peer.id == id).map(|peer| peer.address.as_str())
    }

    pub(crate) fn votes(&self, id: u64) -> bool {
        self.voters.iter().any(|voters| voters.ids.contains(&id))
    }

    /// There may be several, since a voter whose removal was interrupted stays on as a learner.
    pub(crate) fn others_at(&self, address: &str, id: u64) -> impl Iterator<Item = u64> {
        let others = self.nodes.iter().filter(move |peer| peer.address == address && peer.id != id);
        others.map(|peer| peer.id)
    }
}

impl Stamp {
    /// Of two entries, the one that ranks lower comes first in the log, or is never committed.
    pub(crate) fn rank(self) -> (u64, u64, u64) {
        (self.term, self.leader, self.index)
    }
}

impl Logged {
    /// `first` is the next sequence number, which follows from the entries before.
    pub(super) fn entry(&self, first: u64) -> Entry<'_> {
        let Change { count, command, records } = &self.change;
        Entry { stamp: self.stamp, first, count: *count, command, records }
    }
}
