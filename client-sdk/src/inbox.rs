//! Messages that have arrived for a subscription and wait for the application. The window that
//! the subscription gave the broker bounds them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Instant;

use niobus_codec::datagram::{self, Advance};
use niobus_codec::fields::Malformed;
use niobus_codec::record::Record;
use niobus_codec::{Code, Position};
use parking_lot::{Condvar, Mutex};

use crate::delivery::{Delivery, Run};
use crate::error::{Error, Result};
use crate::slot::Awaited;

/// Progress is reported at once when this part of the window has been consumed.
const REPORT_DIVISOR: u32 = 4;
/// A member that has more to go on with reports no fewer messages than this at once.
const MEMBER_REPORT_MESSAGES_MIN: u32 = 2048;

thread_local! {
    static THIS_THREAD: ThreadId = thread::current().id();
}

pub(crate) struct Inbox {
    pub(crate) id: u32,
    /// A member of a group, whose messages go to another if it does not consume them.
    is_member: bool,
    /// A durable or a replay, which misses nothing while it has no session.
    pub(crate) is_stored: bool,
    report_bytes: u64,
    report_messages: u32,
    pub(crate) warnings: Mutex<Vec<String>>,
    state: Mutex<State>,
    arrived: Condvar,
}

#[derive(Default)]
struct State {
    items: VecDeque<Item>,
    ended: Option<Error>,
    /// The session that counts what is consumed. Leftovers of an earlier one are not reported.
    session: u64,
    /// Messages in `items`.
    waiting: u32,
    unreported_messages: u32,
    unreported_bytes: u64,
    /// A report has been asked for, with this urgency.
    asked: Report,
    last_reader: Option<ThreadId>,
    /// For a replay: the position after the last that was taken, by shard.
    resume_at: BTreeMap<u16, Position>,
}

enum Item {
    Run {
        run: Arc<Run>,
        offset: usize,
        taken: u32,
    },
    Gap(Option<u64>),
    Drained,
    /// What was left of a run that could not be read.
    Garbled(Malformed),
}

/// When the broker should hear of what has been taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Report {
    #[default]
    NothingNew,
    Soon,
    Now,
}

impl Inbox {
    pub(crate) fn new(id: u32, first: &datagram::Subscribe, session: u64) -> Inbox {
        Inbox {
            id,
            is_member: !first.group.is_empty() || !first.durable.is_empty(),
            is_stored: !first.durable.is_empty()
                || first.from_position.is_some()
                || first.from_time_ms.is_some(),
            report_bytes: (first.window_bytes / REPORT_DIVISOR).into(),
            report_messages: first.window_messages / REPORT_DIVISOR,
            state: Mutex::new(State { session, ..State::default() }),
            warnings: Mutex::default(),
            arrived: Condvar::new(),
        }
    }

    /// Adds a run. Receivers are woken apart, once for all that one read brought.
    pub(crate) fn push(&self, run: Run, count: u32) {
        let mut state = self.state.lock();
        if state.ended.is_none() {
            state.waiting = state.waiting.saturating_add(count);
            state.items.push_back(Item::Run { run: Arc::new(run), offset: 0, taken: 0 });
        }
    }

    pub(crate) fn push_gap(&self, count: Option<u64>) {
        let mut state = self.state.lock();
        match (state.items.back_mut(), count) {
            (Some(Item::Gap(Some(missed))), Some(count)) => *missed = missed.saturating_add(count),
            (Some(Item::Gap(missed)), _) => *missed = None,
            _ => state.items.push_back(Item::Gap(count)),
        }
    }

    pub(crate) fn push_drained(&self) {
        let mut state = self.state.lock();
        if self.is_member && !matches!(state.items.back(), Some(Item::Drained)) {
            state.items.push_back(Item::Drained);
            self.wake();
        }
    }

    /// Discards a member's messages, since the broker now gives them to another.
    pub(crate) fn give_up_share(&self) {
        let mut state = self.state.lock();
        if self.is_member {
            state.items.retain(|item| !matches!(item, Item::Run { .. }));
            state.waiting = 0;
        }
    }

    pub(crate) fn wake(&self) {
        self.arrived.notify_all();
    }

    /// What is here can still be taken, unless it is a group's. After that every call fails.
    pub(crate) fn end(&self, why: Error) {
        self.state.lock().ended.get_or_insert(why);
        self.give_up_share();
        self.wake();
    }

