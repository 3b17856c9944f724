//! What a node's tasks share.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};

use super::machine::Machine;
use super::scribe::Scribe;
use super::types::{Proposal, Types};
use super::wire::{self, Reply, failed};
use crate::cluster::mesh::{Mesh, NodeId};
use crate::refusal::Refusal;
use crate::store::node::{Change, Incoming, View};

/// How long the creation of a durable waits for a node that can be reached, but is behind.
pub(super) const AWAIT_TIME_MAX: Duration = Duration::from_secs(2);

pub(super) type Raft = openraft::Raft<Types, Machine>;
pub(super) type OnLeader = Arc<dyn Fn(Option<NodeId>) + Send + Sync>;

pub(super) struct Node {
    pub(super) mesh: Mesh,
    pub(super) view: View,
    pub(super) scribe: Scribe,
    pub(super) dir: PathBuf,
    pub(super) on_leader: OnLeader,
    /// Empty until it is settled whether this node founds a cluster.
    pub(super) raft: OnceLock<Raft>,
    /// The index up to which the engine has had its events.
    pub(super) told: watch::Sender<u64>,
    /// The address of the last member that has missed a node at this one's.
    pub(super) inviter: watch::Sender<Option<String>>,
    /// Each node's window bounds what waits here.
    proposals: OnceLock<mpsc::UnboundedSender<Vec<Change>>>,
    /// The snapshot on its way in, and its transfer's number. A later one replaces it.
    pub(super) incoming: Arc<parking_lot::Mutex<Option<(u64, Incoming)>>>,
}

impl Node {
    pub(super) fn new(
        mesh: Mesh,
        view: View,
        scribe: Scribe,
        dir: PathBuf,
        on_leader: OnLeader,
    ) -> Arc<Node> {
        let (told, inviter) =
            (watch::Sender::new(view.applied().0.index), watch::Sender::new(None));
        let (raft, proposals, incoming) = Default::default();
        let node =
            Node { mesh, view, scribe, dir, on_leader, raft, told, inviter, proposals, incoming };
        Arc::new(node)
    }

    pub(super) fn serve(self: &Arc<Node>, runtime: &Handle) {
        let (sender, proposals) = mpsc::unbounded_channel();
        self.proposals.get_or_init(|| sender);
        runtime.spawn(self.clone().take_proposals(proposals));
        // The mesh must not keep the node, which keeps the mesh and the directory's lock.
        let node = Arc::downgrade(self);
        self.mesh.serve(Arc::new(move |_, body| match node.upgrade() {
            Some(node) => node.answer(body).map(Reply::encode).boxed(),
            None => ready(Reply::encode(Err(failed("the node has stopped")))).boxed(),
        }));
    }

    pub(super) fn raft(&self) -> Result<&Raft, Refusal> {
        self.raft.get().ok_or_else(|| failed("the node is still starting"))
    }

    /// Calls any node, also this one. Proposals keep the order of the calls.
    pub(super) fn ask(
        self: &Arc<Node>,
        to: NodeId,
        body: Vec<u8>,
        timeout: Duration,
    ) -> BoxFuture<'static, Result<Reply, Refusal>> {
        match to == self.mesh.me() {
            true => self.clone().answer(body.into()),
            false => wire::ask(&self.mesh, to, body, timeout),
        }
    }

    /// Passes changes to the log, if this node leads. They may yet be lost.
    pub(super) fn propose(&self, changes: Vec<Change>) -> Result<Reply, Refusal> {
        let proposals = self.proposals.get().filter(|_| self.raft().is_ok_and(Raft::is_leader));
        let proposals = proposals.ok_or_else(|| failed("the node does not lead"))?;
        proposals.send(changes).map(|()| Reply::default()).map_err(failed)
    }

    pub(super) async fn shut_down(&self) {
        if let Ok(raft) = self.raft()
            && let Err(error) = raft.shutdown().await
        {
            log::warn!("replication did not stop cleanly: {error}");
        }
    }

    async fn take_proposals(self: Arc<Node>, mut proposals: mpsc::UnboundedReceiver<Vec<Change>>) {
        while let Some(changes) = proposals.recv().await
            && let Ok(raft) = self.raft()
        {
            let time_ms = self.view.now_ms();
            for change in changes {
                // Whoever watches consensus reports why it has ended.
                if raft.client_write_ff(Proposal { time_ms, change }, None).await.is_err() {
                    return;
                }
            }
        }
    }
}
