//! Taking a message from the application.

use std::sync::Arc;

use niobus_codec::Code;
use niobus_codec::record::{Envelope, Record, ReplyTo};

use super::Session;
use super::outgoing::Role;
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
        let number = self.outgoing.push(&record, role, &self.pool);
        if held {
            self.holds.spend(topic, record.encoded_bytes());
        }
        match *intent {
            Intent::Publish | Intent::Reply(_) => {}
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
        while let Some(number) = self.outgoing.send(&mut self.stream, datagram_bytes_max) {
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
