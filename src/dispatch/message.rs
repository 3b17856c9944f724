//! One message as a group holds it.

use std::time::{Duration, Instant};

use bytes::Bytes;
use niobus_codec::Position;
use niobus_codec::deliver::Marks;
use niobus_codec::record::{Envelope, Record};

use super::group::Keyed;
use super::routes::Publisher;
use crate::key::Key;
use crate::store::StoredRun;

pub(crate) struct Message {
    pub(crate) record: Bytes,
    /// The default for one that is not stored.
    pub(crate) position: Position,
    /// From 1 in a durable, and otherwise 0.
    pub(crate) attempt: u32,
    pub(crate) expires: Option<Instant>,
}

impl Message {
    /// A message whose time to live has run out is marked with none left. The client discards it,
    /// which settles it like any other.
    #[inline]
    pub(crate) fn marks(&self, now: Instant) -> Marks {
        Marks {
            position: Some(self.position).filter(|position| *position != Position::default()),
            attempt: self.attempt,
            ttl_ms: self.expires.map(|at| (at - now).as_millis() as u64),
            ..Marks::default()
        }
    }

    pub(super) fn key(&self) -> Option<Key> {
        let record = Record::take(&mut &self.record[..]).ok()?;
        Envelope::skim(record.fields).key.map(|key| Key::new(key.as_bytes()))
    }
}

/// What a record says about its route, if it has a key.
#[inline]
pub(crate) fn keyed<'a>(record: &Record<'a>, publisher: Publisher) -> Option<Keyed<'a>> {
    let Envelope { key, last, key_idle_ms, .. } = Envelope::skim(record.fields);
    Some(Keyed { key: key?.as_bytes(), last, idle_ms: key_idle_ms, publisher })
}

/// The messages of a stored run, whose bytes are in `records`.
pub(crate) fn messages_of(
    run: &StoredRun,
    mut records: Bytes,
    now: Instant,
) -> impl Iterator<Item = Message> {
    (0..run.count).map_while(move |index| {
        let mut rest = &records[..];
        let ttl_ms = Envelope::skim(Record::take(&mut rest).ok()?.fields).ttl_ms;
        let left = ttl_ms.map(|ms| Duration::from_millis(ms.saturating_sub(run.age_ms)));
        Some(Message {
            record: records.split_to(records.len() - rest.len()),
            position: run.first.plus(index.into()),
            attempt: 0,
            expires: left.and_then(|left| now.checked_add(left)),
        })
    })
}
