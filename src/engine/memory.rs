//! Sharing the memory budget: credit for publishers, limits for queues, and what to do when
//! there is not enough.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use niobus_codec::Code;
use niobus_codec::datagram::{Credit, Datagram, Want};

use super::timers::Timer;
use super::{Engine, Target};
use crate::refusal::Refusal;
use crate::session::{Queue, QueueKey, SessionKey};

/// A queue may take this part of the free memory, so that many full ones still leave some.
const QUEUE_SHARE_DIVISOR: usize = 4;
/// Scarce memory lowers no limit below this.
const QUEUE_BYTES_FLOOR: usize = 64 * 1024;
/// Deliveries wait while a client has this much to acknowledge.
const UNACKNOWLEDGED_BYTES_MAX: usize = 4 * 1024 * 1024;
/// What was on its way when a hold began may overfill a queue by this much, and by its limit
/// again. Past that, messages for it stay with their publisher's session.
const OVERFILL_BYTES: usize = 6 * 1024 * 1024;
const SCARCITY_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Why a session's messages cannot be routed now.
#[derive(Clone, Copy, Debug)]
pub(super) enum Obstacle {
    /// What is left waiting then is discarded, and its client is told so.
    Shutdown,
    Memory,
    /// The node is catching up with its cluster.
    Doubt,
    Queue(QueueKey),
}

/// Sessions that wait for room. Each is in each list at most once.
#[derive(Default)]
pub(super) struct Scarcity {
    short_of_credit: VecDeque<SessionKey>,
    parked: Vec<(Obstacle, SessionKey)>,
    timer_set: bool,
    /// Sessions with much to acknowledge: their count, and since when it has stood.
    suspects: HashMap<SessionKey, (u64, Instant)>,
}

impl Engine {
    #[inline]
    pub(super) fn queue_bytes_max(&self) -> usize {
        self.config.queue_max.min(self.fair_share())
    }

    #[inline]
    pub(super) fn unacknowledged_bytes_max(&self) -> usize {
        UNACKNOWLEDGED_BYTES_MAX.min(self.fair_share())
    }

    #[inline]
    fn fair_share(&self) -> usize {
        (self.budget.room() / QUEUE_SHARE_DIVISOR).max(QUEUE_BYTES_FLOOR)
    }

    #[inline]
    fn is_overflowing(&self, queue: &Queue) -> bool {
        queue.holding.is_some()
            && queue.backlog_bytes()
                >= self.config.queue_max.saturating_mul(2).saturating_add(OVERFILL_BYTES)
    }

    /// A queue among `targets` that can neither take nor drop another message.
    #[inline]
    pub(super) fn overflowing_target(&self) -> Option<QueueKey> {
        self.targets.iter().find_map(|target| self.overflowing(*target))
    }

    #[inline]
    pub(super) fn overflowing(&self, target: Target) -> Option<QueueKey> {
        let queue = self.queues.get(target.queue)?;
        if self.is_overflowing(queue) {
            return Some(target.queue);
        }
        let mut members = self.groups[queue.group?].dispatch.members().map(|(member, _)| member);
        members.find(|member| self.is_overflowing(&self.queues[*member]))
    }

    pub(super) fn want(&mut self, key: SessionKey, want: &Want) {
        let bytes = want.bytes.min(self.config.datagram_bytes_max() as u64) as usize;
        self.sessions[key].credit.want(bytes, want.for_reply);
    }

    /// Tops up a session's credit, unless others were waiting first. Returns whether it did.
    pub(super) fn grant_credit(&mut self, key: SessionKey) -> bool {
        let Some(session) = self.sessions.get(key) else { return false };
        if session.intake.is_backed_up() {
            return false;
        }
        let its_turn = self.scarcity.short_of_credit.is_empty() || session.credit.may_use_reserve();
        let granted = its_turn && self.grant_now(key);
        let credit = &mut self.sessions[key].credit;
        if credit.is_short() && !std::mem::replace(&mut credit.waiting, true) {
            self.scarcity.short_of_credit.push_back(key);
            self.watch_scarcity();
        }
        granted
    }

