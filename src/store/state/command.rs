//! What an entry tells the state machine. Each command is whole in itself, so that every replica
//! that applies it comes to the same state.

use std::ops::Range;

use niobus_codec::fields::{self, Fields, Malformed};
use niobus_codec::{Position, structures};

use super::cluster::{Members, Plan};
use crate::store::port::DurableSpec;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::store) enum Command {
    /// No bytes at all. Messages with it are stored, and nobody is told.
    Nothing,
    Append(Numbering),
    Create(Creation),
    Delete(Naming),
    Settle(Settlement),
    Revive(Naming),
    Adopt(Adoption),
    /// Ends every time to live that is due at the entry's time.
    Expire,
    Trim(Trimming),
    Members(Members),
    /// For the root: a retained message that a shard has stored at this position.
    Retain(Numbering, Position),
    Plan(Plan),
}

/// Who numbered an entry's messages, and how.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::store) struct Numbering {
    pub(in crate::store) producer: [u8; 16],
    pub(in crate::store) first: u64,
    pub(in crate::store) awaited_from: u64,
}

structures! {
    pub(in crate::store) struct Creation {
        1 name: String,
        2 pattern: String,
        3 filter: String,
        4 owner: String,
        5 ack_wait_ms: u64,
        6 attempts_max: u32,
        /// The sequence number from which to adopt past messages.
        7 from: Option<u64>,
        /// In a shard: the id that the root has given it.
        8 id: Option<u64>,
    }

    pub(in crate::store) struct Naming {
        1 name: String,
        2 only: Option<u64>,
        3 discard: bool,
        /// Only if the durable with that name has this id.
        4 id: Option<u64>,
    }

    pub(in crate::store) struct Settlement {
        1 durable: u64,
        2 acked: Vec<Run>,
        3 failed: Vec<u64>,
        4 dead: Vec<Failure>,
    }

    /// One step of the search for past messages that a new durable wants.
    pub(in crate::store) struct Adoption {
        1 durable: u64,
        /// Where the search goes on.
        2 next: u64,
        3 matched: Vec<Run>,
    }

    pub(in crate::store) struct Trimming {
        /// Messages below this stay only while a durable holds them.
        1 floor: u64,
    }

    pub(in crate::store) struct Run {
        1 first: u64,
        2 count: u64,
    }

    pub(in crate::store) struct Failure {
        1 sequence: u64,
        2 attempts: u32,
        3 reason: String,
    }
}

impl Command {
    pub(in crate::store) fn to_bytes(&self) -> Vec<u8> {
        fn tagged(kind: u8, fields: &impl Fields) -> Vec<u8> {
            let mut out = vec![kind];
            fields.write_fields(&mut out);
            out
        }
        match self {
            Command::Nothing => Vec::new(),
            Command::Append(numbering) => numbering.to_bytes(1),
            Command::Create(creation) => tagged(2, creation),
            Command::Delete(naming) => tagged(3, naming),
            Command::Settle(settlement) => tagged(4, settlement),
            Command::Revive(naming) => tagged(5, naming),
            Command::Adopt(adoption) => tagged(6, adoption),
            Command::Expire => vec![7],
            Command::Trim(trimming) => tagged(8, trimming),
            Command::Members(members) => tagged(9, members),
            Command::Retain(numbering, position) => {
                [&numbering.to_bytes(11)[..], &u64::from(*position).to_be_bytes()].concat()
            }
            Command::Plan(plan) => tagged(12, plan),
        }
    }

    pub(in crate::store) fn parse(bytes: &[u8]) -> Result<Command, Malformed> {
        let Some((kind, mut rest)) = bytes.split_first() else { return Ok(Command::Nothing) };
        Ok(match kind {
            1 => Command::Append(Numbering::take(&mut rest)?),
            2 => Command::Create(Fields::read_fields(rest)?),
            3 => Command::Delete(Fields::read_fields(rest)?),
            4 => Command::Settle(Fields::read_fields(rest)?),
            5 => Command::Revive(Fields::read_fields(rest)?),
            6 => Command::Adopt(Fields::read_fields(rest)?),
            7 => Command::Expire,
            8 => Command::Trim(Fields::read_fields(rest)?),
            9 => Command::Members(Fields::read_fields(rest)?),
            11 => Command::Retain(Numbering::take(&mut rest)?, fields::take_u64(&mut rest)?.into()),
            12 => Command::Plan(Fields::read_fields(rest)?),
            _ => return Err(Malformed("its command is unknown")),
        })
    }
}

impl Numbering {
    fn to_bytes(self, kind: u8) -> Vec<u8> {
        let Numbering { producer, first, awaited_from } = self;
        [&[kind][..], &producer, &first.to_be_bytes(), &awaited_from.to_be_bytes()].concat()
    }

    fn take(input: &mut &[u8]) -> Result<Numbering, Malformed> {
        Ok(Numbering {
            producer: fields::take_array(input)?,
            first: fields::take_u64(input)?,
            awaited_from: fields::take_u64(input)?,
        })
    }
}

impl Creation {
    pub(in crate::store) fn new(spec: DurableSpec, from: Option<u64>) -> Creation {
        let DurableSpec { name, pattern, filter, owner, ack_wait_ms, attempts_max } = spec;
        Creation { name, pattern, filter, owner, ack_wait_ms, attempts_max, from, id: None }
    }

    pub(super) fn into_spec(self) -> DurableSpec {
        let Creation { name, pattern, filter, owner, ack_wait_ms, attempts_max, .. } = self;
        DurableSpec { name, pattern, filter, owner, ack_wait_ms, attempts_max }
    }
}

impl Run {
    pub(super) fn range(&self) -> Range<u64> {
        self.first..self.first.saturating_add(self.count)
    }
}

impl From<Range<u64>> for Run {
    fn from(range: Range<u64>) -> Run {
        Run { first: range.start, count: range.end - range.start }
    }
}
