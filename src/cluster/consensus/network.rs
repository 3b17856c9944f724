//! openraft's calls to another node, over the mesh.

use std::io;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse};
use openraft::raft::{TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse};
use openraft::type_config::alias::VoteOf;
use openraft::{RaftNetworkFactory, RaftNetworkV2};

use super::machine::{Snapshot, Transfer};
use super::scribe::aside;
use super::types::{self, Types};
use crate::cluster::mesh::{Mesh, NodeId};
use crate::cluster::wire::{self, Call, Group, Reply, Verb, failed};
use crate::refusal::Refusal;
use crate::store::node::{Ballot, Chunk};

/// Long enough for a slow sync. The mesh ends a call sooner if the node is gone.
const CALL_TIME_MAX: Duration = Duration::from_secs(10);
/// The other node reads and syncs all of its copy.
const INSTALL_TIME_MAX: Duration = Duration::from_secs(600);
const TRANSFER_RETRY: Duration = Duration::from_millis(500);

pub(super) struct Network {
    pub(super) mesh: Mesh,
    pub(super) group: Group,
}

pub(super) struct Remote {
    mesh: Mesh,
    group: Group,
    /// Of the replica.
    id: u64,
    address: String,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Remote;

    async fn new_client(&mut self, id: u64, address: &String) -> Remote {
        Remote { mesh: self.mesh.clone(), group: self.group, id, address: address.clone() }
    }
}

impl Remote {
    fn call(&self, verb: Verb) -> Call {
        Call { replica: self.id, ..Call::new(verb, self.group) }
    }

    fn node(&self) -> Option<NodeId> {
        self.mesh.reachable_at(&self.address)
    }

    async fn send(&self, body: Vec<u8>, time_max: Duration) -> Result<Reply, Refusal> {
        // A replica of the root has its node's id, and may be called before the mesh knows it.
        let node = if self.group == Group::ROOT { Some(self.id) } else { self.node() };
        let node = node.ok_or_else(|| failed("the node cannot be reached"))?;
        wire::ask(&self.mesh, node, body, time_max).await
    }

    async fn ask(&self, body: Vec<u8>) -> Result<Reply, RPCError<Types>> {
        self.send(body, CALL_TIME_MAX).await.map_err(unreachable)
    }

    async fn canvass(
        &self,
        verb: Verb,
        request: VoteRequest<Types>,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (ballot, entry) =
            (types::ballot_of(&request.vote), types::stamp_of(request.last_log_id));
        let handed_over = request.leadership_transfer;
        let reply =
            self.ask(Call { ballot, entry, handed_over, ..self.call(verb) }.encode()).await?;
        let vote = types::vote_of(reply.ballot.unwrap_or_default());
        Ok(VoteResponse::new(vote, types::id_of(reply.entry), reply.accepted))
    }

    async fn transfer(&self, ballot: Ballot, snapshot: Snapshot) -> Result<Reply, Refusal> {
        let Transfer::Captured(mut capture) = snapshot.snapshot else {
            return Err(failed("only this node's own state can be sent"));
        };
        let transfer = getrandom::u64().map_err(failed)?;
        loop {
            let read = aside(move || Ok((capture.next_chunk()?, capture))).await.map_err(failed)?;
            // Kept until the end, so that the log after it is too.
            capture = read.1;
            let Some(Chunk { name, offset, bytes }) = read.0 else { break };
            let mut body = Call { transfer, name, offset, ..self.call(Verb::Chunk) }.encode();
            body.extend_from_slice(&bytes);
            self.send(body, CALL_TIME_MAX).await?;
        }
        let install = Call { transfer, ballot, ..self.call(Verb::Install) };
        self.send(install.encode(), INSTALL_TIME_MAX).await
    }
}

impl RaftNetworkV2<Types> for Remote {
    type SnapshotData = Transfer;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let ballot = types::ballot_of(&request.vote);
        let [entry, committed] = [request.prev_log_id, request.leader_commit].map(types::stamp_of);
        let mut body = Call { ballot, entry, committed, ..self.call(Verb::Append) }.encode();
        for entry in request.entries {
            wire::put_entry(&types::logged_of(entry), &mut body);
        }
        Ok(match self.ask(body).await? {
            Reply { accepted: true, .. } => AppendEntriesResponse::Success,
            Reply { ballot: Some(higher), .. } => {
                AppendEntriesResponse::HigherVote(types::vote_of(higher))
            }
            _ if entry.index > 0 => AppendEntriesResponse::Conflict,
            _ => return Err(unreachable(failed("the node refused the start of the log"))),
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(Verb::Vote, request).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(Verb::PreVote, request).await
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let outcome = tokio::select! {
            closed = cancel => return Err(closed.into()),
            outcome = self.transfer(types::ballot_of(&vote), snapshot) => outcome,
        };
        match outcome {
            Ok(reply) => {
                Ok(SnapshotResponse::new(types::vote_of(reply.ballot.unwrap_or_default())))
            }
            Err(why) => {
                if self.node().is_some() {
                    log::warn!("cannot copy {} to {} yet: {}", self.group, self.address, why.text);
                }
                // Each try copies the state, which is not cheap.
                tokio::time::sleep(TRANSFER_RETRY).await;
                Err(unreachable(why).into())
            }
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (ballot, node) = (types::ballot_of(request.from_leader()), *request.to_node_id());
        let entry = types::stamp_of(request.last_log_id().copied());
        let call = Call { ballot, node, entry, ..self.call(Verb::HandOver) };
        self.ask(call.encode()).await.map(|_| Ok(()))
    }
}

fn unreachable(why: Refusal) -> RPCError<Types> {
    RPCError::Unreachable(Unreachable::new(&io::Error::other(why.text)))
}
