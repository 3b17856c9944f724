//! How a replica answers the calls of other nodes.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use niobus_codec::Code;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use openraft::raft::{TransferLeaderRequest, VoteRequest};

use super::machine::{Snapshot, Transfer};
use super::replica::Replica;
use super::scribe::aside;
use super::{reads, types};
use crate::cluster::wire::{self, AWAIT_TIME_MAX, Call, Query, Reply, Told, Verb, failed};
use crate::refusal::Refusal;
use crate::store::node::{Chunk, Incoming};

impl Replica {
    /// Proposals are taken before this returns, and so in order.
    pub(crate) fn answer(
        self: Arc<Replica>,
        call: Call,
        rest: Bytes,
    ) -> BoxFuture<'static, Result<Reply, Refusal>> {
        match call.verb {
            Verb::Propose => match wire::take_entries(rest) {
                Ok(entries) => {
                    let changes = entries.into_iter().map(|entry| entry.change).collect();
                    self.proposer.propose(changes).map(Ok).boxed()
                }
                Err(error) => ready(Err(failed(error))).boxed(),
            },
            Verb::Watch => reads::watch(self.view.clone(), self.applied.clone(), call.index)
                .map(|reply| reply.ok_or_else(|| failed("the replica has stopped")))
                .boxed(),
            _ => async move { self.carry_out(call, rest).await }.boxed(),
        }
    }

    async fn carry_out(&self, call: Call, rest: Bytes) -> Result<Reply, Refusal> {
        match call.verb {
            Verb::Append => self.append(call, rest).await,
            Verb::PreVote | Verb::Vote => self.vote(call).await,
            Verb::HandOver => {
                let (vote, last) = (types::vote_of(call.ballot), types::id_of(call.entry));
                let request = TransferLeaderRequest::new(vote, call.node, last);
                let outcome = self.raft.handle_transfer_leader(request).await.map_err(failed)?;
                outcome.map(|()| Reply::default()).map_err(failed)
            }
            Verb::Chunk => self.take_chunk(call, rest).await,
            Verb::Install => self.install(call).await,
            Verb::Read => self.read(call.query.unwrap_or_default(), call.index).await,
            _ => Err(unknown()),
        }
    }

    async fn read(&self, query: Query, index: u64) -> Result<Reply, Refusal> {
        let from_any = query.from_any;
        let request = query.into_request(self.group.0).ok_or_else(unknown)?;
        // A leader has all that is committed once it has applied an entry of its own.
        let is_current = || {
            let (standing, last) = (self.standing(), self.view.applied().0);
            standing.leads && (last.term, last.leader) == (standing.ballot.term, self.id)
        };
        if !self.reaches(index, AWAIT_TIME_MAX).await || !(from_any || is_current()) {
            return Err(failed("this replica does not lead, or is behind"));
        }
        let told = vec![Told::of(0, self.reader.read(request).await)];
        Ok(Reply { told, index: self.view.index(), ..Reply::default() })
    }

    async fn append(&self, call: Call, entries: Bytes) -> Result<Reply, Refusal> {
        let entries = wire::take_entries(entries).map_err(failed)?.into_iter();
        let request = AppendEntriesRequest {
            vote: types::vote_of(call.ballot),
            prev_log_id: types::id_of(call.entry),
            entries: entries.map(types::entry_of).collect::<Result<_, _>>().map_err(failed)?,
            leader_commit: types::id_of(call.committed),
        };
        let response = self.raft.append_entries(request).await.map_err(failed)?;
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
            Verb::PreVote => self.raft.pre_vote(request).await,
            _ => self.raft.vote(request).await,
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
        let response = self.raft.install_full_snapshot(vote, snapshot).await.map_err(failed)?;
        Ok(Reply { ballot: Some(types::ballot_of(&response.vote)), ..Reply::default() })
    }
}

fn unknown() -> Refusal {
    Refusal::new(Code::BadCall, "this node does not know that call: upgrade it")
}
