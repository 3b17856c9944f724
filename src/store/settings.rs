//! What an operator can set.

use std::time::Duration;

const SEGMENT_BYTES_MIN: u64 = 4 << 10;
/// Leaves room for the largest commit in a 32-bit offset.
const SEGMENT_BYTES_MAX: u64 = 1 << 30;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// Messages that no durable waits for are removed when they are older than this,
    pub(crate) retention_age: Duration,
    /// or when this much has been written after them.
    pub(crate) retention_bytes: u64,
    /// Appends are refused while the log is this large and nothing in it can be removed.
    pub(crate) store_bytes_max: u64,
    /// Whether a commit waits for the disk.
    pub(crate) sync: bool,
    pub(crate) segment_bytes: u64,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            retention_age: Duration::from_secs(7 * 24 * 3600),
            retention_bytes: 1 << 30,
            store_bytes_max: 16 << 30,
            sync: true,
            segment_bytes: 32 << 20,
        }
    }
}

impl Settings {
    /// Space is freed a segment at a time, so small limits need small segments.
    pub(super) fn fitted_segment_bytes(&self) -> u64 {
        let retention_share = (self.retention_bytes / 4).max(256 << 10);
        let bytes = self.segment_bytes.min(self.store_bytes_max / 8).min(retention_share);
        bytes.clamp(SEGMENT_BYTES_MIN, SEGMENT_BYTES_MAX)
    }

    pub(super) fn retention_ms(&self) -> u64 {
        self.retention_age.as_millis().try_into().unwrap_or(u64::MAX)
    }
}
