//! This node's changes that wait for their answers, in order. No clock and no I/O.
//!
//! Each goes to the leader with a [`Turn`], and is answered when this node applies it. Whenever
//! some may have been lost, all that are open are sent again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use niobus_codec::Code;

use crate::refusal::Refusal;
use crate::store::node::{Barriers, Change, Turn};
use crate::store::{Answer, Ticket};

/// Beyond this, messages are refused.
const WAITING_BYTES_MAX: usize = 256 << 20;
/// One change must fit a call of the mesh, behind a batch of others.
const CHANGE_BYTES_MAX: usize = 30 << 20;
/// No more is sent while this much is on its way.
const WINDOW_BYTES_MAX: usize = 8 << 20;
const BATCH_BYTES_MAX: usize = 512 << 10;
/// After a sign that something was lost.
const RESEND_DELAY: Duration = Duration::from_millis(50);
/// With no such sign, but no progress either.
const STALL_TIME: Duration = Duration::from_secs(1);
/// Without progress for this long, what waits is refused.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) type Outcome = Result<Answer, Refusal>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Append {
        producer: [u8; 16],
        round: u64,
    },
    Create,
    /// Kept for as long as it takes.
    Settle,
    Other,
}

pub(super) struct Line {
    stream: u64,
    /// By rising number.
    items: VecDeque<Item>,
    last_number: u64,
    bytes: usize,
    barriers: Barriers,
    /// The number last sent, or 0 to start from the front.
    sent: u64,
    sent_bytes: usize,
    progress_at: Instant,
    resend_at: Instant,
}

struct Item {
    /// `None` for the store's own.
    ticket: Option<Ticket>,
    number: u64,
    kind: Kind,
    change: Change,
    outcome: Option<Outcome>,
    /// It has its outcome, but other nodes have yet to apply it.
    held: bool,
}

