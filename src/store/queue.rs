//! Requests that wait for a thread of the store, and the loop that serves those which only read.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::fetch::Fetcher;
use super::port::{Event, Request, Sink, Ticket, stopping};

/// A commit ends with the request that reaches this.
const COMMIT_BYTES_MAX: usize = 1 << 20;
/// A sleeper looks at the wall clock this often while something is due, in case it has jumped.
const SLEEP_MAX: Duration = Duration::from_secs(60);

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
    /// Gives each request to `reads` or to `writes`, with one wake-up for each.
    pub(super) fn share_out(
        requests: &mut dyn Iterator<Item = (Ticket, Request)>,
        writes: &Queue,
        reads: &Queue,
    ) {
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
    pub(super) fn take(
        &self,
        count_max: usize,
        patience: Option<Duration>,
    ) -> Option<Vec<(Ticket, Request)>> {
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

    pub(super) fn refuse_rest(&self) -> Vec<Event> {
        let refuse = |(ticket, _)| Event::Answer(ticket, Err(stopping()));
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
