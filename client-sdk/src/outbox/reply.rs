//! The reply to a request that leaves through an outbox.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::delivery::Delivery;
use crate::error::{Error, Result};
use crate::pending::PendingReply;
use crate::slot::{Awaited, Slot, deadline_after};

/// Filled once the broker has stored the request. Until then it may be sent many times, each with
/// another way back.
pub(super) type ReplySlot = Arc<Slot<Arc<Mutex<PendingReply>>>>;

/// The reply to a request in an [`Outbox`](crate::Outbox). Dropping this discards the reply, and
/// the request is sent all the same.
#[must_use]
pub struct OutboxReply(pub(super) ReplySlot);

impl OutboxReply {
    /// Waits for the first reply. After [`Error::Timeout`] it can be called again.
    ///
    /// [`Error::ReplyLost`] means that the session that asked has gone. The request is delivered
    /// all the same.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Delivery> {
        let deadline = deadline_after(timeout);
        self.0.wait_until(deadline);
        let reply = self.0.peek().ok_or(Error::timeout("the broker to store the request"))??;
        reply.lock().wait_timeout(deadline.saturating_duration_since(Instant::now()))
    }
}

impl fmt::Debug for OutboxReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OutboxReply").finish_non_exhaustive()
    }
}