impl Line {
    pub(super) fn new(stream: u64, now: Instant) -> Line {
        let (items, barriers, last_number, bytes, sent, sent_bytes) = Default::default();
        let (progress_at, resend_at) = (now, now);
        Line {
            stream,
            items,
            last_number,
            bytes,
            barriers,
            sent,
            sent_bytes,
            progress_at,
            resend_at,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// A refusal too waits for its turn to be told.
    pub(super) fn push(
        &mut self,
        ticket: Option<Ticket>,
        kind: Kind,
        mut change: Result<Change, Refusal>,
        now: Instant,
    ) {
        if let Kind::Append { producer, round } = kind {
            change = self.barriers.check(&producer, round).and(change).and_then(|c| self.fit(c));
            if let Some(refusal) = change.as_ref().err().filter(|why| why.code.is_retryable()) {
                self.barriers.raise(producer, round, refusal);
            }
        }
        if self.items.is_empty() {
            self.note_progress(now);
        }
        let (change, outcome) = match change {
            Ok(change) => (change, None),
            Err(refusal) => (Change::default(), Some(Err(refusal))),
        };
        self.last_number += 1;
        self.bytes += change.bytes();
        let number = self.last_number;
        self.items.push_back(Item { ticket, number, kind, change, outcome, held: false });
    }

    /// What to send to the leader next. Empty if there is nothing, or the window is full.
    pub(super) fn next_batch(&mut self) -> Vec<Change> {
        let unsent = self.items.partition_point(|item| item.number <= self.sent);
        let bytes_max = WINDOW_BYTES_MAX.min(self.sent_bytes + BATCH_BYTES_MAX);
        let mut batch = Vec::new();
        for item in self.items.range(unsent..).filter(|item| item.outcome.is_none()) {
            if self.sent_bytes >= bytes_max {
                break;
            }
            let turn = Turn { stream: self.stream, number: item.number, after: self.sent };
            batch.push(item.change.in_turn(turn));
            self.sent = item.number;
            self.sent_bytes += item.change.bytes();
        }
        batch
    }

    /// Returns whether the answer is held until [`Line::release`].
    pub(super) fn resolve(&mut self, number: u64, outcome: Outcome, now: Instant) -> bool {
        self.note_progress(now);
        let Some(item) = find(&mut self.items, number).filter(|item| item.outcome.is_none()) else {
            return false;
        };
        if number <= self.sent {
            self.sent_bytes -= item.change.bytes();
        }
        item.held = item.kind == Kind::Create && outcome.is_ok();
        item.outcome = Some(outcome);
        item.held
    }

    pub(super) fn is_create(&mut self, number: u64) -> bool {
        find(&mut self.items, number).is_some_and(|item| item.kind == Kind::Create)
    }

    /// Holds an answer that has not been taken yet. Returns whether there is one.
    pub(super) fn hold(&mut self, number: u64) -> bool {
        find(&mut self.items, number).map(|item| item.held = true).is_some()
    }

    pub(super) fn release(&mut self, number: u64) {
        if let Some(item) = find(&mut self.items, number) {
            item.held = false;
        }
    }

    /// Those that are open though they have taken effect, which a snapshot can cause.
    pub(super) fn open_through(&self, reached: u64) -> Vec<(u64, Change)> {
        let taken = self.items.iter().take_while(|item| item.number <= reached);
        let open = taken.filter(|item| item.outcome.is_none());
        open.map(|item| (item.number, item.change.clone())).collect()
    }

    pub(super) fn next_answer(&mut self) -> Option<(Option<Ticket>, Outcome)> {
        self.items.front().filter(|item| item.outcome.is_some() && !item.held)?;
        let item = self.items.pop_front()?;
        self.bytes -= item.change.bytes();
        Some((item.ticket, item.outcome?))
    }

    pub(super) fn resend(&mut self, now: Instant) {
        (self.sent, self.sent_bytes, self.resend_at) = (0, 0, now + STALL_TIME);
    }

    pub(super) fn resend_soon(&mut self, now: Instant) {
        self.resend_at = self.resend_at.min(now + RESEND_DELAY);
    }

    /// When [`Line::pass_time`] has something to do.
    pub(super) fn due_at(&self) -> Option<Instant> {
        (!self.items.is_empty()).then(|| self.resend_at.min(self.progress_at + PATIENCE))
    }

    /// Returns the answers of those that have waited too long.
    pub(super) fn pass_time(&mut self, now: Instant) -> Vec<(Option<Ticket>, Outcome)> {
        if now >= self.progress_at + PATIENCE {
            let text = "no majority of the cluster's nodes has confirmed this: try again, and \
                        check that they are running and can reach each other";
            return self.give_up(&Refusal::new(Code::StoreFailed, text), Some(Kind::Settle), now);
        }
        if now >= self.resend_at {
            self.resend(now);
        }
        Vec::new()
    }

    /// Answers all but the open ones of the kind `kept`. What was sent may yet take effect.
    pub(super) fn give_up(
        &mut self,
        refusal: &Refusal,
        kept: Option<Kind>,
        now: Instant,
    ) -> Vec<(Option<Ticket>, Outcome)> {
        let mut answers = Vec::new();
        for item in std::mem::take(&mut self.items) {
            match item.kind {
                _ if item.outcome.is_some() => {}
                kind if Some(kind) == kept => {
                    self.items.push_back(item);
                    continue;
                }
                Kind::Append { producer, round } => self.barriers.raise(producer, round, refusal),
                _ => {}
            }
            self.bytes -= item.change.bytes();
            answers.push((item.ticket, item.outcome.unwrap_or_else(|| Err(refusal.clone()))));
        }
        self.progress_at = now;
        self.resend(now);
        answers
    }

    fn note_progress(&mut self, now: Instant) {
        (self.progress_at, self.resend_at) = (now, now + STALL_TIME);
    }

    fn fit(&self, change: Change) -> Result<Change, Refusal> {
        if change.bytes() > CHANGE_BYTES_MAX {
            let text = "a cluster stores no message larger than 30 MiB: send it in parts";
            return Err(Refusal::new(Code::MessageTooLarge, text));
        }
        if self.bytes >= WAITING_BYTES_MAX {
            let text = "too many messages are waiting for the cluster: try again";
            return Err(Refusal::new(Code::QueueFull, text));
        }
        Ok(change)
    }
}

fn find(items: &mut VecDeque<Item>, number: u64) -> Option<&mut Item> {
    let at = items.binary_search_by_key(&number, |item| item.number).ok()?;
    items.get_mut(at)
}
