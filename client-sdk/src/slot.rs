//! One answer, passed from the reader thread to a caller.

use std::sync::Arc;
use std::time::{Duration, Instant};

use niobus_codec::text::DURATION_MAX;
use parking_lot::{Condvar, Mutex};

use crate::error::Result;

pub(crate) fn deadline_after(timeout: Duration) -> Instant {
    Instant::now() + timeout.min(DURATION_MAX)
}

/// Something that input from the broker makes ready.
pub(crate) trait Awaited: Send + Sync {
    fn is_ready(&self) -> bool;

    /// Sleeps until it is ready, or until `deadline`.
    fn wait_until(&self, deadline: Instant);
}

#[derive(Debug)]
pub(crate) struct Slot<T> {
    state: Mutex<State<T>>,
    filled: Condvar,
}

#[derive(Debug)]
enum State<T> {
    Empty,
    Filled(Result<T>),
    Abandoned,
}

impl<T: Clone> Slot<T> {
    pub(crate) fn new() -> Arc<Slot<T>> {
        Arc::new(Slot { state: Mutex::new(State::Empty), filled: Condvar::new() })
    }

    /// The first answer stands. False if nobody will look at it.
    pub(crate) fn fill(&self, answer: Result<T>) -> bool {
        let mut state = self.state.lock();
        if matches!(*state, State::Empty) {
            *state = State::Filled(answer);
            self.filled.notify_all();
        }
        !matches!(*state, State::Abandoned)
    }

    pub(crate) fn peek(&self) -> Option<Result<T>> {
        match &*self.state.lock() {
            State::Filled(answer) => Some(answer.clone()),
            State::Empty | State::Abandoned => None,
        }
    }

    /// Gives up on the answer, and returns it if it has come.
    pub(crate) fn abandon(&self) -> Option<Result<T>> {
        match std::mem::replace(&mut *self.state.lock(), State::Abandoned) {
            State::Filled(answer) => Some(answer),
            State::Empty | State::Abandoned => None,
        }
    }
}

impl<T: Send> Awaited for Slot<T> {
    fn is_ready(&self) -> bool {
        !matches!(*self.state.lock(), State::Empty)
    }

    fn wait_until(&self, deadline: Instant) {
        let empty = |state: &mut State<T>| matches!(state, State::Empty);
        self.filled.wait_while_until(&mut self.state.lock(), empty, deadline);
    }
}
