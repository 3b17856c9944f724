//! What the trials of stored messages share, on one broker and on a cluster.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use niobus_client::{Client, Message};

pub(crate) const BODY_BYTES: usize = 128;

/// A peer gets the best of these. Redis reads only so much from one connection between two syncs.
pub(crate) const PEER_CONNECTIONS: [usize; 2] = [1, 4];

/// Whether a receipt may be for a resend, as it is when a leader changes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Resends {
    Never,
    Possible,
}

pub(crate) fn warmed(duration: Duration, run: impl Fn(Duration) -> Result<f64>) -> Result<f64> {
    run(duration / 10)?;
    run(duration)
}

/// Returns receipts per second.
pub(crate) fn publish(
    client: &Client,
    in_flight: usize,
    duration: Duration,
    resends: Resends,
) -> Result<f64> {
    let message = Message::new("s", [b'x'; BODY_BYTES]).persistent();
    let (mut pending, mut confirmed, mut last) = (VecDeque::new(), 0u64, None);
    let start = Instant::now();
    loop {
        let sending = start.elapsed() < duration;
        let receipt = if sending && in_flight == 1 {
            client.publish_confirmed(&message)?
        } else {
            while sending && pending.len() < in_flight {
                pending.push_back(client.publish_tracked(&message)?);
            }
            let Some(oldest) = pending.pop_front() else { break };
            oldest.wait()?
        };
        let in_order = match receipt.is_duplicate() {
            true => resends == Resends::Possible,
            false => receipt.position() > last,
        };
        ensure!(
            receipt.is_stored() && in_order,
            "a message was not stored after the one before it: {receipt:?}"
        );
        (confirmed, last) = (confirmed + 1, receipt.position().max(last));
    }
    Ok(confirmed as f64 / start.elapsed().as_secs_f64())
}
