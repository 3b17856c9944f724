//! Publishing through the client's own disk.
//!
//! Callers add to the `queue`, and the `sender` thread takes from it. The queue keeps each `entry`
//! in the `tables` of a database, in a directory that `disk` looks after.

mod disk;
mod entry;
mod queue;
mod reply;
mod sender;
mod tables;

use std::borrow::Borrow;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use niobus_codec::Code;
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::message::Message;
use crate::options::Options;
use crate::slot::Slot;
use disk::Disk;
use queue::Queue;
pub use reply::OutboxReply;
use reply::ReplySlot;
use sender::Sender;
use tables::Change;
pub use tables::SetAside;

const DEFAULT_BYTES_MAX: u64 = 1 << 30;
/// A list of what was set aside ends with the message that reaches this.
const LIST_BYTES_MAX: usize = 4 << 20;

/// A queue on this machine's disk, from which messages go to the broker in the background.
///
/// Once a publish has returned, the broker will store the message once and in order, even if it is
/// away now or this process is killed. Share an outbox between threads by reference, or in an
/// [`Arc`].
///
/// ```
/// # use niobus_client::{Message, Options, Outbox};
/// # use std::time::Duration;
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (dir, silent) = (tempfile::tempdir()?, std::net::TcpListener::bind("127.0.0.1:0")?);
/// # let absent_broker = Options::from(silent.local_addr()?).timeout(Duration::from_millis(50));
/// let outbox = Outbox::open(&dir, absent_broker.clone())?;
/// outbox.publish(Message::new("orders.new", "2 lamps"))?;
/// outbox.close()?;
///
/// // It is kept until a broker has stored it.
/// assert_eq!(Outbox::open(&dir, absent_broker)?.pending(), 1);
/// # Ok(())
/// # }
/// ```
pub struct Outbox {
    queue: Arc<Queue>,
    sender: Mutex<Option<JoinHandle<()>>>,
    bytes_max: AtomicU64,
}

impl Outbox {
    /// Opens or creates the outbox in `dir`, and starts to send what it holds. It does not wait for
    /// the broker. It fails if the directory is open already, in this process or another.
    pub fn open<T>(dir: impl AsRef<Path>, to: T) -> Result<Outbox>
    where
        T: TryInto<Options>,
        Error: From<T::Error>,
    {
        let (dir, options): (_, Options) = (dir.as_ref(), to.try_into()?);
        options.check().map_err(Error::Options)?;
        let (disk, identity, tally) = Disk::open(dir)?;
        if tally.aside > 0 {
            log::warn!("messages set aside in the outbox in {}: {}", dir.display(), tally.aside);
        }
        let queue = Arc::new(Queue::new(disk, tally));
        let sender = Sender::new(queue.clone(), options, identity);
        let sender = thread::Builder::new().name("niobus-outbox".into()).spawn(|| sender.run());
        let sender = sender.map_err(|error| Error::System(format!("no thread: {error}")))?;
        Ok(Outbox { queue, sender: Mutex::new(Some(sender)), bytes_max: DEFAULT_BYTES_MAX.into() })
    }

    /// Sets how many bytes of messages it may hold, with those set aside. Default: 1 GiB.
    pub fn set_size_max(&self, bytes: u64) {
        self.bytes_max.store(bytes, Relaxed);
    }

    /// Adds a message, which is on disk when this returns. Callers on several threads share a sync.
    ///
    /// At the size limit it fails with [`Code::OutboxFull`]. After [`Error::System`] the message
    /// may or may not have been added. After any other error it has not.
    pub fn publish(&self, message: impl Borrow<Message>) -> Result<()> {
        self.append([message], None)
    }

    /// Adds all of the messages or none, with one sync.
    pub fn publish_all(&self, all: impl IntoIterator<Item = impl Borrow<Message>>) -> Result<()> {
        self.append(all, None)
    }

    /// Adds a request, which waits at the broker for a durable's worker. The reply comes if the
    /// session in which it was sent still lives.
    pub fn send_request(&self, message: impl Borrow<Message>) -> Result<OutboxReply> {
        let reply = Slot::new();
        self.append([message], Some(reply.clone()))?;
        Ok(OutboxReply(reply))
    }

    /// Waits until everything added so far has left. After [`Error::Timeout`] it can be called
    /// again. It fails with [`Error::Refused`] if all has left, but some of it has been set aside
    /// since the last flush.
    pub fn flush(&self, timeout: Duration) -> Result<()> {
        self.queue.flush(timeout)
    }

    /// How many messages wait for the broker's receipt.
    pub fn pending(&self) -> u64 {
        self.queue.tally().waiting
    }

    /// Why messages are not leaving, such as a broker that is away or full. It is `None` again once
    /// they do. The outbox keeps trying, unless it is [`Error::Closed`].
    pub fn last_error(&self) -> Option<Error> {
        self.queue.obstacle()
    }

    /// The first messages set aside whose numbers are above `after`, about 4 MiB of them at most.
    /// Start with 0.
    pub fn list_set_aside(&self, after: u64) -> Result<Vec<SetAside>> {
        self.queue.with(|database| tables::read_aside(database, after, LIST_BYTES_MAX))
    }

    /// Discards the messages set aside whose numbers are at most `through`.
    pub fn clear_set_aside(&self, through: u64) -> Result<()> {
        self.queue.commit(Change::ClearAside { through }, None)
    }

    /// Stops sending and frees the directory, as a drop does. It does not flush: what still waits
    /// leaves after the next [`open`](Outbox::open). It fails if messages have been set aside that
    /// no flush has reported.
    pub fn close(&self) -> Result<()> {
        self.queue.end(Error::closed("outbox"));
        let mut sender = self.sender.lock();
        let joined = sender.take().map_or(Ok(()), JoinHandle::join);
        self.queue.close()?;
        joined.map_err(|_| Error::System("the outbox's thread failed".into()))
    }

    fn append(
        &self,
        messages: impl IntoIterator<Item = impl Borrow<Message>>,
        reply: Option<ReplySlot>,
    ) -> Result<()> {
        let bytes_max = self.bytes_max.load(Relaxed);
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for message in messages {
            let entry = entry::encode(message.borrow(), reply.is_some())?;
            bytes += entry.len() as u64;
            if bytes > bytes_max {
                let text = format!("this is more than the whole outbox holds, {bytes_max} bytes");
                return Err(Error::refused(Code::MessageTooLarge, text));
            }
            entries.push(entry);
        }
        if entries.is_empty() {
            return Ok(());
        }
        self.queue.commit(Change::Append { entries, bytes_max }, reply)
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::warn!("a niobus outbox was dropped without `close`: {error}");
        }
    }
}

impl fmt::Debug for Outbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outbox").field("pending", &self.pending()).finish_non_exhaustive()
    }
}
