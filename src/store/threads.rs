//! The store of a broker that is alone: two queues, each with a thread that sleeps when it is empty.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::disk::{Directory, NODE};
use super::fetch::Fetcher;
use super::parts::is_a_nodes;
use super::port::{Backend, Event, Recovered, Request, Sink, Ticket};
use super::queue::{Queue, read};
use super::settings::Settings;
use super::shard::explain;
use super::writer::Writer;

/// Further requests go into the next commit.
const COMMIT_REQUESTS_MAX: usize = 8192;

pub(crate) struct Store {
    dir: PathBuf,
    queues: Arc<Queues>,
    life: Mutex<Life>,
}

struct Life {
    /// Until its thread takes it.
    writer: Option<Writer>,
    threads: Vec<JoinHandle<io::Result<()>>>,
}

#[derive(Default)]
struct Queues {
    writes: Queue,
    reads: Queue,
    disk_bytes: AtomicU64,
}

impl Store {
    /// Creates the directory if need be, locks it, and recovers what it holds.
    pub(crate) fn open(dir: &Path, settings: Settings) -> Result<(Store, Recovered), String> {
        let directory = Directory::create(dir).map_err(|error| explain(dir, &error))?;
        let of_a_node = || {
            format!(
                "the data directory {} belongs to a cluster's node: start it with its cluster \
                 settings",
                dir.display()
            )
        };
        if dir.join(NODE).exists() || is_a_nodes(dir).map_err(|error| explain(dir, &error))? {
            return Err(of_a_node());
        }
        let writer = Writer::open(Arc::new(directory), settings).map_err(|e| explain(dir, &e))?;
        if writer.shard().state.read().layout().is_sharded() {
            return Err(of_a_node());
        }
        let recovered = writer.shard().recovered();
        let queues = Queues { disk_bytes: writer.disk_bytes().into(), ..Queues::default() };
        let life = Life { writer: Some(writer), threads: Vec::new() };
        let store = Store { dir: dir.to_owned(), queues: Arc::new(queues), life: Mutex::new(life) };
        Ok((store, recovered))
    }
}

impl Backend for Store {
    fn start(&self, sink: Sink) -> io::Result<()> {
        let mut life = self.life.lock();
        let writer = life.writer.take().ok_or_else(|| io::Error::other("the store has started"))?;
        let fetcher = Fetcher::new(writer.shard().clone());
        let named = |name: &str| thread::Builder::new().name(format!("niobus-store-{name}"));
        let (queues, write_sink) = (self.queues.clone(), sink.clone());
        life.threads.push(named("write").spawn(move || write(writer, &queues, &write_sink))?);
        let queues = self.queues.clone();
        life.threads.push(named("read").spawn(move || read(fetcher, &queues.reads, &sink))?);
        Ok(())
    }

    fn submit(&self, requests: &mut dyn Iterator<Item = (Ticket, Request)>) {
        Queue::share_out(requests, &self.queues.writes, &self.queues.reads);
    }

    /// Also takes a snapshot. What is submitted meanwhile is refused, and what is submitted
    /// afterwards gets no answer.
    fn stop(&self) -> Result<(), String> {
        let mut life = self.life.lock();
        self.queues.writes.close();
        self.queues.reads.close();
        let mut result = Ok(());
        for thread in life.threads.drain(..) {
            // The sink may own the last handle to the store, and drop it on one of its threads.
            if thread.thread().id() != thread::current().id() {
                let failed = |_| Err(io::Error::other("one of its threads failed"));
                result = result.and(thread.join().unwrap_or_else(failed));
            }
        }
        life.writer = None;
        result.map_err(|error| {
            let dir = self.dir.display();
            format!("the store in {dir} did not stop cleanly: {error}; check its disk")
        })
    }

    fn disk_bytes(&self) -> u64 {
        self.queues.disk_bytes.load(Ordering::Relaxed)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Err(text) = self.stop() {
            log::error!("{text}");
        }
    }
}

fn write(mut writer: Writer, queues: &Queues, sink: &Sink) -> io::Result<()> {
    let tell = |events: Vec<Event>, writer: &Writer| {
        queues.disk_bytes.store(writer.disk_bytes(), Ordering::Relaxed);
        if !events.is_empty() {
            sink(events);
        }
    };
    while let Some(requests) = queues.writes.take(COMMIT_REQUESTS_MAX, writer.idle_for()) {
        if !requests.is_empty() {
            tell(writer.serve(requests), &writer);
        }
        tell(writer.tend(), &writer);
    }
    let (mut events, result) = writer.close();
    events.extend(queues.writes.refuse_rest());
    tell(events, &writer);
    result
}
