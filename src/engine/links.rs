//! Connections: their phases, their heartbeats, and sorting what they bring.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use niobus_codec::Code;
use niobus_codec::datagram::{self, CONTROL_BYTES_MAX, Close, Datagram, Hello};
use niobus_codec::fields::Secret;
use niobus_codec::frame::{self, FrameError};

use super::timers::Timer;
use super::{Action, Caller, Engine, Step};
use crate::access::Principal;
use crate::connection_id::ConnectionId;
use crate::refusal::Refusal;
use crate::session::SessionKey;

/// How long a peer gets to read our Close and hang up.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Link {
    pub(super) peer: SocketAddr,
    pub(super) phase: Phase,
    /// The one timer for this link that is not stale.
    pub(super) check_at: Instant,
    /// Kept while its password is checked.
    pub(super) hello: Option<Box<Hello>>,
    /// Who it is, if that is known without a login.
    pub(super) vouched: Option<Arc<Principal>>,
}

#[derive(Clone, Copy)]
pub(super) enum Phase {
    Greeting(Entropy),
    LoggingIn(Entropy),
    Serving { session: SessionKey, heard_at: Instant, beat_at: Instant },
    Closing,
}

pub(super) fn violation(text: impl ToString) -> Refusal {
    Refusal::new(Code::ProtocolViolation, text)
}

/// The random values that a connection needs if it starts a session.
#[derive(Clone, Copy)]
pub(crate) struct Entropy {
    pub(crate) session: u64,
    pub(crate) token: Secret,
    pub(crate) producer: Secret,
}

impl Engine {
    pub(crate) fn opened(&mut self, id: ConnectionId, peer: SocketAddr, entropy: Entropy) {
        self.links.insert(
            id,
            Link { peer, phase: Phase::Closing, check_at: self.now, hello: None, vouched: None },
        );
        self.enter_phase(id, Phase::Greeting(entropy), self.config.handshake_timeout);
        if self.closing_at.is_some() {
            self.close_link(id, &super::lifecycle::shutting_down());
        } else if self.links.len() > self.config.connections_max {
            let text =
                format!("the limit of {} connections is reached", self.config.connections_max);
            self.fail_link(id, &Refusal::new(Code::Overloaded, text));
        } else if self.handshakes.len() > self.config.handshakes_max {
            self.fail_link(
                id,
                &Refusal::new(Code::Overloaded, "too many clients are connecting at once"),
            );
        }
    }

    /// Handles one datagram's body. Returns the size limit for the link's next.
    pub(crate) fn received(&mut self, id: ConnectionId, body: &[u8]) -> usize {
        let decoded = Datagram::decode(body).map_err(violation);
        let phase = self.hear(id);
        let outcome = match phase {
            Some(Phase::Greeting(entropy)) => decoded.and_then(|datagram| match datagram {
                Datagram::Hello(hello) => self.log_in(id, hello, entropy),
                _ => Err(violation("the first datagram must be Hello")),
            }),
            Some(Phase::Serving { session, .. }) => {
                decoded.and_then(|datagram| self.handle(session, datagram))
            }
            Some(Phase::LoggingIn(_)) => Err(violation("a client must wait for Welcome")),
            Some(Phase::Closing) | None => Ok(()),
        };
        match outcome {
            // Past that, a closing link's input is discarded unread.
            Ok(()) if matches!(phase, Some(Phase::Closing) | None) => 0,
            Ok(()) => self.config.datagram_bytes_max(),
            Err(refusal) => {
                self.fail_link(id, &refusal);
                0
            }
        }
    }

    /// Part of a datagram counts as a sign of life, since a large one may take long.
    pub(crate) fn receiving(&mut self, id: ConnectionId, partial_bytes: usize) {
        let allowed_bytes = match self.hear(id) {
            Some(Phase::Serving { session, .. }) => {
                self.sessions.get(session).map_or(0, |session| session.credit.held_bytes())
                    + CONTROL_BYTES_MAX
            }
            _ => frame::HANDSHAKE_BYTES_MAX,
        };
        if partial_bytes > allowed_bytes + frame::HEADER_BYTES {
            self.fail_link(id, &violation("a datagram is larger than the credit held"));
        }
    }

    pub(crate) fn garbled(&mut self, id: ConnectionId, error: FrameError) {
        self.fail_link(id, &Refusal::new(error.code(), error));
    }

    pub(crate) fn drained(&mut self, id: ConnectionId) {
        if let Some(key) = self.session_on(id)
            && let Some(session) = self.touch(key)
        {
            session.stream.drained();
        }
    }

    pub(crate) fn closed(&mut self, id: ConnectionId, cause: &str) {
        let session = self.session_on(id);
        self.links.remove(&id);
        self.handshakes.remove(&id);
        if let Some(session) = session {
            self.suspend(session, &Refusal::new(Code::LinkLost, cause));
        }
    }

    fn hear(&mut self, id: ConnectionId) -> Option<Phase> {
        let link = self.links.get_mut(&id)?;
        if let Phase::Serving { heard_at, .. } = &mut link.phase {
            *heard_at = self.now;
        }
        Some(link.phase)
    }

    fn session_on(&self, id: ConnectionId) -> Option<SessionKey> {
        match self.links.get(&id)?.phase {
            Phase::Serving { session, .. } => Some(session),
            _ => None,
        }
    }

