//! The engine's store in a cluster.
//!
//! Messages are in *shards*, each a Raft group on up to three nodes. One more group, the *root*, is
//! on every node. It holds what all must know: the members, the plan of where shards belong, the
//! durables' settings and the retained values. Any node reaches a shard through its leader.
//!
//! | Module | Job |
//! |---|---|
//! | `desk`, `line` | The engine's requests, and this node's changes until they are answered |
//! | `durables`, `fetching`, `listing` | Requests that take several steps or groups |
//! | `life`, `joining` | Founding, joining, starting and stopping |
//! | `answers` | Other nodes' calls |
//! | `pulse`, `board` | One heartbeat for all groups, and what it tells of each node |
//! | `tenancy` | Takes on and gives up replicas, as the plan says |
//! | `governing`, `steps`, `placement` | What leaders do, what they decide, and the plan |
//! | `host` | What all of these share |

mod answers;
mod board;
mod desk;
mod durables;
mod fetching;
mod governing;
mod host;
mod joining;
mod life;
mod line;
mod listing;
mod placement;
mod pulse;
mod steps;
mod tenancy;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::{Arc, mpsc as blocking};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::ready;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use super::mesh::{Mesh, NodeId, Topology};
use super::wire::{Reply, failed};
use crate::store::node::NodeDirectory;
use crate::store::{self, Backend, Recovered, Request, Sink, Ticket};
use desk::Input;
use host::Host;
pub(super) use host::{Observer, Outlook};
pub(super) use life::Founding;
use life::Opened;

const HAND_OVER_TIME_MAX: Duration = Duration::from_secs(3);
/// For every replica to save its state.
const STOP_TIME_MAX: Duration = Duration::from_secs(120);

pub(super) struct Shards {
    id: NodeId,
    rebuild_after: Duration,
    /// What the engine submits. It bounds what is outstanding.
    inputs: mpsc::UnboundedSender<Input>,
    /// Until the start.
    opened: Mutex<Option<(Opened, mpsc::UnboundedReceiver<Input>)>>,
    /// From when the mesh is attached until the stop.
    attached: Mutex<Option<(Arc<Host>, Handle)>>,
    ended: Mutex<Option<oneshot::Receiver<io::Result<()>>>>,
}

impl Shards {
    /// `address` is where other nodes reach this one.
    pub(super) fn open(
        (dir, settings): (&Path, store::Settings),
        founding: Founding,
        address: &str,
        rebuild_after: Duration,
    ) -> Result<(Arc<Shards>, Recovered), String> {
        let may_found = matches!(founding, Founding::Bootstrap { .. });
        let (directory, stores) = NodeDirectory::open(dir, settings, may_found)?;
        let mut opened = Opened { directory: Arc::new(directory), stores, founding };
        if may_found && !opened.stores.has_joined() && opened.stores.has_data() {
            opened.found(address).map_err(|error| {
                format!("cannot make a cluster of the data in {}: {error}", dir.display())
            })?;
        }
        let (id, recovered) = (opened.stores.root.id(), opened.stores.root.view().recovered());
        let (inputs, waiting) = mpsc::unbounded_channel();
        let (opened, attached, ended) = (Some((opened, waiting)).into(), None.into(), None.into());
        Ok((Arc::new(Shards { id, rebuild_after, inputs, opened, attached, ended }), recovered))
    }

    pub(super) fn id(&self) -> NodeId {
        self.id
    }

    /// Comes before the mesh's start, and that before [`Backend::start`].
    pub(super) fn attach(&self, mesh: &Mesh, runtime: Handle, observer: Arc<dyn Observer>) {
        let host = Arc::new(Host::new(mesh.clone(), observer, self.rebuild_after));
        // The mesh must not keep the host, which keeps the mesh.
        let weak = Arc::downgrade(&host);
        mesh.serve(Arc::new(move |from, body| match weak.upgrade() {
            Some(host) => answers::answer(host, from, body).map(Reply::encode).boxed(),
            None => ready(Reply::encode(Err(failed("the node has stopped")))).boxed(),
        }));
        *self.attached.lock() = Some((host, runtime));
    }

    pub(super) fn set_topology(&self, topology: &Topology) {
        if let Some((host, _)) = &*self.attached.lock() {
            host.set_topology(topology);
        }
    }

    /// Stands for no more elections, and lets other nodes lead the groups that this one does.
    pub(super) fn hand_over(&self) {
        let Some((host, runtime)) = self.attached.lock().clone() else { return };
        if wait_for(&runtime, HAND_OVER_TIME_MAX, life::hand_over(host)) != Some(true) {
            log::warn!("no other node took the lead in time: they will hold an election");
        }
    }
}

impl Backend for Shards {
    fn start(&self, sink: Sink) -> io::Result<()> {
        let attached = self.attached.lock().clone();
        let (Some((opened, inputs)), Some((host, runtime))) = (self.opened.lock().take(), attached)
        else {
            return Err(io::Error::other("the store has started, or has no mesh"));
        };
        let desk = desk::Desk::new(host.clone(), self.inputs.clone(), sink.clone())?;
        let (end, ended) = oneshot::channel();
        *self.ended.lock() = Some(ended);
        runtime.spawn(async move {
            // Nobody waits for it only if the stop has run out of time.
            end.send(life::live(host, opened, sink, desk.run(inputs)).await).ok();
        });
        Ok(())
    }

    fn submit(&self, requests: &mut dyn Iterator<Item = (Ticket, Request)>) {
        // As at a single broker, what is submitted after the stop gets no answer.
        self.inputs.send(Input::Requests(requests.collect())).ok();
    }

    fn stop(&self) -> Result<(), String> {
        self.opened.lock().take();
        let Some(((_, runtime), ended)) =
            self.attached.lock().clone().zip(self.ended.lock().take())
        else {
            return Ok(());
        };
        self.inputs.send(Input::Stop).ok();
        let outcome = wait_for(&runtime, STOP_TIME_MAX, ended).and_then(Result::ok);
        self.attached.lock().take();
        outcome
            .unwrap_or_else(|| Err(io::Error::other("it took too long")))
            .map_err(|error| format!("the store did not stop cleanly: {error}; check its disk"))
    }

    fn disk_bytes(&self) -> u64 {
        let attached = self.attached.lock().clone();
        attached.map_or(0, |(host, _)| host.replicas().iter().map(|one| one.disk_bytes()).sum())
    }
}

/// `None` if the work takes longer. Unlike `block_on`, this may be called within another runtime.
fn wait_for<T: Send + 'static>(
    runtime: &Handle,
    time_max: Duration,
    work: impl Future<Output = T> + Send + 'static,
) -> Option<T> {
    let (done, waiting) = blocking::channel();
    let task = runtime.spawn(async move { done.send(work.await).ok() });
    let outcome = waiting.recv_timeout(time_max).ok();
    task.abort();
    outcome
}
