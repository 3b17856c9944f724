//! Turns requests into commands, or refuses them.

use std::io;

use indexmap::IndexMap;
use niobus_codec::{Code, Position};

use super::{Kind, Proposal, Writer};
use crate::refusal::Refusal;
use crate::routing::Selector;
use crate::store::disk::is_full;
use crate::store::fetch;
use crate::store::log::{ENTRY_HEADER_BYTES, Reader};
use crate::store::port::{Append, Request, Settle, Ticket};
use crate::store::shard::Shard;
use crate::store::state::{Command, Creation, Failure, Naming, Numbering, Run, Settlement};

/// At this many, the older half is dropped: those producers have long gone.
const BARRIERS_MAX: usize = 65_536;
const REASON_BYTES_MAX: usize = 256;

/// Producers that have been refused, each with the round and the refusal.
#[derive(Default)]
pub(crate) struct Barriers(IndexMap<[u8; 16], (u64, Refusal)>);

impl Barriers {
    pub(crate) fn check(&mut self, producer: &[u8; 16], round: u64) -> Result<(), Refusal> {
        match self.0.get(producer) {
            Some((refused, refusal)) if round <= *refused => return Err(refusal.clone()),
            Some(_) => drop(self.0.swap_remove(producer)),
            None => {}
        }
        Ok(())
    }

    pub(crate) fn raise(&mut self, producer: [u8; 16], round: u64, refusal: &Refusal) {
        if self.0.len() >= BARRIERS_MAX {
            self.0.drain(..BARRIERS_MAX / 2);
        }
        if self.0.get(&producer).is_none_or(|(refused, _)| *refused < round) {
            self.0.insert(producer, (round, refusal.clone()));
        }
    }
}

impl Writer {
    pub(super) fn propose(&mut self, requests: Vec<(Ticket, Request)>, batch: &mut Vec<Proposal>) {
        let mut room = None;
        batch.reserve(requests.len());
        for (ticket, request) in requests {
            let kind =
                if matches!(request, Request::Settle(_)) { Kind::Settle } else { Kind::Other };
            batch.push(match request {
                Request::Append(append) => self.propose_append(ticket, append, &mut room),
                request => match command_for(&self.shard, &mut self.reader, request) {
                    Ok(command) => Proposal::new(Some(ticket), kind, &command),
                    Err(refusal) => Proposal {
                        refusal: Some(refusal),
                        ..Proposal::new(Some(ticket), kind, &Command::Nothing)
                    },
                },
            });
        }
    }

