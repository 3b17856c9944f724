//! Lets a caller that would only wait for input read it.
//!
//! The hand-over from the reader thread costs a wake-up, which is a quarter of a message's latency
//! and most of what a small batch costs. So while messages come quickly and one caller at a time
//! waits for them, the reader thread puts the input down for callers to borrow. It picks it up
//! again as soon as anyone waits without it, and otherwise when callers stop coming.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::input::Input;
use super::socket::Socket;
use super::{Haste, Link, Phase, State};
use crate::error::Result;
use crate::slot::{Awaited, Slot, deadline_after};

/// The longest that a borrower blocks in one read, since nothing else can wake it there.
const BORROWED_READ_TIME: Duration = Duration::from_millis(20);
/// Input that nobody has borrowed for this long goes back to the reader thread.
const LEASE_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Lending {
    /// The input, while nobody has it.
    resting: Option<Box<Input>>,
    /// The reader thread should take the input as soon as it rests.
    recalled: bool,
    borrowed_lately: bool,
    /// Callers that wait for another thread to read.
    sleepers: usize,
    /// What the first of them waits for, if it could have read by itself.
    awaited: Option<Arc<dyn Awaited>>,
    /// Such a caller has come since the input was last put down.
    in_demand: bool,
    /// A caller has looked for input without waiting, since the last borrowed read.
    polled: bool,
}

impl Link {
    /// The answer in `slot`, if it comes within `timeout`.
    pub(crate) fn answer<T: Clone + Send + 'static>(
        &self,
        slot: &Arc<Slot<T>>,
        timeout: Duration,
    ) -> Option<Result<T>> {
        slot.peek().or_else(|| {
            self.wait_for(slot, timeout);
            slot.peek()
        })
    }

    /// Returns once `awaited` is ready, or after `timeout`.
    pub(crate) fn wait_for(&self, awaited: &Arc<impl Awaited + 'static>, timeout: Duration) {
        if timeout.is_zero() {
            return self.note_poll();
        }
        let deadline = deadline_after(timeout);
        let may_borrow = Socket::CAN_TRY_WRITE && timeout >= 2 * BORROWED_READ_TIME;
        let mut state = self.lock();
        if awaited.is_ready() {
            return;
        }
        if may_borrow
            && !state.lending.recalled
            && let Some(input) = state.lending.resting.take()
            && self.read_until_ready(&mut state, input, &**awaited, deadline)
        {
            return;
        }
        if may_borrow && state.lending.sleepers == 0 {
            state.lending.awaited = Some(awaited.clone());
            state.lending.in_demand = true;
        }
        self.sleep(&mut state, |state| {
            MutexGuard::unlocked(state, || awaited.wait_until(deadline))
        });
        state.lending.awaited = None;
    }

    /// Runs `wait`, and sees that somebody reads meanwhile.
    pub(super) fn sleep<T>(
        &self,
        state: &mut MutexGuard<'_, State>,
        wait: impl FnOnce(&mut MutexGuard<'_, State>) -> T,
    ) -> T {
        state.lending.sleepers += 1;
        if state.lending.resting.is_some() {
            self.recall(state);
        }
        let result = wait(state);
        state.lending.sleepers -= 1;
        result
    }

    /// One look between waits is usual. A second means that the caller polls.
    fn note_poll(&self) {
        let mut state = self.lock();
        if state.lending.resting.is_some() && std::mem::replace(&mut state.lending.polled, true) {
            self.recall(&mut state);
        }
    }

    fn read_until_ready(
        &self,
        state: &mut MutexGuard<'_, State>,
        mut input: Box<Input>,
        awaited: &dyn Awaited,
        deadline: Instant,
    ) -> bool {
        let ready = loop {
            let heard = MutexGuard::unlocked(state, || {
                let heard = input.read(self, BORROWED_READ_TIME);
                input.filled.drain(..).for_each(|inbox| inbox.wake());
                heard
            });
            self.changed.notify_all();
            self.send(state, Haste::Now);
            let ready = awaited.is_ready();
            let in_time = input.heard_at + 2 * BORROWED_READ_TIME <= deadline;
            if ready || !heard || !in_time || input.ended.is_some() {
                break ready;
            }
        };
        (state.lending.borrowed_lately, state.lending.polled) = (true, false);
        if state.lending.sleepers > 0 || input.ended.is_some() {
            self.recall(state);
        }
        state.lending.resting = Some(input);
        ready
    }

    fn recall(&self, state: &mut State) {
        state.lending.recalled = true;
        self.input_wanted.notify_one();
    }

    /// For the reader thread, after each read: wakes receivers, and lends the input for as long as
    /// that pays. `None` if the client stopped meanwhile.
    pub(super) fn wake_or_lend(&self, mut input: Box<Input>, gap: Duration) -> Option<Box<Input>> {
        let mut state = self.lock();
        let lending = &mut state.lending;
        let nobody_else_waits = match &lending.awaited {
            Some(awaited) => lending.sleepers == 1 && awaited.is_ready(),
            None => lending.sleepers == 0 && lending.in_demand,
        };
        if !nobody_else_waits || gap >= BORROWED_READ_TIME || input.ended.is_some() {
            drop(state);
            input.filled.drain(..).for_each(|inbox| inbox.wake());
            self.changed.notify_all();
            self.send(&mut self.lock(), Haste::Now);
            return Some(input);
        }
        let filled = std::mem::take(&mut input.filled);
        (lending.resting, lending.in_demand, lending.polled) = (Some(input), false, false);
        MutexGuard::unlocked(&mut state, || filled.iter().for_each(|inbox| inbox.wake()));
        self.changed.notify_all();
        self.send(&mut state, Haste::Now);
        while state.phase != Phase::Stopped {
            if state.lending.recalled
                && let Some(input) = state.lending.resting.take()
            {
                state.lending.recalled = false;
                return Some(input);
            }
            if self.input_wanted.wait_for(&mut state, LEASE_TIME).timed_out() {
                state.lending.recalled |= !std::mem::take(&mut state.lending.borrowed_lately);
            }
        }
        state.lending.resting = None;
        None
    }
}