    pub(super) fn handle(
        &mut self,
        key: SessionKey,
        mut datagram: Datagram<'_>,
    ) -> Result<(), Refusal> {
        let Some(session) = self.touch(key) else { return Ok(()) };
        if datagram::is_sequenced(datagram.kind()) {
            session.received += 1;
        }
        if self.federation.is_some() && self.relay_for_member(key, &mut datagram) {
            return Ok(());
        }
        let session = &mut self.sessions[key];
        match datagram {
            Datagram::Publish(publish) => return self.publish(key, &publish),
            Datagram::Consumed(consumed) => return self.consumed(key, &consumed),
            Datagram::Heartbeat(heartbeat) => {
                if !session.stream.acknowledge(heartbeat.received) {
                    return Err(violation("it acknowledges datagrams that were not sent"));
                }
            }
            Datagram::Flush(flush) => session.intake.awaited = flush.through,
            Datagram::Want(want) => self.want(key, &want),
            Datagram::GiveBack(credit) => {
                if !session.credit.give_back(credit.bytes.try_into().unwrap_or(usize::MAX)) {
                    return Err(violation("it gives back more credit than it holds"));
                }
            }
            Datagram::Subscribe(subscribe) => self.subscribe(key, &subscribe),
            Datagram::Unsubscribe(unsubscribe) => self.unsubscribe(key, unsubscribe.id),
            Datagram::CloseKey(close) => self.close_key(key, close.subscription, &close.key),
            Datagram::Ack(ack) => self.ack(key, &ack),
            Datagram::Nack(nack) => self.nack(key, &nack),
            Datagram::Extend(extend) => self.extend(key, &extend),
            Datagram::Advertise(advertise) => self.advertise(key, advertise),
            Datagram::Withdraw(withdraw) => self.topics.withdraw(key, withdraw.id),
            Datagram::Call(call) => match self.check_may_call(key, &call) {
                Ok(()) => self.call(Caller::Session(key, call.id), &call),
                Err(why) => self.respond(Caller::Session(key, call.id), Err(why)),
            },
            Datagram::Close(close) if close.code.ends_session() => {
                self.stop(key, &Refusal::new(Code::Closed, "the client closed its session"));
            }
            Datagram::Close(close) => {
                self.suspend(key, &Refusal::new(close.code, "the client closed its connection"));
            }
            other => {
                return Err(violation(format!(
                    "kind {} is not for a client to send",
                    other.kind()
                )));
            }
        }
        Ok(())
    }

    pub(super) fn enter_phase(&mut self, id: ConnectionId, phase: Phase, check_in: Duration) {
        let Some(link) = self.links.get_mut(&id) else { return };
        match (link.phase, phase) {
            (_, Phase::Greeting(_)) => drop(self.handshakes.insert(id)),
            (Phase::Greeting(_) | Phase::LoggingIn(_), _) => drop(self.handshakes.remove(&id)),
            _ => {}
        }
        link.phase = phase;
        link.check_at = self.now + check_in;
        self.timers.set(link.check_at, Timer::Link(id));
    }

    pub(super) fn check_link(&mut self, id: ConnectionId, due: Instant) {
        let Some(link) = self.links.get(&id).filter(|link| link.check_at == due) else { return };
        let (now, heartbeat) = (self.now, self.config.heartbeat);
        match link.phase {
            Phase::Closing => self.actions.push(Action::Link(id, Step::Abort)),
            Phase::LoggingIn(_) => {
                self.fail_link(id, &Refusal::new(Code::Overloaded, "too many logins are waiting"))
            }
            Phase::Greeting(_) => {
                let text = format!("no Hello within {:?}", self.config.handshake_timeout);
                self.fail_link(id, &Refusal::new(Code::HandshakeTimeout, text));
            }
            Phase::Serving { session, mut heard_at, mut beat_at } => {
                // If this process was paused, the silence was its own.
                if now - due > heartbeat {
                    heard_at = now;
                }
                let lost_at = heard_at + self.config.silence_max();
                if lost_at <= now {
                    let text = format!("nothing heard for {:?}", self.config.silence_max());
                    return self.fail_link(id, &Refusal::new(Code::HeartbeatTimeout, text));
                }
                if beat_at <= now {
                    beat_at = now + heartbeat;
                    self.beat(session);
                }
                let phase = Phase::Serving { session, heard_at, beat_at };
                self.enter_phase(id, phase, beat_at.min(lost_at) - now);
            }
        }
    }

    /// Closes a link for a fault, and suspends or stops its session as the code says.
    pub(super) fn fail_link(&mut self, id: ConnectionId, why: &Refusal) {
        let Some(link) = self.links.get(&id) else { return };
        match link.phase {
            Phase::Closing => return,
            Phase::Greeting(_) | Phase::LoggingIn(_) => {
                log::info!("closed the connection from {}: {}: {}", link.peer, why.code, why.text);
                self.close_link(id, why);
            }
            Phase::Serving { session, .. } if why.code.ends_session() => self.stop(session, why),
            Phase::Serving { session, .. } => self.suspend(session, why),
        }
        self.stats.connections_failed += 1;
    }

    /// Tells the peer why, and hangs up. The link's session, if any, is the caller's concern.
    pub(super) fn close_link(&mut self, id: ConnectionId, why: &Refusal) {
        let nothing_in_line = self.session_on(id).is_some_and(|key| !self.lines.contains_key(&key));
        let discarded = why.code.ends_session() && nothing_in_line;
        if self.links.get(&id).is_some_and(|link| !matches!(link.phase, Phase::Closing)) {
            self.send_unsequenced(
                id,
                &Datagram::Close(Close { code: why.code, text: why.text.clone(), discarded }),
            );
            self.actions.push(Action::Link(id, Step::Finish));
            self.enter_phase(id, Phase::Closing, LINGER);
        }
    }

    pub(super) fn send_unsequenced(&mut self, id: ConnectionId, datagram: &Datagram<'_>) {
        self.actions.push(Action::Link(id, Step::Send(datagram.encode().into())));
    }
}
