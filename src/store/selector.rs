//! Whether a record is one that a durable or a replay wants.

use std::ops::Range;

use niobus_codec::record::Record;
use niobus_codec::{Code, topic};

use crate::refusal::Refusal;

/// A checked pattern and filter.
#[derive(Clone, Debug)]
pub(super) struct Selector {
    pattern: String,
}

impl Selector {
    pub(super) fn new(pattern: &str, filter: &str) -> Result<Selector, Refusal> {
        topic::check_pattern(pattern).map_err(|error| Refusal::new(Code::BadPattern, error))?;
        if !filter.is_empty() {
            let text = "stored messages cannot be filtered: subscribe without the filter";
            return Err(Refusal::new(Code::BadCall, text));
        }
        Ok(Selector { pattern: pattern.to_owned() })
    }

    pub(super) fn matches(&self, record: &Record<'_>) -> bool {
        std::str::from_utf8(record.topic).is_ok_and(|name| topic::matches(&self.pattern, name))
    }

    /// Calls `found` with the parts of `sequences` that match. `records` are all on one topic.
    pub(super) fn select(
        &self,
        sequences: Range<u64>,
        mut records: &[u8],
        mut found: impl FnMut(Range<u64>),
    ) {
        if Record::take(&mut records).is_ok_and(|first| self.matches(&first)) {
            found(sequences);
        }
    }
}
