//! What engines say to each other: a header of tagged fields, and then a body.

use bytes::Bytes;
use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Row};
use niobus_codec::fields::{self, Fields, Malformed, Secret};
use niobus_codec::frame::HEADER_BYTES;

/// Goes before all deliveries, whose lanes are their latency levels.
pub(super) const CONTROL_LANE: u8 = 0;

/// A message for another node's engine. It is dropped if the channel's epoch has changed.
#[derive(Debug)]
pub(crate) struct Relay {
    pub(crate) to: u64,
    pub(crate) epoch: u64,
    /// From 0 to 8. Lower lanes go first.
    pub(crate) lane: u8,
    pub(crate) parts: Vec<Bytes>,
}

niobus_codec::numbered! {
    pub enum Kind {
        /// Makes the shadow for uplink `id`.
        1 Open,
        /// A datagram to the shadow, and one from it.
        2 Up,
        3 Down,
        /// Whether the shadow's client is pending or draining.
        4 Standing,
        /// Ends the shadow, and says that it has ended.
        5 Close,
        6 Closed,
        /// A record, for a session of the receiver's.
        7 Reply,
        /// A Notice for session `id`.
        8 MemberStopped,
        9 PublisherStopped,
        /// A client has taken `name`, or has left session `id`.
        10 Claim,
        /// An operator's Call, and this node's part of the answer.
        11 Call,
        12 Answer,
        /// The durable `id` has pending messages that its feed has passed.
        13 RestartFeed,
        /// The sender's client `name` has drained itself. The Answer's text is its warning.
        14 AskWarning,
    }
}

niobus_codec::structures! {
    pub(super) struct Header {
        1 kind: Kind,
        2 id: u64,
        3 name: String,
        4 user: String,
        5 token: Secret,
        6 lane: u8,
        /// The subscription is older than the uplink, so it may have missed messages.
        7 late: bool,
        /// Deliveries must name their publisher.
        8 for_group: bool,
        9 pending: bool,
        10 draining: bool,
        11 code: Option<Code>,
        12 text: String,
        13 rows: Vec<Row>,
    }
}

impl Header {
    pub(super) fn of(kind: Kind, id: u64) -> Header {
        Header { kind, id, ..Header::default() }
    }
}

pub(super) fn join(header: &Header, body: impl IntoIterator<Item = Bytes>) -> Vec<Bytes> {
    let mut head = vec![0; 4];
    header.write_fields(&mut head);
    let length = head.len() as u32 - 4;
    head[..4].copy_from_slice(&length.to_be_bytes());
    [head.into()].into_iter().chain(body).collect()
}

pub(super) fn split(mut bytes: &[u8]) -> Result<(Header, &[u8]), Malformed> {
    let length = fields::take_u32(&mut bytes)?;
    Ok((Header::read_fields(fields::take(&mut bytes, length as usize)?)?, bytes))
}

pub(super) fn body_of(datagram: &Datagram<'_>) -> Bytes {
    Bytes::from(datagram.encode()).split_off(HEADER_BYTES)
}
