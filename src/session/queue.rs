//! The broker's end of a subscription: its window, its backlog, and whom it holds back.

use std::time::{Duration, Instant};

use indexmap::IndexMap;
use niobus_codec::datagram::{Datagram, Gap, LEVEL_DEFAULT};

use super::backlog::{Backlog, Front};
use super::records::Records;
use super::stream::Stream;
use super::{GroupKey, SessionKey};
use crate::budget::Budget;
use crate::routing::Selector;

pub(crate) struct Queue {
    pub(crate) session: SessionKey,
    /// Of the first subscription. The others that share the queue count on from it.
    pub(crate) id: u32,
    pub(crate) selectors: Vec<Selector>,
    pub(crate) level: u8,
    pub(crate) policy: Policy,
    pub(crate) window: Window,
    /// Further subscriptions may share it.
    pub(crate) shareable: bool,
    /// Listed in its session's `ready`.
    pub(crate) listed: bool,
    /// When the subscriber last consumed, or last had nothing to consume.
    pub(crate) progress_at: Instant,
    /// Full with no progress for the stall limit: it drops until it moves again.
    pub(crate) stalled: bool,
    pub(crate) holding: Option<Box<Holding>>,
    /// The group of which this is a member, or the pool.
    pub(crate) group: Option<GroupKey>,
    /// A member of a group or durable that a cluster's home node dispatches.
    pub(crate) is_remote_member: bool,
    /// A shadow's, whose deliveries name their publisher.
    pub(crate) names_origin: bool,
    /// What waits in that group on this queue's account.
    group_bytes: usize,
    backlog: Backlog,
}

/// What happens to a message for a full queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Policy {
    Wait,
    Drop,
}

/// The publishers that a full queue holds back.
#[derive(Default)]
pub(crate) struct Holding {
    /// The hold's id, by publisher and pattern.
    pub(crate) holds: IndexMap<(SessionKey, Box<str>), u64, foldhash::fast::RandomState>,
    /// Which hold gets the next allowance.
    pub(crate) turn: usize,
    /// When the timer that watches for a stall fires.
    pub(crate) check_at: Option<Instant>,
}

/// What has been sent and not consumed, and its limits. One message always fits an empty window.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    bytes_max: usize,
    messages_max: u32,
    bytes: usize,
    messages: u32,
}

impl Window {
    /// For replies, which a client takes as they come and does not report.
    pub(crate) const UNLIMITED: Window =
        Window { bytes_max: usize::MAX, messages_max: u32::MAX, bytes: 0, messages: 0 };

    pub(crate) fn new(bytes_max: usize, messages_max: u32) -> Window {
        Window { bytes_max, messages_max, bytes: 0, messages: 0 }
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.bytes < self.bytes_max && self.messages < self.messages_max
    }

    #[inline]
    fn fits(&self, records: &Records<'_>) -> bool {
        self.is_open()
            && (records.count == 1
                || records.count <= self.messages_max - self.messages
                    && records.bytes.len() <= self.bytes_max - self.bytes)
    }

    #[inline]
    fn fill(&mut self, records: &Records<'_>) {
        if self.bytes_max != Window::UNLIMITED.bytes_max {
            self.bytes += records.bytes.len();
            self.messages += records.count;
        }
    }

    /// False if that is more than was sent.
    #[must_use]
    pub(crate) fn consume(&mut self, messages: u32, bytes: usize) -> bool {
        let left = self.messages.checked_sub(messages).zip(self.bytes.checked_sub(bytes));
        left.map(|left| (self.messages, self.bytes) = left).is_some()
    }
}

impl Queue {
    pub(crate) fn new(
        session: SessionKey,
        id: u32,
        policy: Policy,
        window: Window,
        budget: &Budget,
        now: Instant,
    ) -> Queue {
        Queue {
            session,
            id,
            selectors: Vec::with_capacity(1),
            level: LEVEL_DEFAULT,
            policy,
            window,
            shareable: false,
            listed: false,
            progress_at: now,
            stalled: false,
            holding: None,
            group: None,
            is_remote_member: false,
            names_origin: false,
            group_bytes: 0,
            backlog: Backlog::new(budget),
        }
    }

