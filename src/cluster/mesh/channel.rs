//! Lanes between two nodes that deliver in order and exactly once, over any path, for an epoch.
//!
//! Either end leaves an epoch by moving to a higher number, and the other follows when it sees
//! that number. Neither ever returns to one, so both enter each epoch with empty lanes.

use bytes::Bytes;

use super::lane::{Incoming, LENGTH_BYTES, Outgoing};
use super::wire::Segment;

pub(super) const LANES: usize = 9;
/// Unacknowledged bytes, sent or not. `push` refuses more.
pub(super) const KEPT_BYTES_MAX: usize = 256 << 20;
/// Sending pauses here. It bounds what lies ahead of urgent data in sockets and relays.
const FLYING_BYTES_MAX: usize = 2 << 20;

pub(super) struct Channel {
    epoch: u64,
    is_willing: bool,
    /// Both ends are known to be willing in this epoch.
    is_open: bool,
    is_status_due: bool,
    outgoing: [Outgoing; LANES],
    incoming: [Incoming; LANES],
}

impl Channel {
    pub(super) fn new(epoch: u64, is_willing: bool) -> Channel {
        Channel {
            epoch,
            is_willing,
            is_open: false,
            is_status_due: true,
            outgoing: Default::default(),
            incoming: Default::default(),
        }
    }

    pub(super) fn epoch(&self) -> u64 {
        self.epoch
    }

    pub(super) fn open_epoch(&self) -> Option<u64> {
        self.is_open.then_some(self.epoch)
    }

    pub(super) fn set_willing(&mut self, is_willing: bool) {
        if self.is_willing != is_willing {
            self.is_willing = is_willing;
            self.is_status_due = true;
            if !is_willing {
                self.end_epoch();
            }
        }
    }

    pub(super) fn end_epoch(&mut self) {
        *self = Channel::new(self.epoch.saturating_add(1), self.is_willing);
    }

    /// Queues one message, unless there is no room for it.
    #[must_use]
    pub(super) fn push(&mut self, lane: u8, parts: Vec<Bytes>) -> bool {
        let bytes = parts.iter().map(Bytes::len).sum();
        let kept: usize = self.outgoing.iter().map(Outgoing::kept_bytes).sum();
        let has_room = kept + LENGTH_BYTES + bytes <= KEPT_BYTES_MAX;
        if has_room {
            self.outgoing[usize::from(lane).min(LANES - 1)].push(parts, bytes);
        }
        has_room
    }

    /// Follow it with `next_message` until there is none.
    pub(super) fn receive(&mut self, epoch: u64, segment: &Segment) {
        if epoch < self.epoch {
            self.is_status_due = true;
            return;
        }
        if epoch > self.epoch {
            let old = std::mem::replace(self, Channel::new(epoch, self.is_willing));
            if !old.is_open {
                // None of it has been sent, so it belongs to no epoch yet.
                self.outgoing = old.outgoing;
            }
        }
        let is_wanted = !matches!(segment, Segment::Status { is_willing: false, .. });
        if !(self.is_willing && is_wanted) {
            return;
        }
        self.is_status_due |= !self.is_open;
        self.is_open = true;
        match segment {
            Segment::Status { received, .. } => {
                for (lane, received) in self.outgoing.iter_mut().zip(received) {
                    lane.acknowledge(*received);
                }
            }
            Segment::Data { lane, offset, chunk } => {
                self.is_status_due = true;
                match self.incoming.get_mut(usize::from(*lane)) {
                    Some(lane) if lane.partial_bytes() <= KEPT_BYTES_MAX => {
                        lane.accept(*offset, chunk);
                    }
                    _ => self.end_epoch(),
                }
            }
        }
    }

    pub(super) fn next_message(&mut self, lane: u8) -> Option<Bytes> {
        self.incoming.get_mut(usize::from(lane))?.next_message()
    }

    pub(super) fn has_output(&self) -> bool {
        self.is_status_due || self.may_send() && self.outgoing.iter().any(Outgoing::has_waiting)
    }

    /// Gives out about `budget_bytes` at most, lower lanes first.
    pub(super) fn pull(&mut self, mut budget_bytes: usize, mut emit: impl FnMut(Segment)) {
        if std::mem::take(&mut self.is_status_due) {
            let received = self.incoming.iter().map(|lane| lane.received).collect();
            emit(Segment::Status { is_willing: self.is_willing, received });
        }
        while budget_bytes > 0 && self.may_send() {
            let mut lanes = self.outgoing.iter_mut().zip(0..);
            let next = lanes.find_map(|(lane, number)| Some((number, lane.pull()?)));
            let Some((lane, (offset, chunk))) = next else { return };
            budget_bytes = budget_bytes.saturating_sub(chunk.len());
            emit(Segment::Data { lane, offset, chunk });
        }
    }

    /// Repeats whatever the old route may have lost.
    pub(super) fn reroute(&mut self) {
        self.is_status_due = true;
        self.outgoing.iter_mut().for_each(Outgoing::rewind);
    }

    pub(super) fn tick(&mut self, repeats_status: bool) {
        self.is_status_due |= repeats_status;
        self.outgoing.iter_mut().for_each(Outgoing::tick);
    }

    fn may_send(&self) -> bool {
        self.is_open
            && self.outgoing.iter().map(Outgoing::flying_bytes).sum::<usize>() < FLYING_BYTES_MAX
    }
}
