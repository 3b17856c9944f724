//! Reads for any node, and word that there is more to read.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use crate::cluster::wire::{Reply, failed};
use crate::store::node::{Reads, View};
use crate::store::{Event, Outcome, Request, Ticket};

/// A watch with nothing to tell is answered all the same after this.
pub(crate) const WATCH_TIME_MAX: Duration = Duration::from_secs(30);

/// The engines bound what waits here.
pub(super) struct Reader {
    reads: Reads,
    callers: Arc<Mutex<Callers>>,
}

#[derive(Default)]
struct Callers {
    last_ticket: Ticket,
    waiting: HashMap<Ticket, oneshot::Sender<Outcome>>,
    closed: bool,
}

impl Reader {
    pub(super) fn start(view: &View) -> io::Result<(Reader, JoinHandle<io::Result<()>>)> {
        let reader = Reader { reads: Reads::default(), callers: Arc::default() };
        let callers = reader.callers.clone();
        let answer = move |event| {
            if let Event::Answer(ticket, outcome) = event
                && let Some(caller) = callers.lock().waiting.remove(&ticket)
            {
                // It may have given up.
                caller.send(outcome).ok();
            }
        };
        let sink = Arc::new(move |events: Vec<Event>| events.into_iter().for_each(&answer));
        let thread = reader.reads.start(view, sink)?;
        Ok((reader, thread))
    }

    pub(super) async fn read(&self, request: Request) -> Outcome {
        let (caller, outcome) = oneshot::channel();
        if let mut callers = self.callers.lock()
            && !callers.closed
        {
            callers.last_ticket += 1;
            let ticket = callers.last_ticket;
            callers.waiting.insert(ticket, caller);
            self.reads.push(ticket, request);
        } else {
            drop(caller);
        }
        outcome.await.unwrap_or_else(|_| Err(failed("the shard has left this node: try again")))
    }

    pub(super) fn close(&self) {
        self.callers.lock().closed = true;
        self.reads.close();
    }
}

/// Answers when something has been stored after the entry at `index`.
pub(super) async fn watch(
    view: View,
    mut applied: watch::Receiver<u64>,
    index: u64,
) -> Option<Reply> {
    let grown = async {
        loop {
            if let Some((index, grown)) = view.grown_after(index) {
                return Some(Reply { accepted: true, index, grown, ..Reply::default() });
            }
            applied.changed().await.ok()?;
        }
    };
    timeout(WATCH_TIME_MAX, grown).await.unwrap_or_else(|_| Some(Reply::default()))
}
