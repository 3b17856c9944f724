//! One ordered stream of messages, each behind its length. A stream is cut into chunks anywhere,
//! so small messages share a frame and a large one holds up no other lane.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::wire::CHUNK_BYTES_MAX;

pub(super) const LENGTH_BYTES: usize = 4;
/// A smaller part is cheaper to copy than to give a frame of its own.
const SHARED_BYTES_MIN: usize = 8 << 10;
/// A second. A change of route resends at once; this covers what a full relay has dropped.
const STALLED_TICKS_MAX: u32 = 40;

/// The sending end. The stream from `acknowledged` on is `flying`, `waiting`, then `tail`.
#[derive(Default)]
pub(super) struct Outgoing {
    acknowledged: u64,
    sent: u64,
    end: u64,
    flying: VecDeque<Bytes>,
    waiting: VecDeque<Bytes>,
    tail: BytesMut,
    stalled_ticks: u32,
}

/// The receiving end.
#[derive(Default)]
pub(super) struct Incoming {
    pub(super) received: u64,
    partial: BytesMut,
}

impl Outgoing {
    pub(super) fn kept_bytes(&self) -> usize {
        (self.end - self.acknowledged) as usize
    }

    pub(super) fn flying_bytes(&self) -> usize {
        (self.sent - self.acknowledged) as usize
    }

    pub(super) fn has_waiting(&self) -> bool {
        self.sent < self.end
    }

    /// `bytes` is the length of all `parts`.
    pub(super) fn push(&mut self, parts: Vec<Bytes>, bytes: usize) {
        self.end += (LENGTH_BYTES + bytes) as u64;
        self.tail.put_u32(bytes as u32);
        for part in parts {
            if part.len() < SHARED_BYTES_MIN {
                self.tail.put_slice(&part);
            } else {
                self.close_tail();
                self.waiting.push_back(part);
            }
        }
        if self.tail.len() >= CHUNK_BYTES_MAX - SHARED_BYTES_MIN {
            self.close_tail();
        }
    }

    /// The next chunk to send, and its offset.
    pub(super) fn pull(&mut self) -> Option<(u64, Bytes)> {
        if self.waiting.is_empty() {
            self.close_tail();
        }
        let chunk = take_front(&mut self.waiting, CHUNK_BYTES_MAX)?;
        let offset = self.sent;
        self.sent += chunk.len() as u64;
        self.flying.push_back(chunk.clone());
        Some((offset, chunk))
    }

    /// After a rewind, `received` may be beyond what counts as sent.
    pub(super) fn acknowledge(&mut self, received: u64) {
        while self.acknowledged < received {
            let queue = if self.flying.is_empty() { &mut self.waiting } else { &mut self.flying };
            let Some(chunk) = take_front(queue, (received - self.acknowledged) as usize) else {
                break;
            };
            self.acknowledged += chunk.len() as u64;
            self.stalled_ticks = 0;
        }
        self.sent = self.sent.max(self.acknowledged);
    }

    /// Makes all that is unacknowledged be sent again.
    pub(super) fn rewind(&mut self) {
        while let Some(chunk) = self.flying.pop_back() {
            self.waiting.push_front(chunk);
        }
        self.sent = self.acknowledged;
        self.stalled_ticks = 0;
    }

    pub(super) fn tick(&mut self) {
        self.stalled_ticks += u32::from(!self.flying.is_empty());
        if self.stalled_ticks >= STALLED_TICKS_MAX {
            self.rewind();
        }
    }

    fn close_tail(&mut self) {
        if !self.tail.is_empty() {
            self.waiting.push_back(self.tail.split().freeze());
        }
    }
}

impl Incoming {
    /// Keeps what continues the stream. Whatever follows a gap will come again.
    pub(super) fn accept(&mut self, offset: u64, chunk: &[u8]) {
        let known = self.received.checked_sub(offset).and_then(|known| known.try_into().ok());
        if let Some(fresh) = known.and_then(|known: usize| chunk.get(known..)) {
            self.partial.put_slice(fresh);
            self.received += fresh.len() as u64;
        }
    }

    pub(super) fn partial_bytes(&self) -> usize {
        self.partial.len()
    }

    pub(super) fn next_message(&mut self) -> Option<Bytes> {
        let bytes = self.partial.get(..LENGTH_BYTES)?.get_u32() as usize;
        if self.partial.len() - LENGTH_BYTES < bytes {
            return None;
        }
        self.partial.advance(LENGTH_BYTES);
        let message = self.partial.split_to(bytes).freeze();
        if bytes > CHUNK_BYTES_MAX {
            // Lets the large buffer go with its message.
            self.partial = BytesMut::from(&self.partial[..]);
        }
        Some(message)
    }
}

fn take_front(queue: &mut VecDeque<Bytes>, bytes_max: usize) -> Option<Bytes> {
    let front = queue.front_mut()?;
    if front.len() > bytes_max { Some(front.split_to(bytes_max)) } else { queue.pop_front() }
}
