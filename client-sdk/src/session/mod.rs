//! The client's side of the protocol. It takes input and the time, and does no I/O.

mod batch;
mod calls;
mod holds;
mod incoming;
mod outcomes;
mod outgoing;
mod publishing;
mod stream;
mod subscriptions;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use niobus_codec::Code;
use niobus_codec::admin::Answer;
use niobus_codec::datagram::{
    Advertise, Call, Close, CloseKey, Datagram, Heartbeat, Hello, Postpone, Subscribe, VERSION,
    Welcome,
};
use niobus_codec::fields::{Malformed, Password, Secret};
use niobus_codec::pool::Pool;
use niobus_codec::text::milliseconds;

use crate::delivery::{Run, Upstream, Word};
use crate::error::Error;
use crate::event::{Event, EventLog};
use crate::inbox::Inbox;
use crate::interest::Interest;
use crate::options::Options;
use crate::slot::Slot;

pub(crate) use outcomes::Outcomes;
pub(crate) use publishing::Intent;

/// Progress and acknowledgements that are not urgent wait this long at most, for company.
const REMINDER_DELAY: Duration = Duration::from_millis(100);
/// The rest of a longer reason for a nack is left out.
const REASON_CHARS_MAX: usize = 200;

pub(crate) struct Session {
    /// The broker's terms. Its `session` is 0 while there is none.
    terms: Welcome,
    name: String,
    login: (String, Password),
    instance: Secret,
    producer: Secret,
    attempts: u64,
    connected: bool,
    draining: bool,
    calls: calls::Calls,
    stream: stream::Stream,
    outgoing: outgoing::Outgoing,
    round: publishing::Round,
    holds: holds::Holds,
    pub(crate) outcomes: Outcomes,
    subscriptions: subscriptions::Subscriptions,
    /// Bytes for the present connection, in order.
    pub(crate) wire: VecDeque<Bytes>,
    beat_at: Instant,
    remind_at: Option<Instant>,
    /// Set once no further call is taken.
    ending: Option<Error>,
    buffer_bytes_max: usize,
    fields_scratch: Vec<u8>,
    pool: Pool,
    events: Arc<EventLog>,
    upstream: Weak<dyn Upstream>,
}

