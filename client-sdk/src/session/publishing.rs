//! Taking a message from the application.

use std::sync::Arc;

use niobus_codec::Code;
use niobus_codec::datagram::Numbering;
use niobus_codec::record::{Envelope, Record, ReplyTo};

use super::Session;
use super::batch::Role;
use crate::delivery::Delivery;
use crate::error::{Error, Result};
use crate::message::Message;
use crate::receipt::Receipt;
use crate::slot::Slot;

/// While connected, publishing blocks once this much waits for credit. What has been taken cannot
/// be held back any more, so it should be little.
const UNSENT_BYTES_MAX: usize = 512 * 1024;

/// What a message is for, and who waits on it.
pub(crate) enum Intent<'a> {
    Publish,
    Tracked(&'a Arc<Slot<Receipt>>),
    Request(u64, &'a Arc<Slot<Delivery>>),
    Reply(ReplyTo),
    /// A stored message that an outbox has numbered, and perhaps awaits a reply to.
    #[cfg(feature = "outbox")]
    Numbered(Numbering, &'a Arc<Slot<Receipt>>, Option<(u64, &'a Arc<Slot<Delivery>>)>),
}

/// After the store has refused a message, the broker refuses those that were taken before the
/// application knew, so that none overtakes it. A new round tells the broker that it knows.
#[derive(Default)]
pub(super) struct Round {
    number: u64,
    /// The first message of this round.
    first: u64,
    refusal: Option<Error>,
    /// The last round in which a message was refused, be that round an outbox's.
    pub(super) last_refused: Option<u64>,
    /// An outbox sends again what a broker with no storage has refused, and nothing may overtake it.
    outlasts_no_storage: bool,
}

impl Session {
    /// Buffers a checked message. An error that [`Session::can_wait_out`] is what to report if
    /// waiting does not help.
    #[inline]
    pub(crate) fn publish(&mut self, message: &Message, intent: &Intent<'_>) -> Result<()> {
        self.check_open()?;
        let (bytes, limit) = (message.body().len(), self.terms.message_bytes_max as usize);
        if bytes > limit {
            return Err(too_large(bytes, limit));
        }
        let (topic, reply_to, role) = match *intent {
            Intent::Publish | Intent::Tracked(_) => (message.topic(), None, Role::Message),
            Intent::Request(request, _) => {
                let reply_to = ReplyTo { session: self.terms.session, request };
                (message.topic(), Some(reply_to), Role::Request)
            }
            Intent::Reply(to) => ("", Some(to), Role::Reply),
            #[cfg(feature = "outbox")]
            Intent::Numbered(_, _, request) => {
                let to =
                    request.map(|(request, _)| ReplyTo { session: self.terms.session, request });
                (message.topic(), to, if to.is_some() { Role::Request } else { Role::Message })
            }
        };
        let numbering = match *intent {
            #[cfg(feature = "outbox")]
            Intent::Numbered(numbering, ..) => numbering,
            _ => {
                if self.round.refusal.is_some()
                    && role != Role::Reply
                    && let Some(refusal) = self.start_round()
                {
                    return Err(refusal);
                }
                let awaited_from = self.outgoing.settled() + 1;
                Numbering { awaited_from, round: self.round.number, ..Numbering::default() }
            }
        };
        self.check_room(role)?;
        let held = !self.holds.is_empty() && role != Role::Reply;
        if held {
            self.check_holds(topic)?;
        }

        let envelope = Envelope { reply_to, ..message.envelope() };
        let mut fields = message.encoded_properties();
        if envelope != Envelope::default() {
            fields.clone_into(&mut self.fields_scratch);
            envelope.put(&mut self.fields_scratch);
            fields = &self.fields_scratch;
        }
        let record = Record { topic: topic.as_bytes(), fields, body: message.body() };
        let number = self.outgoing.push(&record, role, &numbering, &self.pool);
        if held {
            self.holds.spend(topic, record.encoded_bytes());
        }
        match *intent {
            Intent::Publish | Intent::Reply(_) => {}
            #[cfg(feature = "outbox")]
            Intent::Numbered(_, slot, request) => {
                self.round.outlasts_no_storage = true;
                self.outgoing.await_all();
                self.outcomes.expect_receipt(number, slot.clone());
                if let Some((request, slot)) = request {
                    self.outcomes.expect_only_reply(number, request, slot.clone());
                }
            }
            Intent::Tracked(slot) => {
                self.outgoing.await_all();
                self.outcomes.expect_receipt(number, slot.clone());
            }
            Intent::Request(request, slot) => {
                self.outcomes.expect_reply(number, request, slot.clone())
            }
        }
        Ok(())
    }

