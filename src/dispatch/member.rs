//! One member's messages: those that wait for it, and those that it has not consumed.

use std::collections::VecDeque;
use std::time::Instant;

use super::pace::Pace;
use super::routes::RouteId;

/// What keeping a message in a group costs beside its bytes.
pub(super) const ITEM_OVERHEAD_BYTES: usize = 96;
/// A member with more than this many windows of messages is far behind.
const FAR_BEHIND_WINDOWS: usize = 8;

pub(crate) struct Item<T> {
    pub(crate) message: T,
    /// It was sent to a member that has left since.
    pub(crate) possibly_seen: bool,
    /// To be passed to [`super::Group::settle`].
    pub(crate) route: Option<RouteId>,
    pub(super) bytes: u32,
}

impl<T> Item<T> {
    #[inline]
    pub(super) fn cost(&self) -> usize {
        self.bytes as usize + ITEM_OVERHEAD_BYTES
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Active,
    /// Gets the messages of its open keys, and no others.
    Draining,
    /// Gets nothing. The messages of its open keys wait for it.
    Pending,
}

pub(super) struct Member<T> {
    pub(super) standing: Standing,
    /// The first `sent` are with the member.
    pub(super) items: VecDeque<Item<T>>,
    pub(super) sent: usize,
    sent_bytes: usize,
    pub(super) queued_bytes: usize,
    window_bytes: usize,
    window_messages: usize,
    pace: Pace,
    /// Listed among the group's members with something to send.
    pub(super) listed: bool,
}

impl<T> Member<T> {
    pub(super) fn new(standing: Standing, window: (usize, u32), now: Instant) -> Member<T> {
        Member {
            standing,
            items: VecDeque::new(),
            sent: 0,
            sent_bytes: 0,
            queued_bytes: 0,
            window_bytes: window.0,
            window_messages: window.1 as usize,
            pace: Pace::new(now),
            listed: false,
        }
    }

    #[inline]
    fn window(&self) -> usize {
        self.pace.window().min(self.window_messages)
    }

    /// Whether one more message would be sent at once.
    #[inline]
    pub(super) fn takes_more(&self) -> bool {
        self.standing == Standing::Active
            && self.items.len() < self.window()
            && self.sent_bytes + self.queued_bytes < self.window_bytes
    }

    /// The completion rate, if it is known. A member that sits on its messages is no quicker than
    /// its silence allows, whatever it was before.
    #[inline]
    pub(super) fn rate(&self, now: Instant) -> Option<f64> {
        if self.sent == 0 {
            return self.pace.rate().filter(|_| !self.pace.is_outdated(now));
        }
        let shown = (self.sent + 1) as f64 / self.pace.quiet_seconds(now);
        self.pace.rate().map(|rate| rate.min(shown))
    }

    /// The time that one more message would take, from its queue length q at its last report,
    /// its arrival rate a and its completion rate m: (q + (a - m) * elapsed + 1) / m.
    ///
    /// Arrivals need no estimate, since the group has made them: q + a * elapsed is what the member
    /// has not consumed, and the message that it had in hand.
    #[inline]
    pub(super) fn predicted_wait(&self, rate: f64, now: Instant) -> f64 {
        let arrived = (self.items.len() + 1) as f64;
        let queued =
            (arrived - rate * self.pace.quiet_seconds(now)).max(self.items.len().min(1) as f64);
        (queued + 1.0) / rate
    }

    /// Whether a further message would wait for long.
    #[inline]
    pub(super) fn is_far_behind(&self) -> bool {
        self.standing == Standing::Pending || self.items.len() > FAR_BEHIND_WINDOWS * self.window()
    }

    #[inline]
    pub(super) fn push(&mut self, item: Item<T>) {
        self.queued_bytes += item.cost();
        self.items.push_back(item);
    }

    /// The next message that the window allows, which from now on counts as sent.
    #[inline]
    pub(super) fn send_next(&mut self, now: Instant) -> Option<&Item<T>> {
        let open = self.sent < self.window() && self.sent_bytes < self.window_bytes;
        let item =
            self.items.get(self.sent).filter(|_| open && self.standing != Standing::Pending)?;
        if self.sent == 0 {
            self.pace.start(now);
        }
        self.sent += 1;
        self.sent_bytes += item.bytes as usize;
        self.queued_bytes -= item.cost();
        Some(item)
    }

    pub(super) fn consume(&mut self, count: usize, now: Instant) -> impl Iterator<Item = Item<T>> {
        let count = count.min(self.sent);
        self.pace.consumed(count, now);
        self.sent -= count;
        self.items.drain(..count).inspect(|item| self.sent_bytes -= item.bytes as usize)
    }

    /// Removes what has not been sent.
    pub(super) fn take_queued(&mut self) -> VecDeque<Item<T>> {
        self.queued_bytes = 0;
        self.items.split_off(self.sent)
    }
}
