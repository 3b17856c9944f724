//! The thread that owns a replica's files, so that the runtime never waits for the disk.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use crate::refusal::Refusal;
use crate::store::node::{Applied, Change, Logged, NodeStore};

/// A write ends with the entries that reach this.
const WRITE_BYTES_MAX: usize = 4 << 20;
/// Upkeep gets its turn after this many jobs at the latest.
const ROUND_JOBS_MAX: usize = 1024;
/// After a failed write, and while there is no room.
const RETRY: Duration = Duration::from_millis(100);
/// A round that takes longer means a disk that fails or hangs. Publishers wait for 5 s.
const ROUND_TIME_MAX: Duration = Duration::from_secs(3);
const SLEEP_MAX: Duration = Duration::from_secs(60);

/// Jobs take effect in order. The nodes' windows bound what can wait here.
#[derive(Clone)]
pub(super) struct Scribe {
    jobs: mpsc::Sender<Job>,
    pub(super) status: Arc<Mutex<Status>>,
}

pub(super) struct Status {
    pub(super) room: Result<(), Refusal>,
    pub(super) disk_bytes: u64,
    pub(super) purge_wanted: u64,
    /// When the round of jobs that is under way began.
    busy_since: Option<Instant>,
    stopping: bool,
}

type Synced = Box<dyn FnOnce() + Send>;

enum Job {
    Append(Vec<Logged>, Synced),
    Apply(Vec<Logged>, oneshot::Sender<io::Result<Applied>>),
    Run(Box<dyn FnOnce(&mut NodeStore) + Send>),
    Stop,
}

struct Worker {
    store: NodeStore,
    status: Arc<Mutex<Status>>,
    /// For the changes that upkeep asks for, one at a time.
    upkeep: UnboundedSender<Change>,
    unwritten: Vec<Logged>,
    unwritten_bytes: usize,
    unsynced: Vec<Synced>,
}

impl Scribe {
    pub(super) fn start(
        store: NodeStore,
        upkeep: UnboundedSender<Change>,
    ) -> io::Result<(Scribe, JoinHandle<io::Result<()>>)> {
        let disk_bytes = store.disk_bytes();
        let status =
            Status { room: Ok(()), disk_bytes, purge_wanted: 0, busy_since: None, stopping: false };
        let (status, (jobs, waiting)) = (Arc::new(Mutex::new(status)), mpsc::channel());
        let scribe = Scribe { jobs, status: status.clone() };
        let (unwritten, unsynced) = (Vec::new(), Vec::new());
        let worker = Worker { store, status, upkeep, unwritten, unwritten_bytes: 0, unsynced };
        let thread = thread::Builder::new().name("niobus-store-write".into());
        Ok((scribe, thread.spawn(move || worker.run(&waiting))?))
    }

    /// A write that fails is tried again until it succeeds or the node stops.
    pub(super) fn append(&self, entries: Vec<Logged>, synced: Synced) -> io::Result<()> {
        self.jobs.send(Job::Append(entries, synced)).map_err(stopped)
    }

    pub(super) async fn apply(&self, entries: Vec<Logged>) -> io::Result<Applied> {
        let (done, outcome) = oneshot::channel();
        self.jobs.send(Job::Apply(entries, done)).map_err(stopped)?;
        outcome.await.map_err(stopped)?
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut NodeStore) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (done, outcome) = oneshot::channel();
        self.tell(move |store| drop(done.send(work(store))));
        outcome.await.map_err(stopped)?
    }

    /// Does nothing once the node has stopped.
    pub(super) fn tell(&self, work: impl FnOnce(&mut NodeStore) + Send + 'static) {
        self.jobs.send(Job::Run(Box::new(work))).ok();
    }

    /// From now on, a write that fails is not tried again.
    pub(super) fn give_up_on_failure(&self) {
        self.status.lock().stopping = true;
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.status.lock().busy_since.is_some_and(|since| since.elapsed() > ROUND_TIME_MAX)
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.status.lock().stopping
    }

    pub(super) fn stop(&self) {
        self.jobs.send(Job::Stop).ok();
    }
}

impl Worker {
    fn run(mut self, waiting: &mpsc::Receiver<Job>) -> io::Result<()> {
        loop {
            let sleep_max = if self.tend() { SLEEP_MAX } else { RETRY };
            let patience = self.store.idle_for().map_or(sleep_max, |idle| idle.min(sleep_max));
            let first = match waiting.recv_timeout(patience) {
                Err(RecvTimeoutError::Timeout) => continue,
                received => received.unwrap_or(Job::Stop),
            };
            self.status.lock().busy_since = Some(Instant::now());
            for job in [first].into_iter().chain(waiting.try_iter().take(ROUND_JOBS_MAX)) {
                match job {
                    Job::Append(entries, synced) => self.append(entries, synced)?,
                    Job::Apply(entries, done) => drop(done.send(self.apply(&entries))),
                    Job::Run(work) => self.write().map(|()| work(&mut self.store))?,
                    Job::Stop => return self.write().and_then(|()| self.store.close()),
                }
            }
            self.write()?;
        }
    }

    fn append(&mut self, entries: Vec<Logged>, synced: Synced) -> io::Result<()> {
        self.unwritten_bytes += entries.iter().map(|entry| entry.change.bytes()).sum::<usize>();
        self.unwritten.extend(entries);
        self.unsynced.push(synced);
        if self.unwritten_bytes >= WRITE_BYTES_MAX { self.write() } else { Ok(()) }
    }

    /// Goes ahead of a write that it does not depend on, so that receipts wait for no later sync.
    fn apply(&mut self, entries: &[Logged]) -> io::Result<Applied> {
        if entries.last().is_some_and(|last| last.stamp.index > self.store.last_index()) {
            self.write()?;
        }
        self.store.apply(entries)
    }

    fn write(&mut self) -> io::Result<()> {
        while let Err(error) = self.store.append(&self.unwritten) {
            let refusal = self.store.refusal_for(&error);
            let mut status = self.status.lock();
            if status.stopping {
                return Err(error);
            }
            status.room = Err(refusal);
            drop(status);
            thread::sleep(RETRY);
        }
        self.unwritten.clear();
        self.unwritten_bytes = 0;
        self.unsynced.drain(..).for_each(|synced| synced());
        Ok(())
    }

    /// Returns whether there is room for messages.
    fn tend(&mut self) -> bool {
        self.status.lock().busy_since.get_or_insert_with(Instant::now);
        let room = self.store.room();
        if let Some(change) = self.store.tend() {
            // Nobody takes it only at the stop.
            self.upkeep.send(change).ok();
        }
        let mut status = self.status.lock();
        (status.room, status.busy_since) = (room, None);
        status.disk_bytes = self.store.disk_bytes();
        status.purge_wanted = self.store.purge_wanted();
        status.room.is_ok()
    }
}

/// Runs what waits for the disk but needs no turn of the scribe's.
pub(crate) async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

fn stopped<E>(_: E) -> io::Error {
    io::Error::other("the store has stopped")
}
