//! The lists through which threads hand connections to each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use mio::Waker;
use parking_lot::{Condvar, Mutex};

use super::connection::Connection;
#[cfg(feature = "tls")]
use super::tls::Certificates;
use crate::connection_id::ConnectionId;

/// The longest that busy readers keep the acceptor from accepting and from waking writers.
const READER_WAIT_MAX: Duration = Duration::from_millis(1);

pub(crate) struct Pools {
    pub(super) readers: Vec<ReadyList>,
    pub(super) writers: Vec<ReadyList>,
    /// Closed connections, for the acceptor to free.
    pub(super) retired: Mutex<Vec<ConnectionId>>,
    pub(super) listening: AtomicBool,
    pub(super) running: AtomicBool,
    /// Tells a waiting acceptor that a reader has taken its batch.
    batches_taken: Mutex<()>,
    batch_taken: Condvar,
    acceptor: Waker,
    #[cfg(feature = "tls")]
    certificates: Mutex<Option<Arc<Certificates>>>,
}

impl Pools {
    pub(super) fn new(readers: usize, writers: usize, acceptor: Waker) -> Pools {
        let lists = |count| (0..count).map(|_| ReadyList::default()).collect();
        Pools {
            readers: lists(readers),
            writers: lists(writers),
            retired: Mutex::default(),
            listening: AtomicBool::new(true),
            running: AtomicBool::new(true),
            batches_taken: Mutex::new(()),
            batch_taken: Condvar::new(),
            acceptor,
            #[cfg(feature = "tls")]
            certificates: Mutex::default(),
        }
    }

    /// Passes on the duty to write to each of `owed`.
    pub(crate) fn hand_to_writers(&self, owed: &mut Vec<Arc<Connection>>) {
        hand_over(&self.writers, owed, |connection| connection.writer);
    }

    /// Takes connections whose `read_scheduled` the caller has set.
    pub(super) fn hand_to_readers(&self, ready: &mut Vec<Arc<Connection>>) {
        hand_over(&self.readers, ready, |connection| connection.reader);
    }

    /// Waits while every reader is busy and has its next batch. Readiness then gathers in the
    /// kernel, where it wakes nobody, and comes out as one batch.
    pub(super) fn await_a_reader(&self) {
        let mut taken = self.batches_taken.lock();
        if self.readers.iter().all(|list| list.state.lock().is_behind()) {
            self.batch_taken.wait_for(&mut taken, READER_WAIT_MAX);
        }
    }

    pub(super) fn note_batch_taken(&self) {
        drop(self.batches_taken.lock());
        self.batch_taken.notify_one();
    }

    /// Closes a connection at once. Its reader then reports it closed.
    pub(crate) fn abort(&self, connection: &Arc<Connection>) {
        connection.abort();
        if !connection.read_scheduled.swap(true, SeqCst) {
            self.hand_to_readers(&mut vec![connection.clone()]);
        }
    }

    pub(crate) fn stop_listening(&self) {
        self.listening.store(false, SeqCst);
        self.wake_acceptor();
    }

    /// Makes the acceptor and every worker return.
    pub(crate) fn stop(&self) {
        self.running.store(false, SeqCst);
        self.wake_acceptor();
        for list in self.readers.iter().chain(&self.writers) {
            *list.state.lock() = ListState { stopped: true, ..ListState::default() };
            list.filled.notify_one();
        }
    }

    pub(super) fn retire(&self, id: ConnectionId) {
        self.retired.lock().push(id);
        self.wake_acceptor();
    }

    fn wake_acceptor(&self) {
        if let Err(error) = self.acceptor.wake() {
            log::error!("cannot wake the acceptor: {error}");
        }
    }
}

#[cfg(feature = "tls")]
impl Pools {
    /// What a new connection is served with, if TLS is on.
    pub(crate) fn tls(&self) -> Option<Arc<rustls::ServerConfig>> {
        self.certificates().map(|certificates| certificates.server.clone())
    }

    pub(crate) fn set_certificates(&self, certificates: Arc<Certificates>) {
        if let Some(old) = self.certificates.lock().replace(certificates) {
            old.supersede();
        }
    }

    pub(super) fn certificates(&self) -> Option<Arc<Certificates>> {
        self.certificates.lock().clone()
    }
}

/// One lock and one wake-up for each worker that gets any of `connections`.
fn hand_over(
    lists: &[ReadyList],
    connections: &mut Vec<Arc<Connection>>,
    worker_of: impl Fn(&Connection) -> usize,
) {
    while let Some(worker) = connections.first().map(|first| worker_of(first)) {
        let theirs = connections.extract_if(.., |connection| worker_of(connection) == worker);
        let mut list = lists[worker].state.lock();
        if list.stopped {
            theirs.for_each(drop)
        } else {
            list.ready.extend(theirs)
        }
        drop(list);
        lists[worker].filled.notify_one();
    }
}

/// A worker's connections that need a turn. Each is in the list at most once.
#[derive(Default)]
pub(super) struct ReadyList {
    state: Mutex<ListState>,
    filled: Condvar,
}

#[derive(Default)]
struct ListState {
    ready: Vec<Arc<Connection>>,
    asleep: bool,
    stopped: bool,
}

impl ListState {
    fn is_behind(&self) -> bool {
        !self.asleep && !self.ready.is_empty()
    }
}

impl ReadyList {
    /// Fills the empty `turns` with the list and then with `unfinished`, so that those who had a
    /// turn go last. Sleeps while there is nothing to do, and returns false once stopped.
    pub(super) fn take(
        &self,
        turns: &mut Vec<Arc<Connection>>,
        unfinished: &mut Vec<Arc<Connection>>,
    ) -> bool {
        let mut list = self.state.lock();
        loop {
            list.asleep = list.ready.is_empty() && unfinished.is_empty();
            if list.stopped || !list.asleep {
                std::mem::swap(turns, &mut list.ready);
                turns.append(unfinished);
                return !list.stopped;
            }
            self.filled.wait(&mut list);
        }
    }
}
