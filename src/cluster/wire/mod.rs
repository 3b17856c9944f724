//! The bytes of calls between nodes: a header of tagged fields, then entries or a chunk.

mod requests;

use std::time::Duration;
use std::{fmt, io};

use bytes::{Buf, BufMut, Bytes};
use futures_util::future::BoxFuture;
use niobus_codec::fields::{Fields, Malformed, Scalar};
use niobus_codec::{Code, numbered, structures};

use crate::cluster::mesh::{CallError, Mesh, NodeId};
use crate::refusal::Refusal;
use crate::store::Outcome;
use crate::store::node::{Ballot, Change, Logged, Members, Roster, Stamp};
pub(crate) use requests::{Query, Told};

/// For a change of members to be committed.
pub(crate) const CHANGE_TIME_MAX: Duration = Duration::from_secs(5);
/// How long a change of the root waits for a node that can be reached, but is behind.
pub(crate) const AWAIT_TIME_MAX: Duration = Duration::from_secs(2);

/// A Raft group: a shard, by its number, or the root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Group(pub(crate) u16);

numbered! {
    /// What is asked, with the fields of [`Call`] that it uses.
    pub enum Verb {
        /// `ballot`, `entry` for the one before, `committed`, and entries.
        1 Append,
        /// `ballot`, and `entry` for the last.
        2 PreVote,
        /// Likewise, and `handed_over` if the leader has asked it to stand.
        3 Vote,
        /// `ballot`, `entry` for the last, and the `node` that is to lead.
        4 HandOver,
        /// `transfer`, `name`, `offset`, and bytes.
        5 Chunk,
        /// `ballot` and `transfer`.
        6 Install,
        /// Entries without stamps, for the leader. It is `accepted` if none need be sent again.
        7 Propose,
        /// Answered when the node's engine has been told of the entry at `index`.
        8 Await,
        /// A replica's id as `node`, and its address as `name`.
        9 Join,
        /// A member at the address `name` misses a node at the address that it calls.
        10 Invite,
        /// An address as `name`.
        11 Remove,
        /// The caller's `report`. With none, it asks for the other's.
        12 Report,
        /// A `query`, which must see the entry at `index`.
        13 Read,
        /// Answered when something has been stored after `index`.
        14 Watch,
    }
}

structures! {
    pub(crate) struct Call {
        1 verb: Verb,
        2 ballot: Ballot,
        3 entry: Stamp,
        4 committed: Stamp,
        5 handed_over: bool,
        6 node: u64,
        7 name: String,
        8 transfer: u64,
        9 offset: u64,
        10 group: Group,
        /// The id of the replica that is meant, or 0 for whichever the node has.
        11 replica: u64,
        12 index: u64,
        13 report: Option<Report>,
        14 query: Option<Query>,
    }

    pub(crate) struct Reply {
        1 code: Option<Code>,
        2 text: String,
        3 ballot: Option<Ballot>,
        4 accepted: bool,
        5 entry: Stamp,
        /// The address to ask instead.
        6 leader: Option<String>,
        7 members: Members,
        /// The last entry applied.
        8 index: u64,
        9 told: Vec<Told>,
        /// Rising ids of durables.
        10 grown: Vec<u64>,
        11 report: Option<Report>,
        /// The cluster's members, if the caller is none of them.
        12 roster: Option<Roster>,
    }

    /// What a node says of itself.
    pub(crate) struct Report {
        /// Tells one run of the node from the next.
        1 started_ms: u64,
        2 stopping: bool,
        3 retired: bool,
        4 replicas: Vec<ReplicaReport>,
    }

    pub(crate) struct ReplicaReport {
        1 group: Group,
        2 id: u64,
        3 ballot: Ballot,
        4 leads: bool,
        /// As of the last entry applied.
        5 roster: Option<Roster>,
        6 applied: u64,
        7 bytes: u64,
        /// The last entry of its log, if it knows of no leader.
        8 leaderless_at: Option<Stamp>,
    }
}

