//! The commands that a node proposes, as bytes. Making them needs no copy of the state.

use bytes::Bytes;
use niobus_codec::Position;
use niobus_codec::fields::Malformed;

use super::{Logged, Members, Plan, Turn};
use crate::store::port::{Append, DurableId, DurableSpec, Settle};
use crate::store::state::cluster::IN_TURN;
use crate::store::state::{Command, Creation, Naming, Numbering};
use crate::store::writer::propose::settlement;

/// What an entry holds. The default does nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Change {
    pub(crate) count: u32,
    pub(crate) command: Bytes,
    pub(crate) records: Bytes,
}

impl Change {
    /// With `stored_at`, it tells the root of a retained message.
    pub(crate) fn append(append: &Append, stored_at: Option<Position>) -> Change {
        let Append { producer, first, count, awaited_from, .. } = *append;
        let numbering = Numbering { producer, first, awaited_from };
        let retain = |position| Command::Retain(numbering, position);
        let command = stored_at.map_or(Command::Append(numbering), retain);
        Change { count, records: append.records.clone(), ..Change::of(&command) }
    }

    /// `id` and `from` are for a shard, and not for the root.
    pub(crate) fn create(spec: DurableSpec, id: Option<DurableId>, from: Option<u64>) -> Change {
        Change::of(&Command::Create(Creation { id, ..Creation::new(spec, from) }))
    }

    pub(crate) fn delete(name: String, id: Option<DurableId>) -> Change {
        Change::of(&Command::Delete(Naming { name, id, ..Naming::default() }))
    }

    pub(crate) fn settle(shard: u16, settle: &Settle) -> Change {
        Change::of(&settlement(shard, settle))
    }

    pub(crate) fn revive(name: String, only: Option<u64>, discard: bool) -> Change {
        Change::of(&Command::Revive(Naming { name, only, discard, id: None }))
    }

    pub(crate) fn of_plan(plan: Plan) -> Change {
        Change::of(&Command::Plan(plan))
    }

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

    pub(crate) fn in_turn(&self, Turn { stream, number, after, open_from }: Turn) -> Change {
        let turn = [stream, number, after, open_from].map(u64::to_be_bytes);
        let command = [&[IN_TURN][..], turn.as_flattened(), &self.command].concat();
        Change { count: self.count, command: command.into(), records: self.records.clone() }
    }

    pub(crate) fn turn(&self) -> Option<Turn> {
        Turn::split(&self.command).ok()?.0
    }

    /// About what it takes in memory, on the wire or on disk.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Logged>() + self.command.len() + self.records.len()
    }

    pub(super) fn of(command: &Command) -> Change {
        Change { command: command.to_bytes().into(), ..Change::default() }
    }

    pub(super) fn parse(&self) -> Result<Command, Malformed> {
        Command::parse(Turn::split(&self.command)?.1)
    }

    pub(super) fn numbering(&self) -> Option<Numbering> {
        match self.parse().ok()? {
            Command::Append(numbering) | Command::Retain(numbering, _) => Some(numbering),
            _ => None,
        }
    }
}