    pub(super) fn refused(&mut self, first: u64, error: Error) {
        let is_sent_again = self.round.outlasts_no_storage && error.code() == Some(Code::NoStorage);
        if error.is_store_refusal() || is_sent_again {
            self.round.last_refused = self.round.last_refused.max(self.outgoing.round_of(first));
        }
        if error.is_store_refusal() && first >= self.round.first {
            self.round.refusal.get_or_insert(error);
        }
    }

    /// Lets later messages be stored again. Returns the refusal that had stopped them, if any.
    fn start_round(&mut self) -> Option<Error> {
        let refusal = self.round.refusal.take()?;
        self.round.number += 1;
        self.round.first = self.outgoing.next_number();
        Some(refusal)
    }

    /// Notes that the application is being given `outcome`.
    pub(crate) fn told<T>(&mut self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(error) if error.is_store_refusal() => {
                self.start_round();
                Err(error)
            }
            other => other,
        }
    }

    pub(crate) fn can_wait_out(error: &Error) -> bool {
        matches!(error, Error::Timeout { .. } | Error::HeldBack { .. })
    }

    #[inline]
    fn check_room(&mut self, role: Role) -> Result<()> {
        if self.outgoing.buffered_bytes() >= self.buffer_bytes_max {
            self.outgoing.await_all();
            let cause =
                if self.connected { "the broker's receipts" } else { "the broker to return" };
            return Err(Error::timeout(cause));
        }
        if self.connected && role != Role::Reply && self.outgoing.unsent_bytes() >= UNSENT_BYTES_MAX
        {
            return Err(Error::timeout("the broker to take messages"));
        }
        Ok(())
    }

    fn check_holds(&self, topic: &str) -> Result<()> {
        let mut outcome = Ok(());
        for hold in self.holds.against(topic) {
            let pattern = hold.pattern.clone();
            let own = self.subscriptions.find(hold.own_subscription);
            if own.is_some_and(|inbox| inbox.is_read_by_this_thread()) {
                return Err(Error::OwnQueueFull { pattern });
            }
            outcome = Err(Error::HeldBack { pattern });
        }
        outcome
    }

    /// Asks for a prompt receipt for all that has been published, and returns the last number.
    pub(crate) fn await_all(&mut self) -> u64 {
        self.outgoing.await_all()
    }

    pub(crate) fn is_settled(&self, number: u64) -> bool {
        self.outgoing.settled() >= number
    }

    pub(super) fn send_messages(&mut self) {
        let datagram_bytes_max = self.terms.datagram_bytes_max as usize;
        // Taken under the terms of an earlier broker, which allowed more.
        while let Some(number) =
            self.outgoing.send(&mut self.stream, datagram_bytes_max, &self.pool)
        {
            let text = format!("the limit is now {} bytes", self.terms.message_bytes_max);
            self.outcomes
                .fail(number..number + 1, |_| Error::refused(Code::MessageTooLarge, &text));
        }
    }
}

#[cold]
fn too_large(bytes: usize, limit: usize) -> Error {
    let text = format!("a body of {bytes} bytes is over the broker's message_max of {limit}");
    Error::refused(Code::MessageTooLarge, text)
}
