//! Consecutive records on their way to queues.

use std::cell::OnceCell;

use bytes::Bytes;

use crate::budget::Budget;

/// From this size on, sharing records by reference count is cheaper than copying them.
const SHARE_BYTES_MIN: usize = 2048;

/// Small runs are copied to each receiver. Large ones are copied once, and then shared.
pub(crate) struct Records<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) count: u32,
    shared: OnceCell<Bytes>,
}

impl<'a> Records<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8], count: u32) -> Records<'a> {
        Records { bytes, count, shared: OnceCell::new() }
    }

    pub(crate) fn from_shared(bytes: &'a Bytes, count: u32) -> Records<'a> {
        Records { bytes, count, shared: bytes.clone().into() }
    }

    /// The shared buffer, unless the caller should copy.
    #[inline]
    pub(super) fn shared(&self, budget: &Budget) -> Option<Bytes> {
        (self.bytes.len() >= SHARE_BYTES_MIN)
            .then(|| self.shared.get_or_init(|| budget.share(self.bytes)).clone())
    }
}