    /// Takes what stands in the way of the next message, if anything: a gap, a drain or the end.
    pub(crate) fn take_obstacle(&self) -> Result<()> {
        let mut state = self.state.lock();
        let obstacle = match state.items.front() {
            Some(Item::Run { .. }) => return Ok(()),
            Some(&Item::Gap(count)) => Error::Gap { count },
            Some(Item::Drained) => Error::Drained,
            Some(Item::Garbled(error)) => Error::refused(Code::ProtocolViolation, error),
            None => return state.ended.clone().map_or(Ok(()), Err),
        };
        state.items.pop_front();
        Err(obstacle)
    }

    /// Takes the next item, if it is a message. With no error to carry, this stays in registers.
    #[inline]
    pub(crate) fn take(&self) -> Option<(Delivery, Report)> {
        let mut state = self.state.lock();
        let state = &mut *state;
        state.last_reader = Some(THIS_THREAD.with(|id| *id));
        let front = state.items.front_mut()?;
        let Item::Run { run, offset, taken } = front else { return None };
        let mut rest = &run.records[*offset..];
        if let Err(error) = Record::take(&mut rest) {
            *front = Item::Garbled(error);
            return None;
        }
        let start = std::mem::replace(offset, run.records.len() - rest.len());
        if run.session == state.session {
            state.unreported_messages += 1;
            state.unreported_bytes += (*offset - start) as u64;
        }
        let (delivery, finished) = (Delivery::new(run.clone(), start, *taken), rest.is_empty());
        *taken += 1;
        if self.is_stored
            && !self.is_member
            && let Some(position) = delivery.position()
        {
            state.resume_at.insert(position.shard(), position.plus(1));
        }
        if finished {
            state.items.pop_front();
        }
        state.waiting = state.waiting.saturating_sub(1);
        // A member's window follows its pace, which the broker learns from these reports.
        let running_low = self.is_member
            && (state.waiting == 0
                || state.unreported_messages >= state.waiting.max(MEMBER_REPORT_MESSAGES_MIN));
        let large = running_low
            || state.unreported_messages >= self.report_messages
            || state.unreported_bytes >= self.report_bytes;
        let due = if large { Report::Now } else { Report::Soon };
        if due <= state.asked {
            return Some((delivery, Report::NothingNew));
        }
        state.asked = due;
        Some((delivery, due))
    }

    /// What has been taken since the last call.
    pub(crate) fn advance(&self) -> Option<Advance> {
        let mut state = self.state.lock();
        state.asked = Report::NothingNew;
        let messages = std::mem::take(&mut state.unreported_messages);
        let bytes = std::mem::take(&mut state.unreported_bytes);
        (messages > 0).then_some(Advance { subscription: self.id, messages, bytes })
    }

    /// Starts counting for a new session, which brings a new window.
    pub(crate) fn renew(&self, session: u64) {
        let mut state = self.state.lock();
        let ended = std::mem::replace(&mut state.session, session);
        (state.unreported_messages, state.unreported_bytes) = (0, 0);
        if self.is_stored {
            state.items.retain(|item| !matches!(item, Item::Run { .. }));
        }
        // An unread inbox would gain a window with each session, so it keeps only its oldest. The
        // gap that follows every lost session covers the rest.
        let of_ended = |item: &Item| matches!(item, Item::Run { run, .. } if run.session == ended);
        let older = |item: &Item| matches!(item, Item::Run { run, .. } if run.session != ended);
        if state.items.iter().any(older)
            && let Some(first) = state.items.iter().position(of_ended)
        {
            state.items.truncate(first);
        }
    }

    pub(crate) fn resume_at(&self) -> Vec<Position> {
        self.state.lock().resume_at.values().copied().collect()
    }

    pub(crate) fn is_read_by_this_thread(&self) -> bool {
        self.state.lock().last_reader == Some(THIS_THREAD.with(|id| *id))
    }
}

impl Awaited for Inbox {
    fn is_ready(&self) -> bool {
        !self.state.lock().is_idle()
    }

    fn wait_until(&self, deadline: Instant) {
        self.arrived.wait_while_until(&mut self.state.lock(), |state| state.is_idle(), deadline);
    }
}

impl State {
    fn is_idle(&self) -> bool {
        self.items.is_empty() && self.ended.is_none()
    }
}
