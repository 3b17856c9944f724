//! Who is told how each message fared: a waiting caller, or else an event and the next flush.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use niobus_codec::Code;

use crate::delivery::Delivery;
use crate::error::Error;
use crate::event::{Event, EventLog};
use crate::receipt::Receipt;
use crate::slot::Slot;

pub(crate) struct Outcomes {
    /// By message number, rising. The publish buffer bounds these.
    waiters: VecDeque<(u64, Waiter)>,
    /// By request id: its message's number, and where the reply goes. Each lasts as long as the
    /// caller's handle.
    requests: HashMap<u64, (u64, Arc<Slot<Delivery>>)>,
    /// What failed with nobody waiting, since the last flush.
    unreported: Option<Error>,
    events: Arc<EventLog>,
}

enum Waiter {
    Receipt(Arc<Slot<Receipt>>),
    Request(u64),
}

impl Outcomes {
    pub(super) fn new(events: Arc<EventLog>) -> Outcomes {
        let (waiters, requests) = (VecDeque::new(), HashMap::default());
        Outcomes { waiters, requests, unreported: None, events }
    }

    pub(super) fn expect_receipt(&mut self, number: u64, slot: Arc<Slot<Receipt>>) {
        self.waiters.push_back((number, Waiter::Receipt(slot)));
    }

    pub(super) fn expect_reply(&mut self, number: u64, request: u64, slot: Arc<Slot<Delivery>>) {
        self.waiters.push_back((number, Waiter::Request(request)));
        self.requests.insert(request, (number, slot));
    }

    #[cfg(feature = "outbox")]
    pub(super) fn expect_only_reply(
        &mut self,
        number: u64,
        request: u64,
        slot: Arc<Slot<Delivery>>,
    ) {
        self.requests.insert(request, (number, slot));
    }

    /// A reply that comes after this is discarded.
    pub(crate) fn forget_request(&mut self, request: u64) {
        self.requests.remove(&request);
    }

    pub(super) fn take_request(&mut self, request: u64) -> Option<Arc<Slot<Delivery>>> {
        self.requests.remove(&request).map(|(_, slot)| slot)
    }

    /// Gives each waiting message up to `through` its receipt.
    pub(super) fn confirm(&mut self, through: u64, receipt: impl Fn(u64) -> Receipt) {
        let count = self.waiters.partition_point(|(number, _)| *number <= through);
        for (number, waiter) in self.waiters.drain(..count) {
            if let Waiter::Receipt(slot) = waiter {
                slot.fill(Ok(receipt(number)));
            }
        }
    }

    /// Fails the messages with these numbers. `error` describes a count of them.
    pub(super) fn fail(&mut self, numbers: Range<u64>, error: impl Fn(u64) -> Error) {
        let [start, end] = [numbers.start, numbers.end]
            .map(|bound| self.waiters.partition_point(|(number, _)| *number < bound));
        let mut unheard = numbers.end - numbers.start;
        for (_, waiter) in self.waiters.drain(start..end) {
            let heard = match waiter {
                Waiter::Receipt(slot) => slot.fill(Err(error(1))),
                // One who has stopped waiting for the reply has had an answer already.
                Waiter::Request(request) => {
                    self.requests.remove(&request).is_none_or(|(_, slot)| slot.fill(Err(error(1))))
                }
            };
            unheard -= u64::from(heard);
        }
        if unheard > 0 {
            self.note_unheard(error(unheard));
        }
    }

    pub(crate) fn note_unheard(&mut self, error: Error) {
        self.events.add(Event::PublishFailed(error.clone()));
        match (&mut self.unreported, error) {
            // The replier did its part, and can do nothing about it.
            (_, Error::Refused { code: Code::AskerGone, .. }) => {}
            (Some(Error::Refused { count, .. }), Error::Refused { count: more, .. }) => {
                *count += more
            }
            (Some(Error::Unconfirmed { unsent, .. }), Error::Refused { count, .. }) => {
                *unsent += count
            }
            (Some(earlier), Error::Unconfirmed { unsent, unknown }) => {
                let (failed, doubtful) = match *earlier {
                    Error::Unconfirmed { unsent, unknown } => (unsent, unknown),
                    Error::Refused { count, .. } => (count, 0),
                    _ => (0, 0),
                };
                *earlier =
                    Error::Unconfirmed { unsent: failed + unsent, unknown: doubtful + unknown };
            }
            (unreported, error) => drop(unreported.get_or_insert(error)),
        }
    }

    pub(crate) fn take_unreported(&mut self) -> Result<(), Error> {
        self.unreported.take().map_or(Ok(()), Err)
    }

    /// Fails the requests that were sent in a session that has been lost.
    pub(super) fn lose_requests_before(&mut self, first_unsent: u64) {
        for (_, (_, slot)) in self.requests.extract_if(|_, (number, _)| *number < first_unsent) {
            slot.fill(Err(Error::ReplyLost));
        }
    }

    pub(super) fn fail_requests(&mut self, why: &Error) {
        for (_, (_, slot)) in self.requests.drain() {
            slot.fill(Err(why.clone()));
        }
    }
}
