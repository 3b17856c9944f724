//! What the engine asks of the store, and what the store tells the engine.
//!
//! Requests that change anything take effect in the order in which they were made, and their
//! events come in that order, after the change is on disk. A fetch sees at least every change whose
//! event has come. Each request gets exactly one [`Event::Answer`].

#![cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "parts are for a node's store"))]

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use niobus_codec::{DeadLetter, NodeInfo, Position};

use crate::refusal::Refusal;

/// Takes the store's events. It takes the engine's lock, and may call [`Backend::submit`].
pub(crate) type Sink = Arc<dyn Fn(Vec<Event>) + Send + Sync>;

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

/// Chosen by the engine, to match an answer to its request.
pub(crate) type Ticket = u64;

/// Never used again, even for a later durable with the same name.
pub(crate) type DurableId = u64;

#[derive(Debug)]
pub(crate) enum Request {
    /// Answered by [`Answer::Appended`].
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
    /// that are not pending, and durables that are gone, are ignored.
    Settle(Settle),
    /// Makes one dead letter, or all, pending again with no attempts, or else discards them.
    Revive {
        name: String,
        position: Option<Position>,
        discard: bool,
    },
    /// Answered by [`Answer::Fetched`].
    Fetch(Fetch),
    /// Answered by [`Answer::Nodes`]. Only a cluster's store is asked this or the next.
    ListNodes,
    RemoveNode {
        address: String,
    },
    /// Answered by [`Answer::Durables`].
    ListDurables,
    /// Answered by [`Answer::DeadLetters`], with the first 1,000 after `after`.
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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct DurableSpec {
    pub(crate) name: String,
    pub(crate) pattern: String,
    /// Empty for none.
    pub(crate) filter: String,
    /// The user who made it. Empty for none.
    pub(crate) owner: String,
    /// 0 for the broker's default, or to leave it as it is.
    pub(crate) ack_wait_ms: u64,
    /// Likewise.
    pub(crate) attempts_max: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    /// This position or the next that is kept. The default position is the very start.
    Position(Position),
    /// The first message stored at or after this time, in milliseconds since 1970.
    Time(u64),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Settle {
    pub(crate) durable: DurableId,
    /// Runs of positions, as the first and a count.
    pub(crate) acked: Vec<(Position, u32)>,
    /// Each has had one more attempt that failed.
    pub(crate) failed: Vec<Position>,
    /// Each has failed its last attempt, for this reason.
    pub(crate) dead: Vec<(Position, String)>,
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
    /// A durable's pending messages after a position, in order.
    Pending { durable: DurableId, after: Position },
    /// Those of these rising positions that are pending. The limits do not apply.
    Exactly { durable: DurableId, positions: Vec<Position> },
    /// Every stored message that matches, whether or not anyone has acknowledged it.
    Replay { pattern: String, filter: String, from: Start },
}

#[derive(Debug)]
pub(crate) enum Event {
    Answer(Ticket, Result<Answer, Refusal>),
    /// A durable is new, or has new settings. From here on it collects matching messages.
    DurableSet(DurableId, DurableSpec),
    DurableDeleted(DurableId),
    /// Messages were stored, and these durables have more pending at their end. One for each
    /// commit, after its answers.
    Grown(Vec<DurableId>),
    /// These positions became pending, though they may lie before others: dead letters revived.
    Revived(DurableId, Vec<Position>),
    /// In a cluster: a retained value has been set or cleared, through whichever node.
    Retained(StoredRun),
    /// In a cluster: the state has been replaced by a snapshot.
    Reset(Recovered),
}

#[derive(Debug)]
pub(crate) enum Answer {
    Done,
    /// Covers the append's records, in order.
    Appended(Vec<Placed>),
    Fetched(Fetched),
    Durables(Vec<DurableFacts>),
    DeadLetters(Vec<DeadLetter>),
    Nodes(Vec<NodeInfo>),
}

/// Consecutive records that were stored at consecutive positions, now or before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Placed {
    pub(crate) count: u32,
    /// `None` for a duplicate whose position is not remembered.
    pub(crate) position: Option<Position>,
    pub(crate) duplicate: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Fetched {
    /// In order of position. Expired messages and duplicates are left out.
    pub(crate) runs: Vec<StoredRun>,
    /// Everything up to here has been looked at. A scan is bounded, so this may have moved though
    /// there are no runs.
    pub(crate) through: Position,
    /// There is nothing further until an [`Event::Grown`] that comes after the request.
    pub(crate) at_end: bool,
    /// A replay from a position other than the start: retention has removed some from there on.
    pub(crate) missed: bool,
    /// Retention had removed what it could below this.
    pub(crate) floor: Position,
}

/// Records at consecutive positions.
#[derive(Clone, Debug)]
pub(crate) struct StoredRun {
    pub(crate) first: Position,
    pub(crate) count: u32,
    /// Attempts that have failed so far, the same for each.
    pub(crate) failures: u32,
    /// How long ago they were stored.
    pub(crate) age_ms: u64,
    /// Part of a buffer that holds little else than this answer's records.
    pub(crate) records: Bytes,
}

#[derive(Clone, Debug)]
pub(crate) struct DurableFacts {
    pub(crate) id: DurableId,
    pub(crate) spec: DurableSpec,
    pub(crate) backlog: u64,
    /// The age of the oldest pending message, or 0.
    pub(crate) age_ms: u64,
    pub(crate) dead_letters: u64,
}

/// What the engine needs of a store that has just been opened.
#[derive(Debug, Default)]
pub(crate) struct Recovered {
    pub(crate) durables: Vec<(DurableId, DurableSpec)>,
    /// Each topic's last value, as a run of one.
    pub(crate) retained: Vec<StoredRun>,
}
