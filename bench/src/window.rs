//! Counts what has been sent and received, and makes publishers wait for the difference.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Result, bail};
use parking_lot::{Condvar, Mutex};

pub(crate) struct Window {
    /// By lane.
    sent: Vec<AtomicU64>,
    /// By subscriber.
    received: Vec<AtomicU64>,
    /// Messages that are still missing after this long with no delivery count as lost.
    pub(crate) patience: Duration,
    ended: AtomicBool,
    /// What publishers are waiting for the lags to fall to.
    awaited: Mutex<Option<u64>>,
    moved: Condvar,
}

impl Window {
    pub(crate) fn new(lanes: usize, subscribers: usize, patience: Duration) -> Window {
        let counters = |count| (0..count).map(|_| AtomicU64::new(0)).collect();
        Window {
            sent: counters(lanes),
            received: counters(subscribers),
            patience,
            ended: AtomicBool::new(false),
            awaited: Mutex::new(None),
            moved: Condvar::new(),
        }
    }

    /// Adds each lane's count, and zeroes it.
    pub(crate) fn add_sent(&self, counts: &mut [u64]) {
        add(&self.sent, counts);
    }

    /// Adds the counts of the subscribers from `first` on, and zeroes them.
    pub(crate) fn add_received(&self, first: usize, counts: &mut [u64]) {
        add(&self.received[first..], counts);
        let mut awaited = self.awaited.lock();
        if awaited.take_if(|messages| self.lags().all(|lag| lag <= *messages)).is_some() {
            drop(awaited);
            self.moved.notify_all();
        }
    }

    pub(crate) fn published(&self) -> u64 {
        self.sent.iter().map(|count| count.load(SeqCst)).sum()
    }

    pub(crate) fn delivered(&self) -> u64 {
        self.received.iter().map(|count| count.load(SeqCst)).sum()
    }

    /// Waits until no subscriber is more than `messages` behind, or the run has ended.
    pub(crate) fn wait_until_within(&self, messages: u64) -> Result<()> {
        let mut guard = self.awaited.lock();
        while self.lags().any(|lag| lag > messages) && !self.has_ended() {
            // Waking for each freed place would cost more than the messages do.
            *guard = Some(messages / 4 * 3);
            let before = self.delivered();
            if self.moved.wait_for(&mut guard, self.patience).timed_out()
                && self.delivered() == before
            {
                let missing: u64 = self.lags().sum();
                bail!("{missing} deliveries were lost: nothing has come for {:?}", self.patience);
            }
        }
        Ok(())
    }

    pub(crate) fn end(&self) {
        self.ended.store(true, SeqCst);
        drop(self.awaited.lock());
        self.moved.notify_all();
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    fn lags(&self) -> impl Iterator<Item = u64> {
        let pairs = self.sent.iter().cycle().zip(&self.received);
        pairs.map(|(sent, received)| sent.load(SeqCst).saturating_sub(received.load(SeqCst)))
    }
}

fn add(totals: &[AtomicU64], counts: &mut [u64]) {
    for (total, count) in totals.iter().zip(counts).filter(|(_, count)| **count > 0) {
        total.fetch_add(std::mem::take(count), SeqCst);
    }
}
