//! Gathers what sessions have to say, once per batch of input.

use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Heartbeat, Notice, NoticeKind, Receipt};

use super::{Action, Engine, Step};
use crate::refusal::Refusal;
use crate::session::{Session, SessionKey};

/// An acknowledgement is not put off past this many datagrams.
const UNACKNOWLEDGED_DATAGRAMS_MAX: u64 = 256;
/// Deliveries stop long before this, so a client that reaches it ignores even control: it is
/// stopped.
const UNACKNOWLEDGED_BYTES_CEILING: usize = 32 * 1024 * 1024;

impl Engine {
    /// Everything to be done as a result of the input so far.
    pub(crate) fn actions(&mut self) -> std::vec::Drain<'_, Action> {
        self.serve_waiting();
        // Serving one session can touch others, which are served in the same pass.
        let mut next = 0;
        while self.take_looped() || next < self.touched.len() {
            while let Some(&key) = self.touched.get(next) {
                next += 1;
                self.serve(key);
            }
        }
        self.touched.clear();
        self.serve_feeds();
        self.actions.drain(..)
    }

    /// The session, listed for the next collection of output.
    #[inline]
    pub(super) fn touch(&mut self, key: SessionKey) -> Option<&mut Session> {
        let session = self.sessions.get_mut(key)?;
        if !std::mem::replace(&mut session.touched, true) {
            self.touched.push(key);
        }
        Some(session)
    }

    pub(super) fn send(&mut self, key: SessionKey, datagram: &Datagram<'_>) {
        if let Some(session) = self.touch(key) {
            session.stream.send(datagram);
        }
    }

    pub(super) fn notify(
        &mut self,
        session: SessionKey,
        kind: NoticeKind,
        name: &str,
        keys: usize,
    ) {
        self.send(
            session,
            &Datagram::Notice(Notice { kind, name: name.into(), keys: keys as u64 }),
        );
    }

    fn serve(&mut self, key: SessionKey) {
        self.send_backlogs(key);
        self.check_drained(key);
        if let Some(session) = self.sessions.get_mut(key).filter(|session| session.shadow.is_some())
        {
            let has_more = !session.ready.is_empty();
            session.touched = false;
            if has_more {
                self.touch(key);
            }
            return self.hand_over_shadow(key);
        }
        let granted = self.grant_credit(key);
        let Some(session) = self.sessions.get(key) else { return };
        if granted || session.intake.awaited > session.intake.confirmed {
            self.send_receipt(key);
        }
        self.hand_over(key);

        let unacknowledged_max = self.unacknowledged_bytes_max();
        let session = &mut self.sessions[key];
        session.touched = false;
        if session.stream.unacknowledged_bytes()
            > UNACKNOWLEDGED_BYTES_CEILING + self.config.message_max
        {
            return self.stop(key, &Refusal::new(Code::NotReading, "too much is unacknowledged"));
        }
        let unacknowledged = session.received - session.received_acknowledged;
        let ask = session.stream.should_ask(unacknowledged_max);
        if ask || unacknowledged >= if granted { 1 } else { UNACKNOWLEDGED_DATAGRAMS_MAX } {
            self.send_heartbeat(key, ask);
        }
    }

    /// A receipt that nobody waits for goes out with credit, or here with the heartbeat. Sending
    /// each at once would double the system calls for messages that come one at a time.
    pub(super) fn beat(&mut self, key: SessionKey) {
        self.send_receipt(key);
        self.send_heartbeat(key, false);
        self.touch(key);
    }

    pub(super) fn send_receipt(&mut self, key: SessionKey) {
        let Some(Session { intake, stream, .. }) = self.sessions.get_mut(key) else { return };
        if intake.settled > intake.confirmed {
            intake.confirmed = intake.settled;
            stream.send(&Datagram::Receipt(Receipt { through: intake.settled }));
        }
    }

    fn send_heartbeat(&mut self, key: SessionKey, answer: bool) {
        let Some(session) = self.sessions.get_mut(key) else { return };
        // Without a link, the next Welcome carries the count.
        session.received_acknowledged = session.received;
        let heartbeat = Heartbeat { received: session.received, answer };
        if let Some(link) = session.link() {
            self.send_unsequenced(link, &Datagram::Heartbeat(heartbeat));
        }
    }

    pub(super) fn hand_over(&mut self, key: SessionKey) {
        if self.federation.is_some() {
            self.hand_over_shadow(key);
        }
        let Some(session) = self.sessions.get_mut(key) else { return };
        let Some(link) = session.link() else { return };
        if session
            .stream
            .hand_over(|bytes| self.actions.push(Action::Link(link, Step::Send(bytes))))
        {
            self.actions.push(Action::Link(link, Step::ReportDrained));
        }
    }
}
