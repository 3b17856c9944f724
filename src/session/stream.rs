//! The sequenced datagrams to one client, kept until it acknowledges them.
//!
//! Everything that a session tells its client goes through here, so a resume has one thing to do:
//! send again from the count that the client reports.

use std::collections::VecDeque;

use bytes::Bytes;
use niobus_codec::datagram::{Datagram, KIND_DELIVER};
use niobus_codec::deliver::{Marks, Run};
use niobus_codec::fields::Fields;
use niobus_codec::frame;

use super::records::Records;
use crate::budget::{Budget, Charge};

/// Deliveries wait in their queues once this much is on its way to the socket, so that control
/// never has more than this in front of it.
const BURST_BYTES: usize = 512 * 1024;
/// The same where latency levels differ, since what is on its way cannot be overtaken.
const SHORT_BURST_BYTES: usize = 32 * 1024;
/// A Deliver datagram takes no further run past this size.
const DELIVER_BYTES_MAX: usize = 128 * 1024;
/// What keeping a datagram costs beside its bytes.
const FRAME_OVERHEAD_BYTES: usize = 128;
/// The open datagram is charged in steps of this size, which spares most deliveries the work.
const CHARGE_STEP_BYTES: usize = 2048;

pub(crate) struct Stream {
    /// Unacknowledged datagrams, oldest first. The first `handed` are with the connection.
    frames: VecDeque<Frame>,
    handed: usize,
    acknowledged: u64,
    unacknowledged_bytes: usize,
    /// We have asked the client to acknowledge up to this count.
    asked_through: u64,
    /// The Deliver datagram being filled, or nothing.
    open: Vec<u8>,
    open_charged_bytes: usize,
    /// What records must have to join `open`'s last run, and where its header is.
    last_run: Option<(u32, Marks, usize)>,
    /// Bytes not known to have reached the socket.
    unwritten_bytes: usize,
    /// How many of those the report that we asked for will cover.
    reported_bytes: Option<usize>,
    burst_bytes: usize,
    charge: Charge,
}

struct Frame {
    head: Bytes,
    /// Shared with other sessions, and charged by itself.
    tail: Bytes,
}

impl Frame {
    fn own_bytes(&self) -> usize {
        self.head.len() + FRAME_OVERHEAD_BYTES
    }

    fn wire_bytes(&self) -> usize {
        self.head.len() + self.tail.len()
    }
}

impl Stream {
    pub(super) fn new(budget: &Budget) -> Stream {
        Stream {
            frames: VecDeque::new(),
            handed: 0,
            acknowledged: 0,
            unacknowledged_bytes: 0,
            asked_through: 0,
            open: Vec::new(),
            open_charged_bytes: 0,
            last_run: None,
            unwritten_bytes: 0,
            reported_bytes: None,
            burst_bytes: BURST_BYTES,
            charge: budget.charge(0),
        }
    }

    pub(crate) fn send(&mut self, datagram: &Datagram<'_>) {
        self.seal(Bytes::new());
        self.push(Frame { head: datagram.encode().into(), tail: Bytes::new() });
    }

    /// Adds records to the open Deliver datagram.
    #[inline]
    pub(crate) fn deliver(&mut self, subscription: u32, records: &Records<'_>, budget: &Budget) {
        if self.open.len() + records.bytes.len() > DELIVER_BYTES_MAX {
            self.seal(Bytes::new());
        }
        let shared = records.shared(budget);
        if self.open.is_empty() {
            self.open.reserve(32 + if shared.is_some() { 0 } else { records.bytes.len() });
            frame::begin(&mut self.open, KIND_DELIVER);
        }
        let run = Run { subscription, count: records.count, fields: &[], records: records.bytes };
        let header = match self.last_run {
            Some((last, marks, header)) if last == subscription && marks == records.marks => {
                run.extend_header(&mut self.open[header..]);
                header
            }
            _ => {
                let (header, mut fields) = (self.open.len(), Vec::new());
                records.marks.write_fields(&mut fields);
                Run { fields: &fields, ..run }.put_header(&mut self.open);
                header
            }
        };
        self.last_run = Some((subscription, records.marks.after(records.count), header));
        match shared {
            Some(tail) => self.seal(tail),
            None => self.open.extend_from_slice(records.bytes),
        }
        if self.open.len() >= self.open_charged_bytes + CHARGE_STEP_BYTES {
            self.charge.add(self.open.len() - self.open_charged_bytes);
            self.open_charged_bytes = self.open.len();
        }
    }

