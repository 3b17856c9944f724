//! The engine's side of the store: what it has asked, and what it does with the answers.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use niobus_codec::Code;
use niobus_codec::datagram::Subscribe;
use niobus_codec::record::Record;

use super::retained::Retained;
use super::{Caller, Engine};
use crate::dispatch::messages_of;
use crate::refusal::Refusal;
use crate::routing::{Facts, Router, Selector};
use crate::session::{Admitted, GroupKey, Parcel, QueueKey, SessionKey};
use crate::store::{
    Answer, DurableId, DurableSpec, Event, Layout, Outcome, Recovered, Request, Ticket,
};

/// Further calls that need the store are told to try again.
pub(super) const CALLS_MAX: usize = 4096;
/// The pause after a failed read, and between looks for memory to read into.
pub(super) const FETCH_RETRY: Duration = Duration::from_millis(250);
/// Reading waits while less memory than this is free.
pub(super) const FETCH_ROOM_BYTES_MIN: usize = 512 * 1024;

pub(super) struct Storage {
    pub(super) layout: Layout,
    pub(super) durables: BTreeMap<DurableId, Durable>,
    pub(super) by_name: HashMap<String, DurableId>,
    collectors: Router<DurableId>,
    /// Durables again, and replays: all who read stored messages.
    pub(super) readers: Router<Reader>,
    /// Durables whose feeds may be keeping a settlement back.
    pub(super) withholding: HashSet<DurableId>,
    /// Scratch for one look-up in `collectors`.
    found: Vec<DurableId>,
    requests: Vec<(Ticket, Request)>,
    purposes: HashMap<Ticket, Purpose>,
    last_ticket: Ticket,
    /// How many of `purposes` are clients' calls.
    calls: usize,
    /// How many are reads, some perhaps for subscriptions that have ended.
    reads: usize,
}

pub(super) struct Durable {
    pub(super) spec: DurableSpec,
    selector: Selector,
    /// While it has members.
    pub(super) team: Option<GroupKey>,
    /// Until these are stored, the store would give out their messages again.
    pub(super) settles_under_way: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Reader {
    Durable(DurableId),
    Replay(QueueKey),
}

/// Why the store was asked.
pub(super) enum Purpose {
    Append(SessionKey),
    Join(QueueKey, Box<Subscribe>),
    Call(Caller),
    Settle(DurableId),
    CatchUp,
    Scan(GroupKey, u16),
    Refetch(GroupKey),
    Replay(QueueKey, u16),
}

impl Purpose {
    fn is_call(&self) -> bool {
        matches!(self, Purpose::Join(..) | Purpose::Call(_))
    }

    fn is_read(&self) -> bool {
        matches!(self, Purpose::Scan(..) | Purpose::Refetch(_) | Purpose::Replay(..))
    }
}

pub(super) fn no_storage() -> Refusal {
    Refusal::new(Code::NoStorage, "this broker keeps nothing on disk: give it a data directory")
}

pub(super) fn unexpected() -> Refusal {
    Refusal::new(Code::StoreFailed, "the store answered something else")
}

impl Storage {
    /// Finds whether a durable wants a parcel, and cuts it where filters change that.
    #[inline]
    pub(super) fn sort(&mut self, parcel: &mut Parcel<'_>) {
        if self.durables.is_empty() {
            return;
        }
        self.found.clear();
        let filtered = self.collectors.find(parcel.topic, &mut self.found);
        parcel.collected = !self.found.is_empty();
        if parcel.collected
            || !filtered
            || !matches!(parcel.verdict, Ok(Admitted { persistent: false, .. }))
        {
            return;
        }
        let (mut rest, mut facts) = (parcel.records, Facts::default());
        for count in 0..parcel.count {
            let bytes = parcel.records.len() - rest.len();
            let Ok(record) = Record::take(&mut rest) else { return };
            facts.replace(record.properties());
            self.found.clear();
            self.collectors.find_filtered(parcel.topic, &facts, &mut self.found);
            let wanted = !self.found.is_empty();
            if count > 0 && wanted != parcel.collected {
                (parcel.records, parcel.count) = (&parcel.records[..bytes], count);
                return;
            }
            parcel.collected = wanted;
        }
    }

    pub(super) fn spec_of(&self, name: &str) -> Option<&DurableSpec> {
        self.durables.get(self.by_name.get(name)?).map(|durable| &durable.spec)
    }

    fn set_durable(&mut self, id: DurableId, spec: DurableSpec) {
        if let Some(durable) = self.durables.get_mut(&id) {
            durable.spec = spec;
            return;
        }
        // The store has checked both, so at worst this collects too much.
        let unfiltered = |_| Selector { pattern: spec.pattern.as_str().into(), filter: None };
        let mut selector = Selector::new(&spec.pattern, &spec.filter).unwrap_or_else(unfiltered);
        self.collectors.insert(&mut selector, id);
        self.readers.insert(&mut selector, Reader::Durable(id));
        self.by_name.insert(spec.name.clone(), id);
        self.durables.insert(id, Durable { spec, selector, team: None, settles_under_way: 0 });
    }

