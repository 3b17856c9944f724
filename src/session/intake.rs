//! What a client publishes: its numbering, and the checks on each message.

use std::collections::VecDeque;

use bytes::Bytes;
use niobus_codec::Code;
use niobus_codec::fields::Malformed;
use niobus_codec::record::{Envelope, FIELDS_BYTES_MAX, Record, ReplyTo};
use niobus_codec::topic;

use crate::refusal::Refusal;

/// A run takes no further record past this size, so that it fits any Deliver datagram.
const RUN_BYTES_MAX: usize = 128 * 1024;

#[derive(Default)]
pub(crate) struct Intake {
    /// The number of the last message received.
    pub(crate) last: u64,
    /// Every message up to this one has been accepted or refused.
    pub(crate) settled: u64,
    /// What the last Receipt said.
    pub(crate) confirmed: u64,
    /// The client is waiting to hear of messages up to this one.
    pub(crate) awaited: u64,
    /// Received, but waiting for room. Credit bounds this, since none is granted meanwhile.
    pub(crate) parked: VecDeque<Parked>,
}

pub(crate) struct Parked {
    pub(crate) first: u64,
    pub(crate) records: Bytes,
}

/// Consecutive records that share one fate.
pub(crate) struct Parcel<'a> {
    pub(crate) topic: &'a [u8],
    pub(crate) records: &'a [u8],
    pub(crate) count: u32,
    pub(crate) verdict: Result<Admitted, Refusal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admitted {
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
        if !matches!(admitted, Admitted::Reply(_)) {
            topic::check_topic(first.topic).map_err(|error| Refusal::new(Code::BadTopic, error))?;
        }
        Ok(admitted)
    });
    let mut count = 1;
    if matches!(verdict, Ok(Admitted::Messages)) {
        let mut ahead = *input;
        while (count as usize) < count_max
            && let Ok(record) = Record::take(&mut ahead)
            && record.topic == first.topic
            && start.len() - ahead.len() <= RUN_BYTES_MAX
            && matches!(check(&record, session, body_bytes_max), Ok(Admitted::Messages))
        {
            *input = ahead;
            count += 1;
        }
    }
    Ok(Parcel { topic: first.topic, records: &start[..start.len() - input.len()], count, verdict })
}

#[inline]
fn check(record: &Record<'_>, session: u64, body_bytes_max: usize) -> Result<Admitted, Refusal> {
    if record.fields.is_empty() && record.body.len() <= body_bytes_max {
        Ok(Admitted::Messages)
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
    match envelope.reply_to {
        None => Ok(Admitted::Messages),
        Some(to) if record.topic.is_empty() => Ok(Admitted::Reply(to)),
        Some(to) if to.session == session => Ok(Admitted::Request),
        Some(_) => Err(Refusal::new(Code::BadMessage, "a request must name its own session")),
    }
}