    #[inline]
    pub(crate) fn backlog_bytes(&self) -> usize {
        self.backlog.bytes() + self.group_bytes
    }

    pub(crate) fn set_group_bytes(&mut self, bytes: usize, now: Instant) {
        self.note_arrival(now);
        self.group_bytes = bytes;
    }

    /// Whether the subscriber has consumed all that it was sent.
    pub(crate) fn has_caught_up(&self) -> bool {
        self.window.messages == 0
    }

    pub(crate) fn has_stalled(&self, now: Instant, stall_limit: Duration) -> bool {
        (self.window.messages > 0 || self.backlog_bytes() > 0)
            && self.progress_at + stall_limit <= now
    }

    /// Whether `records` could skip the backlog, given room on the link.
    #[inline]
    pub(crate) fn can_pass(&self, records: &Records<'_>) -> bool {
        self.backlog.is_empty() && self.window.fits(records)
    }

    /// Sends records for the subscription at `index`, which [`Queue::can_pass`].
    #[inline]
    pub(crate) fn pass(
        &mut self,
        index: u32,
        records: &Records<'_>,
        stream: &mut Stream,
        budget: &Budget,
        now: Instant,
    ) {
        self.note_arrival(now);
        self.window.fill(records);
        stream.deliver(self.id + index, records, budget);
    }

    pub(crate) fn push(
        &mut self,
        index: u32,
        records: &Records<'_>,
        budget: &Budget,
        now: Instant,
    ) {
        self.note_arrival(now);
        self.backlog.push(self.id + index, records, budget, now);
    }

    /// A subscriber that had nothing to do has not been slow.
    #[inline]
    fn note_arrival(&mut self, now: Instant) {
        if self.window.messages == 0 && self.backlog.is_empty() && self.group_bytes == 0 {
            self.progress_at = now;
        }
    }

    pub(crate) fn push_gap(&mut self, count: u64) {
        self.backlog.push_gap(count);
    }

    pub(crate) fn push_uncounted_gap(&mut self) {
        self.backlog.push_gap(0);
    }

    /// Discards what a member's last home had sent for it. Returns the messages and bytes that the
    /// client still has from there.
    pub(crate) fn forget_home(&mut self) -> (u32, u64) {
        self.backlog.clear();
        (self.window.messages, self.window.bytes as u64)
    }

    /// Drops the backlog in favour of a gap. Returns how many messages that was.
    pub(crate) fn shed(&mut self) -> u64 {
        self.backlog.shed()
    }

    /// Whether [`Queue::send_next`] has anything to send. Gaps need no room in the window.
    #[inline]
    pub(crate) fn is_ready(&self) -> bool {
        !self.backlog.is_empty() && self.window.is_open() || self.backlog.starts_with_gap()
    }

    /// Sends the front of a ready backlog. Returns the messages and bytes that it took.
    pub(crate) fn send_next(
        &mut self,
        stream: &mut Stream,
        budget: &Budget,
        now: Instant,
    ) -> (u32, usize) {
        // A group counts each message that it gave a member, until the member reports it consumed.
        let keeps_expired = self.group.is_some() || self.is_remote_member;
        let Queue { id, window, backlog, .. } = self;
        let count_max = window.messages_max.saturating_sub(window.messages);
        let mut sent = (0, 0);
        backlog.pop(
            count_max,
            window.bytes_max.saturating_sub(window.bytes).min(stream.turn_bytes()),
            keeps_expired,
            now,
            |front| match front {
                Front::Gap(count) => stream.send(&Datagram::Gap(Gap { subscription: *id, count })),
                Front::Expired => {}
                Front::Run { subscription, records } => {
                    window.fill(&records);
                    stream.deliver(subscription, &records, budget);
                    sent = (records.count, records.bytes.len());
                }
            },
        );
        sent
    }
}
