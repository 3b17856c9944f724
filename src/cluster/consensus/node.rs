//! What a node's tasks share, and how it answers the calls of other nodes.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use niobus_codec::Code;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use openraft::raft::{TransferLeaderRequest, VoteRequest};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};

use super::machine::{Machine, Snapshot, Transfer};
use super::members;
use super::scribe::{Scribe, aside};
use super::types::{self, Proposal, Types};
use super::wire::{self, Call, Reply, Verb, failed};
use crate::cluster::mesh::{Mesh, NodeId};
use crate::refusal::Refusal;
use crate::store::node::{Change, Chunk, Incoming, View};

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
    incoming: Arc<parking_lot::Mutex<Option<(u64, Incoming)>>>,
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

    fn answer(self: Arc<Node>, body: Bytes) -> BoxFuture<'static, Result<Reply, Refusal>> {
        match Call::decode(body) {
            Ok((Call { verb: Verb::Propose, .. }, rest)) => {
                let changes = wire::take_entries(rest).map_err(failed);
                let changes = changes.map(|all| all.into_iter().map(|e| e.change).collect());
                ready(changes.and_then(|changes| self.propose(changes))).boxed()
            }
            Ok((call, rest)) => async move { self.carry_out(call, rest).await }.boxed(),
            Err(error) => ready(Err(failed(error))).boxed(),
        }
    }

    async fn carry_out(&self, call: Call, rest: Bytes) -> Result<Reply, Refusal> {
        match call.verb {
            Verb::Append => self.append(call, rest).await,
            Verb::PreVote | Verb::Vote => self.vote(call).await,
            Verb::HandOver => {
                let (vote, last) = (types::vote_of(call.ballot), types::id_of(call.entry));
                let request = TransferLeaderRequest::new(vote, call.node, last);
                let outcome = self.raft()?.handle_transfer_leader(request).await.map_err(failed)?;
                outcome.map(|()| Reply::default()).map_err(failed)
            }
            Verb::Chunk => self.take_chunk(call, rest).await,
            Verb::Install => self.install(call).await,
            Verb::Await => {
                let mut told = self.told.subscribe();
                let reached = told.wait_for(|told| *told >= call.entry.index);
                let waited = tokio::time::timeout(AWAIT_TIME_MAX, reached).await;
                waited.map(|_| Reply::default()).map_err(failed)
            }
            Verb::Join => members::admit(self, call.node, call.name).await,
            Verb::Invite => {
                self.inviter.send_replace(Some(call.name));
                Ok(Reply::default())
            }
            Verb::Remove => members::remove(self, &call.name).await,
            Verb::Lag => Ok(Reply { lags: members::lags(self.raft()?), ..Reply::default() }),
            Verb::Propose | Verb::Unknown => {
                Err(Refusal::new(Code::BadCall, "this node does not know that call: upgrade it"))
            }
        }
    }

    async fn append(&self, call: Call, entries: Bytes) -> Result<Reply, Refusal> {
        let entries = wire::take_entries(entries).map_err(failed)?.into_iter();
        let request = AppendEntriesRequest {
            vote: types::vote_of(call.ballot),
            prev_log_id: types::id_of(call.entry),
            entries: entries.map(types::entry_of).collect::<Result<_, _>>().map_err(failed)?,
            leader_commit: types::id_of(call.committed),
        };
        let response = self.raft()?.append_entries(request).await.map_err(failed)?;
        let ballot = match &response {
            AppendEntriesResponse::HigherVote(vote) => Some(types::ballot_of(vote)),
            _ => None,
        };
        Ok(Reply { accepted: response.is_success(), ballot, ..Reply::default() })
    }

    async fn vote(&self, call: Call) -> Result<Reply, Refusal> {
        let mut request = VoteRequest::new(types::vote_of(call.ballot), types::id_of(call.entry));
        request.leadership_transfer = call.handed_over;
        let response = match call.verb {
            Verb::PreVote => self.raft()?.pre_vote(request).await,
            _ => self.raft()?.vote(request).await,
        };
        let response = response.map_err(failed)?;
        Ok(Reply {
            ballot: Some(types::ballot_of(&response.vote)),
            accepted: response.vote_granted,
            entry: types::stamp_of(response.last_log_id),
            ..Reply::default()
        })
    }

    async fn take_chunk(&self, call: Call, bytes: Bytes) -> Result<Reply, Refusal> {
        let Call { transfer, name, offset, .. } = call;
        let (slot, dir) = (self.incoming.clone(), self.dir.clone());
        let written = aside(move || {
            let mut slot = slot.lock();
            let current = slot.take().filter(|(number, _)| *number == transfer);
            let incoming = current.map_or_else(|| Incoming::create(&dir), |(_, kept)| Ok(kept))?;
            slot.insert((transfer, incoming)).1.write(&Chunk { name, offset, bytes })
        });
        written.await.map(|()| Reply::default()).map_err(failed)
    }

    async fn install(&self, call: Call) -> Result<Reply, Refusal> {
        let (slot, transfer) = (self.incoming.clone(), call.transfer);
        let received = aside(move || {
            let current = slot.lock().take_if(|(number, _)| *number == transfer);
            let replaced = || std::io::Error::other("another snapshot has taken its place");
            let (_, incoming) = current.ok_or_else(replaced)?;
            let meta = types::meta_of(incoming.finish()?)?;
            Ok(Snapshot { meta, snapshot: Transfer::Received(incoming) })
        });
        let (vote, snapshot) = (types::vote_of(call.ballot), received.await.map_err(failed)?);
        let response = self.raft()?.install_full_snapshot(vote, snapshot).await.map_err(failed)?;
        Ok(Reply { ballot: Some(types::ballot_of(&response.vote)), ..Reply::default() })
    }
}
