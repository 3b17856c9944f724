//! A store with one durable, which answers when it is told to.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use niobus_codec::record::Record;
use niobus_codec::{Code, Position};

use super::sim::Sim;
use crate::refusal::Refusal;
use crate::store::{
    Answer, DurableSpec, Event, Fetched, Placed, Recovered, Request, Source, StoredRun, Ticket,
};

/// The durable's name, and its pattern.
pub(super) const DURABLE: &str = "d";
const SCAN_MESSAGES_MAX: usize = 5;

#[derive(Default)]
pub(super) struct ScriptedStore {
    /// Each with its failures.
    pub(super) pending: BTreeMap<Position, u32>,
    dead: BTreeSet<Position>,
    records: BTreeMap<Position, Bytes>,
    /// The writer's, then the reader's. Each is in order, but either may overtake the other.
    events: [VecDeque<Event>; 2],
}

impl ScriptedStore {
    pub(super) fn attach(sim: &mut Sim) -> ScriptedStore {
        let spec = DurableSpec { name: DURABLE.into(), pattern: DURABLE.into(), ..<_>::default() };
        sim.engine.attach_store(Recovered { durables: vec![(1, spec)], ..Recovered::default() });
        ScriptedStore::default()
    }

    /// Carries out the engine's requests, and keeps their events for later.
    pub(super) fn work(&mut self, sim: &mut Sim, failing_reads: bool) {
        let requests: Vec<_> = sim.engine.store_requests().into_iter().flatten().collect();
        for (ticket, request) in requests {
            match request {
                Request::Fetch(fetch) => {
                    let outcome = match failing_reads {
                        true => Err(Refusal::new(Code::StoreFailed, "a read failed")),
                        false => Ok(Answer::Fetched(self.read(fetch.source))),
                    };
                    self.events[1].push_back(Event::Answer(ticket, outcome));
                }
                change => self.write(ticket, change),
            }
        }
    }

    /// Gives the engine the next event of the reader or of the writer. False if there is none.
    pub(super) fn tell(&mut self, sim: &mut Sim, reader: bool) -> bool {
        let Some(event) = self.events[usize::from(reader)].pop_front() else { return false };
        sim.engine.store_event(event);
        sim.settle();
        true
    }

    pub(super) fn catch_up(&mut self, sim: &mut Sim) {
        self.work(sim, false);
        while self.tell(sim, false) || self.tell(sim, true) {
            self.work(sim, false);
        }
    }

    fn write(&mut self, ticket: Ticket, request: Request) {
        let mut answer = Answer::Done;
        match request {
            Request::Append(append) => {
                let position = Position::from(self.records.len() as u64 + 1);
                assert_eq!(append.count, 1);
                if Record::take(&mut &append.records[..]).unwrap().topic == DURABLE.as_bytes() {
                    self.pending.insert(position, 0);
                }
                self.records.insert(position, Bytes::copy_from_slice(&append.records));
                self.events[0].push_back(Event::Grown(0, vec![1]));
                let placed = Placed { count: 1, position: Some(position), duplicate: false };
                answer = Answer::Appended(vec![placed]);
            }
            Request::Settle(settle) => {
                for (first, count) in settle.acked {
                    self.pending.retain(|at, _| !(first..first.plus(count.into())).contains(at));
                }
                for position in settle.failed {
                    self.pending.entry(position).and_modify(|failures| *failures += 1);
                }
                for (position, _) in settle.dead {
                    self.dead.extend(self.pending.remove(&position).map(|_| position));
                }
            }
            Request::Revive { discard: false, .. } => {
                let revived: Vec<_> = std::mem::take(&mut self.dead).into_iter().collect();
                self.pending.extend(revived.iter().map(|position| (*position, 0)));
                answer = Answer::Revived(1, revived);
            }
            _ => {}
        }
        self.events[0].push_back(Event::Answer(ticket, Ok(answer)));
    }

    fn read(&self, source: Source) -> Fetched {
        let mut through = Position::from(self.records.len() as u64);
        let mut at_end = true;
        let positions: Vec<_> = match source {
            Source::Pending { after, .. } => {
                let later = self.pending.keys().copied().filter(|position| *position > after);
                let found: Vec<_> = later.take(SCAN_MESSAGES_MAX).collect();
                if let Some(last) = found.get(SCAN_MESSAGES_MAX - 1) {
                    (through, at_end) = (*last, false);
                }
                found
            }
            Source::Exactly { positions, .. } => positions,
            Source::Replay { .. } => Vec::new(),
        };
        let run = |first| {
            let (failures, records) = (*self.pending.get(&first)?, self.records[&first].clone());
            Some(StoredRun { first, count: 1, failures, age_ms: 0, records })
        };
        let runs = positions.into_iter().filter_map(run).collect();
        Fetched { runs, through, at_end, ..Fetched::default() }
    }
}
