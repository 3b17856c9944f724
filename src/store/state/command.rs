//! What an entry tells the state machine. Each command is whole in itself, so that every replica
//! that applies it comes to the same state.

use std::ops::Range;

use niobus_codec::fields::{self, Fields, Malformed};
use niobus_codec::structures;

use super::cluster::Members;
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
    }

    pub(in crate::store) struct Naming {
        1 name: String,
        2 only: Option<u64>,
        3 discard: bool,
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
            Command::Append(Numbering { producer, first, awaited_from }) => {
                [&[1][..], producer, &first.to_be_bytes(), &awaited_from.to_be_bytes()].concat()
            }
            Command::Create(creation) => tagged(2, creation),
            Command::Delete(naming) => tagged(3, naming),
            Command::Settle(settlement) => tagged(4, settlement),
            Command::Revive(naming) => tagged(5, naming),
            Command::Adopt(adoption) => tagged(6, adoption),
            Command::Expire => vec![7],
            Command::Trim(trimming) => tagged(8, trimming),
            Command::Members(members) => tagged(9, members),
        }
    }

    pub(in crate::store) fn parse(bytes: &[u8]) -> Result<Command, Malformed> {
        let Some((kind, mut rest)) = bytes.split_first() else { return Ok(Command::Nothing) };
        Ok(match kind {
            1 => Command::Append(Numbering {
                producer: fields::take_array(&mut rest)?,
                first: fields::take_u64(&mut rest)?,
                awaited_from: fields::take_u64(&mut rest)?,
            }),
            2 => Command::Create(Fields::read_fields(rest)?),
            3 => Command::Delete(Fields::read_fields(rest)?),
            4 => Command::Settle(Fields::read_fields(rest)?),
            5 => Command::Revive(Fields::read_fields(rest)?),
            6 => Command::Adopt(Fields::read_fields(rest)?),
            7 => Command::Expire,
            8 => Command::Trim(Fields::read_fields(rest)?),
            9 => Command::Members(Fields::read_fields(rest)?),
            _ => return Err(Malformed("its command is unknown")),
        })
    }
}

impl Creation {
    pub(in crate::store) fn new(spec: DurableSpec, from: Option<u64>) -> Creation {
        let DurableSpec { name, pattern, filter, owner, ack_wait_ms, attempts_max } = spec;
        Creation { name, pattern, filter, owner, ack_wait_ms, attempts_max, from }
    }

    pub(super) fn into_spec(self) -> DurableSpec {
        let Creation { name, pattern, filter, owner, ack_wait_ms, attempts_max, from: _ } = self;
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
