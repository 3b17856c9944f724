//! Subscriptions that read stored messages, from a start and then as they are stored.

use niobus_codec::Position;

use super::Engine;
use super::durables::{FETCH_RETRY, FETCH_ROOM_BYTES_MIN};
use super::storage::{Purpose, Reader};
use super::timers::Timer;
use crate::dispatch::messages_of;
use crate::refusal::Refusal;
use crate::routing::Selector;
use crate::session::{QueueKey, Records};
use crate::store::{Fetch, Fetched, Request, Source, Start};

/// A replay reads this much at a time, whenever less than this waits in its queue.
const READ_BYTES: usize = 256 * 1024;

pub(super) struct Replay {
    next: Start,
    /// Where retention stood when a replay from the beginning or a time began. What was gone by
    /// then is no gap.
    first_floor: Option<Position>,
    reading: bool,
    /// False once a read has met the end, until more is stored.
    more: bool,
    failing: bool,
}

impl Engine {
    pub(super) fn start_replay(&mut self, queue: QueueKey, next: Start) {
        self.replays.insert(
            queue,
            Replay { next, first_floor: None, reading: false, more: true, failing: false },
        );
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

    /// More has been stored.
    pub(super) fn continue_replays(&mut self) {
        self.replays.values_mut().for_each(|replay| replay.more = true);
        self.replays
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|key| self.continue_replay(key));
    }

    pub(super) fn continue_replay(&mut self, key: QueueKey) {
        let (Some(replay), Some(queue)) = (self.replays.get_mut(&key), self.queues.get(key)) else {
            return;
        };
        if replay.reading
            || !replay.more
            || queue.backlog_bytes() >= READ_BYTES
            || self.closing_at.is_some()
        {
            return;
        }
        (replay.reading, replay.more) = (true, false);
        if self.budget.room_with_reserve() < FETCH_ROOM_BYTES_MIN {
            return self.timers.set(self.now + FETCH_RETRY, Timer::Replay(key));
        }
        let Some(selector) = queue.selectors.first() else { return };
        let (pattern, filter) = (selector.pattern.to_string(), selector.filter_text().to_owned());
        let source = Source::Replay { pattern, filter, from: replay.next };
        let fetch =
            Fetch { source, level: queue.level, messages_max: u32::MAX, bytes_max: READ_BYTES };
        self.ask_store(Request::Fetch(fetch), Purpose::Replay(key));
    }

    pub(super) fn retry_replay(&mut self, key: QueueKey) {
        if let Some(replay) = self.replays.get_mut(&key) {
            (replay.reading, replay.more) = (false, true);
            self.continue_replay(key);
        }
    }

    pub(super) fn replay_fetched(&mut self, key: QueueKey, outcome: Result<Fetched, Refusal>) {
        let (Some(replay), Some(queue)) = (self.replays.get_mut(&key), self.queues.get_mut(key))
        else {
            return;
        };
        let was_failing = std::mem::replace(&mut replay.failing, outcome.is_err());
        let fetched = match outcome {
            Ok(fetched) => fetched,
            Err(why) => {
                if !was_failing {
                    log::error!("cannot read for a replay, and will keep trying: {}", why.text);
                }
                return self.timers.set(self.now + FETCH_RETRY, Timer::Replay(key));
            }
        };
        replay.reading = false;
        replay.more |= !fetched.at_end;
        if !matches!(replay.next, Start::Position(next) if next != Position::default()) {
            replay.first_floor = Some(fetched.floor);
        }
        // A time that has not come yet stays the start, and so does a position.
        match replay.next {
            Start::Time(_) if fetched.runs.is_empty() && fetched.at_end => {}
            Start::Position(next) if fetched.through < next => {}
            _ => replay.next = Start::Position(fetched.through.plus(1)),
        }
        if fetched.missed && replay.first_floor != Some(fetched.floor) {
            queue.push_uncounted_gap();
        }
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
