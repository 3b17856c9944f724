//! Sequenced datagrams: those sent are kept until acknowledged, and those received are counted.

use std::collections::VecDeque;

use bytes::Bytes;
use niobus_codec::datagram::Datagram;
use niobus_codec::fields::Malformed;

/// The broker keeps what it sent until we acknowledge it, and under pressure stops at 64 KiB.
const UNACKNOWLEDGED_BYTES_MAX: usize = 48 * 1024;
/// What the broker counts for keeping a datagram, beside its bytes.
const DATAGRAM_OVERHEAD_BYTES: usize = 160;

#[derive(Default)]
pub(super) struct Stream {
    /// Oldest first. The first `handed` have gone to the present connection.
    sent: VecDeque<Bytes>,
    handed: usize,
    acknowledged: u64,
    received: u64,
    unacknowledged_bytes: usize,
}

impl Stream {
    pub(super) fn send(&mut self, datagram: &Datagram<'_>) {
        self.send_encoded(datagram.encode().into());
    }

    pub(super) fn send_encoded(&mut self, datagram: Bytes) {
        self.sent.push_back(datagram);
    }

    pub(super) fn has_unhanded(&self) -> bool {
        self.handed < self.sent.len()
    }

    pub(super) fn hand_over(&mut self, wire: &mut VecDeque<Bytes>) {
        wire.extend(self.sent.range(self.handed..).cloned());
        self.handed = self.sent.len();
    }

    pub(super) fn acknowledge(&mut self, received: u64) -> Result<(), Malformed> {
        let count = received.checked_sub(self.acknowledged).filter(|n| *n <= self.handed as u64);
        let count =
            count.ok_or(Malformed("it acknowledges datagrams that were not sent"))? as usize;
        self.sent.drain(..count);
        self.handed -= count;
        self.acknowledged = received;
        Ok(())
    }

    /// Goes on over a new connection, from what the broker has received.
    pub(super) fn resume(&mut self, received: u64) -> Result<(), Malformed> {
        self.handed = self.sent.len();
        self.acknowledge(received)?;
        self.handed = 0;
        Ok(())
    }

    pub(super) fn count_received(&mut self, bytes: usize) {
        self.received += 1;
        self.unacknowledged_bytes += bytes + DATAGRAM_OVERHEAD_BYTES;
    }

    pub(super) fn received(&self) -> u64 {
        self.received
    }

    pub(super) fn report_received(&mut self) -> u64 {
        self.unacknowledged_bytes = 0;
        self.received
    }

    pub(super) fn owes_acknowledgement(&self, however_little: bool) -> bool {
        self.unacknowledged_bytes > if however_little { 0 } else { UNACKNOWLEDGED_BYTES_MAX }
    }
}
