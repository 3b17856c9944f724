//! The client's handle.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use niobus_codec::Admin;
use niobus_codec::admin::Answer;
use niobus_codec::datagram::{Call, Verb};

use crate::advertisement::{Advertise, Advertisement};
use crate::delivery::Delivery;
use crate::error::{Error, Result};
use crate::event::Events;
use crate::handle::Handle;
use crate::interest::Interest;
use crate::link::{Haste, Link};
use crate::message::Message;
use crate::options::Options;
use crate::pending::{PendingReceipt, PendingReply};
use crate::receipt::Receipt;
use crate::session::{Intent, Session};
use crate::slot::Slot;
use crate::subscribe::Subscribe;
use crate::subscription::Subscription;

/// A session with a broker. Clones share it, and can be used from any thread.
///
/// The client reconnects by itself. If it is back within the broker's grace time, nothing is lost
/// or repeated. Otherwise it starts a new session, subscribes again, and reports what it cannot
/// vouch for.
///
/// The session closes with [`Client::close`], or when the last clone, subscription and pending
/// answer are dropped. That flushes for up to 5 s, but can only log a failure.
///
/// ```
/// # use niobus_client::{Client, Message};
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let data = tempfile::tempdir()?;
/// # let broker = niobus::Broker::builder().listen("127.0.0.1:0").data_dir(data.path()).start()?;
/// # let address = broker.local_addr();
/// let client = Client::connect(format!("niobus://{address}?name=billing"))?;
/// let receipt = client.publish_confirmed(Message::new("orders.new", "2 lamps").persistent())?;
/// assert!(receipt.is_stored());
/// client.close()?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client {
    link: Arc<Handle>,
    timeout: Duration,
}

impl Client {
    /// Connects to an address, a list of addresses, a URL, or as [`Options`] say.
    pub fn connect<T>(to: T) -> Result<Client>
    where
        T: TryInto<Options>,
        Error: From<T::Error>,
    {
        let link = Link::connect(to.try_into()?)?;
        Ok(Client { timeout: link.options.timeout, link: Arc::new(Handle(link)) })
    }

