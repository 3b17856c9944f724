//! The replicated store: our log and state machine, with openraft deciding what is committed.
//!
//! | Module | Job |
//! |---|---|
//! | `desk`, `input`, `line` | This node's changes, from the request to the answer |
//! | `life`, `members` | Founding and joining; admitting, promoting, removing and handing over |
//! | `node`, `answers` | What the tasks share, and the answers to other nodes' calls |
//! | `network`, `wire` | Calls to other nodes, and their bytes |
//! | `log`, `machine`, `types` | The store as openraft wants to see it |
//! | `scribe` | The thread that owns the files |

mod answers;
mod desk;
mod input;
mod life;
mod line;
mod log;
mod machine;
mod members;
mod network;
mod node;
mod scribe;
#[cfg(test)]
mod tests;
mod types;
mod wire;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc as blocking};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::mesh::{Mesh, NodeId};
use crate::store::node::{NodeStore, Reads};
use crate::store::{self, Backend, Recovered, Request, Sink, Ticket};
use desk::Desk;
use input::Input;
use life::Origin;
use node::{Node, OnLeader};
use scribe::{Scribe, Status};

const HAND_OVER_TIME_MAX: Duration = Duration::from_secs(2);
/// For changes that are under way, and then for consensus to end.
const STOP_TIME_MAX: Duration = Duration::from_secs(5);

/// Counts only while the directory is not yet a member's.
#[derive(Clone, Debug)]
pub(crate) enum Founding {
    Bootstrap,
    Join(String),
}

pub(crate) struct Replica {
    id: NodeId,
    dir: PathBuf,
    reads: Reads,
    inputs: mpsc::UnboundedSender<Input>,
    status: Arc<Mutex<Status>>,
    life: Mutex<Life>,
}

#[derive(Default)]
struct Life {
    opened: Option<Opened>,
    attached: Option<(Arc<Node>, Handle)>,
    threads: Vec<JoinHandle<io::Result<()>>>,
}

/// What waits for the start.
struct Opened {
    store: NodeStore,
    origin: Origin,
    scribe: Scribe,
    jobs: scribe::Jobs,
    inputs: mpsc::UnboundedReceiver<Input>,
}

impl Replica {
    pub(crate) fn open(
        dir: &Path,
        settings: store::Settings,
        founding: Founding,
    ) -> Result<(Arc<Replica>, Recovered), String> {
        let store = store::node::open(dir, settings)?;
        let origin = Origin::of(&store, founding, dir)?;
        let (id, recovered) = (store.id(), store.view().recovered());
        let (sender, inputs) = mpsc::unbounded_channel();
        let (scribe, jobs) = Scribe::new(&store);
        let status = scribe.status.clone();
        let opened = Some(Opened { store, origin, scribe, jobs, inputs });
        let life = Mutex::new(Life { opened, ..Life::default() });
        let (dir, reads) = (dir.to_owned(), Reads::default());
        Ok((Arc::new(Replica { id, dir, reads, inputs: sender, status, life }), recovered))
    }

    pub(crate) fn id(&self) -> NodeId {
        self.id
    }

    /// Comes before the mesh's start, and that before [`Backend::start`].
    pub(crate) fn attach(&self, mesh: Mesh, runtime: Handle, on_leader: OnLeader) {
        let mut life = self.life.lock();
        let Some(Opened { store, scribe, .. }) = &life.opened else { return };
        let node = Node::new(mesh, store.view(), scribe.clone(), self.dir.clone(), on_leader);
        node.serve(&runtime);
        life.attached = Some((node, runtime));
    }

    /// Stands for no more elections, and lets another node lead if this one does.
    pub(crate) fn hand_over(&self) {
        let attached = self.life.lock().attached.clone();
        if let Some((node, runtime)) = attached
            && !wait_for(&runtime, HAND_OVER_TIME_MAX, members::hand_over(node))
        {
            ::log::warn!("no other node took the lead in time: they will hold an election");
        }
    }
}

impl Backend for Replica {
    fn start(&self, sink: Sink) -> io::Result<()> {
        let mut life = self.life.lock();
        let (Some(opened), Some((node, runtime))) = (life.opened.take(), life.attached.clone())
        else {
            return Err(io::Error::other("the store has started, or has no mesh"));
        };
        let Opened { store, origin, jobs, inputs, .. } = opened;
        let desk = Desk::new(node.clone(), store.stream(), self.inputs.clone(), sink.clone());
        life.threads.push(jobs.start(store, self.inputs.clone())?);
        life.threads.push(self.reads.start(&node.view, sink)?);
        runtime.spawn(desk.run(inputs));
        runtime.spawn(life::take_part(node, origin, self.inputs.clone()));
        Ok(())
    }

    fn submit(&self, requests: &mut dyn Iterator<Item = (Ticket, Request)>) {
        let changes: Vec<_> = requests.filter_map(|request| self.reads.offer(request)).collect();
        if !changes.is_empty() {
            // As at a single broker, what is submitted after the stop gets no answer.
            self.inputs.send(Input::Requests(changes)).ok();
        }
    }

    fn stop(&self) -> Result<(), String> {
        let Life { attached, threads, .. } = std::mem::take(&mut *self.life.lock());
        let Some((node, runtime)) = attached else { return Ok(()) };
        let (scribe, inputs) = (node.scribe.clone(), self.inputs.clone());
        let ending = async move {
            inputs.send(Input::Stop).ok();
            inputs.closed().await;
            node.shut_down().await;
        };
        // The sink may own the last handle, and drop it on one of the runtime's threads.
        if !threads.is_empty()
            && Handle::try_current().map(|own| own.id()).ok() != Some(runtime.id())
        {
            wait_for(&runtime, STOP_TIME_MAX, ending);
        }
        scribe.stop();
        self.reads.close();
        let failed = |_| Err(io::Error::other("one of its threads failed"));
        let others = threads.into_iter().filter(|t| t.thread().id() != thread::current().id());
        let results: Vec<_> = others.map(|thread| thread.join().unwrap_or_else(failed)).collect();
        results.into_iter().collect::<io::Result<()>>().map_err(|error| {
            let dir = self.dir.display();
            format!("the store in {dir} did not stop cleanly: {error}; check its disk")
        })
    }

    fn disk_bytes(&self) -> u64 {
        self.status.lock().disk_bytes
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        if let Err(text) = self.stop() {
            ::log::error!("{text}");
        }
    }
}

/// Whether the work ended in time. Unlike `block_on`, this may be called within another runtime.
fn wait_for(
    runtime: &Handle,
    time_max: Duration,
    work: impl Future<Output = ()> + Send + 'static,
) -> bool {
    let (done, waiting) = blocking::channel();
    let task = runtime.spawn(async move {
        work.await;
        done.send(()).ok();
    });
    let ended = waiting.recv_timeout(time_max).is_ok();
    task.abort();
    ended
}
