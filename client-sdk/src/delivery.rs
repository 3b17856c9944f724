//! A message that has been received.

use std::borrow::Borrow;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use niobus_codec::deliver::Marks;
use niobus_codec::pool::Buffer;
use niobus_codec::record::{Envelope, Record, ReplyTo};
use niobus_codec::{Code, Position, Value};

use crate::error::{Error, Result};
use crate::message::Message;

/// A message that has been received. Cloning it is cheap.
///
/// It shares a buffer with the messages that came with it, so copy the body out of one that is to
/// be kept for long.
///
/// ```
/// # use niobus_client::{Client, Message, Subscribe};
/// # use std::time::Duration;
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let data = tempfile::tempdir()?;
/// # let broker = niobus::Broker::builder().listen("127.0.0.1:0").data_dir(data.path()).start()?;
/// # let client = Client::connect(broker.local_addr())?;
/// # let ledger = data.path().join("last-order");
/// let orders = client.subscribe(Subscribe::to("orders.>").durable("billing"))?;
/// # client.publish(Message::new("orders.new", "2 lamps"))?;
/// let order = orders.recv()?;
/// match std::fs::write(ledger, order.body()) {
///     Ok(()) => order.ack()?,
///     Err(error) => order.nack(Duration::from_secs(1), &error.to_string())?,
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Delivery {
    run: Arc<Run>,
    /// Where its record starts, and in the high half, how many come before it. As one word, a
    /// delivery is passed in two registers.
    at: u64,
}

/// Records that came together for one subscription.
pub(crate) struct Run {
    pub(crate) records: Buffer,
    pub(crate) marks: Marks,
    pub(crate) expires: Option<Instant>,
    pub(crate) inbox: u32,
    pub(crate) index: u32,
    /// The session that they came in.
    pub(crate) session: u64,
    pub(crate) upstream: Weak<dyn Upstream>,
}

/// The way back from a delivery to the broker.
pub(crate) trait Upstream: Send + Sync {
    fn reply(&self, to: ReplyTo, message: &Message) -> Result<()>;
    fn settle(&self, run: &Run, word: Word<'_>) -> Result<()>;
}

/// What an application can say about a delivery.
pub(crate) enum Word<'a> {
    Ack(Position),
    Nack(Position, Duration, &'a str),
    Extend(Position, Duration),
    CloseKey(&'a str),
}

impl Delivery {
    /// The record at `offset`, which the caller has found to be whole.
    #[inline]
    pub(crate) fn new(run: Arc<Run>, offset: usize, place: u32) -> Delivery {
        Delivery { run, at: u64::from(place) << 32 | u64::from(offset as u32) }
    }

    /// The topic. A reply's is empty.
    #[inline]
    pub fn topic(&self) -> &str {
        std::str::from_utf8(self.record().topic).unwrap_or("\u{fffd}")
    }

    /// The body.
    #[inline]
    pub fn body(&self) -> &[u8] {
        self.record().body
    }

    /// The key, if the publisher set one.
    pub fn key(&self) -> Option<&str> {
        self.envelope().key
    }

    /// Whether the publisher marked this as its key's last message.
    pub fn is_last(&self) -> bool {
        self.envelope().last
    }

    /// Whether it had been sent to another member of the group, which may have acted on it.
    pub fn possibly_seen(&self) -> bool {
        self.run.marks.possibly_seen
    }

    /// Tells the group that this member is done with the key. Once what is on its way has been
    /// received, the key's next message may go to any member.
    pub fn close_key(&self) -> Result<()> {
        self.key().map_or(Ok(()), |key| self.upstream()?.settle(&self.run, Word::CloseKey(key)))
    }

    /// The property with this name.
    pub fn property(&self, name: &str) -> Option<Value<'_>> {
        self.record().properties().get(name)
    }

    /// All properties, in the order in which they were set.
    pub fn properties(&self) -> impl Iterator<Item = (&str, Value<'_>)> {
        self.record().properties()
    }

    /// Which of the subscriptions given to [`Client::subscribe_all`](crate::Client::subscribe_all)
    /// this is for, counted from 0.
    #[inline]
    pub fn subscription_index(&self) -> usize {
        self.run.index as usize
    }

    /// The stable id of a stored message.
    #[inline]
    pub fn position(&self) -> Option<Position> {
        self.run.marks.position.map(|first| first.plus(self.at >> 32))
    }

    /// Which attempt of a durable's this is, from 1. For any other subscription it is 1.
    pub fn attempt(&self) -> u32 {
        self.run.marks.attempt.max(1)
    }

    /// Whether it is its topic's last value, from before the subscription was made.
    pub fn is_retained(&self) -> bool {
        self.run.marks.retained
    }

    /// Tells the durable that this message is done with, and goes on. The next
    /// [`flush`](crate::Client::flush) waits until the broker has stored that.
    ///
    /// It fails with [`Code::Stale`] if the message came in a session that has been lost since.
    /// For a message that is not a durable's, this call and the next two do nothing.
    #[inline]
    pub fn ack(&self) -> Result<()> {
        self.tell_durable(Word::Ack)
    }

    /// Gives the message back as failed, to come again after `delay`. If this was its last attempt,
    /// it becomes a dead letter with this reason.
    pub fn nack(&self, delay: Duration, reason: &str) -> Result<()> {
        self.tell_durable(|position| Word::Nack(position, delay, reason))
    }

    /// Moves the deadline for the ack to `time` from now.
    pub fn extend(&self, time: Duration) -> Result<()> {
        self.tell_durable(|position| Word::Extend(position, time))
    }

    /// Whether the publisher is waiting for a reply.
    pub fn is_request(&self) -> bool {
        !self.record().topic.is_empty() && self.envelope().reply_to.is_some()
    }

    /// Replies to a request, and goes on. The reply reaches only the client that asked.
    pub fn reply(&self, body: impl Into<Vec<u8>>) -> Result<()> {
        self.reply_with(Message::new("", body))
    }

    /// Replies with a message's body, key and properties. Its topic is not used.
    pub fn reply_with(&self, message: impl Borrow<Message>) -> Result<()> {
        match self.envelope().reply_to.filter(|_| self.is_request()) {
            Some(to) => self.upstream()?.reply(to, message.borrow()),
            None => Err(Error::refused(Code::BadCall, "the message is not a request")),
        }
    }

    #[inline]
    pub(crate) fn has_expired(&self) -> bool {
        self.run.expires.is_some_and(|at| at <= Instant::now())
    }

    #[inline]
    fn tell_durable<'a>(&self, word: impl FnOnce(Position) -> Word<'a>) -> Result<()> {
        match self.position().filter(|_| self.run.marks.attempt > 0) {
            Some(position) => self.upstream()?.settle(&self.run, word(position)),
            None => Ok(()),
        }
    }

    fn upstream(&self) -> Result<Arc<dyn Upstream>> {
        self.run.upstream.upgrade().ok_or_else(|| Error::closed("client"))
    }

    #[inline]
    fn record(&self) -> Record<'_> {
        let mut rest = self.run.records.get(self.at as u32 as usize..).unwrap_or_default();
        Record::take(&mut rest).unwrap_or(Record { topic: &[], fields: &[], body: &[] })
    }

    /// The broker has checked the fields.
    fn envelope(&self) -> Envelope<'_> {
        Envelope::skim(self.record().fields)
    }
}

impl fmt::Debug for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delivery")
            .field("topic", &self.topic())
            .field("key", &self.key())
            .field("body_bytes", &self.body().len())
            .finish_non_exhaustive()
    }
}
