//! What happens to a client apart from its calls.

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use niobus_codec::Code;
use parking_lot::{Condvar, Mutex};

use crate::error::{Error, Result};
use crate::slot::deadline_after;

/// Older events give way to newer ones, and a reader that missed them is told how many.
const EVENTS_MAX: usize = 1024;

/// A change in a client's connection, or a failure that no call was waiting for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A connection is up.
    #[non_exhaustive]
    Connected {
        /// The broker's address.
        address: SocketAddr,
        /// Whether it continues the earlier session, with nothing lost.
        resumed: bool,
    },
    /// The connection is down, and the client is trying to get it back.
    #[non_exhaustive]
    Disconnected {
        /// Why.
        code: Code,
        /// The cause, for people.
        text: String,
    },
    /// The session is over. The client starts another and subscribes again, and each subscription
    /// then reports a gap.
    #[non_exhaustive]
    SessionLost {
        /// Why.
        code: Code,
    },
    /// A publish that nobody waited for has failed.
    PublishFailed(Error),
    /// The client gets no new keys or keyless messages from its groups.
    Draining,
    /// The client is draining, and has nothing left.
    Drained,
    /// The drain has been undone.
    Resumed,
    /// A member that held keys of this client's has left its group. Their further messages go to
    /// other members, which have not seen the earlier ones.
    #[non_exhaustive]
    MemberStopped {
        /// The member's name.
        name: String,
        /// How many of this client's keys it held.
        keys: u64,
    },
    /// A client that had keys open with this one has stopped.
    #[non_exhaustive]
    PublisherStopped {
        /// The publisher's name.
        name: String,
        /// How many of its keys this client held.
        keys: u64,
    },
    /// An advertised topic has got its first subscriber, or lost its last.
    #[non_exhaustive]
    Interest {
        /// The topic.
        topic: String,
        /// Whether it has subscribers now.
        subscribed: bool,
    },
    /// The client has ended. This is its last event.
    Closed(Error),
    /// This many events came and went unread.
    Missed(u64),
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Event::Connected { address, resumed: true } => write!(f, "resumed at {address}"),
            Event::Connected { address, .. } => write!(f, "connected to {address}"),
            Event::Disconnected { code, text } => write!(f, "disconnected: {code}: {text}"),
            Event::SessionLost { code } => write!(f, "the session was lost: {code}"),
            Event::PublishFailed(error) => write!(f, "a publish failed: {error}"),
            Event::Interest { topic, subscribed: true } => write!(f, "{topic} has subscribers"),
            Event::Interest { topic, .. } => write!(f, "{topic} has no subscribers"),
            Event::Draining => f.write_str("draining"),
            Event::Drained => f.write_str("drained"),
            Event::Resumed => f.write_str("no longer draining"),
            Event::MemberStopped { name, keys } => {
                write!(f, "member {name:?} stopped; keys open: {keys}")
            }
            Event::PublisherStopped { name, keys } => {
                write!(f, "publisher {name:?} stopped; keys open: {keys}")
            }
            Event::Closed(error) => error.fmt(f),
            Event::Missed(count) => write!(f, "{count} events were missed"),
        }
    }
}

/// A reader of a client's events, from the oldest that is kept. As an iterator it blocks, and ends
/// after [`Event::Closed`].
///
/// ```
/// # use niobus_client::*;
/// # use std::time::Duration;
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let broker = niobus::Broker::builder().listen("127.0.0.1:0").start()?;
/// # let client = Client::connect(broker.local_addr())?;
/// let events = client.events();
/// let logger = std::thread::spawn(|| events.for_each(|event| eprintln!("{event}")));
/// client.close()?;
/// assert!(logger.join().is_ok());
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Events {
    log: Arc<EventLog>,
    next: u64,
}

impl Events {
    pub(crate) fn new(log: Arc<EventLog>) -> Events {
        let next = log.kept.lock().first;
        Events { log, next }
    }

    /// The next event, or [`Error::Timeout`]. After the last it fails as the client did.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Event> {
        let deadline = deadline_after(timeout);
        let mut kept = self.log.kept.lock();
        loop {
            if self.next < kept.first {
                let missed = kept.first - std::mem::replace(&mut self.next, kept.first);
                return Ok(Event::Missed(missed));
            }
            if let Some(event) = kept.events.get((self.next - kept.first) as usize) {
                self.next += 1;
                return Ok(event.clone());
            }
            if let Some(Event::Closed(error)) = kept.events.back() {
                return Err(error.clone());
            }
            if self.log.added.wait_until(&mut kept, deadline).timed_out() {
                return Err(Error::timeout("an event"));
            }
        }
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        self.recv_timeout(Duration::MAX).ok()
    }
}

#[derive(Debug, Default)]
pub(crate) struct EventLog {
    kept: Mutex<Kept>,
    added: Condvar,
}

#[derive(Debug, Default)]
struct Kept {
    events: VecDeque<Event>,
    /// How many events came before `events`.
    first: u64,
}

impl EventLog {
    pub(crate) fn add(&self, event: Event) {
        log::debug!("{event}");
        let mut kept = self.kept.lock();
        if matches!(kept.events.back(), Some(Event::Closed(_))) {
            return;
        }
        if kept.events.len() == EVENTS_MAX {
            kept.events.pop_front();
            kept.first += 1;
        }
        kept.events.push_back(event);
        self.added.notify_all();
    }
}