    pub(super) fn refuse<'a>(
        &mut self,
        proposals: impl Iterator<Item = &'a mut Proposal>,
        refusal: &Refusal,
    ) {
        for proposal in proposals {
            if let Kind::Append { producer, round } = proposal.kind {
                self.barriers.raise(producer, round, refusal);
            }
            proposal.refusal = Some(refusal.clone());
        }
    }

    pub(in crate::store) fn refusal_for(&mut self, error: &io::Error) -> Refusal {
        if is_full(error) {
            return self.full("the broker's disk is full", "free some of the disk");
        }
        let refusal = failed(error);
        self.report(refusal.text.clone());
        refusal
    }

    fn propose_append(
        &mut self,
        ticket: Ticket,
        append: Append,
        room: &mut Option<Result<u64, Refusal>>,
    ) -> Proposal {
        let Append { producer, first, count, awaited_from, round, records } = append;
        let numbering = Numbering { producer, first, awaited_from };
        let kind = Kind::Append { producer, round };
        let blank = Proposal::new(Some(ticket), kind, &Command::Append(numbering));
        let mut proposal = Proposal { count, records, ..blank };
        let admitted = self.barriers.check(&producer, round).and_then(|()| {
            check_append(&self.shard, &numbering, count, &proposal.records)?;
            let bytes =
                (ENTRY_HEADER_BYTES + proposal.command.len() + proposal.records.len()) as u64;
            self.take_room(bytes, room)
        });
        if let Err(refusal) = admitted {
            if refusal.code.is_retryable() {
                self.barriers.raise(producer, round, &refusal);
            }
            proposal.refusal = Some(refusal);
        }
        proposal
    }

    /// `taken` is what earlier appends of this commit have taken, or why nothing more fits.
    pub(in crate::store) fn take_room(
        &mut self,
        bytes: u64,
        taken: &mut Option<Result<u64, Refusal>>,
    ) -> Result<(), Refusal> {
        let before = taken.get_or_insert_with(|| self.check_disk().map(|()| 0)).clone()?;
        while self.log.bytes() + before >= self.settings.store_bytes_max {
            if !self.free_something() {
                let refusal = self.full("the store is at its size limit", "raise the limit");
                *taken = Some(Err(refusal.clone()));
                return Err(refusal);
            }
        }
        *taken = Some(Ok(before + bytes));
        Ok(())
    }

    fn check_disk(&mut self) -> Result<(), Refusal> {
        loop {
            match self.fill_reserve() {
                Err(error) if is_full(&error) && self.free_something() => {}
                result => return result.map_err(|error| self.refusal_for(&error)),
            }
        }
    }

    fn full(&mut self, cause: &str, remedy: &str) -> Refusal {
        let state = self.shard.state.read();
        let held = state.durables().map(|(_, d)| (d.pending.len() + d.dead.len(), &d.spec.name));
        let text = match held.max().filter(|(count, _)| *count > 0) {
            Some((count, name)) => format!(
                "{cause}, and the durable {name} is furthest behind, with {count} messages \
                 unacknowledged: consume them, delete it, or {remedy}"
            ),
            None => format!("{cause}: {remedy}"),
        };
        drop(state);
        self.report(format!("{cause}: refusing messages that must be stored"));
        Refusal::new(Code::StoreFull, text)
    }
}

/// For any change but an append. Only a durable with a start reads the log.
fn command_for(shard: &Shard, reader: &mut Reader, request: Request) -> Result<Command, Refusal> {
    match request {
        Request::Create { spec, from } => {
            Selector::new(&spec.pattern, &spec.filter)?;
            let from = from.map(|start| fetch::locate(shard, &reader.begin(&shard.catalog), start));
            Ok(Command::Create(Creation::new(spec, from.transpose()?)))
        }
        Request::Delete { name } => Ok(Command::Delete(Naming { name, ..Naming::default() })),
        Request::Settle(settle) => Ok(settlement(shard.state.read().shard(), &settle)),
        Request::Revive { name, position, discard } => {
            // No message has the sequence number 0.
            let only = position.map(|at| shard.state.read().sequence(at).unwrap_or(0));
            Ok(Command::Revive(Naming { name, only, discard, id: None }))
        }
        _ => Err(Refusal::new(Code::BadCall, "the store's writer takes only changes")),
    }
}

/// Whether the state can take an append.
pub(in crate::store) fn check_append(
    shard: &Shard,
    numbering: &Numbering,
    count: u32,
    records: &[u8],
) -> Result<(), Refusal> {
    if numbering.first.checked_add(count.into()).is_none() {
        return Err(Refusal::new(Code::BadCall, "a producer's number is too large"));
    }
    shard.state.read().check_room(numbering, records)
}

pub(super) fn failed(error: &io::Error) -> Refusal {
    let text = format!("the store cannot write: {error}; try again, and check the broker's disk");
    Refusal::new(Code::StoreFailed, text)
}

/// The part of a settlement that concerns one shard.
pub(in crate::store) fn settlement(shard: u16, settle: &Settle) -> Command {
    let sequence = |at: &Position| (at.shard() == shard).then(|| at.sequence());
    let run =
        |(at, count): &(Position, u32)| Some(Run { first: sequence(at)?, count: (*count).into() });
    let failure = |(at, reason): &(Position, String)| {
        let mut reason = reason.clone();
        while reason.len() > REASON_BYTES_MAX {
            reason.pop();
        }
        Some(Failure { sequence: sequence(at)?, attempts: 0, reason })
    };
    Command::Settle(Settlement {
        durable: settle.durable,
        acked: settle.acked.iter().filter_map(run).collect(),
        failed: settle.failed.iter().filter_map(sequence).collect(),
        dead: settle.dead.iter().filter_map(failure).collect(),
    })
}
