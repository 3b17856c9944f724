//! What the engine asks of the store, and what the store tells the engine.
//!
//! Requests that change anything take effect in the order in which they were made, and their
//! events come in that order, after the change is on disk. A fetch sees at least every change whose
//! event has come. Each request gets exactly one [`Event::Answer`]. In a cluster, the order holds
//! among the appends and settlements of one shard.

#![cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "parts are for a node's store"))]

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use niobus_codec::{Code, DeadLetter, NodeInfo, Position, structures};

use super::layout::Layout;
pub(crate) use super::settle::{DurableId, Settle};
use crate::refusal::Refusal;

/// Takes the store's events. It takes the engine's lock, and may call [`Backend::submit`].
pub(crate) type Sink = Arc<dyn Fn(Vec<Event>) + Send + Sync>;

/// The answer to a request that a store's stop has overtaken.
pub(crate) fn stopping() -> Refusal {
    Refusal::new(Code::StoreFailed, "the broker is stopping: try again later")
}

/// A store: of a broker that is alone, or of a cluster's node.
pub(crate) trait Backend: Send + Sync {
    /// Starts the threads. They call `sink` with no lock held.
    fn start(&self, sink: Sink) -> io::Result<()>;

    /// Never waits for I/O.
    fn submit(&self, requests: &mut dyn Iterator<Item = (Ticket, Request)>);

    /// Finishes what has been submitted, joins the threads and releases the directory.
    fn stop(&self) -> Result<(), String>;

    fn disk_bytes(&self) -> u64;
}

/// In one answer.
pub(crate) const DEAD_LETTERS_MAX: usize = 1000;

/// Chosen by the engine, to match an answer to its request.
pub(crate) type Ticket = u64;

#[derive(Debug)]
pub(crate) enum Request {
    /// Answered by [`Answer::Appended`], or in a cluster also by [`Answer::AppendedOnly`].
    Append(Append),
    /// Creates a durable, or changes the settings given for the one that has this name. Fails with
    /// `Mismatch` if that has another pattern, filter or owner. `from` counts only for a new one.
    /// [`Event::DurableSet`] comes before the answer.
    Create {
        spec: DurableSpec,
        from: Option<Start>,
    },
    Delete {
        name: String,
    },
    /// Never refused for want of room, and retried by the store after a passing error. Positions
    /// that are not pending, and durables that are gone, are ignored. An empty one is answered
    /// when all before it are stored.
    Settle(Settle),
    /// Makes one dead letter, or all, pending again with no attempts, or else discards them.
    /// Answered by [`Answer::Revived`], or in a cluster also by [`Answer::RevivedSome`].
    Revive {
        name: String,
        position: Option<Position>,
        discard: bool,
    },
    /// Answered by [`Answer::Fetched`].
    Fetch(Fetch),
    /// Answered once this node knows of every durable. Only a cluster is asked this, or the next two.
    CatchUp,
    /// Answered by [`Answer::Nodes`].
    ListNodes,
    RemoveNode {
        address: String,
    },
    /// Answered by [`Answer::Durables`].
    ListDurables,
    /// Answered by [`Answer::DeadLetters`], with the first ones after `after`.
    ListDeadLetters {
        name: String,
        after: Position,
    },
}

/// Checked records on one topic, numbered from `first` by their producer.
#[derive(Clone, Debug)]
pub(crate) struct Append {
    pub(crate) producer: [u8; 16],
    pub(crate) first: u64,
    pub(crate) count: u32,
    /// The producer waits for no number below this.
    pub(crate) awaited_from: u64,
    /// After a refusal that can be retried, the producer's appends are refused the same way until
    /// one has a later round, so that none overtakes the refused one.
    pub(crate) round: u64,
    pub(crate) records: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    /// This position or the next that is kept. The default position is the very start.
    Position(Position),
    /// The first message stored at or after this time, in milliseconds since 1970.
    Time(u64),
}

