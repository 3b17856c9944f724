//! Whether an advertised topic has subscribers, as the broker last said.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::slot::Awaited;

#[derive(Default)]
pub(crate) struct Interest {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    subscribed: bool,
    ended: bool,
}

impl Interest {
    pub(crate) fn is_subscribed(&self) -> bool {
        self.state.lock().subscribed
    }

    /// Returns whether that is a change.
    pub(crate) fn set(&self, subscribed: bool) -> bool {
        let before = std::mem::replace(&mut self.state.lock().subscribed, subscribed);
        self.changed.notify_all();
        before != subscribed
    }

    pub(crate) fn end(&self) {
        self.state.lock().ended = true;
        self.changed.notify_all();
    }
}

impl Awaited for Interest {
    fn is_ready(&self) -> bool {
        let state = self.state.lock();
        state.subscribed || state.ended
    }

    fn wait_until(&self, deadline: Instant) {
        let idle = |state: &mut State| !state.subscribed && !state.ended;
        self.changed.wait_while_until(&mut self.state.lock(), idle, deadline);
    }
}
