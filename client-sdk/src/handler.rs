//! Receiving by callback.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crate::delivery::Delivery;
use crate::error::{Error, Result};
use crate::slot::Slot;
use crate::subscription::Subscription;

/// A callback that receives on a thread of its own. Dropping this unsubscribes, and lets the
/// callback finish what has already arrived.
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
    pub fn stop(self) -> Result<()> {
        self.subscription.unsubscribe();
        if !self.is_current_thread() {
            let timeout = self.subscription.link.options.timeout;
            self.finished.wait(timeout).unwrap_or(Err(Error::timeout("the handler to finish")))?;
            return self.join();
        }
        Ok(())
    }

    /// Waits for as long as the subscription lasts.
    pub fn join(mut self) -> Result<()> {
        if self.is_current_thread() {
            return Err(Error::System("a handler cannot wait for itself".into()));
        }
        let joined = self.thread.take().map_or(Ok(()), JoinHandle::join);
        joined.map_err(|_| Error::System("the handler panicked".into()))
    }

    fn is_current_thread(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| thread.thread().id() == thread::current().id())
    }
}

impl Drop for Handler {
    fn drop(&mut self) {
        self.subscription.unsubscribe();
    }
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
