//! Deadlines. A timer is never cancelled: its handler checks whether it still applies.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Instant;

use super::Engine;
use crate::connection_id::ConnectionId;
use crate::session::{GroupKey, QueueKey, SessionKey};

/// How many timers one call handles, so that a crowd of them does not stall traffic.
const TIMERS_PER_TURN_MAX: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Link(ConnectionId),
    Grace(SessionKey),
    Stall(QueueKey),
    Sweep(GroupKey),
    Feed(GroupKey),
    Replay(QueueKey, u16),
    Interest,
    Bridges,
    Scarcity,
    Retire,
    Shutdown,
}

#[derive(Default)]
pub(super) struct Timers(BinaryHeap<Reverse<(Instant, Timer)>>);

impl Timers {
    pub(super) fn set(&mut self, at: Instant, timer: Timer) {
        self.0.push(Reverse((at, timer)));
    }
}

impl Engine {
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.timers.0.peek().map(|Reverse((at, _))| *at)
    }

    /// Handles timers that are due. Some may be left for the next call.
    pub(crate) fn fire_timers(&mut self) {
        for _ in 0..TIMERS_PER_TURN_MAX {
            let Some(&Reverse((at, timer))) = self.timers.0.peek() else { return };
            if at > self.now {
                return;
            }
            self.timers.0.pop();
            match timer {
                Timer::Link(id) => self.check_link(id, at),
                Timer::Grace(session) => self.check_grace(session),
                Timer::Stall(queue) => self.check_stall(queue, at),
                Timer::Sweep(group) => self.sweep_routes(group, at),
                Timer::Feed(group) => self.wake_feed(group, at),
                Timer::Replay(queue, shard) => self.retry_replay(queue, shard),
                Timer::Interest => self.review_interest(),
                Timer::Bridges => self.tidy_bridges(),
                Timer::Scarcity => self.relieve_scarcity(),
                Timer::Retire => return self.retire_some_patterns(),
                Timer::Shutdown => self.continue_shutdown(),
            }
        }
    }
}
