//! Receiving.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use niobus_codec::Code;

use crate::delivery::Delivery;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::inbox::{Inbox, Report};
use crate::link::Haste;

/// The messages for a subscription, in each publisher's order. Dropping it unsubscribes.
///
/// Where messages were missed, receiving fails once with [`Error::Gap`], and then goes on.
/// Threads may share a subscription: each message goes to one of them.
///
/// ```
/// # use niobus_client::{Client, Message};
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let data = tempfile::tempdir()?;
/// # let broker = niobus::Broker::builder().listen("127.0.0.1:0").data_dir(data.path()).start()?;
/// # let client = Client::connect(broker.local_addr())?;
/// # client.publish_confirmed(Message::new("weather.JFK", "gusty").retain())?;
/// let weather = client.subscribe("weather.>")?;
/// for message in &weather {
///     match message {
///         Ok(message) => println!("{}", message.topic()),
///         Err(gap_or_end) => eprintln!("{gap_or_end}"),
///     }
/// #   break;
/// }
/// # Ok(())
/// # }
/// ```
#[must_use = "dropping a subscription unsubscribes"]
pub struct Subscription {
    pub(crate) link: Arc<Handle>,
    inbox: Arc<Inbox>,
}

impl Subscription {
    pub(crate) fn new(link: Arc<Handle>, inbox: Arc<Inbox>) -> Subscription {
        Subscription { link, inbox }
    }

    /// Waits for the next message for as long as the subscription lasts.
    #[inline]
    pub fn recv(&self) -> Result<Delivery> {
        self.recv_timeout(Duration::MAX)
    }

    /// Waits for the next message, or fails with [`Error::Timeout`] having lost nothing.
    #[inline]
    pub fn recv_timeout(&self, timeout: Duration) -> Result<Delivery> {
        self.take().map_or_else(|| self.wait_and_take(timeout), Ok)
    }

    /// The next message, if one is here.
    #[inline]
    pub fn try_recv(&self) -> Result<Option<Delivery>> {
        match self.recv_timeout(Duration::ZERO) {
            Err(Error::Timeout { .. }) => Ok(None),
            result => result.map(Some),
        }
    }

    /// Messages and gaps, until the subscription ends. An end that the application did not ask
    /// for is the last item.
    pub fn iter(&self) -> Iter<'_> {
        Iter { subscription: Some(self) }
    }

    /// What the broker found doubtful about the filter, going by publishers' advertisements.
    pub fn warnings(&self) -> Vec<String> {
        self.inbox.warnings.lock().clone()
    }

    /// Stops further messages, and wakes whoever waits for one. Those that are here already can
    /// still be received.
    pub fn unsubscribe(&self) {
        self.link.change(Haste::Now, |session| session.unsubscribe(self.inbox.id));
    }

    fn take(&self) -> Option<Delivery> {
        while let Some((delivery, report)) = self.inbox.take() {
            if report != Report::NothingNew {
                self.report(report == Report::Now);
            }
            if !delivery.has_expired() {
                return Some(delivery);
            }
            if let Err(error) = delivery.ack() {
                log::debug!("the broker will expire a message by itself: {error}");
            }
        }
        None
    }

    #[cold]
    fn wait_and_take(&self, timeout: Duration) -> Result<Delivery> {
        let (start, mut left) = (Instant::now(), timeout);
        self.inbox.take_obstacle()?;
        loop {
            self.link.wait_for(&self.inbox, left);
            // Another thread may have taken what came.
            if let Some(delivery) = self.take() {
                return Ok(delivery);
            }
            self.inbox.take_obstacle()?;
            left = timeout.saturating_sub(start.elapsed());
            if left.is_zero() {
                return Err(Error::timeout("a message"));
            }
        }
    }

    fn report(&self, urgent: bool) {
        let now = Instant::now();
        self.link.change(Haste::Now, |session| session.consumed(&self.inbox, urgent, now));
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.unsubscribe();
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("id", &self.inbox.id).finish_non_exhaustive()
    }
}

impl<'a> IntoIterator for &'a Subscription {
    type Item = Result<Delivery>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The iterator of [`Subscription::iter`].
#[derive(Debug)]
pub struct Iter<'a> {
    subscription: Option<&'a Subscription>,
}

impl Iterator for Iter<'_> {
    type Item = Result<Delivery>;

    #[inline]
    fn next(&mut self) -> Option<Result<Delivery>> {
        let item = self.subscription?.recv();
        if let Err(Error::Closed { code, .. }) = item {
            self.subscription = None;
            if code == Code::Closed {
                return None;
            }
        }
        Some(item)
    }
}
