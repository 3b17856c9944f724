//! A client command's connection.

use std::time::Duration;

use anyhow::{Context, Result};
use niobus_client::{Client, Event, Events, Options, Subscribe, Subscription};

use crate::caret;
use crate::output::note;
use crate::stop::Stop;

/// How long a command that has done its work waits for the broker to close the session.
const LEAVE_TIME_MAX: Duration = Duration::from_secs(2);

/// A client, and its events.
pub(crate) struct Link {
    pub(crate) client: Client,
    events: Events,
    /// The last word on a drain was that nothing is left.
    pub(crate) drained: bool,
}

impl Link {
    pub(crate) fn open(options: Options, stop: &Stop) -> Result<Link> {
        let client = stop.race(move || Client::connect(options))??;
        let mut events = client.events();
        // The first event is this connection, which is no news.
        events.next();
        Ok(Link { client, events, drained: false })
    }

    /// Subscribes, and tells scripts once the broker has confirmed. `filter` is shown if it is bad.
    pub(crate) fn subscribe(
        &self,
        subscribe: Subscribe,
        filter: &str,
        stop: &Stop,
    ) -> Result<Subscription> {
        let client = self.client.clone();
        let subscription = stop.race(move || client.subscribe(subscribe))?;
        let subscription = subscription.map_err(|error| caret::explain(error, filter))?;
        for warning in subscription.warnings() {
            note(format_args!("warning: {warning}"));
        }
        note("subscribed");
        Ok(subscription)
    }

    /// The events since the last call, without waiting.
    pub(crate) fn events(&mut self) -> impl Iterator<Item = Event> {
        std::iter::from_fn(|| self.events.recv_timeout(Duration::ZERO).ok()).inspect(|event| {
            if matches!(event, Event::Drained | Event::Resumed) {
                self.drained = *event == Event::Drained;
            }
        })
    }

    /// Waits until the broker has stored every ack. After a signal it waits only briefly.
    pub(crate) fn confirm_acks(&self, stop: &Stop) -> Result<()> {
        let flushed = match stop.check() {
            Ok(()) => self.client.flush(),
            Err(_) => self.client.with_timeout(LEAVE_TIME_MAX).flush(),
        };
        flushed.context("the last acks are not confirmed, so their messages may come again")
    }

    /// Closes a session whose end does not decide the command's outcome.
    pub(crate) fn leave(self) {
        if let Err(error) = self.client.with_timeout(LEAVE_TIME_MAX).close() {
            note(format_args!("warning: {error}"));
        }
    }
}
