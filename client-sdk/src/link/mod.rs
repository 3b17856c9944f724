//! The lock around the session, the socket, and the two threads that serve them.

mod dial;
mod input;
mod lending;
mod reader;
mod socket;
#[cfg(feature = "tls")]
mod tls;
#[cfg(feature = "tls")]
mod trust;
mod writer;

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use niobus_codec::fields::Secret;
use niobus_codec::record::ReplyTo;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::delivery::{Run, Upstream, Word};
use crate::error::{Error, Result};
use crate::event::EventLog;
use crate::message::Message;
use crate::options::Options;
use crate::session::{Intent, Session};
use crate::slot::deadline_after;
use socket::Socket;
pub(crate) use writer::Haste;

/// How long a close waits for the broker to hang up, and then for the threads.
const FAREWELL_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Link {
    pub(crate) options: Options,
    pub(crate) events: Arc<EventLog>,
    state: Mutex<State>,
    /// Wakes callers: there is room, a receipt, a connection or an end.
    changed: Condvar,
    /// Wakes the writer thread.
    work: Condvar,
    /// Wakes the reader thread while it has lent the input.
    input_wanted: Condvar,
    threads: Mutex<Vec<JoinHandle<()>>>,
    requests_made: AtomicU64,
    request_ids: RandomState,
}

pub(crate) struct State {
    pub(crate) session: Session,
    /// The socket in use or being connected, so that a close can interrupt it.
    socket: Option<Arc<Socket>>,
    writing: writer::Writing,
    lending: lending::Lending,
    phase: Phase,
    threads_running: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    FirstConnect,
    Running,
    /// The goodbye is on its way. A lost connection is not replaced.
    Leaving,
    Stopped,
}

impl Link {
    /// Starts the threads, and waits for the first session.
    pub(crate) fn connect(options: Options) -> Result<Arc<Link>> {
        options.check().map_err(Error::Options)?;
        let deadline = deadline_after(options.timeout);
        let link = Link::new(options)?;
        let started = link
            .spawn("niobus-reader", move |link| reader::run(link, deadline))
            .and_then(|()| link.spawn("niobus-writer", writer::run))
            .and_then(|()| link.await_first_session(deadline));
        if let Err(error) = started {
            link.stop(&mut link.lock(), error.clone());
            link.join();
            return Err(error);
        }
        Ok(link)
    }

    fn new(options: Options) -> Result<Arc<Link>> {
        let secrets = [random_secret()?, random_secret()?];
        Ok(Arc::new_cyclic(|link: &Weak<Link>| {
            let (events, now) = (Arc::<EventLog>::default(), Instant::now());
            let state = State {
                session: Session::new(&options, secrets, events.clone(), link.clone(), now),
                socket: None,
                writing: writer::Writing::new(now),
                lending: lending::Lending::default(),
                phase: Phase::FirstConnect,
                threads_running: 0,
            };
            Link {
                options,
                events,
                state: Mutex::new(state),
                changed: Condvar::new(),
                work: Condvar::new(),
                input_wanted: Condvar::new(),
                threads: Mutex::default(),
                requests_made: AtomicU64::new(0),
                request_ids: RandomState::new(),
            }
        }))
    }

