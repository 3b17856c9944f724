//! Sequenced datagrams: those sent are kept until acknowledged, and those received are counted.

use std::collections::VecDeque;

use bytes::Bytes;
use niobus_codec::datagram::Datagram;
use niobus_codec::fields::Malformed;

#[derive(Default)]
pub(super) struct Stream {
    /// Oldest first. The first `handed` have gone to the present connection.
    sent: VecDeque<Bytes>,
    handed: usize,
    acknowledged: u64,
    received: u64,
    received_reported: u64,
    /// The broker has asked for `received`.
    pub(super) asked: bool,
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

    pub(super) fn count_received(&mut self) {
        self.received += 1;
    }

    pub(super) fn received(&self) -> u64 {
        self.received
    }

    pub(super) fn report_received(&mut self) -> u64 {
        (self.received_reported, self.asked) = (self.received, false);
        self.received
    }

    pub(super) fn has_unreported(&self) -> bool {
        self.received > self.received_reported
    }
}
