//! Carries out the requests that change something, in three steps: `propose` decides what goes
//! into the log, `commit` makes it safe, and `apply` feeds it to the state and answers. That is for a
//! broker that is alone. A node's store drives the same log, reserve and upkeep from `node`.

mod commit;
pub(super) mod propose;
mod reserve;
mod upkeep;

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::disk::{Disk, is_full};
use super::layout::FIRST_SHARD;
use super::log::{Log, Reader};
use super::port::{Event, Request, Ticket};
use super::settings::Settings;
use super::shard::{self, Saved, Shard};
use super::state::{Command, Effects};
use crate::refusal::Refusal;
use commit::Committed;
use propose::Barriers;
#[cfg(feature = "cluster")]
pub(super) use reserve::RESERVE;
use reserve::Reserve;
#[cfg(feature = "cluster")]
pub(super) use upkeep::REVIEW_MS;

/// How long to wait after a failure before trying again unasked.
const RETRY_MS: u64 = 100;

pub(super) struct Writer {
    pub(super) shard: Arc<Shard>,
    pub(super) disk: Arc<dyn Disk>,
    settings: Settings,
    pub(super) log: Log,
    reader: Reader,
    reserve: Reserve,
    barriers: Barriers,
    pub(super) saved: Saved,
    /// Settlements that could not be written yet.
    unsettled: Vec<Proposal>,
    pub(super) effects: Effects,
    /// When retention is next looked at.
    pub(super) review_ms: u64,
    /// No upkeep before this, because the last failed.
    retry_ms: u64,
    /// The last entry at which nothing could be removed to make room.
    pub(super) nothing_to_free_at: Option<u64>,
    /// The first indexes of segments that cannot be thinned, because they are damaged.
    pub(super) damaged: Vec<u64>,
    /// The failure last logged, so that one that lasts takes one line.
    pub(super) trouble: Option<String>,
    /// `None` for a broker that is alone.
    pub(super) role: Option<Role>,
}

/// In a cluster, upkeep can neither commit nor purge by itself. It asks.
pub(super) struct Role {
    pub(super) leading: bool,
    /// The one command that upkeep waits for.
    pub(super) asked: Option<Command>,
    /// The index up to which retention would like the log purged.
    pub(super) purge_wanted: u64,
    /// Shared with each copy that is being made. Retention waits for those, unless the store is full.
    pub(super) pin: Arc<()>,
}

/// A command on its way into the log, or a request that was refused and waits for its turn to be
/// told so.
struct Proposal {
    /// `None` for the store's own.
    ticket: Option<Ticket>,
    kind: Kind,
    command: Vec<u8>,
    count: u32,
    records: Bytes,
    refusal: Option<Refusal>,
}

#[derive(Clone, Copy)]
enum Kind {
    Append { producer: [u8; 16], round: u64 },
    Settle,
    Other,
}

impl Proposal {
    fn new(ticket: Option<Ticket>, kind: Kind, command: &Command) -> Proposal {
        let command = command.to_bytes();
        Proposal { ticket, kind, command, count: 0, records: Bytes::new(), refusal: None }
    }

    fn is_open_append(&self) -> bool {
        matches!(self.kind, Kind::Append { .. }) && self.refusal.is_none()
    }
}

impl Writer {
    pub(super) fn open(disk: Arc<dyn Disk>, settings: Settings) -> io::Result<Writer> {
        Writer::open_through(disk, settings, 0)
    }

    pub(super) fn open_through(
        disk: Arc<dyn Disk>,
        settings: Settings,
        committed: u64,
    ) -> io::Result<Writer> {
        let (shard, log, saved) =
            Shard::recover(&disk, settings.fitted_segment_bytes(), committed)?;
        Ok(Writer {
            shard: Arc::new(shard),
            reserve: Reserve::open(disk.clone())?,
            disk,
            settings,
            log,
            reader: Reader::default(),
            barriers: Barriers::default(),
            saved,
            unsettled: Vec::new(),
            effects: Effects::default(),
            review_ms: 0,
            retry_ms: 0,
            nothing_to_free_at: None,
            damaged: Vec::new(),
            trouble: None,
            role: None,
        })
    }

