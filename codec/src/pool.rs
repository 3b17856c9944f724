//! Reuse of large buffers.
//!
//! A stream's buffers are freed in bursts and by other threads. The system's allocator then gives
//! their pages back, only to fault them in again, which took a quarter of the time of 16 KiB
//! messages.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Capacities are multiples of this. Smaller buffers are left to the allocator.
const STEP_BYTES: usize = 16 * 1024;
const CLASSES: usize = 10;
/// Past this, a returned buffer is freed.
const SPARE_BYTES_MAX: usize = 8 * 1024 * 1024;

#[derive(Clone, Debug, Default)]
pub struct Pool(Arc<Mutex<Spares>>);

#[derive(Debug, Default)]
struct Spares {
    /// By capacity, from one step up.
    classes: [Vec<Vec<u8>>; CLASSES],
    bytes: usize,
}

impl Pool {
    /// An empty buffer with at least this capacity.
    #[inline]
    pub fn take(&self, capacity: usize) -> Buffer {
        if !(STEP_BYTES..=CLASSES * STEP_BYTES).contains(&capacity) {
            return Buffer { bytes: Vec::with_capacity(capacity), pool: None };
        }
        let steps = capacity.div_ceil(STEP_BYTES);
        let mut spares = self.lock();
        let spare = spares.classes[steps - 1].pop();
        spares.bytes -= spare.as_ref().map_or(0, Vec::capacity);
        drop(spares);
        let bytes = spare.unwrap_or_else(|| Vec::with_capacity(steps * STEP_BYTES));
        Buffer { bytes, pool: Some(self.clone()) }
    }

    #[inline]
    pub fn copy(&self, bytes: &[u8]) -> Buffer {
        let mut buffer = self.take(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }

    /// Frees the spare buffers.
    pub fn clear(&self) {
        *self.lock() = Spares::default();
    }

    fn put(&self, mut buffer: Vec<u8>) {
        let (capacity, mut spares) = (buffer.capacity(), self.lock());
        if spares.bytes + capacity <= SPARE_BYTES_MAX
            && let Some(class) = spares.classes.get_mut((capacity / STEP_BYTES).wrapping_sub(1))
        {
            buffer.clear();
            class.push(buffer);
            spares.bytes += capacity;
        }
    }

    fn lock(&self) -> MutexGuard<'_, Spares> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A `Vec` that returns to its pool.
#[derive(Debug)]
pub struct Buffer {
    bytes: Vec<u8>,
    pool: Option<Pool>,
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        if let Some(pool) = &self.pool {
            pool.put(std::mem::take(&mut self.bytes));
        }
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    #[inline]
    fn deref(&self) -> &Vec<u8> {
        &self.bytes
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
