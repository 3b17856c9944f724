//! The bytes of calls between nodes: a header of tagged fields, then entries or a chunk.

use std::io;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use futures_util::future::BoxFuture;
use niobus_codec::fields::{Fields, Malformed, Scalar};
use niobus_codec::{Code, structures};

use crate::cluster::mesh::{CallError, Mesh, NodeId};
use crate::refusal::Refusal;
use crate::store::node::{Ballot, Change, Logged, Members, Stamp};

/// What is asked, with the fields of [`Call`] that it uses.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Verb {
    #[default]
    Unknown,
    /// `ballot`, `entry` for the one before, `committed`, and entries.
    Append,
    /// `ballot`, and `entry` for the last.
    PreVote,
    /// Likewise, and `handed_over`.
    Vote,
    /// `ballot`, `entry` for the last, and the `node` that is to lead.
    HandOver,
    /// `transfer`, `name`, `offset`, and bytes.
    Chunk,
    /// `ballot` and `transfer`.
    Install,
    /// Entries without stamps, for the leader.
    Propose,
    /// Answered when the node's engine has been told of `entry`.
    Await,
    /// `node` and its address as `name`.
    Join,
    /// A member at the address `name` misses a node at the address that it calls.
    Invite,
    /// An address as `name`.
    Remove,
    /// How far each node is behind.
    Lag,
}

structures! {
    pub(super) struct Call {
        1 verb: Verb,
        2 ballot: Ballot,
        3 entry: Stamp,
        4 committed: Stamp,
        5 handed_over: bool,
        6 node: u64,
        7 name: String,
        8 transfer: u64,
        9 offset: u64,
    }

    pub(super) struct Reply {
        1 code: Option<Code>,
        2 text: String,
        3 ballot: Option<Ballot>,
        4 accepted: bool,
        5 entry: Stamp,
        /// The address to ask instead.
        6 leader: Option<String>,
        7 members: Members,
        8 lags: Vec<Lag>,
    }

    pub(super) struct Lag {
        1 node: u64,
        2 entries: u64,
    }
}

impl Call {
    pub(super) fn new(verb: Verb) -> Call {
        Call { verb, ..Call::default() }
    }

    /// What follows the header can be added to this.
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = vec![0; 4];
        self.write_fields(&mut out);
        let length = out.len() as u32 - 4;
        out[..4].copy_from_slice(&length.to_be_bytes());
        out
    }

    pub(super) fn decode(mut body: Bytes) -> io::Result<(Call, Bytes)> {
        let length = body.try_get_u32()?;
        let call = Call::read_fields(&take(&mut body, length)?).map_err(io::Error::other)?;
        Ok((call, body))
    }
}

impl Reply {
    pub(super) fn encode(outcome: Result<Reply, Refusal>) -> Bytes {
        let refused = |Refusal { code, text }| Reply { code: Some(code), text, ..Reply::default() };
        let mut out = Vec::new();
        outcome.unwrap_or_else(refused).write_fields(&mut out);
        out.into()
    }

    pub(super) fn decode(outcome: Result<Bytes, CallError>) -> Result<Reply, Refusal> {
        let reply = Reply::read_fields(&outcome.map_err(failed)?).map_err(failed)?;
        match reply.code {
            Some(code) => Err(Refusal { code, text: reply.text }),
            None => Ok(reply),
        }
    }
}

/// The call is on its way, in order, before the future is polled.
pub(super) fn ask(
    mesh: &Mesh,
    to: NodeId,
    body: Vec<u8>,
    timeout: Duration,
) -> BoxFuture<'static, Result<Reply, Refusal>> {
    let called = mesh.call(to, body.into(), timeout);
    Box::pin(async move { Reply::decode(called.await) })
}

pub(super) fn failed(error: impl ToString) -> Refusal {
    Refusal::new(Code::StoreFailed, error)
}

pub(super) fn put_entry(Logged { stamp, change }: &Logged, out: &mut Vec<u8>) {
    [stamp.index, stamp.term, stamp.leader, stamp.time_ms].into_iter().for_each(|n| out.put_u64(n));
    out.put_u32(change.count);
    for part in [&change.command, &change.records] {
        out.put_u32(part.len() as u32);
        out.put_slice(part);
    }
}

pub(super) fn take_entry(input: &mut Bytes) -> io::Result<Logged> {
    let mut next = || input.try_get_u64();
    let stamp = Stamp { index: next()?, term: next()?, leader: next()?, time_ms: next()? };
    let count = input.try_get_u32()?;
    let mut part = || input.try_get_u32().map_err(io::Error::from).and_then(|n| take(input, n));
    Ok(Logged { stamp, change: Change { count, command: part()?, records: part()? } })
}

pub(super) fn take_entries(mut input: Bytes) -> io::Result<Vec<Logged>> {
    std::iter::from_fn(|| input.has_remaining().then(|| take_entry(&mut input))).collect()
}

fn take(input: &mut Bytes, length: u32) -> io::Result<Bytes> {
    if input.len() < length as usize {
        return Err(io::Error::other("a call is cut short"));
    }
    Ok(input.split_to(length as usize))
}

impl Scalar for Verb {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        Scalar::put(&(*self as u8), tag, out);
    }

    fn parse(value: &[u8]) -> Result<Verb, Malformed> {
        use Verb::*;
        let number = u8::parse(value)?;
        let raft = [Append, PreVote, Vote, HandOver, Chunk, Install];
        let mut all = raft.into_iter().chain([Propose, Await, Join, Invite, Remove, Lag]);
        Ok(all.find(|verb| *verb as u8 == number).unwrap_or_default())
    }
}
