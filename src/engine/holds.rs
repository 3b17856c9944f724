//! Holding back the publishers of a full queue, for as long as it moves.

use std::time::{Duration, Instant};

use niobus_codec::datagram::{Datagram, Hold, Release};

use super::timers::Timer;
use super::{Engine, Target};
use crate::session::{Policy, Queue, QueueKey, SessionKey};

const STALL_CHECK_INTERVAL_MIN: Duration = Duration::from_millis(1);
/// How many held publishers one report of progress is shared among.
const ALLOWANCES_PER_REPORT_MAX: usize = 64;

impl Engine {
    pub(super) fn hold(&mut self, target: Target, publisher: SessionKey) {
        let queue = &mut self.queues[target.queue];
        let holding = queue.holding.get_or_insert_default();
        let pattern = &queue.selectors[target.index as usize].pattern;
        let hold = (publisher, pattern.clone());
        if holding.holds.contains_key(&hold) {
            return;
        }
        self.stats.holds += 1;
        let id = self.stats.holds;
        holding.holds.insert(hold, id);
        if holding.check_at.is_none() {
            let at = queue.progress_at + self.config.stall_limit;
            holding.check_at = Some(at);
            self.timers.set(at, Timer::Stall(target.queue));
        }
        let pattern = pattern.to_string();
        let own_subscription = if queue.session == publisher { queue.id } else { 0 };
        let hold = Hold { id, pattern, allowance_bytes: 0, own_subscription };
        self.send(publisher, &Datagram::Hold(hold));
    }

    /// Lets held publishers send half of what the subscriber has consumed. They move whenever it
    /// does, and its queue still shrinks.
    pub(super) fn pass_on_progress(&mut self, key: QueueKey, messages: u32, bytes: usize) {
        let Some(mut holding) = self.queues[key].holding.take() else { return };
        holding.holds.retain(|(publisher, _), _| self.sessions.contains_key(*publisher));
        let share = (messages as usize / 2).clamp(1, ALLOWANCES_PER_REPORT_MAX);
        let share = share.min(holding.holds.len());
        for _ in 0..share {
            holding.turn = (holding.turn + 1) % holding.holds.len();
            if let Some((&(publisher, _), &id)) = holding.holds.get_index(holding.turn) {
                let allowance_bytes = bytes.div_ceil(2 * share) as u64;
                self.send(
                    publisher,
                    &Datagram::Hold(Hold { id, allowance_bytes, ..Hold::default() }),
                );
            }
        }
        self.queues[key].holding = Some(holding);
    }

    pub(super) fn release_holds(&mut self, key: QueueKey) {
        let Some(holding) = self.queues.get_mut(key).and_then(|queue| queue.holding.take()) else {
            return;
        };
        for ((publisher, _), id) in holding.holds {
            self.send(publisher, &Datagram::Release(Release { id }));
        }
    }

    pub(super) fn check_stall(&mut self, key: QueueKey, due: Instant) {
        self.note_stall(key);
        if let Some(Queue { holding: Some(holding), progress_at, .. }) = self.queues.get_mut(key)
            && holding.check_at == Some(due)
        {
            let at =
                (*progress_at + self.config.stall_limit).max(self.now + STALL_CHECK_INTERVAL_MIN);
            holding.check_at = Some(at);
            self.timers.set(at, Timer::Stall(key));
        }
    }

    pub(super) fn has_stalled(&self, queue: &Queue) -> bool {
        queue.has_stalled(self.now, self.config.stall_limit)
    }

    /// Stops waiting for a queue with a backlog, if it has not moved for the stall limit.
    pub(super) fn note_stall(&mut self, key: QueueKey) {
        let Some(queue) = self.queues.get_mut(key) else { return };
        // A queue that only waits for its turn on a link that moves has not stalled.
        if let Some(session) = self.sessions.get(queue.session).filter(|_| queue.has_caught_up()) {
            queue.progress_at = queue.progress_at.max(session.progress_at);
        }
        let queue = &self.queues[key];
        if queue.stalled || queue.policy != Policy::Wait || !self.has_stalled(queue) {
            return;
        }
        if let Some(pattern) = queue
            .selectors
            .first()
            .map(|first| &first.pattern)
            .filter(|_| queue.backlog_bytes() > 0)
        {
            let who = match (self.sessions.get(queue.session), queue.group) {
                (Some(session), _) => format!("client {:?}", session.identity.name),
                (None, Some(group)) => format!("group {:?}", self.groups[group].name),
                (None, None) => return,
            };
            let limit = self.config.stall_limit;
            log::warn!(
                "{who} has not read {pattern:?} for {limit:?}: dropping its messages until it does"
            );
            self.stats.stalls += 1;
            self.queues[key].stalled = true;
        }
        self.release_holds(key);
    }
}
