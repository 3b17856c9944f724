//! The contents of a Deliver datagram: runs of records, each for one subscription.

use std::time::Duration;

use crate::fields::{self, Malformed};
use crate::position::Position;
use crate::schema::structures;

/// The subscription that every session has without asking: the replies to its requests.
pub const REPLIES: u32 = 0;

structures! {
    /// The fields of a run.
    #[derive(Copy)]
    pub struct Marks {
        /// The records were sent before, to a member that has left.
        1 possibly_seen: bool,
        /// Of the first record, if they are stored. The others count on from it.
        2 position: Option<Position>,
        /// From 1, for a durable's messages.
        3 attempt: u32,
        /// The record is its topic's last value, from before the subscription.
        4 retained: bool,
        /// What is left of their time to live.
        5 ttl_ms: Option<u64>,
        /// Between nodes only: the publisher's session.
        6 origin: u64,
    }
}

impl Marks {
    /// The marks of the records that follow `count` of these.
    #[inline]
    pub fn after(self, count: u32) -> Marks {
        Marks { position: self.position.map(|first| first.plus(count.into())), ..self }
    }

    /// The marks after `time` has passed, or `None` if the records have expired by then.
    #[inline]
    pub fn aged(self, time: Duration) -> Option<Marks> {
        let Some(ttl_ms) = self.ttl_ms else { return Some(self) };
        let left =
            Duration::from_millis(ttl_ms).checked_sub(time).filter(|left| !left.is_zero())?;
        Some(Marks { ttl_ms: Some(left.as_millis() as u64), ..self })
    }
}

/// Consecutive records for one subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run<'a> {
    pub subscription: u32,
    pub count: u32,
    /// What the broker adds about these records, as [`Marks`].
    pub fields: &'a [u8],
    pub records: &'a [u8],
}

impl<'a> Run<'a> {
    /// Takes one run from the front of `input`.
    #[inline]
    pub fn take(input: &mut &'a [u8]) -> Result<Run<'a>, Malformed> {
        let subscription = fields::take_u32(input)?;
        let count = fields::take_u32(input)?;
        let records_bytes = fields::take_u32(input)?;
        let fields = fields::take_sized(input)?;
        let records = fields::take(input, records_bytes as usize)?;
        Ok(Run { subscription, count, fields, records })
    }

    /// Appends all of the run but its records, which must follow.
    #[inline]
    pub fn put_header(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.subscription.to_be_bytes());
        out.extend_from_slice(&self.count.to_be_bytes());
        out.extend_from_slice(&(self.records.len() as u32).to_be_bytes());
        fields::put_varint(out, self.fields.len());
        out.extend_from_slice(self.fields);
    }

    /// Makes the header at the start of `earlier` cover this run's records too.
    #[inline]
    pub fn extend_header(&self, earlier: &mut [u8]) {
        let (words, _) = earlier.as_chunks_mut::<4>();
        if let [_, count, bytes, ..] = words {
            *count = (u32::from_be_bytes(*count) + self.count).to_be_bytes();
            *bytes = (u32::from_be_bytes(*bytes) + self.records.len() as u32).to_be_bytes();
        }
    }
}
