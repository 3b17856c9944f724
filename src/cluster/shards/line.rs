//! This node's changes to one group that wait for their answers, in order. No clock and no I/O.
//!
//! Each goes to the leader with a [`Turn`], which makes it take effect once and in order. Whenever
//! some may have been lost, all that are open are sent again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use niobus_codec::Code;

use crate::refusal::Refusal;
use crate::store::node::{Barriers, Change, Turn};
use crate::store::{Answer, Append, Outcome};

/// Beyond this, messages are refused.
const WAITING_BYTES_MAX: usize = 256 << 20;
/// One change must fit a call of the mesh, behind a batch of others.
const CHANGE_BYTES_MAX: usize = 30 << 20;
/// No more is sent while this much is on its way.
const WINDOW_BYTES_MAX: usize = 8 << 20;
const BATCH_BYTES_MAX: usize = 512 << 10;
/// After a sign that something was lost.
const RESEND_DELAY: Duration = Duration::from_millis(20);
/// With no such sign, but no progress either.
const STALL_TIME: Duration = Duration::from_secs(1);
/// Without progress for this long, what waits is refused.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Append {
        producer: [u8; 16],
        round: u64,
    },
    /// Kept for as long as it takes.
    Settle,
    /// Never sent. It is answered when the settlements before it are.
    Fence,
    Other,
}

impl Kind {
    pub(super) fn of(append: &Append) -> Kind {
        Kind::Append { producer: append.producer, round: append.round }
    }
}

/// `W` says who waits for a change.
pub(super) struct Line<W> {
    stream: u64,
    /// By rising number.
    items: VecDeque<Item<W>>,
    last_number: u64,
    bytes: usize,
    /// How often it has started again from the front.
    sending: u64,
    /// The number last sent, or 0 to start from the front.
    sent: u64,
    sent_bytes: usize,
    progress_at: Instant,
    resend_at: Instant,
    /// After a sign that something was lost, which no later progress undoes.
    resend_soon_at: Option<Instant>,
}

struct Item<W> {
    waiter: W,
    number: u64,
    kind: Kind,
    change: Change,
    outcome: Option<Outcome>,
}