    /// A handle to the same session whose calls have another deadline.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Client {
        Client { link: self.link.clone(), timeout }
    }

    /// Publishes and goes on. It blocks only while the buffer is full or a slow subscriber holds
    /// back the topic.
    ///
    /// If the message fails later, that is reported as an event and by the next
    /// [`flush`](Client::flush) or [`close`](Client::close).
    #[inline]
    pub fn publish(&self, message: impl Borrow<Message>) -> Result<()> {
        self.link.publish(message.borrow(), &Intent::Publish, Haste::WhenIdle, self.timeout)
    }

    /// Publishes, and returns a handle from which to collect the receipt later.
    pub fn publish_tracked(&self, message: impl Borrow<Message>) -> Result<PendingReceipt> {
        self.track(message.borrow(), Haste::WhenIdle)
    }

    /// Publishes and waits for the receipt. After a timeout the message may still arrive.
    pub fn publish_confirmed(&self, message: impl Borrow<Message>) -> Result<Receipt> {
        let start = Instant::now();
        let mut pending = self.track(message.borrow(), Haste::Now)?;
        pending.wait_timeout(self.timeout.saturating_sub(start.elapsed()))
    }

    /// Asks, and returns a handle from which to collect the reply later.
    pub fn send_request(&self, message: impl Borrow<Message>) -> Result<PendingReply> {
        self.ask(message.borrow(), Haste::WhenIdle)
    }

    /// Asks and waits for the first reply. With nobody subscribed it fails at once, with
    /// [`Code::NoResponders`](crate::Code::NoResponders).
    pub fn request(&self, message: impl Borrow<Message>) -> Result<Delivery> {
        let start = Instant::now();
        let mut pending = self.ask(message.borrow(), Haste::Now)?;
        pending.wait_timeout(self.timeout.saturating_sub(start.elapsed()))
    }

    /// Subscribes to a pattern, or as a [`Subscribe`] says. It returns once the broker has
    /// confirmed, so whatever is published after that arrives.
    pub fn subscribe(&self, to: impl Into<Subscribe>) -> Result<Subscription> {
        self.subscribe_all([to])
    }

    /// Makes many subscriptions that are received together. They share one queue, with the window,
    /// policy and level of the first. A message that matches several arrives once for each:
    /// [`Delivery::subscription_index`] says which. If one is refused, none is made.
    pub fn subscribe_all(
        &self,
        all: impl IntoIterator<Item = impl Into<Subscribe>>,
    ) -> Result<Subscription> {
        let checked = all.into_iter().map(Into::into).map(|to| to.check().map(|()| to.wire));
        let wanted = checked.collect::<Result<Vec<_>>>()?;
        let confirmed = Slot::new();
        let inbox =
            self.link.change(Haste::Now, |session| session.subscribe(wanted, confirmed.clone()))?;
        let subscription = Subscription::new(self.link.clone(), inbox);
        self.link
            .answer(&confirmed, self.timeout)
            .unwrap_or(Err(Error::timeout("the broker to subscribe")))?;
        Ok(subscription)
    }

    /// Announces a topic and its properties. The advertisement says whether anyone is subscribed,
    /// and lets the broker warn of filters that do not fit.
    pub fn advertise(&self, advertise: Advertise) -> Result<Advertisement> {
        let (interest, confirmed) = (Arc::<Interest>::default(), Slot::new());
        let start = |session: &mut Session| {
            session.advertise(advertise.wire, interest.clone(), confirmed.clone())
        };
        let id = self.link.change(Haste::Now, start)?;
        let advertisement = Advertisement { link: self.link.clone(), id, interest };
        self.link
            .answer(&confirmed, self.timeout)
            .unwrap_or(Err(Error::timeout("the broker's answer")))?;
        Ok(advertisement)
    }

    /// Waits until the broker has settled everything published and acknowledged so far. It fails if
    /// any message that nobody waited for has failed since the last flush.
    pub fn flush(&self) -> Result<()> {
        let start = Instant::now();
        self.link.flush(self.timeout)?;
        if self.link.lock().session.take_acked() {
            let call = Call { verb: Verb::AwaitAcks, ..Call::default() };
            self.link.ask_broker(call, self.timeout.saturating_sub(start.elapsed()))?;
        }
        Ok(())
    }

    /// Flushes and ends the session, for every clone. Blocked calls return, and subscriptions end
    /// after what they have received. An error says what was not confirmed.
    pub fn close(&self) -> Result<()> {
        self.link.close(self.timeout)
    }

    /// Asks this client's groups for no new keys or keyless messages, and lets its open keys
    /// finish. Keep receiving: each member then gets [`Error::Drained`]. Returns a warning if it
    /// was a group's last member.
    pub fn drain(&self) -> Result<Option<String>> {
        let call = Call { verb: Verb::Drain, ..Call::default() };
        self.link.ask_broker(call, self.timeout).map(Answer::warning)
    }

    /// Undoes [`Client::drain`].
    pub fn resume(&self) -> Result<()> {
        self.link.ask_broker(Call { verb: Verb::Resume, ..Call::default() }, self.timeout).map(drop)
    }

    /// An operator's calls, made through this client.
    ///
    /// ```
    /// # use niobus_client::*;
    /// # use std::time::Duration;
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let broker = niobus::Broker::builder().listen("127.0.0.1:0").start()?;
    /// # let client = Client::connect(broker.local_addr())?;
    /// # let worker = Client::connect(Options::from(broker.local_addr()).name("worker-1"))?;
    /// let admin = client.admin();
    /// admin.drain("worker-1")?;
    /// admin.wait_drained("worker-1", Duration::from_secs(60))?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn admin(&self) -> Admin {
        Admin::new(self.link.clone(), self.timeout)
    }

    /// A reader of this client's events.
    pub fn events(&self) -> Events {
        Events::new(self.link.events.clone())
    }

    /// The name that the broker knows this client by.
    pub fn name(&self) -> String {
        self.link.lock().session.name().to_owned()
    }

    /// Whether there is a connection at this moment.
    pub fn is_connected(&self) -> bool {
        self.link.lock().session.is_connected()
    }

    /// Publishes a persistent message under an outbox's own numbers, as a request if `asks`.
    #[cfg(feature = "outbox")]
    pub(crate) fn publish_numbered(
        &self,
        message: &Message,
        numbering: niobus_codec::datagram::Numbering,
        asks: bool,
    ) -> Result<(PendingReceipt, Option<PendingReply>)> {
        let (slot, reply) = (Slot::new(), asks.then(|| (self.link.next_request(), Slot::new())));
        let intent =
            Intent::Numbered(numbering, &slot, reply.as_ref().map(|(id, slot)| (*id, slot)));
        self.link.publish(message, &intent, Haste::WhenIdle, self.timeout)?;
        let reply =
            reply.map(|(id, slot)| PendingReply::new(self.link.clone(), id, slot, self.timeout));
        Ok((PendingReceipt::new(self.link.clone(), slot, self.timeout), reply))
    }

    fn track(&self, message: &Message, haste: Haste) -> Result<PendingReceipt> {
        let slot = Slot::new();
        self.link.publish(message, &Intent::Tracked(&slot), haste, self.timeout)?;
        Ok(PendingReceipt::new(self.link.clone(), slot, self.timeout))
    }

    fn ask(&self, message: &Message, haste: Haste) -> Result<PendingReply> {
        let (request, slot) = (self.link.next_request(), Slot::new());
        self.link.publish(message, &Intent::Request(request, &slot), haste, self.timeout)?;
        Ok(PendingReply::new(self.link.clone(), request, slot, self.timeout))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("name", &self.name()).finish_non_exhaustive()
    }
}
