//! The broker's one limit on the memory that messages take.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use niobus_codec::pool::{Buffer, Pool};

/// The part of the limit that only replies and control may use.
const RESERVE_DIVISOR: usize = 8;

/// Counts bytes in use. It refuses nothing itself: callers ask it for room first.
#[derive(Clone, Debug)]
pub(crate) struct Budget {
    used: Arc<AtomicUsize>,
    bytes_max: usize,
    pool: Pool,
}

impl Budget {
    pub(crate) fn new(bytes_max: usize) -> Budget {
        Budget { used: Arc::default(), bytes_max, pool: Pool::default() }
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// What is free outside the reserve.
    pub(crate) fn room(&self) -> usize {
        (self.bytes_max - self.bytes_max / RESERVE_DIVISOR).saturating_sub(self.used())
    }

    pub(crate) fn room_with_reserve(&self) -> usize {
        self.bytes_max.saturating_sub(self.used())
    }

    pub(crate) fn is_overdrawn(&self) -> bool {
        self.used() > self.bytes_max
    }

    pub(crate) fn charge(&self, bytes: usize) -> Charge {
        let mut charge = Charge { used: self.used.clone(), bytes: 0 };
        charge.add(bytes);
        charge
    }

    /// Copies `bytes` to a buffer that is charged once, however many queues share it.
    pub(crate) fn share(&self, bytes: &[u8]) -> Bytes {
        let bytes = self.pool.copy(bytes);
        Bytes::from_owner(Charged { _charge: self.charge(bytes.capacity()), bytes })
    }
}

/// Bytes of the budget, returned when this is dropped.
#[derive(Debug)]
pub(crate) struct Charge {
    used: Arc<AtomicUsize>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.used.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn remove(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        self.used.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.remove(self.bytes);
    }
}

struct Charged {
    bytes: Buffer,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