    fn grant_now(&mut self, key: SessionKey) -> bool {
        let bytes = self.sessions[key].credit.grant(&self.budget) as u64;
        if bytes > 0 {
            self.send(key, &Datagram::Credit(Credit { bytes }));
        }
        bytes > 0
    }

    pub(super) fn wait_for(&mut self, obstacle: Obstacle, key: SessionKey) {
        self.scarcity.parked.push((obstacle, key));
        self.watch_scarcity();
    }

    /// Lets those go on for whom there is room again, in the order in which they came.
    pub(super) fn serve_waiting(&mut self) {
        // Those whose turn has not come must stay ahead of those who have just had one.
        let mut still_blocked = 0;
        for _ in 0..self.scarcity.parked.len() {
            let (obstacle, key) = self.scarcity.parked[still_blocked];
            let blocked = match obstacle {
                Obstacle::Shutdown => true,
                Obstacle::Doubt => self.waits_in_doubt(),
                Obstacle::Memory => self.budget.is_overdrawn(),
                Obstacle::Queue(key) => {
                    self.queues.get(key).is_some_and(|q| self.is_overflowing(q))
                }
            };
            if blocked && self.sessions.contains_key(key) {
                still_blocked += 1;
            } else {
                self.scarcity.parked.remove(still_blocked);
                self.route_parked(key);
            }
        }
        while let Some(&key) = self.scarcity.short_of_credit.front() {
            if let Some(session) = self.sessions.get(key) {
                if session.credit.is_short()
                    && !session.intake.is_backed_up()
                    && !self.grant_now(key)
                {
                    return;
                }
                self.sessions[key].credit.waiting = false;
            }
            self.scarcity.short_of_credit.pop_front();
        }
    }

    fn watch_scarcity(&mut self) {
        if !std::mem::replace(&mut self.scarcity.timer_set, true) {
            self.timers.set(self.now + SCARCITY_CHECK_INTERVAL, Timer::Scarcity);
        }
    }

    /// While publishers wait for memory, takes it back from subscribers that have stalled.
    pub(super) fn relieve_scarcity(&mut self) {
        self.scarcity.timer_set = false;
        self.serve_waiting();
        if self.scarcity.short_of_credit.is_empty() && self.scarcity.parked.is_empty() {
            return self.scarcity.suspects.clear();
        }
        self.watch_scarcity();
        if self.scarcity.short_of_credit.is_empty() && !self.budget.is_overdrawn() {
            return;
        }
        let stalled = |queue: &Queue| queue.backlog_bytes() > 0 && self.has_stalled(queue);
        let stalled: Vec<_> = self
            .queues
            .iter()
            .filter(|(key, q)| stalled(q) && !self.is_fed_by_store(*key))
            .map(|(key, _)| key)
            .collect();
        for key in stalled {
            self.note_stall(key);
            if self.has_stalled(&self.queues[key]) {
                self.shed(key);
            }
        }
        self.stop_sessions_that_do_not_read();
        // Waiting publishers may hold all the rest, each too little for its next message.
        if let Some(&first) = self.scarcity.short_of_credit.front()
            && let Some(session) = self.sessions.get_mut(first)
        {
            session.credit.allow_reserve();
        }
    }

    /// What has been sent cannot be dropped, so a client that sits on it has to go.
    fn stop_sessions_that_do_not_read(&mut self) {
        let earlier = std::mem::take(&mut self.scarcity.suspects);
        let mut culprits = Vec::new();
        for (key, session) in &self.sessions {
            if session.link().is_some()
                && session.stream.unacknowledged_bytes() >= QUEUE_BYTES_FLOOR
            {
                let count = session.stream.acknowledged();
                let same = earlier.get(&key).filter(|(before, _)| *before == count);
                let since = same.map_or(self.now, |(_, since)| *since);
                self.scarcity.suspects.insert(key, (count, since));
                if since + self.config.silence_max() <= self.now {
                    culprits.push(key);
                }
            }
        }
        let why = Refusal::new(Code::NotReading, "it holds memory that publishers wait for");
        culprits.into_iter().for_each(|key| self.stop(key, &why));
    }
}
