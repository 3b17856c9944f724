//! The state that entries build: durables, producers, retained values and times to live.
//!
//! It reads no clock and does no I/O, and the same entries always give the same state.

pub(super) mod cluster;
mod command;
mod durable;
mod durables;
#[cfg(feature = "cluster")]
mod heritage;
mod image;
mod messages;
mod producers;

use std::collections::BTreeMap;

use bytes::Bytes;
use niobus_codec::Position;
use niobus_codec::fields::Malformed;

use super::layout::Layout;
use super::log::{Entry, Stamp};
use super::port::{Answer, DurableId, Event, Outcome};
use super::positions::{self, Positions};
use crate::routing::Router;
use cluster::{Plan, Roster, Standing, Streams, Turn};
pub(super) use command::{
    Adoption, Command, Creation, Failure, Naming, Numbering, Run, Settlement, Trimming,
};
pub(super) use durable::Durable;
#[cfg(feature = "cluster")]
pub(super) use heritage::Heritage;
pub(super) use image::Image;
pub(super) use messages::expiry_ms;
use producers::{Producers, Verdict};

/// How many positions a bitmap keeps together.
const PART: u64 = 1 << 16;

pub(crate) struct State {
    shard: u16,
    applied: Stamp,
    next_sequence: u64,
    /// Messages below this exist only while a durable holds them.
    floor: u64,
    /// Positions from the floor on that hold no message: duplicates, and what has expired.
    void: Positions,
    /// By the index of the entry that made them, plus `id_base`. In a shard, by the root's id.
    durables: BTreeMap<DurableId, Durable>,
    producers: Producers,
    retained: BTreeMap<Vec<u8>, Retained>,
    /// Messages with a time to live, by a time at which it has ended.
    expiring: BTreeMap<u64, Positions>,
    /// `None` for a broker that is alone.
    roster: Option<Roster>,
    streams: Streams,
    layout: Layout,
    /// Only the root has one.
    plan: Plan,
    /// The highest id of a durable from before the cluster.
    id_base: u64,

    // The rest follows from the above, or is scratch space.
    /// No entry after this one has stored or adopted a message.
    grown_at: u64,
    names: BTreeMap<String, DurableId>,
    router: Router<DurableId>,
    adopting: Vec<DurableId>,
    retained_bytes: usize,
    verdicts: Vec<Verdict>,
    routed: Vec<DurableId>,
}

/// A topic's last value.
#[derive(Clone)]
pub(super) struct Retained {
    pub(super) sequence: u64,
    /// In the root, that of the message in its shard.
    pub(super) position: Position,
    pub(super) time_ms: u64,
    pub(super) record: Bytes,
}

/// What applying entries has to tell, besides their answers.
#[derive(Default)]
pub(super) struct Effects {
    pub(super) events: Vec<Event>,
    /// Durables with more pending at their end. May repeat.
    pub(super) grown: Vec<DurableId>,
    /// Messages were stored, perhaps for no durable.
    pub(super) stored: bool,
    /// The members or the plan have changed, or a durable is gone.
    pub(super) reshaped: bool,
    /// The present time, if changes of retained values are to be told.
    pub(super) retained_at_ms: Option<u64>,
}

impl State {
    pub(super) fn new(shard: u16) -> State {
        State {
            shard,
            applied: Stamp::default(),
            next_sequence: 1,
            floor: 1,
            void: Positions::new(),
            durables: BTreeMap::new(),
            producers: Producers::default(),
            retained: BTreeMap::new(),
            expiring: BTreeMap::new(),
            roster: None,
            streams: Streams::default(),
            layout: Layout::default(),
            plan: Plan::default(),
            id_base: 0,
            grown_at: 0,
            names: BTreeMap::new(),
            router: Router::new(),
            adopting: Vec::new(),
            retained_bytes: 0,
            verdicts: Vec::new(),
            routed: Vec::new(),
        }
    }

