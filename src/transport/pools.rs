//! The lists through which threads hand connections to each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use mio::Waker;
use parking_lot::{Condvar, Mutex};

use super::connection::{Connection, ConnectionId};

pub(crate) struct Pools {
    pub(super) readers: Vec<ReadyList>,
    pub(super) writers: Vec<ReadyList>,
    /// Closed connections, for the acceptor to free.
    pub(super) retired: Mutex<Vec<ConnectionId>>,
    pub(super) listening: AtomicBool,
    pub(super) running: AtomicBool,
    acceptor: Waker,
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
            acceptor,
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
            *list.ready.lock() = None;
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

/// One lock and one wake-up for each worker that gets any of `connections`.
fn hand_over(
    lists: &[ReadyList],
    connections: &mut Vec<Arc<Connection>>,
    worker_of: impl Fn(&Connection) -> usize,
) {
    while let Some(worker) = connections.first().map(|first| worker_of(first)) {
        let theirs = connections.extract_if(.., |connection| worker_of(connection) == worker);
        match lists[worker].ready.lock().as_mut() {
            Some(ready) => ready.extend(theirs),
            None => theirs.for_each(drop),
        }
        lists[worker].filled.notify_one();
    }
}

/// A worker's connections that need a turn. Each is in the list at most once.
pub(super) struct ReadyList {
    /// `None` once stopped.
    ready: Mutex<Option<Vec<Arc<Connection>>>>,
    filled: Condvar,
}

impl Default for ReadyList {
    fn default() -> ReadyList {
        ReadyList { ready: Mutex::new(Some(Vec::new())), filled: Condvar::new() }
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
        let mut guard = self.ready.lock();
        loop {
            let Some(ready) = guard.as_mut() else { return false };
            if !ready.is_empty() || !unfinished.is_empty() {
                std::mem::swap(turns, ready);
                turns.append(unfinished);
                return true;
            }
            self.filled.wait(&mut guard);
        }
    }
}