impl<W> Line<W> {
    pub(super) fn new(stream: u64, now: Instant) -> Line<W> {
        let (items, sending, last_number, bytes, sent, sent_bytes) = Default::default();
        let (progress_at, resend_at) = (now, now);
        Line {
            stream,
            items,
            last_number,
            bytes,
            sending,
            sent,
            sent_bytes,
            progress_at,
            resend_at,
            resend_soon_at: None,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(super) fn kinds(&self) -> impl Iterator<Item = Kind> {
        self.items.iter().map(|item| item.kind)
    }

    pub(super) fn has_settlements(&self) -> bool {
        self.items.iter().any(|item| item.kind == Kind::Settle && item.outcome.is_none())
    }

    pub(super) fn sending(&self) -> u64 {
        self.sending
    }

    /// A refusal too waits for its turn to be told.
    pub(super) fn push(
        &mut self,
        waiter: W,
        kind: Kind,
        change: Change,
        barriers: &mut Barriers,
        now: Instant,
    ) {
        let outcome = match kind {
            Kind::Append { producer, round } => {
                let refusal =
                    barriers.check(&producer, round).and_then(|()| self.fit(&change)).err();
                if let Some(refusal) = refusal.as_ref().filter(|why| why.code.is_retryable()) {
                    barriers.raise(producer, round, refusal);
                }
                refusal.map(Err)
            }
            Kind::Fence => Some(Ok(Answer::Done)),
            Kind::Settle | Kind::Other => None,
        };
        if self.items.is_empty() {
            self.note_progress(now);
        }
        let change = if outcome.is_some() { Change::default() } else { change };
        self.last_number += 1;
        self.bytes += change.bytes();
        self.items.push_back(Item { waiter, number: self.last_number, kind, change, outcome });
    }

    /// What to send to the leader next. Empty if there is nothing, or the window is full.
    pub(super) fn next_batch(&mut self) -> Vec<Change> {
        let unsent = self.items.partition_point(|item| item.number <= self.sent);
        let bytes_max = WINDOW_BYTES_MAX.min(self.sent_bytes + BATCH_BYTES_MAX);
        let (stream, open_from) = (self.stream, self.items.front().map_or(0, |item| item.number));
        let mut batch = Vec::new();
        for item in self.items.range(unsent..).filter(|item| item.outcome.is_none()) {
            if self.sent_bytes >= bytes_max {
                break;
            }
            let turn = Turn { stream, number: item.number, after: self.sent, open_from };
            batch.push(item.change.in_turn(turn));
            self.sent = item.number;
            self.sent_bytes += item.change.bytes();
        }
        batch
    }

    /// A refusal that can be retried also refuses the producer's later messages.
    pub(super) fn resolve(
        &mut self,
        number: u64,
        outcome: Outcome,
        barriers: &mut Barriers,
        now: Instant,
    ) {
        let Ok(at) = self.items.binary_search_by_key(&number, |item| item.number) else { return };
        if self.items[at].outcome.is_some() {
            return;
        }
        self.note_progress(now);
        let (kind, mut end) = (self.items[at].kind, at + 1);
        if let (Kind::Append { producer, round }, Err(refusal)) = (kind, &outcome)
            && refusal.code.is_retryable()
        {
            barriers.raise(producer, round, refusal);
            end = self.items.len();
        }
        for item in
            self.items.range_mut(at..end).filter(|item| item.kind == kind && item.outcome.is_none())
        {
            if item.number <= self.sent {
                self.sent_bytes -= item.change.bytes();
            }
            item.outcome = Some(outcome.clone());
        }
    }

    pub(super) fn next_answer(&mut self) -> Option<(W, Outcome)> {
        self.items.front().filter(|item| item.outcome.is_some())?;
        let item = self.items.pop_front()?;
        self.bytes -= item.change.bytes();
        Some((item.waiter, item.outcome?))
    }

    /// Of a line that has sent nothing.
    pub(super) fn into_changes(self) -> impl Iterator<Item = (W, Kind, Result<Change, Refusal>)> {
        self.items.into_iter().map(|Item { waiter, kind, change, outcome, .. }| {
            (waiter, kind, outcome.transpose().map(|_| change))
        })
    }

    pub(super) fn resend(&mut self, now: Instant) {
        (self.sent, self.sent_bytes, self.resend_at) = (0, 0, now + STALL_TIME);
        (self.sending, self.resend_soon_at) = (self.sending + 1, None);
    }

    pub(super) fn resend_soon(&mut self, now: Instant) {
        self.resend_soon_at = self.resend_soon_at.or(Some(now + RESEND_DELAY));
    }

    /// When [`Line::pass_time`] has something to do.
    pub(super) fn due_at(&self) -> Option<Instant> {
        let resend_at = self.resend_soon_at.unwrap_or(self.resend_at);
        (!self.items.is_empty()).then(|| resend_at.min(self.progress_at + PATIENCE))
    }

    /// Returns the answers of those that have waited too long.
    pub(super) fn pass_time(&mut self, barriers: &mut Barriers, now: Instant) -> Vec<(W, Outcome)> {
        if self.due_at().is_none_or(|at| now < at) {
            return Vec::new();
        }
        if now < self.progress_at + PATIENCE {
            self.resend(now);
            return Vec::new();
        }
        let text = "no majority of the nodes that keep this has confirmed it: try again, and \
                    check that they are running and can reach each other";
        self.give_up(&Refusal::new(Code::StoreFailed, text), barriers, true, now)
    }

    /// Answers all, but for open settlements if it `keeps` those. What was sent may yet take effect.
    pub(super) fn give_up(
        &mut self,
        refusal: &Refusal,
        barriers: &mut Barriers,
        keeps: bool,
        now: Instant,
    ) -> Vec<(W, Outcome)> {
        let (mut answers, mut is_unsettled) = (Vec::new(), false);
        for mut item in std::mem::take(&mut self.items) {
            is_unsettled |= item.kind == Kind::Settle && item.outcome.is_none();
            match item.kind {
                Kind::Fence if is_unsettled => item.outcome = None,
                _ if item.outcome.is_some() => {}
                Kind::Settle if keeps => {
                    self.items.push_back(item);
                    continue;
                }
                Kind::Append { producer, round } => barriers.raise(producer, round, refusal),
                _ => {}
            }
            self.bytes -= item.change.bytes();
            answers.push((item.waiter, item.outcome.unwrap_or_else(|| Err(refusal.clone()))));
        }
        self.progress_at = now;
        self.resend(now);
        answers
    }

    fn note_progress(&mut self, now: Instant) {
        (self.progress_at, self.resend_at) = (now, now + STALL_TIME);
    }

    fn fit(&self, change: &Change) -> Result<(), Refusal> {
        if change.bytes() > CHANGE_BYTES_MAX {
            let text = "a cluster stores no message larger than 30 MiB: send it in parts";
            return Err(Refusal::new(Code::MessageTooLarge, text));
        }
        if self.bytes >= WAITING_BYTES_MAX {
            let text = "too many messages are waiting for their shard: try again";
            return Err(Refusal::new(Code::QueueFull, text));
        }
        Ok(())
    }
}