    /// The outer error is an entry that this version cannot read, and changes nothing.
    pub(super) fn apply(
        &mut self,
        entry: &Entry<'_>,
        effects: &mut Effects,
    ) -> Result<Outcome, Malformed> {
        let (turn, command) = Turn::split(entry.command)?;
        let command = Command::parse(command)?;
        if entry.first < self.next_sequence {
            return Err(Malformed("its positions are taken"));
        }
        self.applied = entry.stamp;
        self.next_sequence = entry.sequences().end;
        if turn.is_some_and(|turn| self.streams.take(turn, entry.stamp.index) != Standing::Due) {
            self.void.insert_range(entry.sequences());
            return Ok(Ok(Answer::Done));
        }
        let outcome = self.carry_out(command, entry, effects);
        if let Some(turn) = turn {
            self.streams.remember(turn, &outcome);
        }
        Ok(outcome)
    }

    fn carry_out(&mut self, command: Command, entry: &Entry<'_>, effects: &mut Effects) -> Outcome {
        effects.reshaped |=
            matches!(command, Command::Members(_) | Command::Plan(_) | Command::Delete(_));
        match command {
            Command::Nothing => {}
            Command::Append(numbering) => return Ok(self.append(&numbering, None, entry, effects)),
            Command::Retain(numbering, position) => {
                return Ok(self.append(&numbering, Some(position), entry, effects));
            }
            Command::Create(creation) => self.create(creation, effects)?,
            Command::Delete(naming) => self.delete(&naming, effects)?,
            Command::Settle(settlement) => self.settle(settlement),
            Command::Revive(naming) => return self.revive(&naming),
            Command::Adopt(adoption) => self.adopt(&adoption, effects),
            Command::Expire => self.expire(),
            Command::Trim(trimming) => self.trim(trimming.floor),
            Command::Members(members) => self.set_members(members),
            Command::Plan(plan) => self.set_plan(plan)?,
        }
        Ok(Answer::Done)
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.layout
    }

    pub(super) fn applied(&self) -> Stamp {
        self.applied
    }

    pub(super) fn next_sequence(&self) -> u64 {
        self.next_sequence
    }

    pub(super) fn floor(&self) -> u64 {
        self.floor
    }

    pub(super) fn shard(&self) -> u16 {
        self.shard
    }

    pub(super) fn position(&self, sequence: u64) -> Position {
        Position::new(self.shard, sequence)
    }

    /// `None` for a position in another shard.
    pub(super) fn sequence(&self, position: Position) -> Option<u64> {
        (position.shard() == self.shard).then(|| position.sequence())
    }

    /// Every message that some durable waits for, or keeps as a dead letter.
    pub(super) fn held(&self) -> Positions {
        let mut held = Positions::new();
        for durable in self.durables.values() {
            held |= &durable.pending;
            held |= &durable.dead;
        }
        held
    }

    /// The first `count_max` messages that exist, from `first` on.
    pub(super) fn existing(&self, first: u64, count_max: usize) -> Vec<u64> {
        let held = if first < self.floor { self.held() } else { Positions::new() };
        let survivors = positions::starting_at(&held, first).take_while(|s| *s < self.floor);
        let mut found: Vec<u64> = survivors.take(count_max).collect();
        // A part at a time, so that millions of void positions are not tried one by one.
        for start in (first.max(self.floor)..self.next_sequence).step_by(PART as usize) {
            if found.len() == count_max {
                break;
            }
            let mut part = Positions::new();
            part.insert_range(start..self.next_sequence.min(start + PART));
            part -= &self.void;
            found.extend(part.iter().take(count_max - found.len()));
        }
        found
    }

    /// Gives each set its smallest form, which acks out of order can change.
    pub(super) fn compact(&mut self) {
        let held = self.durables.values_mut().flat_map(|d| [&mut d.pending, &mut d.dead]);
        for set in held.chain(self.expiring.values_mut()).chain([&mut self.void]) {
            positions::compact(set);
        }
    }

    /// Every message that exists.
    pub(super) fn all_existing(&self) -> Positions {
        let mut all = Positions::new();
        all.insert_range(self.floor..self.next_sequence);
        all -= &self.void;
        all | self.held()
    }
}