impl Start {
    /// A position says nothing about other shards, so these start where nothing can be missed.
    pub(crate) fn in_shard(self, shard: u16) -> Start {
        match self {
            Start::Position(at) if at.shard() != shard => Start::Position(Position::default()),
            start => start,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Fetch {
    pub(crate) source: Source,
    /// The latency level of those who wait for it. Lower ones are read first.
    pub(crate) level: u8,
    /// The answer ends with the message that reaches either limit.
    pub(crate) messages_max: u32,
    pub(crate) bytes_max: usize,
}

#[derive(Clone, Debug)]
pub(crate) enum Source {
    /// A durable's pending messages after a position in the same shard, in order.
    Pending { durable: DurableId, after: Position },
    /// Those of these rising positions, in one shard, that are pending.
    Exactly { durable: DurableId, positions: Vec<Position> },
    /// Every stored message that matches, whether or not anyone has acknowledged it.
    Replay { shard: u16, pattern: String, filter: String, from: Start },
}

#[derive(Debug)]
pub(crate) enum Event {
    Answer(Ticket, Outcome),
    /// A durable is new, or has new settings. From here on it collects matching messages.
    DurableSet(DurableId, DurableSpec),
    DurableDeleted(DurableId),
    /// Messages were stored in a shard, and these durables have more pending at its end.
    Grown(u16, Vec<DurableId>),
    /// In a cluster: a retained value has been set or cleared, through whichever node.
    Retained(StoredRun),
    /// In a cluster: the state has been replaced by a snapshot.
    Reset(Recovered),
}

#[derive(Clone, Debug)]
pub(crate) enum Answer {
    Done,
    /// Covers the append's records, in order.
    Appended(Vec<Placed>),
    /// In a cluster: a retained message was stored, but other nodes may not have its value.
    AppendedOnly(Vec<Placed>, Refusal),
    /// These positions became pending, though they may lie before others.
    Revived(DurableId, Vec<Position>),
    /// In a cluster: some did, but a change of leader has lost which.
    RevivedSome(DurableId),
    Fetched(Fetched),
    Durables(Vec<DurableFacts>),
    DeadLetters(Vec<DeadLetter>),
    Nodes(Vec<NodeInfo>),
}

pub(crate) type Outcome = Result<Answer, Refusal>;

structures! {
    pub(crate) struct DurableSpec {
        1 name: String,
        2 pattern: String,
        /// Empty for none.
        3 filter: String,
        /// The user who made it. Empty for none.
        4 owner: String,
        /// 0 for the broker's default, or to leave it as it is.
        5 ack_wait_ms: u64,
        /// Likewise.
        6 attempts_max: u32,
    }

    /// Consecutive records that were stored at consecutive positions, now or before.
    #[derive(Copy)]
    pub(crate) struct Placed {
        1 count: u32,
        /// `None` if it is not remembered.
        2 position: Option<Position>,
        3 duplicate: bool,
    }

    pub(crate) struct Fetched {
        /// In order of position. Expired messages and duplicates are left out.
        1 runs: Vec<StoredRun>,
        /// Everything up to here has been looked at. A scan is bounded, so this may have moved
        /// though there are no runs.
        2 through: Position,
        /// There is nothing further until an [`Event::Grown`] that comes after the request.
        3 at_end: bool,
        /// A replay from a position other than the start: retention has removed some from there on.
        4 missed: bool,
        /// Retention had removed what it could below this.
        5 floor: Position,
    }

    /// Records at consecutive positions.
    pub(crate) struct StoredRun {
        1 first: Position,
        2 count: u32,
        /// Attempts that have failed so far, the same for each.
        3 failures: u32,
        /// How long ago they were stored.
        4 age_ms: u64,
        /// Part of a buffer that holds little else than this answer's records.
        5 records: Bytes,
    }

    pub(crate) struct DurableFacts {
        1 id: u64,
        2 spec: DurableSpec,
        3 backlog: u64,
        /// The age of the oldest pending message, or 0.
        4 age_ms: u64,
        5 dead_letters: u64,
    }
}

impl DurableSpec {
    /// Whether a member that asks for `wanted` can join this durable.
    pub(crate) fn check_same(&self, wanted: &DurableSpec) -> Result<(), Refusal> {
        let difference = if self.owner != wanted.owner {
            "belongs to another user".to_owned()
        } else if self.pattern != wanted.pattern {
            format!("has the pattern `{}`", self.pattern)
        } else if self.filter == wanted.filter {
            return Ok(());
        } else if self.filter.is_empty() {
            "has no filter".to_owned()
        } else {
            format!("has the filter `{}`", self.filter)
        };
        let text =
            format!("the durable {} {difference}: use another name, or delete it", self.name);
        Err(Refusal::new(Code::Mismatch, text))
    }
}

/// What the engine needs of a store that has just been opened.
#[derive(Debug, Default)]
pub(crate) struct Recovered {
    pub(crate) layout: Layout,
    pub(crate) durables: Vec<(DurableId, DurableSpec)>,
    /// Each topic's last value, as a run of one.
    pub(crate) retained: Vec<StoredRun>,
}
