//! What a client publishes: its numbering, and the checks on each message.

use std::collections::VecDeque;

use bytes::Bytes;
use niobus_codec::Code;
use niobus_codec::datagram::Numbering;
use niobus_codec::fields::Malformed;
use niobus_codec::record::{Envelope, FIELDS_BYTES_MAX, Record, ReplyTo};
use niobus_codec::topic;

use crate::refusal::Refusal;

/// A run takes no further record past this size, so that it fits any Deliver datagram.
const RUN_BYTES_MAX: usize = 128 * 1024;
/// A session gets no credit while this much of its messages waits for the store.
const STAGED_BYTES_MAX: usize = 4 * 1024 * 1024;

#[derive(Default)]
pub(crate) struct Intake {
    /// The number of the last message received.
    pub(crate) last: u64,
    /// Every message up to this one has been routed, or waits in line for the store.
    pub(crate) routed: u64,
    /// What that line takes.
    pub(crate) staged_bytes: usize,
    /// Every message up to this one has been accepted or refused.
    pub(crate) settled: u64,
    /// In an earlier session the store refused a message of this round, and none may overtake it.
    pub(crate) refused_round: Option<u64>,
    /// What the last Receipt said.
    pub(crate) confirmed: u64,
    /// The client is waiting to hear of messages up to this one.
    pub(crate) awaited: u64,
    /// Received, but waiting for room. Credit bounds this, since none is granted meanwhile.
    pub(crate) parked: VecDeque<Parked>,
}

impl Intake {
    /// Whether the client should get no more credit for now.
    pub(crate) fn is_backed_up(&self) -> bool {
        !self.parked.is_empty() || self.staged_bytes >= STAGED_BYTES_MAX
    }
}

/// The numbers of the next record of a Publish datagram.
#[derive(Clone, Copy)]
pub(crate) struct Cursor {
    pub(crate) number: u64,
    pub(crate) numbering: Numbering,
}

impl Cursor {
    #[inline]
    pub(crate) fn advance(&mut self, count: u32) {
        self.number += u64::from(count);
        self.numbering.first = self.numbering.first.map(|first| first + u64::from(count));
    }
}

pub(crate) struct Parked {
    pub(crate) cursor: Cursor,
    pub(crate) records: Bytes,
}

/// Consecutive records that share one fate.
pub(crate) struct Parcel<'a> {
    pub(crate) topic: &'a [u8],
    pub(crate) records: &'a [u8],
    pub(crate) count: u32,
    /// A durable wants them. The engine finds that out.
    pub(crate) collected: bool,
    pub(crate) verdict: Result<Admitted, Refusal>,
}

/// What the records of a parcel have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Admitted {
    pub(crate) role: Role,
    pub(crate) persistent: bool,
    pub(crate) retain: bool,
    pub(crate) ttl_ms: Option<u64>,
    /// A durable that this node has not heard of may want them.
    pub(crate) doubted: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Messages,
    Request,
    Reply(ReplyTo),
}

/// Takes the longest parcel from the front of `input`, which `session` published.
#[inline]
pub(crate) fn next_parcel<'a>(
    input: &mut &'a [u8],
    session: u64,
    body_bytes_max: usize,
    count_max: usize,
) -> Result<Parcel<'a>, Malformed> {
    let start = *input;
    let first = Record::take(input)?;
    let verdict = check(&first, session, body_bytes_max).and_then(|admitted| {
        if !matches!(admitted.role, Role::Reply(_)) {
            topic::check_topic(first.topic).map_err(|error| Refusal::new(Code::BadTopic, error))?;
        }
        Ok(admitted)
    });
    let mut count = 1;
    if let Ok(admitted @ Admitted { role: Role::Messages, retain: false, .. }) = verdict {
        let mut ahead = *input;
        while (count as usize) < count_max
            && let Ok(record) = Record::take(&mut ahead)
            && record.topic == first.topic
            && start.len() - ahead.len() <= RUN_BYTES_MAX
            && check(&record, session, body_bytes_max).is_ok_and(|next| next == admitted)
        {
            *input = ahead;
            count += 1;
        }
    }
    Ok(Parcel {
        topic: first.topic,
        records: &start[..start.len() - input.len()],
        count,
        collected: false,
        verdict,
    })
}

#[inline]
fn check(record: &Record<'_>, session: u64, body_bytes_max: usize) -> Result<Admitted, Refusal> {
    if record.fields.is_empty() && record.body.len() <= body_bytes_max {
        Ok(Admitted::default())
    } else {
        check_fully(record, session, body_bytes_max)
    }
}

fn check_fully(
    record: &Record<'_>,
    session: u64,
    body_bytes_max: usize,
) -> Result<Admitted, Refusal> {
    for (part, bytes, limit) in [
        ("body", record.body.len(), body_bytes_max),
        ("key and properties", record.fields.len(), FIELDS_BYTES_MAX),
    ] {
        if bytes > limit {
            let text = format!("{bytes} bytes of {part} are over the limit of {limit}");
            return Err(Refusal::new(Code::MessageTooLarge, text));
        }
    }
    let envelope =
        Envelope::parse(record.fields).map_err(|error| Refusal::new(Code::BadMessage, error.0))?;
    let Envelope { persistent, retain, ttl_ms, .. } = envelope;
    let admitted = |role| Ok(Admitted { role, persistent, retain, ttl_ms, doubted: false });
    match envelope.reply_to {
        None => admitted(Role::Messages),
        Some(to) if record.topic.is_empty() => admitted(Role::Reply(to)),
        Some(to) if to.session == session => admitted(Role::Request),
        Some(_) => Err(Refusal::new(Code::BadMessage, "a request must name its own session")),
    }
}