    fn remove_durable(&mut self, id: DurableId) -> Option<Durable> {
        let durable = self.durables.remove(&id)?;
        self.collectors.remove(&durable.selector, id);
        self.readers.remove(&durable.selector, Reader::Durable(id));
        self.withholding.remove(&id);
        self.by_name.remove(&durable.spec.name);
        Some(durable)
    }
}

impl Engine {
    /// Gives the engine a store, as that was found at start.
    pub(crate) fn attach_store(&mut self, recovered: Recovered) {
        self.storage = Some(Storage {
            layout: Layout::default(),
            durables: BTreeMap::new(),
            by_name: HashMap::default(),
            collectors: Router::new(),
            readers: Router::new(),
            withholding: HashSet::default(),
            found: Vec::new(),
            requests: Vec::new(),
            purposes: HashMap::default(),
            last_ticket: 0,
            calls: 0,
            reads: 0,
        });
        self.take_stock(recovered);
    }

    /// Makes durables and retained values what the store says that they are.
    fn take_stock(&mut self, recovered: Recovered) {
        self.storage.iter_mut().for_each(|storage| storage.layout = recovered.layout.clone());
        let known = self.storage.iter().flat_map(|storage| storage.durables.keys().copied());
        let gone: Vec<_> =
            known.filter(|id| recovered.durables.iter().all(|(kept, _)| kept != id)).collect();
        gone.into_iter().for_each(|id| self.store_event(Event::DurableDeleted(id)));
        recovered
            .durables
            .into_iter()
            .for_each(|(id, spec)| self.store_event(Event::DurableSet(id, spec)));
        self.retained = Retained::new(self.config.retained_max);
        recovered.retained.into_iter().for_each(|run| self.store_event(Event::Retained(run)));
        self.continue_replays(None);
    }

    /// What to submit to the store. Call it after [`Engine::actions`].
    pub(crate) fn store_requests(&mut self) -> Option<std::vec::Drain<'_, (Ticket, Request)>> {
        let requests = self.storage.as_mut().map(|storage| &mut storage.requests);
        requests.filter(|requests| !requests.is_empty()).map(|requests| requests.drain(..))
    }

    pub(crate) fn store_event(&mut self, event: Event) {
        let Some(storage) = &mut self.storage else { return };
        match event {
            Event::Answer(ticket, outcome) => {
                let Some(purpose) = storage.purposes.remove(&ticket) else { return };
                storage.calls -= usize::from(purpose.is_call());
                storage.reads -= usize::from(purpose.is_read());
                self.store_answered(ticket, purpose, outcome);
            }
            Event::DurableSet(id, spec) => {
                let pattern = spec.pattern.clone();
                storage.set_durable(id, spec);
                self.note_interest(&pattern);
            }
            Event::DurableDeleted(id) => {
                let Some(durable) = storage.remove_durable(id) else { return };
                self.note_interest(&durable.spec.pattern);
                if let Some(team) = durable.team {
                    self.end_members(
                        team,
                        &Refusal::new(Code::NotFound, "the durable was deleted"),
                    );
                }
            }
            Event::Grown(shard, durables) => {
                durables.into_iter().for_each(|id| self.change_feed(id, |feed| feed.grown(shard)));
                self.continue_replays(Some(shard));
            }
            Event::Retained(run) => {
                for message in messages_of(&run, run.records.clone(), self.now) {
                    self.retained.set(&message.record, message.marks(self.now), self.now);
                }
            }
            Event::Reset(recovered) => self.take_stock(recovered),
        }
    }

    fn store_answered(&mut self, ticket: Ticket, purpose: Purpose, outcome: Outcome) {
        let fetched = |outcome: Outcome| match outcome? {
            Answer::Fetched(fetched) => Ok(fetched),
            _ => Err(unexpected()),
        };
        match purpose {
            Purpose::Append(session) => self.appended(session, ticket, outcome),
            Purpose::Join(queue, subscribe) => {
                self.finish_joining(queue, &subscribe, outcome.map(drop))
            }
            Purpose::Call(caller) => self.call_answered(caller, outcome),
            Purpose::Settle(id) => self.settled(id, outcome.map(drop)),
            Purpose::CatchUp => self.caught_up(outcome.map(drop)),
            Purpose::Scan(team, shard) => self.feed_fetched(team, Some(shard), fetched(outcome)),
            Purpose::Refetch(team) => self.feed_fetched(team, None, fetched(outcome)),
            Purpose::Replay(queue, shard) => self.replay_fetched(queue, shard, fetched(outcome)),
        }
    }

    /// A durable's group, while it has members.
    pub(super) fn durables_team(&self, id: DurableId) -> Option<GroupKey> {
        self.storage.as_ref()?.durables.get(&id)?.team
    }

    pub(super) fn durable_mut(&mut self, id: DurableId) -> Option<&mut Durable> {
        self.storage.as_mut()?.durables.get_mut(&id)
    }

    pub(super) fn check_room_for_call(&self) -> Result<(), Refusal> {
        let storage = self.storage.as_ref().ok_or_else(no_storage)?;
        // A read outlives its subscription, so those that come and go could pile them up.
        let each = usize::from(storage.layout.shards) + 2;
        let abandoned =
            storage.reads.saturating_sub(each * (self.replays.len() + self.groups.len()));
        match storage.calls + abandoned {
            ..CALLS_MAX => Ok(()),
            _ => Err(Refusal::new(Code::QueueFull, "too many calls are waiting for the store")),
        }
    }

    pub(super) fn ask_store(&mut self, request: Request, purpose: Purpose) -> Ticket {
        let Some(storage) = &mut self.storage else { return 0 };
        storage.last_ticket += 1;
        storage.calls += usize::from(purpose.is_call());
        storage.reads += usize::from(purpose.is_read());
        storage.requests.push((storage.last_ticket, request));
        storage.purposes.insert(storage.last_ticket, purpose);
        storage.last_ticket
    }
}
