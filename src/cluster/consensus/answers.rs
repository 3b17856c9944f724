//! How a node answers the calls of other nodes.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use niobus_codec::Code;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use openraft::raft::{TransferLeaderRequest, VoteRequest};

use super::machine::{Snapshot, Transfer};
use super::node::{AWAIT_TIME_MAX, Node};
use super::scribe::aside;
use super::wire::{self, Call, Reply, Verb, failed};
use super::{members, types};
use crate::refusal::Refusal;
use crate::store::node::{Chunk, Incoming};

impl Node {
    pub(super) fn answer(
        self: Arc<Node>,
        body: Bytes,
    ) -> BoxFuture<'static, Result<Reply, Refusal>> {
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
