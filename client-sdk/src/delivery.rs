//! A message that has been received.

use std::fmt;
use std::sync::{Arc, Weak};

use niobus_codec::deliver::Marks;
use niobus_codec::pool::Buffer;
use niobus_codec::record::{Envelope, Record, ReplyTo};
use niobus_codec::{Code, Value};

use crate::error::{Error, Result};
use crate::message::Message;

/// A message that has been received. Cloning it is cheap.
///
/// It shares a buffer with the messages that came with it, so copy the body out of one that is to
/// be kept for long.
#[derive(Clone)]
pub struct Delivery {
    run: Arc<Run>,
    offset: usize,
}

/// Records that came together for one subscription.
pub(crate) struct Run {
    pub(crate) records: Buffer,
    pub(crate) marks: Marks,
    pub(crate) inbox: u32,
    pub(crate) index: u32,
    /// The session that they came in.
    pub(crate) session: u64,
    pub(crate) upstream: Weak<dyn Upstream>,
}

/// The way back from a delivery to the broker.
pub(crate) trait Upstream: Send + Sync {
    fn reply(&self, to: ReplyTo, message: &Message) -> Result<()>;
    fn close_key(&self, run: &Run, key: &str) -> Result<()>;
}

impl Delivery {
    /// The record at `offset`, which the caller has found to be whole.
    #[inline]
    pub(crate) fn new(run: Arc<Run>, offset: usize) -> Delivery {
        Delivery { run, offset }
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
        self.key().map_or(Ok(()), |key| self.upstream()?.close_key(&self.run, key))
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

    /// Whether the publisher is waiting for a reply.
    pub fn is_request(&self) -> bool {
        !self.record().topic.is_empty() && self.envelope().reply_to.is_some()
    }

    /// Replies to a request, and goes on. The reply reaches only the client that asked.
    pub fn reply(&self, body: impl Into<Vec<u8>>) -> Result<()> {
        self.reply_with(&Message::new("", body))
    }

    /// Replies with a message's body, key and properties. Its topic is not used.
    pub fn reply_with(&self, message: &Message) -> Result<()> {
        match self.envelope().reply_to.filter(|_| self.is_request()) {
            Some(to) => self.upstream()?.reply(to, message),
            None => Err(Error::refused(Code::BadCall, "the message is not a request")),
        }
    }

    fn upstream(&self) -> Result<Arc<dyn Upstream>> {
        self.run.upstream.upgrade().ok_or_else(|| Error::closed("client"))
    }

    #[inline]
    fn record(&self) -> Record<'_> {
        let mut rest = self.run.records.get(self.offset..).unwrap_or_default();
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
