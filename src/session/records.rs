//! Consecutive records on their way to queues.

use std::cell::OnceCell;

use bytes::Bytes;
use niobus_codec::deliver::Marks;

use crate::budget::Budget;

/// From this size on, sharing records by reference count is cheaper than copying them.
const SHARE_BYTES_MIN: usize = 2048;

/// Small runs are copied to each receiver. Large ones are copied once, and then shared.
pub(crate) struct Records<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) count: u32,
    pub(crate) marks: Marks,
    /// The buffer that holds `bytes`, if there is one.
    whole: Option<&'a Bytes>,
    copy: OnceCell<Bytes>,
}

impl<'a> Records<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8], count: u32) -> Records<'a> {
        Records { bytes, count, marks: Marks::default(), whole: None, copy: OnceCell::new() }
    }

    #[inline]
    pub(crate) fn from_shared(bytes: &'a Bytes, count: u32) -> Records<'a> {
        Records { whole: Some(bytes), ..Records::new(bytes, count) }
    }

    #[inline]
    pub(crate) fn marked(self, marks: Marks) -> Records<'a> {
        Records { marks, ..self }
    }

    pub(crate) fn share(&self, budget: &Budget) -> Bytes {
        self.whole.unwrap_or_else(|| self.copy.get_or_init(|| budget.share(self.bytes))).clone()
    }

    /// The shared buffer, unless the caller should copy.
    #[inline]
    pub(super) fn shared(&self, budget: &Budget) -> Option<Bytes> {
        (self.bytes.len() >= SHARE_BYTES_MIN).then(|| self.share(budget))
    }
}
