//! Subscriptions that read stored messages, from a start and then as they are stored.

use niobus_codec::Position;

use super::Engine;
use super::storage::{FETCH_RETRY, FETCH_ROOM_BYTES_MIN, Purpose, Reader};
use super::timers::Timer;
use crate::dispatch::{Rota, messages_of};
use crate::refusal::Refusal;
use crate::routing::Selector;
use crate::session::{QueueKey, Records};
use crate::store::{Fetch, Fetched, Layout, Request, Source, Start};

/// A replay reads this much at a time, whenever less than this waits in its queue.
const READ_BYTES: usize = 256 * 1024;

pub(super) struct Replay {
    start: Start,
    resume_at: Vec<Position>,
    /// `None` until a node that is joining has learnt which shards there are.
    strands: Option<Rota<Strand>>,
}

/// The part of a replay that is in one shard.
struct Strand {
    next: Start,
    /// Where retention stood when a replay from the beginning or a time began. What was gone by
    /// then is no gap.
    first_floor: Option<Position>,
    failing: bool,
}

impl Replay {
    fn spread_over(&mut self, layout: &Layout, pattern: &str) {
        let resume_at = std::mem::take(&mut self.resume_at);
        self.strands = Some(Rota::new(layout.shards_of(pattern), |shard| {
            let resumed = resume_at.iter().find(|position| position.shard() == shard);
            let next = resumed.map_or(self.start.in_shard(shard), |at| Start::Position(*at));
            Strand { next, first_floor: None, failing: false }
        }));
    }
}

impl Engine {
    pub(super) fn start_replay(&mut self, queue: QueueKey, start: Start, resume_at: &[Position]) {
        self.replays.insert(queue, Replay { start, resume_at: resume_at.to_vec(), strands: None });
        if let (Some(storage), Some(selector)) =
            (&mut self.storage, self.queues[queue].selectors.first_mut())
        {
            storage.readers.insert(selector, Reader::Replay(queue));
        }
        self.continue_replay(queue);
    }

    pub(super) fn end_replay(&mut self, queue: QueueKey, selectors: &[Selector]) {
        if let (Some(_), Some(storage), [selector]) =
            (self.replays.remove(&queue), &mut self.storage, selectors)
        {
            storage.readers.remove(selector, Reader::Replay(queue));
        }
    }

    /// More has been stored in this shard, or perhaps in any.
    pub(super) fn continue_replays(&mut self, shard: Option<u16>) {
        let strands = self.replays.values_mut().flat_map(|replay| &mut replay.strands);
        strands.for_each(|strands| strands.grown(shard));
        for key in self.replays.keys().copied().collect::<Vec<_>>() {
            self.continue_replay(key);
        }
    }

    pub(super) fn continue_replay(&mut self, key: QueueKey) {
        while let (Some(replay), Some(queue)) = (self.replays.get_mut(&key), self.queues.get(key))
            && let (Some(storage), Some(selector)) = (&self.storage, queue.selectors.first())
            && queue.backlog_bytes() < READ_BYTES
            && self.closing_at.is_none()
        {
            if replay.strands.is_none() && storage.layout.is_sharded() == self.federation.is_some()
            {
                replay.spread_over(&storage.layout, &selector.pattern);
            }
            let begun = replay.strands.as_mut().and_then(Rota::begin);
            let Some((shard, &Strand { next: from, .. })) = begun else { return };
            if self.budget.room_with_reserve() < FETCH_ROOM_BYTES_MIN {
                return self.timers.set(self.now + FETCH_RETRY, Timer::Replay(key, shard));
            }
            let (pattern, filter) = (selector.pattern.to_string(), selector.filter_text().into());
            let source = Source::Replay { shard, pattern, filter, from };
            let fetch =
                Fetch { source, level: queue.level, messages_max: u32::MAX, bytes_max: READ_BYTES };
            self.ask_store(Request::Fetch(fetch), Purpose::Replay(key, shard));
        }
    }

    pub(super) fn retry_replay(&mut self, key: QueueKey, shard: u16) {
        if let Some(Replay { strands: Some(strands), .. }) = self.replays.get_mut(&key) {
            strands.end(shard, false);
            self.continue_replay(key);
        }
    }

    pub(super) fn replay_fetched(
        &mut self,
        key: QueueKey,
        shard: u16,
        outcome: Result<Fetched, Refusal>,
    ) {
        let Some(Replay { strands: Some(strands), .. }) = self.replays.get_mut(&key) else {
            return;
        };
        let Some((strand, queue)) = strands.place(shard).zip(self.queues.get_mut(key)) else {
            return;
        };
        let was_failing = std::mem::replace(&mut strand.failing, outcome.is_err());
        let fetched = match outcome {
            Ok(fetched) => fetched,
            Err(why) => {
                if !was_failing {
                    log::error!("cannot read for a replay, and will keep trying: {}", why.text);
                }
                return self.timers.set(self.now + FETCH_RETRY, Timer::Replay(key, shard));
            }
        };
        if !matches!(strand.next, Start::Position(next) if next != Position::default()) {
            strand.first_floor = Some(fetched.floor);
        }
        // A time that has not come yet stays the start, and so does a position.
        match strand.next {
            Start::Time(_) if fetched.runs.is_empty() && fetched.at_end => {}
            Start::Position(next) if fetched.through < next => {}
            _ => strand.next = Start::Position(fetched.through.plus(1)),
        }
        if fetched.missed && strand.first_floor != Some(fetched.floor) {
            queue.push_uncounted_gap();
        }
        strands.end(shard, fetched.at_end);
        for run in &fetched.runs {
            for message in messages_of(run, self.budget.share(&run.records), self.now) {
                let records =
                    Records::from_shared(&message.record, 1).marked(message.marks(self.now));
                queue.push(0, &records, &self.budget, self.now);
            }
        }
        self.list_if_ready(key);
        self.continue_replay(key);
    }
}