impl Session {
    pub(crate) fn new(
        options: &Options,
        [instance, producer]: [Secret; 2],
        events: Arc<EventLog>,
        upstream: Weak<dyn Upstream>,
        now: Instant,
    ) -> Session {
        Session {
            terms: Welcome::default(),
            name: options.name.clone().unwrap_or_default(),
            instance,
            producer: options.producer.unwrap_or(producer),
            login: (options.user.clone(), options.password.clone()),
            attempts: 0,
            connected: false,
            draining: false,
            calls: calls::Calls::default(),
            stream: stream::Stream::default(),
            outgoing: outgoing::Outgoing::default(),
            round: publishing::Round::default(),
            holds: holds::Holds::default(),
            outcomes: Outcomes::new(events.clone()),
            subscriptions: subscriptions::Subscriptions::default(),
            wire: VecDeque::new(),
            beat_at: now,
            remind_at: None,
            ending: None,
            buffer_bytes_max: options.buffer_max,
            fields_scratch: Vec::new(),
            pool: Pool::default(),
            events,
            upstream,
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.terms.name
    }

    /// The addresses that the cluster has given for its nodes.
    pub(crate) fn servers(&self) -> &[String] {
        &self.terms.servers
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.connected
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<(), Error> {
        self.ending.as_ref().map_or(Ok(()), |why| Err(why.clone()))
    }

    pub(crate) fn hello(&mut self) -> Hello {
        self.attempts += 1;
        Hello {
            version: VERSION,
            name: self.name.clone(),
            instance: self.instance,
            attempt: self.attempts,
            session: self.terms.session,
            token: self.terms.token,
            received: self.stream.received(),
            draining: self.draining,
            producer: self.producer,
            user: self.login.0.clone(),
            password: self.login.1.clone(),
            refused_round: self.round.last_refused,
        }
    }

    pub(crate) fn welcome(
        &mut self,
        welcome: Welcome,
        address: SocketAddr,
        now: Instant,
    ) -> Result<(), Malformed> {
        let resumed = welcome.session == self.terms.session;
        if resumed {
            self.stream.resume(welcome.received)?;
        } else {
            self.lose(welcome.previous_end.unwrap_or(Code::UnknownSession), false);
            self.outgoing.readdress(welcome.session);
            self.subscriptions.renew(welcome.session);
        }
        self.terms = welcome;
        self.connected = true;
        self.beat_at = now + self.heartbeat();
        self.remind_at = Some(now);
        self.events.add(Event::Connected { address, resumed });
        Ok(())
    }

    pub(crate) fn disconnected(&mut self, why: Close) {
        self.connected = false;
        self.wire.clear();
        self.events.add(Event::Disconnected { code: why.code, text: why.text });
        if why.code.ends_session() {
            self.lose(why.code, why.discarded);
        }
    }

    /// Forgets the session. Messages without a receipt stay, for the next.
    fn lose(&mut self, code: Code, discarded: bool) {
        if std::mem::take(&mut self.terms.session) == 0 {
            return;
        }
        self.events.add(Event::SessionLost { code });
        self.stream = stream::Stream::default();
        self.holds = holds::Holds::default();
        self.calls.fail_all(&Error::ReplyLost);
        self.calls.renew();
        self.subscriptions.inboxes().for_each(Inbox::give_up_share);
        let first_kept =
            if discarded { self.outgoing.settled() + 1 } else { self.outgoing.first_unsent() };
        self.outcomes.lose_requests_before(first_kept);
        self.outgoing.forget_session(discarded, &self.pool);
        self.subscriptions.forget_acks();
    }

    /// Refuses further calls and wakes those who wait to receive. Publishes can still drain.
    pub(crate) fn stop_calls(&mut self, why: Error) {
        let why = self.ending.get_or_insert(why);
        self.outcomes.fail_requests(why);
        self.calls.fail_all(why);
        self.calls.end_advertisements();
        self.subscriptions.end_all(why);
    }

    /// Queues the last words, after which nothing more is sent.
    pub(crate) fn say_goodbye(&mut self) {
        if self.connected {
            self.subscriptions.report(&mut self.stream);
            self.stream.hand_over(&mut self.wire);
            self.wire.push_back(Datagram::Close(Close::default()).encode().into());
            self.connected = false;
        }
    }

    /// Ends for good, and fails whatever is not confirmed.
    pub(crate) fn end(&mut self, why: Error) {
        self.stop_calls(why.clone());
        self.connected = false;
        let (unknown, unsent) = self.outgoing.abandon();
        self.outcomes.fail(unknown, |unknown| Error::Unconfirmed { unsent: 0, unknown });
        self.outcomes.fail(unsent, |unsent| Error::Unconfirmed { unsent, unknown: 0 });
        self.events.add(Event::Closed(why));
    }

    /// Adds to `wire` whatever should be sent now.
    pub(crate) fn prepare(&mut self, now: Instant) {
        if !self.connected {
            return;
        }
        let reminded = self.remind_at.take_if(|at| *at <= now).is_some();
        let reported = (reminded || self.subscriptions.report_is_urgent())
            && self.subscriptions.report(&mut self.stream);
        let beats = self.beat_at <= now;
        if beats {
            self.outgoing.give_back_if_idle(&mut self.stream);
            self.pool.clear();
            self.beat_at = now + self.heartbeat();
        }
        if beats || self.stream.asked || (reminded || reported) && self.stream.has_unreported() {
            let heartbeat = Heartbeat { received: self.stream.report_received(), answer: false };
            self.wire.push_back(Datagram::Heartbeat(heartbeat).encode().into());
        }
        // After a new session, subscriptions return before anything is published.
        if self.subscriptions.send_some(&mut self.stream) {
            self.send_messages();
            self.calls.unsent.drain(..).for_each(|(_, call)| self.stream.send(&call));
        }
        self.stream.hand_over(&mut self.wire);
    }

    /// Whether [`Session::prepare`] would send anything without being reminded.
    pub(crate) fn has_output(&self) -> bool {
        !self.wire.is_empty()
            || self.connected
                && (self.stream.has_unhanded()
                    || self.stream.asked
                    || self.subscriptions.has_output()
                    || self.subscriptions.all_sent()
                        && (self.outgoing.has_output() || !self.calls.unsent.is_empty()))
    }

    /// When to call [`Session::prepare`] at the latest.
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.connected.then(|| self.remind_at.map_or(self.beat_at, |at| at.min(self.beat_at)))
    }

    /// Starts subscriptions that share an inbox. `waiter` hears when the broker has them all.
    pub(crate) fn subscribe(
        &mut self,
        wanted: Vec<Subscribe>,
        waiter: Arc<Slot<()>>,
    ) -> Result<Arc<Inbox>, Error> {
        self.check_open()?;
        // What was published earlier should not overtake into the new subscription.
        if self.connected && self.subscriptions.all_sent() {
            self.send_messages();
        }
        self.subscriptions.add(wanted, self.terms.session, waiter)
    }

    pub(crate) fn unsubscribe(&mut self, id: u32) {
        let stream = (self.terms.session != 0).then_some(&mut self.stream);
        self.subscriptions.remove(id, Error::closed("subscription"), stream);
    }

    /// Starts an operator's call, and returns its id.
    pub(crate) fn call(&mut self, call: Call, slot: Arc<Slot<Answer>>) -> Result<u32, Error> {
        self.check_open().map(|()| self.calls.add(call, slot))
    }

    /// Starts an advertisement, and returns its id.
    pub(crate) fn advertise(
        &mut self,
        advertise: Advertise,
        interest: Arc<Interest>,
        slot: Arc<Slot<Answer>>,
    ) -> Result<u32, Error> {
        self.check_open().map(|()| self.calls.advertise(advertise, interest, slot))
    }

    pub(crate) fn withdraw(&mut self, id: u32) {
        self.calls.withdraw(id);
    }

    pub(crate) fn forget_call(&mut self, id: u32) {
        self.calls.forget(id);
    }

    /// Passes on the application's word about a delivery.
    pub(crate) fn settle(&mut self, run: &Run, word: Word<'_>) -> Result<(), Error> {
        self.check_open()?;
        let subscription = run.inbox;
        if run.session != self.terms.session || self.subscriptions.find(subscription).is_none() {
            let text = "its session or subscription has ended, so the message will come again";
            // Whatever ended has closed its keys already.
            return if matches!(word, Word::CloseKey(_)) {
                Ok(())
            } else {
                Err(Error::refused(Code::Stale, text))
            };
        }
        let postpone = |position, delay: Duration, reason: &str| Postpone {
            subscription,
            position,
            delay_ms: milliseconds(delay),
            reason: reason.chars().take(REASON_CHARS_MAX).collect(),
        };
        let datagram = match word {
            Word::Ack(position) => {
                self.subscriptions.ack(subscription, position);
                return Ok(());
            }
            Word::Nack(position, delay, reason) => {
                Datagram::Nack(postpone(position, delay, reason))
            }
            Word::Extend(position, time) => Datagram::Extend(postpone(position, time, "")),
            Word::CloseKey(key) => Datagram::CloseKey(CloseKey { subscription, key: key.into() }),
        };
        // The broker must know that a message was consumed before it hears more of it.
        self.subscriptions.note_progress(subscription, true);
        self.subscriptions.report(&mut self.stream);
        self.stream.send(&datagram);
        Ok(())
    }

    /// Whether anything has been acknowledged since the last call.
    pub(crate) fn take_acked(&mut self) -> bool {
        std::mem::take(&mut self.subscriptions.acked)
    }

    /// Notes that the application has taken messages from `inbox`.
    pub(crate) fn consumed(&mut self, inbox: &Inbox, urgent: bool, now: Instant) {
        self.subscriptions.note_progress(inbox.id, urgent);
        self.remind(now);
    }

    fn remind(&mut self, now: Instant) {
        let stall_limit = Duration::from_millis(self.terms.stall_limit_ms.into());
        self.remind_at.get_or_insert(now + REMINDER_DELAY.min(stall_limit / 8));
    }

    fn heartbeat(&self) -> Duration {
        Duration::from_millis(self.terms.heartbeat_ms.max(1).into())
    }
}