    fn spawn(
        self: &Arc<Link>,
        name: &str,
        work: impl FnOnce(&Link) + Send + 'static,
    ) -> Result<()> {
        let (link, mut state) = (self.clone(), self.lock());
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            work(&link);
            link.lock().threads_running -= 1;
            link.changed.notify_all();
        });
        let thread = thread.map_err(|error| Error::System(format!("no thread: {error}")))?;
        state.threads_running += 1;
        self.threads.lock().push(thread);
        Ok(())
    }

    fn await_first_session(&self, deadline: Instant) -> Result<()> {
        // The reader gives up at the deadline with a better reason, unless a name look-up hangs.
        let patience = deadline + Duration::from_millis(100);
        let mut state = self.lock();
        let connecting = |state: &mut State| state.phase == Phase::FirstConnect;
        if self.changed.wait_while_until(&mut state, connecting, patience).timed_out() {
            return Err(Error::connect(format!("{}: timed out", self.options.servers.join(", "))));
        }
        state.session.check_open()
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// The addresses from the options, and then those of a cluster's other nodes.
    fn servers(&self) -> Vec<String> {
        let (given, state) = (&self.options.servers, self.lock());
        given
            .iter()
            .chain(state.session.servers().iter().filter(|learnt| !given.contains(learnt)))
            .cloned()
            .collect()
    }

    /// A keyed hash, so that seeing one request does not let anyone answer the next.
    pub(crate) fn next_request(&self) -> u64 {
        self.request_ids.hash_one(self.requests_made.fetch_add(1, Relaxed))
    }

    /// Changes the session, and sees that what follows from it is sent.
    pub(crate) fn change<T>(&self, haste: Haste, change: impl FnOnce(&mut Session) -> T) -> T {
        let mut state = self.lock();
        let result = change(&mut state.session);
        self.send(&mut state, haste);
        result
    }

    #[inline]
    pub(crate) fn publish(
        &self,
        message: &Message,
        intent: &Intent<'_>,
        haste: Haste,
        timeout: Duration,
    ) -> Result<()> {
        if !matches!(intent, Intent::Reply(_)) {
            message.check_topic()?;
        }
        message.check_fields()?;
        let mut state = self.lock();
        let mut deadline = None;
        while let Err(error) = state.session.publish(message, intent) {
            if !Session::can_wait_out(&error) {
                return Err(error);
            }
            self.send(&mut state, Haste::ByWriter);
            let deadline = *deadline.get_or_insert_with(|| deadline_after(timeout));
            if self.sleep(&mut state, |state| self.changed.wait_until(state, deadline)).timed_out()
            {
                return Err(error);
            }
        }
        self.send(&mut state, haste);
        Ok(())
    }

    pub(crate) fn flush(&self, timeout: Duration) -> Result<()> {
        let mut state = self.lock();
        let settled = self.await_settled(&mut state, timeout);
        let unreported = state.session.outcomes.take_unreported();
        state.session.told(unreported)?;
        if settled {
            state.session.check_open()
        } else {
            Err(Error::timeout("the broker's receipt"))
        }
    }

    fn await_settled(&self, state: &mut MutexGuard<'_, State>, timeout: Duration) -> bool {
        let deadline = deadline_after(timeout);
        let last = state.session.await_all();
        self.send(state, Haste::Now);
        let unsettled = |state: &mut State| !state.session.is_settled(last);
        state.session.is_settled(last)
            || !self
                .sleep(state, |state| self.changed.wait_while_until(state, unsettled, deadline))
                .timed_out()
    }

    /// Flushes, says goodbye, and stops the threads.
    pub(crate) fn close(&self, timeout: Duration) -> Result<()> {
        let deadline = deadline_after(timeout);
        let mut state = self.lock();
        state.session.stop_calls(Error::closed("client"));
        self.changed.notify_all();
        self.await_settled(&mut state, timeout);
        if state.phase == Phase::Running && state.session.is_connected() {
            state.phase = Phase::Leaving;
            state.session.say_goodbye();
            self.send(&mut state, Haste::Now);
        }
        let leaving = |state: &mut State| state.phase == Phase::Leaving;
        let deadline = deadline.min(deadline_after(FAREWELL_TIME));
        self.sleep(&mut state, |state| self.changed.wait_while_until(state, leaving, deadline));
        self.stop(&mut state, Error::closed("client"));
        let outcome = state.session.outcomes.take_unreported();
        drop(state);
        self.join();
        outcome
    }

    fn stop(&self, state: &mut State, why: Error) {
        state.phase = Phase::Stopped;
        state.session.end(why);
        if let Some(socket) = state.socket.take() {
            socket.interrupt();
        }
        self.changed.notify_all();
        self.work.notify_one();
        self.input_wanted.notify_one();
    }

    /// A reader stuck in a name look-up is left to end by itself.
    fn join(&self) {
        let running = |state: &mut State| state.threads_running > 0;
        if self.changed.wait_while_for(&mut self.lock(), running, FAREWELL_TIME).timed_out() {
            return;
        }
        for thread in self.threads.lock().drain(..) {
            if thread.join().is_err() {
                log::error!("a thread of the niobus client failed");
            }
        }
    }
}

impl Upstream for Link {
    fn reply(&self, to: ReplyTo, message: &Message) -> Result<()> {
        self.publish(message, &Intent::Reply(to), Haste::WhenIdle, self.options.timeout)
    }

    fn settle(&self, run: &Run, word: Word<'_>) -> Result<()> {
        self.change(Haste::WhenIdle, |session| session.settle(run, word))
    }
}

pub(crate) fn random_secret() -> Result<Secret> {
    let mut secret = Secret::default();
    getrandom::fill(&mut secret.0)
        .map_err(|error| Error::System(format!("no random numbers: {error}")))?;
    Ok(secret)
}
