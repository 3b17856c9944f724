//! The thread that sends what waits, in order, and removes what the broker has settled.
//!
//! It works in rounds. A round starts from the oldest message on disk, and ends at the first
//! failure that may pass. The broker refuses the rest of such a round, so nothing overtakes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use niobus_codec::Code;
use niobus_codec::datagram::Numbering;
use parking_lot::Mutex;

use super::entry::Entry;
use super::queue::Queue;
use super::tables::{self, Change, Identity, Settlement, Tally};
use crate::client::Client;
use crate::error::Error;
use crate::event::{Event, Events};
use crate::handle::DROP_TIME_MAX;
use crate::options::Options;
use crate::pending::{PendingReceipt, PendingReply};
use crate::receipt::Receipt;
use crate::session::Session;

/// Messages sent and not yet settled. The client's `buffer_max` bounds their bytes.
const WINDOW_MESSAGES_MAX: usize = 4096;
const READ_BYTES_MAX: usize = 256 * 1024;
/// The longest wait for the broker between looks at new messages and at a close.
const TURN_TIME_MAX: Duration = Duration::from_millis(100);
/// What a close gives receipts that are on their way.
const FAREWELL_TIME: Duration = Duration::from_secs(1);
const BACKOFF_MIN: Duration = Duration::from_millis(20);

pub(super) struct Sender {
    queue: Arc<Queue>,
    options: Options,
    /// The high half counts the outbox's starts, so that it rises with no write of its own.
    round: u64,
    /// Why this round is over.
    setback: Option<Error>,
    /// Where this round reads on.
    unread_from: u64,
    unsent: VecDeque<(u64, Option<Entry>)>,
    sent: VecDeque<Sent>,
    settlement: Settlement,
    /// One after a setback, so that asking a full broker again costs little. Receipts widen it.
    window: usize,
    backoff: Duration,
}

struct Sent {
    number: u64,
    receipt: PendingReceipt,
    reply: Option<PendingReply>,
}

impl Sender {
    pub(super) fn new(queue: Arc<Queue>, options: Options, identity: Identity) -> Sender {
        // A close has to wait for a connect that is under way.
        let timeout = options.timeout.min(DROP_TIME_MAX);
        let producer = Some(identity.producer);
        Sender {
            queue,
            options: Options { producer, timeout, wait_for_broker: false, ..options },
            round: identity.starts << 32,
            setback: None,
            unread_from: 0,
            unsent: VecDeque::new(),
            sent: VecDeque::new(),
            settlement: Settlement::default(),
            window: WINDOW_MESSAGES_MAX,
            backoff: BACKOFF_MIN,
        }
    }

    pub(super) fn run(mut self) {
        while !self.queue.has_ended() {
            match Client::connect(self.options.clone()) {
                Ok(client) => {
                    self.serve(&client.with_timeout(TURN_TIME_MAX));
                    self.leave(&client);
                }
                Err(error) => self.fail(error),
            }
            self.next_round();
        }
    }

    /// Returns at the outbox's end.
    fn serve(&mut self, client: &Client) {
        let mut events = client.events();
        while !self.queue.has_ended() {
            self.follow(&mut events);
            if self.setback.is_none() {
                self.queue.await_message();
                self.send(client);
            } else if self.sent.is_empty() {
                self.next_round();
            }
            self.collect(TURN_TIME_MAX);
        }
    }

    fn follow(&mut self, events: &mut Events) {
        while let Ok(event) = events.recv_timeout(Duration::ZERO) {
            match event {
                Event::Connected { .. } => self.queue.set_obstacle(self.setback.clone()),
                Event::Disconnected { text, .. } => {
                    let servers = self.options.servers.join(", ");
                    self.queue.set_obstacle(Some(Error::connect(format!("{servers}: {text}"))));
                }
                Event::Closed(error) => self.queue.end(error),
                _ => {}
            }
        }
    }

