//! The bytes that a publisher may send. Credit is reserved from the budget when it is granted, so
//! the broker can always read what comes.

use crate::budget::{Budget, Charge};

/// Enough for a few small messages without asking, and little enough for many idle clients.
const WINDOW_BYTES_MIN: usize = 2048;
const WINDOW_BYTES_MAX: usize = 4 * 1024 * 1024;
/// A client that never runs out still gets up to this, so that grants stay rare.
const STEADY_WINDOW_BYTES: usize = 64 * 1024;
const WINDOW_GROWTH: usize = 4;
/// A grant takes at most this part of the free memory, unless one datagram needs more.
const SHARE_DIVISOR: usize = 32;

pub(crate) struct Credit {
    held: Charge,
    /// How much to keep the client supplied with. It grows each time that the client runs out.
    window_bytes: usize,
    /// What the client must hold to go on.
    wanted_bytes: usize,
    may_use_reserve: bool,
    /// Listed among the sessions that wait for memory.
    pub(crate) waiting: bool,
}

impl Credit {
    pub(super) fn new(budget: &Budget) -> Credit {
        Credit {
            held: budget.charge(0),
            window_bytes: WINDOW_BYTES_MIN,
            wanted_bytes: 0,
            may_use_reserve: false,
            waiting: false,
        }
    }

    pub(crate) fn held_bytes(&self) -> usize {
        self.held.bytes()
    }

    /// False if the client does not hold that much.
    #[must_use]
    pub(crate) fn spend(&mut self, bytes: usize) -> bool {
        let covered = bytes <= self.held.bytes();
        self.held.remove(bytes);
        self.wanted_bytes = self.wanted_bytes.saturating_sub(bytes);
        covered
    }

    #[must_use]
    pub(crate) fn give_back(&mut self, bytes: usize) -> bool {
        self.window_bytes = WINDOW_BYTES_MIN;
        self.wanted_bytes = 0;
        self.spend(bytes)
    }

    pub(crate) fn want(&mut self, bytes: usize, for_reply: bool) {
        self.wanted_bytes = bytes;
        self.may_use_reserve = for_reply;
        self.window_bytes = (self.window_bytes.max(bytes) * WINDOW_GROWTH).min(WINDOW_BYTES_MAX);
    }

    pub(crate) fn allow_reserve(&mut self) {
        self.may_use_reserve = true;
    }

    pub(crate) fn may_use_reserve(&self) -> bool {
        self.may_use_reserve && self.is_short()
    }

    pub(crate) fn is_short(&self) -> bool {
        self.wanted_bytes > self.held.bytes()
    }

    /// Whether the client has used enough of its window to be worth a grant.
    fn is_low(&self) -> bool {
        self.held.bytes() <= self.window_bytes / 2
    }

    /// Reserves what the client should get now, which may be nothing.
    pub(crate) fn grant(&mut self, budget: &Budget) -> usize {
        let needed = self.wanted_bytes.saturating_sub(self.held.bytes());
        let room = if self.may_use_reserve { budget.room_with_reserve() } else { budget.room() };
        if needed > room || (needed == 0 && !self.is_low()) {
            return 0;
        }
        if self.held.bytes() > 0 && self.window_bytes < STEADY_WINDOW_BYTES {
            self.window_bytes = STEADY_WINDOW_BYTES;
        }
        let window = self.window_bytes.min(budget.room() / SHARE_DIVISOR);
        let granted = needed.max(window.saturating_sub(self.held.bytes()));
        self.held.add(granted);
        self.wanted_bytes = 0;
        self.may_use_reserve = false;
        granted
    }
}