impl Group {
    pub(crate) const ROOT: Group = Group(u16::MAX);
}

impl Call {
    pub(crate) fn new(verb: Verb, group: Group) -> Call {
        Call { verb, group, ..Call::default() }
    }

    /// What follows the header can be added to this.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = vec![0; 4];
        self.write_fields(&mut out);
        let length = out.len() as u32 - 4;
        out[..4].copy_from_slice(&length.to_be_bytes());
        out
    }

    pub(crate) fn decode(mut body: Bytes) -> io::Result<(Call, Bytes)> {
        let length = body.try_get_u32()?;
        let call = Call::read_fields(&take(&mut body, length)?).map_err(io::Error::other)?;
        Ok((call, body))
    }
}

impl Reply {
    /// Of a read.
    pub(crate) fn into_outcome(mut self) -> Outcome {
        self.told.pop().map_or_else(|| Err(failed("the shard gave no answer")), Told::into_outcome)
    }

    pub(crate) fn encode(outcome: Result<Reply, Refusal>) -> Bytes {
        let refused = |Refusal { code, text }| Reply { code: Some(code), text, ..Reply::default() };
        let mut out = Vec::new();
        outcome.unwrap_or_else(refused).write_fields(&mut out);
        out.into()
    }

    pub(crate) fn decode(outcome: Result<Bytes, CallError>) -> Result<Reply, Refusal> {
        let reply = Reply::read_fields(&outcome.map_err(failed)?).map_err(failed)?;
        match reply.code {
            Some(code) => Err(Refusal { code, text: reply.text }),
            None => Ok(reply),
        }
    }
}

/// The call is on its way, in order, before the future is polled.
pub(crate) fn ask(
    mesh: &Mesh,
    to: NodeId,
    body: Vec<u8>,
    timeout: Duration,
) -> BoxFuture<'static, Result<Reply, Refusal>> {
    let called = mesh.call(to, body.into(), timeout);
    Box::pin(async move { Reply::decode(called.await) })
}

pub(crate) fn failed(error: impl ToString) -> Refusal {
    Refusal::new(Code::StoreFailed, error)
}

pub(crate) fn no_leader() -> Refusal {
    failed("the cluster has no leader: try again when a majority of its nodes is running")
}

pub(crate) fn put_entry(Logged { stamp, change }: &Logged, out: &mut Vec<u8>) {
    [stamp.index, stamp.term, stamp.leader, stamp.time_ms].into_iter().for_each(|n| out.put_u64(n));
    out.put_u32(change.count);
    for part in [&change.command, &change.records] {
        out.put_u32(part.len() as u32);
        out.put_slice(part);
    }
}

pub(crate) fn take_entry(input: &mut Bytes) -> io::Result<Logged> {
    let mut next = || input.try_get_u64();
    let stamp = Stamp { index: next()?, term: next()?, leader: next()?, time_ms: next()? };
    let count = input.try_get_u32()?;
    let mut part = || input.try_get_u32().map_err(io::Error::from).and_then(|n| take(input, n));
    Ok(Logged { stamp, change: Change { count, command: part()?, records: part()? } })
}

pub(crate) fn take_entries(mut input: Bytes) -> io::Result<Vec<Logged>> {
    std::iter::from_fn(|| input.has_remaining().then(|| take_entry(&mut input))).collect()
}

fn take(input: &mut Bytes, length: u32) -> io::Result<Bytes> {
    if input.len() < length as usize {
        return Err(io::Error::other("a call is cut short"));
    }
    Ok(input.split_to(length as usize))
}

impl Scalar for Group {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        Scalar::put(&self.0, tag, out);
    }

    fn parse(value: &[u8]) -> Result<Group, Malformed> {
        u16::parse(value).map(Group)
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Group::ROOT => f.write_str("the cluster"),
            Group(shard) => write!(f, "shard {shard}"),
        }
    }
}
