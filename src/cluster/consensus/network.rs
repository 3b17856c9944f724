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
use super::wire::{self, Call, Reply, Verb, failed};
use crate::cluster::mesh::{Mesh, NodeId};
use crate::refusal::Refusal;
use crate::store::node::{Ballot, Chunk};

/// Long enough for a slow sync. The mesh ends a call sooner if the node is gone.
const CALL_TIME_MAX: Duration = Duration::from_secs(10);
/// The other node reads and syncs all of its copy.
const INSTALL_TIME_MAX: Duration = Duration::from_secs(600);
const TRANSFER_RETRY: Duration = Duration::from_millis(500);

pub(super) struct Network(pub(super) Mesh);

pub(super) struct Remote {
    mesh: Mesh,
    id: NodeId,
    address: String,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Remote;

    async fn new_client(&mut self, id: NodeId, address: &String) -> Remote {
        Remote { mesh: self.0.clone(), id, address: address.clone() }
    }
}

impl Remote {
    async fn ask(&self, body: Vec<u8>) -> Result<Reply, RPCError<Types>> {
        wire::ask(&self.mesh, self.id, body, CALL_TIME_MAX).await.map_err(unreachable)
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
            self.ask(Call { ballot, entry, handed_over, ..Call::new(verb) }.encode()).await?;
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
            let Some(Chunk { name, offset, bytes }) = read.0 else { break };
            capture = read.1;
            let mut body = Call { transfer, name, offset, ..Call::new(Verb::Chunk) }.encode();
            body.extend_from_slice(&bytes);
            wire::ask(&self.mesh, self.id, body, CALL_TIME_MAX).await?;
        }
        let install = Call { transfer, ballot, ..Call::new(Verb::Install) };
        wire::ask(&self.mesh, self.id, install.encode(), INSTALL_TIME_MAX).await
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
        let mut body = Call { ballot, entry, committed, ..Call::new(Verb::Append) }.encode();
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
                if self.mesh.topology().nodes.get(&self.id).is_some_and(|node| node.reachable) {
                    log::warn!("cannot send a snapshot to {} yet: {}", self.address, why.text);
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
        let call = Call { ballot, node, entry, ..Call::new(Verb::HandOver) };
        self.ask(call.encode()).await.map(|_| Ok(()))
    }
}

fn unreachable(why: Refusal) -> RPCError<Types> {
    RPCError::Unreachable(Unreachable::new(&io::Error::other(why.text)))
}
