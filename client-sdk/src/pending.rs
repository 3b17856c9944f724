//! Answers to be collected later.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::delivery::Delivery;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::receipt::Receipt;
use crate::slot::Slot;

/// The receipt of a message that is on its way. If it is dropped uncollected, a failure is
/// reported as for [`Client::publish`](crate::Client::publish).
///
/// ```
/// # use niobus_client::*;
/// # use std::time::Duration;
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let broker = niobus::Broker::builder().listen("127.0.0.1:0").start()?;
/// # let client = Client::connect(broker.local_addr())?;
/// let first = client.publish_tracked(Message::new("weather.JFK", "gusty"))?;
/// let second = client.publish_tracked(Message::new("weather.LGA", "calm"))?;
/// first.wait()?;
/// second.wait()?;
/// # Ok(())
/// # }
/// ```
#[must_use]
pub struct PendingReceipt {
    link: Arc<Handle>,
    slot: Arc<Slot<Receipt>>,
    timeout: Duration,
    collected: bool,
}

impl PendingReceipt {
    pub(crate) fn new(link: Arc<Handle>, slot: Arc<Slot<Receipt>>, timeout: Duration) -> Self {
        PendingReceipt { link, slot, timeout, collected: false }
    }

    /// Waits for the receipt, for as long as the client's timeout.
    pub fn wait(mut self) -> Result<Receipt> {
        self.wait_timeout(self.timeout)
    }

    /// Waits for the receipt. After [`Error::Timeout`] it can be called again.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Receipt> {
        let answer =
            self.link.answer(&self.slot, timeout).ok_or(Error::timeout("the broker's receipt"))?;
        self.collected = true;
        answer.or_else(|error| self.link.lock().session.told(Err(error)))
    }

    /// Whether waiting would return at once.
    pub fn is_ready(&self) -> bool {
        self.link.answer(&self.slot, Duration::ZERO).is_some()
    }
}

impl Drop for PendingReceipt {
    fn drop(&mut self) {
        if !self.collected
            && let Some(Err(error)) = self.slot.abandon()
        {
            self.link.lock().session.outcomes.note_unheard(error);
        }
    }
}

/// The reply to a request that is on its way. Once this is dropped, a late reply is discarded.
#[must_use]
pub struct PendingReply {
    link: Arc<Handle>,
    request: u64,
    slot: Arc<Slot<Delivery>>,
    timeout: Duration,
}

impl PendingReply {
    pub(crate) fn new(
        link: Arc<Handle>,
        request: u64,
        slot: Arc<Slot<Delivery>>,
        timeout: Duration,
    ) -> Self {
        PendingReply { link, request, slot, timeout }
    }

    /// Waits for the first reply, for as long as the client's timeout.
    pub fn wait(mut self) -> Result<Delivery> {
        self.wait_timeout(self.timeout)
    }

    /// Waits for the first reply. After [`Error::Timeout`] it can be called again.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Delivery> {
        self.link
            .answer(&self.slot, timeout)
            .ok_or(Error::timeout("a reply"))?
            .or_else(|error| self.link.lock().session.told(Err(error)))
    }

    /// Whether waiting would return at once.
    pub fn is_ready(&self) -> bool {
        self.link.answer(&self.slot, Duration::ZERO).is_some()
    }
}

impl Drop for PendingReply {
    fn drop(&mut self) {
        if self.slot.peek().is_none() {
            self.link.lock().session.outcomes.forget_request(self.request);
        }
    }
}

impl fmt::Debug for PendingReceipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PendingReceipt").field(&self.slot.peek()).finish()
    }
}

impl fmt::Debug for PendingReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PendingReply").field(&self.slot.peek()).finish()
    }
}
