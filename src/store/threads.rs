//! The store as the engine sees it: two queues, each with a thread that sleeps when it is empty.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use niobus_codec::Code;
use parking_lot::{Condvar, Mutex};

use super::disk::{Directory, NODE};
use super::fetch::Fetcher;
use super::parts::is_a_nodes;
use super::port::{Backend, Event, Recovered, Request, Sink, Ticket};
use super::settings::Settings;
use super::shard::explain;
use super::writer::Writer;
use crate::refusal::Refusal;

/// A commit ends with the request that reaches either.
const COMMIT_BYTES_MAX: usize = 1 << 20;
const COMMIT_REQUESTS_MAX: usize = 8192;
/// A sleeper looks at the wall clock this often while something is due, in case it has jumped.
const SLEEP_MAX: Duration = Duration::from_secs(60);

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

/// The engine bounds what is outstanding.
#[derive(Default)]
pub(super) struct Queue {
    waiting: Mutex<Waiting>,
    filled: Condvar,
}

#[derive(Default)]
struct Waiting {
    requests: VecDeque<(Ticket, Request)>,
    /// Where the part that is still to be served ends, once the store is stopping.
    left: Option<usize>,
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
        let Queues { writes, reads, .. } = &*self.queues;
        let (mut writing, mut reading) = (writes.waiting.lock(), reads.waiting.lock());
        for request in requests {
            let queue = if Fetcher::serves(&request.1) { &mut reading } else { &mut writing };
            queue.requests.push_back(request);
        }
        let filled = [!writing.requests.is_empty(), !reading.requests.is_empty()];
        drop((writing, reading));
        for (queue, _) in [writes, reads].into_iter().zip(filled).filter(|(_, filled)| *filled) {
            queue.filled.notify_one();
        }
    }

    /// Finishes what has been submitted, takes a snapshot and releases the directory. What is
    /// submitted meanwhile is refused, and what is submitted afterwards gets no answer.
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

pub(super) fn read(mut fetcher: Fetcher, queue: &Queue, sink: &Sink) -> io::Result<()> {
    while let Some(requests) = queue.most_urgent_first().take(1, None) {
        for (ticket, request) in requests {
            sink(vec![Event::Answer(ticket, fetcher.answer(request))]);
        }
    }
    let refused = queue.refuse_rest();
    if !refused.is_empty() {
        sink(refused);
    }
    Ok(())
}

impl Queue {
    #[cfg(feature = "cluster")]
    pub(super) fn push(&self, request: (Ticket, Request)) {
        self.waiting.lock().requests.push_back(request);
        self.filled.notify_one();
    }

    /// What is waiting will still be served.
    pub(super) fn close(&self) {
        let mut waiting = self.waiting.lock();
        waiting.left = waiting.left.or(Some(waiting.requests.len()));
        self.filled.notify_one();
    }

    /// Waits for requests, or returns none after `patience`. `None` once it is time to stop.
    fn take(&self, count_max: usize, patience: Option<Duration>) -> Option<Vec<(Ticket, Request)>> {
        let mut waiting = self.waiting.lock();
        if waiting.requests.is_empty() && waiting.left.is_none() {
            match patience {
                Some(patience) => drop(self.filled.wait_for(&mut waiting, patience.min(SLEEP_MAX))),
                None => self.filled.wait(&mut waiting),
            }
        }
        if waiting.left == Some(0) {
            return None;
        }
        let mut bytes = 0;
        let fits = |(_, request): &&(Ticket, Request)| {
            let fits = bytes < COMMIT_BYTES_MAX;
            if let Request::Append(append) = request {
                bytes += append.records.len();
            }
            fits
        };
        let count_max = count_max.min(waiting.left.unwrap_or(usize::MAX));
        let count = waiting.requests.iter().take(count_max).take_while(fits).count();
        waiting.left = waiting.left.map(|left| left - count);
        Some(waiting.requests.drain(..count).collect())
    }

    /// Moves the read with the lowest level to the front. Each that it passes goes down a level,
    /// so none starves.
    fn most_urgent_first(&self) -> &Queue {
        let level = |(_, request): &(Ticket, Request)| {
            if let Request::Fetch(fetch) = request { fetch.level } else { 0 }
        };
        let mut waiting = self.waiting.lock();
        let place = waiting
            .requests
            .iter()
            .enumerate()
            .min_by_key(|(_, read)| level(read))
            .map_or(0, |(place, _)| place);
        for (_, passed) in waiting.requests.range_mut(..place) {
            if let Request::Fetch(fetch) = passed {
                fetch.level -= 1;
            }
        }
        if let Some(urgent) = waiting.requests.remove(place) {
            waiting.requests.push_front(urgent);
        }
        self
    }

    fn refuse_rest(&self) -> Vec<Event> {
        let refusal = Refusal::new(Code::StoreFailed, "the broker is stopping: try again later");
        let refuse = |(ticket, _)| Event::Answer(ticket, Err(refusal.clone()));
        self.waiting.lock().requests.drain(..).map(refuse).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Fetch, Source};

    #[test]
    fn urgent_reads_go_first_and_none_starves() {
        let queue = Queue::default();
        let add = |ticket, level| {
            let source = Source::Exactly { durable: 0, positions: Vec::new() };
            let fetch = Fetch { source, level, messages_max: 1, bytes_max: 1 };
            queue.waiting.lock().requests.push_back((ticket, Request::Fetch(fetch)));
        };
        add(0, 4);
        let order = [1, 2, 3, 4].map(|ticket| {
            add(ticket, 1);
            queue.most_urgent_first().take(1, None).unwrap()[0].0
        });
        assert_eq!(order, [1, 2, 3, 0]);
    }
}