    fn seal(&mut self, tail: Bytes) {
        if !self.open.is_empty() {
            self.last_run = None;
            if self.open_charged_bytes > 0 {
                self.charge.remove(std::mem::take(&mut self.open_charged_bytes));
            }
            let mut head = std::mem::take(&mut self.open);
            frame::seal(&mut head, &tail);
            self.push(Frame { head: head.into(), tail });
        }
    }

    fn push(&mut self, frame: Frame) {
        self.charge.add(frame.own_bytes());
        self.unacknowledged_bytes += frame.own_bytes() + frame.tail.len();
        self.unwritten_bytes += frame.wire_bytes();
        self.frames.push_back(frame);
    }

    #[inline]
    pub(super) fn has_room(&self, unacknowledged_bytes_max: usize) -> bool {
        self.unwritten_bytes + self.open.len() < self.burst_bytes
            && self.unacknowledged_bytes() < unacknowledged_bytes_max
    }

    #[inline]
    pub(crate) fn unacknowledged_bytes(&self) -> usize {
        self.unacknowledged_bytes + self.open.len()
    }

    pub(crate) fn keep_short(&mut self) {
        self.burst_bytes = SHORT_BURST_BYTES;
    }

    #[inline]
    pub(crate) fn is_short(&self) -> bool {
        self.burst_bytes == SHORT_BURST_BYTES
    }

    /// What one queue sends before the next has a turn.
    #[inline]
    pub(crate) fn turn_bytes(&self) -> usize {
        self.burst_bytes / 4
    }

    pub(crate) fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    pub(crate) fn has_deliveries_under_way(&self) -> bool {
        let delivers = |frame: &Frame| frame.head.get(frame::HEADER_BYTES) == Some(&KIND_DELIVER);
        !self.open.is_empty() || self.frames.iter().any(delivers)
    }

    /// Passes on all that the connection has not been given. Returns whether the connection
    /// should report when it has written it.
    pub(crate) fn hand_over(&mut self, mut send: impl FnMut(Bytes)) -> bool {
        self.seal(Bytes::new());
        for frame in self.frames.range(self.handed..) {
            send(frame.head.clone());
            if !frame.tail.is_empty() {
                send(frame.tail.clone());
            }
        }
        self.handed = self.frames.len();
        // Asking at half way lets the answer come before deliveries have to wait for it.
        let ask = self.reported_bytes.is_none() && self.unwritten_bytes >= self.burst_bytes / 2;
        if ask {
            self.reported_bytes = Some(self.unwritten_bytes);
        }
        ask
    }

    /// Gives up every datagram, without its frame's header, to a carrier that loses nothing.
    pub(crate) fn take_bodies(&mut self) -> Vec<[Bytes; 2]> {
        self.seal(Bytes::new());
        self.charge.remove(usize::MAX);
        (self.unacknowledged_bytes, self.unwritten_bytes) = (0, 0);
        let body = |Frame { mut head, tail }| [head.split_off(frame::HEADER_BYTES), tail];
        std::mem::take(&mut self.frames).into_iter().map(body).collect()
    }

    /// Whether to ask the client for an acknowledgement now. Asking at half way lets it come before
    /// deliveries have to wait for it.
    pub(crate) fn should_ask(&mut self, unacknowledged_bytes_max: usize) -> bool {
        let ask = self.asked_through <= self.acknowledged
            && self.unacknowledged_bytes >= unacknowledged_bytes_max / 2;
        if ask {
            self.asked_through = self.acknowledged + self.handed as u64;
        }
        ask
    }

    pub(crate) fn drained(&mut self) {
        self.unwritten_bytes -= self.reported_bytes.take().unwrap_or(0);
    }

    /// Forgets what the client has received. False if it cannot have received that many.
    #[must_use]
    pub(crate) fn acknowledge(&mut self, received: u64) -> bool {
        let count = received.checked_sub(self.acknowledged).and_then(|n| usize::try_from(n).ok());
        let Some(count) = count.filter(|count| *count <= self.handed) else { return false };
        let mut own_bytes = 0;
        for frame in self.frames.drain(..count) {
            own_bytes += frame.own_bytes();
            self.unacknowledged_bytes -= frame.own_bytes() + frame.tail.len();
        }
        self.charge.remove(own_bytes);
        self.handed -= count;
        self.acknowledged = received;
        if self.frames.is_empty() {
            self.frames = VecDeque::new();
        }
        true
    }

    /// Starts again on a new connection, from the first unacknowledged datagram.
    pub(crate) fn rewind(&mut self) {
        (self.handed, self.asked_through) = (0, 0);
        self.reported_bytes = None;
        self.unwritten_bytes = self.frames.iter().map(Frame::wire_bytes).sum();
    }
}