    /// Fills the window from one read.
    fn send(&mut self, client: &Client) {
        // `first` has to come from the disk. The broker confirms anything below it unseen, so it
        // must not pass a refused message that a crash could bring back.
        let Tally { first, next, .. } = self.queue.tally();
        if self.unsent.is_empty() && self.unread_from < next {
            self.read(next);
        }
        while self.setback.is_none()
            && self.sent.len() < self.window
            && let Some((number, entry)) = self.unsent.pop_front()
        {
            let Some(Entry { message, asks }) = &entry else {
                self.refused(number, Error::refused(Code::BadMessage, "it was damaged on disk"));
                continue;
            };
            let (awaited_from, round) = (first, self.round);
            let numbering = Numbering { first: Some(number), awaited_from, round, resent: false };
            match client.publish_numbered(message, numbering, *asks) {
                Ok((receipt, reply)) => self.sent.push_back(Sent { number, receipt, reply }),
                Err(error) if Session::can_wait_out(&error) => {
                    if client.is_connected() {
                        self.queue.set_obstacle(Some(error));
                    }
                    return self.unsent.push_front((number, entry));
                }
                Err(error) => self.refused(number, error),
            }
        }
    }

    fn read(&mut self, next: u64) {
        let numbers = self.unread_from..next;
        match self.queue.with(|database| tables::read_waiting(database, numbers, READ_BYTES_MAX)) {
            Ok(entries) => {
                self.unread_from = entries.last().map_or(next, |(number, _)| number + 1);
                self.unsent = entries.into();
                if self.unsent.is_empty() && self.sent.is_empty() {
                    // Only a commit that failed and yet happened leaves the tally this far behind.
                    self.commit();
                }
            }
            Err(error) => self.fail(error),
        }
    }

    /// Waits for the oldest answer, takes all that have come with it, and commits them.
    fn collect(&mut self, mut patience: Duration) {
        while let Some(mut sent) = self.sent.pop_front() {
            match sent.receipt.wait_timeout(std::mem::take(&mut patience)) {
                Ok(receipt) => self.confirmed(sent, receipt),
                Err(Error::Timeout { .. }) => {
                    self.sent.push_front(sent);
                    break;
                }
                Err(error) => self.refused(sent.number, error),
            }
        }
        let Settlement { confirmed, refused } = &self.settlement;
        if !confirmed.is_empty() && self.setback.is_none() {
            self.window = (self.window + confirmed.len()).min(WINDOW_MESSAGES_MAX);
            self.backoff = BACKOFF_MIN;
        }
        if !confirmed.is_empty() || !refused.is_empty() {
            self.queue.set_obstacle(self.setback.clone());
            self.commit();
        }
    }

    fn confirmed(&mut self, Sent { number, reply, .. }: Sent, receipt: Receipt) {
        self.settlement.confirmed.push(number);
        if let Some(reply) = reply
            && let Some(slot) = self.queue.take_reply(number)
        {
            // The copy that was stored first names another way back.
            let lost = receipt.is_duplicate() && !reply.is_ready();
            slot.fill(if lost { Err(Error::ReplyLost) } else { Ok(Arc::new(Mutex::new(reply))) });
        }
    }

    fn refused(&mut self, number: u64, error: Error) {
        match error {
            // A broker with no data directory is at fault itself, and would refuse them all.
            Error::Refused { code, text, .. }
                if !code.is_retryable() && code != Code::NoStorage =>
            {
                self.settlement.refused.push((number, code, text));
            }
            error => self.fail(error),
        }
    }

    fn commit(&mut self) {
        let change = Change::Settle(std::mem::take(&mut self.settlement));
        if let Err(error) = self.queue.commit(change, None) {
            self.fail(error);
        }
    }

    /// Ends the round, or the outbox if the broker has sent it away for good.
    fn fail(&mut self, error: Error) {
        if matches!(error, Error::Closed { .. }) {
            self.queue.end(error);
        } else if self.setback.is_none() && !self.queue.has_ended() {
            self.queue.set_obstacle(Some(error.clone()));
            self.setback = Some(error);
        }
    }

    fn next_round(&mut self) {
        let backoff = self.backoff.min(self.options.backoff_max);
        self.queue.pause(backoff.mul_f64(0.5 + fastrand::f64() / 2.0));
        self.backoff = backoff.saturating_mul(2);
        self.round += 1;
        (self.setback, self.unread_from, self.window) = (None, 0, 1);
        self.unsent.clear();
    }

    fn leave(&mut self, client: &Client) {
        let patience = if client.is_connected() { FAREWELL_TIME } else { Duration::ZERO };
        if let Err(error) = client.with_timeout(patience.min(self.options.timeout)).close() {
            log::debug!("what the outbox's client did not get confirmed stays on disk: {error}");
        }
        self.collect(Duration::ZERO);
    }
}
