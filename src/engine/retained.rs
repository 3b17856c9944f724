//! Each topic's last value.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use niobus_codec::deliver::Marks;
use niobus_codec::record::Record;

use crate::routing::{Selector, matching_in};

/// What keeping a value costs beside its record.
const VALUE_OVERHEAD_BYTES: usize = 192;
/// A full table is searched for expired values no more often than this.
const PURGE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Retained {
    values: BTreeMap<Box<str>, Value>,
    bytes: usize,
    bytes_max: usize,
    purged_at: Option<Instant>,
}

struct Value {
    record: Bytes,
    marks: Marks,
    since: Instant,
}

impl Retained {
    pub(super) fn new(bytes_max: usize) -> Retained {
        Retained { values: BTreeMap::new(), bytes: 0, bytes_max, purged_at: None }
    }

    /// Clearing a value, or replacing it with one no larger, always has room.
    pub(super) fn has_room(&mut self, record: &[u8], now: Instant) -> bool {
        let Some((topic, true)) = topic_and_is_set(record) else { return true };
        let fits = |retained: &Retained| {
            let freed = retained.values.get(topic).map_or(0, |value| cost(&value.record));
            cost(record) <= freed || retained.bytes - freed + cost(record) <= retained.bytes_max
        };
        if !fits(self) && self.purged_at.is_none_or(|at| at + PURGE_INTERVAL <= now) {
            self.purged_at = Some(now);
            self.values.retain(|_, value| value.marks.aged(now - value.since).is_some());
            self.bytes = self.values.values().map(|value| cost(&value.record)).sum();
        }
        fits(self)
    }

    pub(super) fn set(&mut self, record: &[u8], marks: Marks, now: Instant) {
        let Some((topic, is_set)) = topic_and_is_set(record) else { return };
        self.bytes -= self.values.remove(topic).map_or(0, |value| cost(&value.record));
        if is_set {
            self.bytes += cost(record);
            let (record, marks) =
                (Bytes::copy_from_slice(record), Marks { retained: true, ..marks });
            self.values.insert(topic.into(), Value { record, marks, since: now });
        }
    }

    /// The values that match and have not expired, by topic.
    pub(super) fn matching(&self, selector: &Selector, now: Instant) -> Vec<(Bytes, Marks)> {
        let selected = |value: &Value| {
            Record::take(&mut &value.record[..]).is_ok_and(|record| selector.matches(&record))
        };
        let matching =
            matching_in(&self.values, &selector.pattern).filter(|(_, value)| selected(value));
        matching
            .filter_map(|(_, value)| {
                Some((value.record.clone(), value.marks.aged(now - value.since)?))
            })
            .collect()
    }
}

fn topic_and_is_set(mut record: &[u8]) -> Option<(&str, bool)> {
    let record = Record::take(&mut record).ok()?;
    Some((std::str::from_utf8(record.topic).ok()?, !record.body.is_empty()))
}

fn cost(record: &[u8]) -> usize {
    record.len() + VALUE_OVERHEAD_BYTES
}
