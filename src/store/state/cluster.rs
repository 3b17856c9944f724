//! The part of the state that only a cluster has: its members, its plan, and whose turn it is.

use std::collections::{BTreeMap, VecDeque};

use niobus_codec::fields::{self, Malformed};
use niobus_codec::{Code, structures};

use super::State;
use crate::refusal::Refusal;
use crate::store::log::Stamp;
use crate::store::port::Outcome;

/// The first byte of a command that comes with a [`Turn`].
pub(in crate::store) const IN_TURN: u8 = 10;
/// Beyond this, the longest idle is forgotten. Each start of a node begins one.
const STREAMS_MAX: usize = 1024;

structures! {
    pub(crate) struct Members {
        /// Two while the voters change, and each needs a majority.
        1 voters: Vec<Voters>,
        /// Those that are no voters are learners.
        2 nodes: Vec<Peer>,
    }

    pub(crate) struct Voters {
        1 ids: Vec<u64>,
    }

    pub(crate) struct Peer {
        1 id: u64,
        2 address: String,
    }

    pub(crate) struct Roster {
        1 set_by: Stamp,
        2 members: Members,
    }

    /// Where shards belong.
    pub(crate) struct Plan {
        /// One more than that of the plan which it replaces.
        1 version: u64,
        /// By shard.
        2 placements: Vec<Placement>,
        /// The ids of nodes that are being removed.
        3 leaving: Vec<u64>,
    }

    pub(crate) struct Placement {
        /// Addresses of nodes. The first is to lead.
        1 nodes: Vec<String>,
    }

    pub(in crate::store) struct Stream {
        1 id: u64,
        /// The last number that took effect, and the entry that had it.
        2 number: u64,
        3 index: u64,
    }
}

/// A change's place among those of the node that proposed it. A node sends again whatever may have
/// been lost, and by this each change still takes effect once and in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Turn {
    pub(crate) stream: u64,
    pub(crate) number: u64,
    /// The number that must have taken effect before, or 0.
    pub(crate) after: u64,
    /// The node has had the outcome of every number below this.
    pub(crate) open_from: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Due,
    Repeated,
    /// One before it was lost on the way to the log.
    Early,
}

#[derive(Default)]
pub(in crate::store) struct Streams {
    by_id: BTreeMap<u64, Stream>,
    /// By stream and rising number, for a node that asks again. In no snapshot.
    outcomes: BTreeMap<u64, VecDeque<(u64, Outcome)>>,
    gaps_forgiven: bool,
}

impl State {
    pub(in crate::store) fn roster(&self) -> Option<&Roster> {
        self.roster.as_ref()
    }

    /// As of the last entry applied.
    pub(in crate::store) fn set_members(&mut self, members: Members) {
        self.roster = Some(Roster { set_by: Stamp { time_ms: 0, ..self.applied }, members });
    }

    #[cfg(feature = "cluster")]
    pub(in crate::store) fn streams(&self) -> &Streams {
        &self.streams
    }

    #[cfg(feature = "cluster")]
    pub(in crate::store) fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(super) fn set_plan(&mut self, plan: Plan) -> Result<(), Refusal> {
        if Some(plan.version) != self.plan.version.checked_add(1) {
            return Err(Refusal::new(Code::StoreFailed, "the cluster is changing: try again"));
        }
        self.plan = plan;
        Ok(())
    }

    /// For salvage: a change need not wait for one that damage has taken.
    pub(in crate::store) fn forgive_gaps(&mut self) {
        self.streams.gaps_forgiven = true;
    }
}

impl Turn {
    /// Takes the turn from the front of a command, if it has one.
    pub(in crate::store) fn split(command: &[u8]) -> Result<(Option<Turn>, &[u8]), Malformed> {
        let Some((&IN_TURN, mut rest)) = command.split_first() else { return Ok((None, command)) };
        let mut next = || fields::take_u64(&mut rest);
        let turn = Turn { stream: next()?, number: next()?, after: next()?, open_from: next()? };
        Ok((Some(turn), rest))
    }
}

impl Streams {
    /// The last number of a stream that has taken effect.
    pub(in crate::store) fn reached(&self, stream: u64) -> u64 {
        self.by_id.get(&stream).map_or(0, |stream| stream.number)
    }

    fn standing(&self, turn: Turn) -> Standing {
        match self.reached(turn.stream) {
            reached if turn.number <= reached => Standing::Repeated,
            reached if turn.after > reached && !self.gaps_forgiven => Standing::Early,
            _ => Standing::Due,
        }
    }

    pub(super) fn take(&mut self, turn: Turn, index: u64) -> Standing {
        let standing = self.standing(turn);
        if standing == Standing::Due {
            self.by_id.insert(turn.stream, Stream { id: turn.stream, number: turn.number, index });
        }
        if self.by_id.len() > STREAMS_MAX
            && let Some(idle) = self.by_id.values().min_by_key(|s| s.index).map(|s| s.id)
        {
            self.by_id.remove(&idle);
            self.outcomes.remove(&idle);
        }
        standing
    }

    pub(super) fn remember(&mut self, turn: Turn, outcome: &Outcome) {
        let outcomes = self.outcomes.entry(turn.stream).or_default();
        outcomes.drain(..outcomes.partition_point(|(number, _)| *number < turn.open_from));
        outcomes.push_back((turn.number, outcome.clone()));
    }

    #[cfg(feature = "cluster")]
    pub(in crate::store) fn outcome_of(&self, turn: Turn) -> Option<Outcome> {
        let outcomes = self.outcomes.get(&turn.stream)?;
        let at = outcomes.binary_search_by_key(&turn.number, |(number, _)| *number).ok()?;
        outcomes.get(at).map(|(_, outcome)| outcome.clone())
    }

    pub(super) fn image(&self) -> Vec<Stream> {
        self.by_id.values().cloned().collect()
    }

    pub(super) fn restore(image: Vec<Stream>) -> Streams {
        let by_id = image.into_iter().map(|stream| (stream.id, stream)).collect();
        Streams { by_id, ..Streams::default() }
    }
}
