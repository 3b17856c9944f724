//! Receiving by callback.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::delivery::Delivery;
use crate::error::{Error, Result};
use crate::handle::DROP_TIME_MAX;
use crate::slot::{Awaited, Slot, deadline_after};
use crate::subscription::Subscription;

/// A callback that receives on a thread of its own. Dropping this unsubscribes, and waits up to
/// 5 s for the callback to finish what has already arrived.
///
/// ```
/// # use niobus_client::*;
/// # use std::time::Duration;
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let broker = niobus::Broker::builder().listen("127.0.0.1:0").start()?;
/// # let client = Client::connect(broker.local_addr())?;
/// let echo = client.subscribe("echo")?.handle(|item| {
///     if let Err(error) = item.and_then(|request| request.reply(request.body())) {
///         eprintln!("{error}");
///     }
/// })?;
/// assert_eq!(client.request(Message::new("echo", "hello"))?.body(), b"hello");
/// echo.stop()?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "dropping a handler unsubscribes"]
pub struct Handler {
    subscription: Arc<Subscription>,
    thread: Option<JoinHandle<()>>,
    finished: Arc<Slot<()>>,
}

impl Subscription {
    /// Calls `callback` with each item of [`Subscription::iter`], in order, on a new thread. It may
    /// take as long as it likes, and make any call of the client's.
    pub fn handle(
        self,
        callback: impl FnMut(Result<Delivery>) + Send + 'static,
    ) -> Result<Handler> {
        let (subscription, finished) = (Arc::new(self), Slot::new());
        let running = Running { subscription: subscription.clone(), finished: finished.clone() };
        let thread = thread::Builder::new()
            .name("niobus-handler".into())
            .spawn(move || running.run(callback))
            .map_err(|error| Error::System(format!("no thread for the handler: {error}")))?;
        Ok(Handler { subscription, thread: Some(thread), finished })
    }
}

impl Handler {
    /// Unsubscribes, and waits until the callback has finished what has already arrived, for as
    /// long as the client's timeout.
    pub fn stop(mut self) -> Result<()> {
        self.finish(self.subscription.link.options.timeout)
    }

    /// Waits for as long as the subscription lasts.
    pub fn join(mut self) -> Result<()> {
        if self.is_current_thread() {
            return Err(Error::System("a handler cannot wait for itself".into()));
        }
        self.thread.take().map_or(Ok(()), join)
    }

    fn finish(&mut self, timeout: Duration) -> Result<()> {
        self.subscription.unsubscribe();
        let is_current = self.is_current_thread();
        let Some(thread) = self.thread.take().filter(|_| !is_current) else { return Ok(()) };
        self.finished.wait_until(deadline_after(timeout));
        self.finished.peek().unwrap_or(Err(Error::timeout("the handler to finish")))?;
        join(thread)
    }

    fn is_current_thread(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| thread.thread().id() == thread::current().id())
    }
}

impl Drop for Handler {
    /// The thread keeps the session open. Left running, it would be the one to flush, and `main`
    /// could return first.
    fn drop(&mut self) {
        if let Err(error) = self.finish(self.subscription.link.options.timeout.min(DROP_TIME_MAX)) {
            log::warn!("a niobus handler was dropped without `stop`: {error}");
        }
    }
}

fn join(thread: JoinHandle<()>) -> Result<()> {
    thread.join().map_err(|_| Error::System("the handler panicked".into()))
}

/// Cleans up when the callback's thread ends, also by a panic.
struct Running {
    subscription: Arc<Subscription>,
    finished: Arc<Slot<()>>,
}

impl Running {
    fn run(self, callback: impl FnMut(Result<Delivery>)) {
        self.subscription.iter().for_each(callback);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.subscription.unsubscribe();
        self.finished.fill(Ok(()));
    }
}