    pub(super) fn shard(&self) -> &Arc<Shard> {
        &self.shard
    }

    pub(super) fn disk_bytes(&self) -> u64 {
        self.log.disk_bytes() + self.saved.bytes + self.reserve.bytes()
    }

    /// Carries out requests as one commit.
    pub(super) fn serve(&mut self, requests: Vec<(Ticket, Request)>) -> Vec<Event> {
        let mut batch = std::mem::take(&mut self.unsettled);
        self.propose(requests, &mut batch);
        let mut committed = self.commit(&batch);
        while committed.as_ref().is_err_and(is_full) && self.free_something() {
            committed = self.commit(&batch);
        }
        if let Err(error) = &committed
            && is_full(error)
        {
            // Everything but messages may use the reserve, because it may be what frees the disk.
            let refusal = self.refusal_for(error);
            self.refuse(batch.iter_mut().filter(|proposal| proposal.is_open_append()), &refusal);
            committed = self.commit_from_reserve(&batch);
        }
        let committed = committed.unwrap_or_else(|error| {
            let refusal = self.refusal_for(&error);
            self.unsettled = batch.extract_if(.., |p| matches!(p.kind, Kind::Settle)).collect();
            self.refuse(batch.iter_mut().filter(|proposal| proposal.refusal.is_none()), &refusal);
            self.retry_ms = self.shard.clock.now_ms() + RETRY_MS;
            Committed::default()
        });
        self.apply(&batch, committed);
        self.take_events()
    }

    /// Makes a last try at what is unsettled, and saves the state.
    pub(super) fn close(&mut self) -> (Vec<Event>, io::Result<()>) {
        let mut events = self.serve(Vec::new());
        let mut result = Ok(());
        if !self.unsettled.is_empty() {
            let error = io::Error::other("some acknowledgements could not be written");
            let refusal = self.refusal_for(&error);
            let tickets = self.unsettled.drain(..).filter_map(|proposal| proposal.ticket);
            events.extend(tickets.map(|ticket| Event::Answer(ticket, Err(refusal.clone()))));
            result = Err(error);
        }
        if self.shard.state.read().applied().index > self.saved.index {
            result = result.and(self.snapshot(&[]));
        }
        (events, result)
    }

    fn apply(&mut self, batch: &[Proposal], mut committed: Committed) {
        let mut state = self.shard.state.write();
        for proposal in batch {
            let answer = match &proposal.refusal {
                Some(refusal) => Err(refusal.clone()),
                None => shard::apply(&mut state, &committed.next(proposal), &mut self.effects)
                    .unwrap_or_else(|error| Err(propose::failed(&error))),
            };
            self.effects.events.extend(proposal.ticket.map(|ticket| Event::Answer(ticket, answer)));
        }
        self.review_ms = self.review_ms.min(state.applied().time_ms + upkeep::REVIEW_MS);
    }

    /// Commits and applies a command of the store's own.
    fn enact(&mut self, command: &Command) -> io::Result<()> {
        if let Some(role) = &mut self.role {
            role.asked.get_or_insert_with(|| command.clone());
            return Ok(());
        }
        let batch = [Proposal::new(None, Kind::Other, command)];
        let committed = self.with_reserve(|writer| writer.commit(&batch))?;
        self.apply(&batch, committed);
        Ok(())
    }

    fn take_events(&mut self) -> Vec<Event> {
        let Effects { mut events, mut grown, stored, .. } = std::mem::take(&mut self.effects);
        if stored || !grown.is_empty() {
            grown.sort_unstable();
            grown.dedup();
            events.push(Event::Grown(FIRST_SHARD, grown));
        }
        events
    }

    pub(super) fn report(&mut self, trouble: String) {
        if self.trouble.as_ref() != Some(&trouble) {
            log::warn!("{trouble}");
            self.trouble = Some(trouble);
        }
    }
}
