//! From Hello to a session, new or resumed.

use std::sync::Arc;
use std::time::Duration;

use niobus_codec::datagram::{Datagram, Hello, VERSION, Welcome};
use niobus_codec::fields::Secret;
use niobus_codec::{Code, topic};

use super::lifecycle::kicked;
use super::links::{Entropy, Phase, violation};
use super::{Action, Engine, Step};
use crate::access::Principal;
use crate::connection_id::ConnectionId;
use crate::refusal::Refusal;
use crate::session::{Drain, Identity, Presence, Session, SessionKey};

impl Engine {
    pub(super) fn greet(
        &mut self,
        link: ConnectionId,
        hello: &Hello,
        entropy: Entropy,
        principal: Arc<Principal>,
    ) -> Result<(), Refusal> {
        if hello.version < VERSION {
            let text = format!("this broker speaks version {VERSION}, not {}", hello.version);
            return Err(Refusal::new(Code::UnsupportedVersion, text));
        }
        let known = self.sessions_by_id.get(&hello.session).copied();
        let proven = known.filter(|key| {
            let identity = &self.sessions[*key].identity;
            identity.token == hello.token && identity.principal.user == principal.user
        });
        let (key, previous_end) = match proven {
            Some(key) => (self.resume(key, link, hello)?, None),
            None => {
                let previous_end = (hello.session != 0).then(|| self.ending_of(hello.session));
                (self.start_session(link, hello, entropy, principal, previous_end)?, previous_end)
            }
        };
        self.welcome(key, link, previous_end);
        self.update_standing(key);
        self.announce(key, if proven.is_some() { "reconnected" } else { "connected" });
        Ok(())
    }

    fn resume(
        &mut self,
        key: SessionKey,
        link: ConnectionId,
        hello: &Hello,
    ) -> Result<SessionKey, Refusal> {
        let session = &mut self.sessions[key];
        if hello.attempt < session.identity.attempt {
            return Err(superseded());
        }
        if !session.stream.acknowledge(hello.received) {
            let why = violation("it resumes from a datagram that is not kept");
            self.stop(key, &why);
            return Err(why);
        }
        session.stream.rewind();
        session.identity.attempt = hello.attempt;
        session.identity.address = self.links[&link].peer;
        log::info!("client {:?} resumed from {}", session.identity.name, session.identity.address);
        self.actions
            .extend(session.stream.is_short().then_some(Action::Link(link, Step::KeepShort)));
        let earlier = std::mem::replace(&mut session.presence, Presence::Active(link));
        if let Presence::Active(earlier) = earlier {
            self.close_link(earlier, &superseded());
        }
        Ok(key)
    }

    fn start_session(
        &mut self,
        link: ConnectionId,
        hello: &Hello,
        entropy: Entropy,
        principal: Arc<Principal>,
        previous_end: Option<Code>,
    ) -> Result<SessionKey, Refusal> {
        let id = self
            .federation
            .as_ref()
            .map_or(entropy.session, |known| known.session_id(entropy.session))
            .max(1);
        let name: Arc<str> = match hello.name.as_str() {
            "" => format!("client-{id:016x}").into(),
            name => name.into(),
        };
        topic::check_name(&name).map_err(|error| Refusal::new(Code::BadName, error))?;
        if self
            .sessions_by_name
            .get(&name)
            .is_some_and(|key| self.sessions[*key].identity.principal.user != principal.user)
        {
            return Err(Refusal::new(
                Code::BadName,
                format!("another user has a client named {name:?}"),
            ));
        }
        self.claim_name(&name, hello, previous_end)?;
        // Pending sessions have no connection, so they need a bound of their own.
        if self.sessions_by_id.len() >= 2 * self.config.connections_max
            || self.sessions_by_id.contains_key(&id)
        {
            return Err(Refusal::new(Code::Overloaded, "there is no room for another session"));
        }
        self.claim_everywhere(hello, &principal.user);
        let address = self.links[&link].peer;
        log::debug!("client {name:?} connected from {address}");
        let identity = Identity {
            id,
            name: name.clone(),
            token: entropy.token,
            instance: hello.instance,
            producer: if hello.producer == Secret::default() {
                entropy.producer
            } else {
                principal.scoped(hello.producer)
            },
            principal,
            attempt: hello.attempt,
            address,
        };
        let drain = if hello.draining { Drain::Draining } else { Drain::No };
        let key = self
            .sessions
            .insert(Session { drain, ..Session::new(identity, link, &self.budget, self.now) });
        self.sessions[key].intake.refused_round = hello.refused_round;
        self.sessions_by_id.insert(id, key);
        self.sessions_by_name.insert(name, key);
        Ok(key)
    }

    /// The newer of two clients gets a name. One that returns to find it taken is the older.
    fn claim_name(
        &mut self,
        name: &str,
        hello: &Hello,
        previous_end: Option<Code>,
    ) -> Result<(), Refusal> {
        let replaced = || Refusal::new(Code::Replaced, format!("another client is now {name:?}"));
        if previous_end == Some(Code::Replaced) {
            return Err(replaced());
        }
        if previous_end == Some(Code::Kicked) {
            return Err(kicked());
        }
        let Some(&key) = self.sessions_by_name.get(name) else { return Ok(()) };
        let holder = &self.sessions[key].identity;
        // The same client again, whose Welcome was lost.
        let same_client = holder.instance == hello.instance && hello.instance != Secret::default();
        if same_client && hello.attempt < holder.attempt {
            return Err(superseded());
        }
        if !same_client && previous_end.is_some() {
            return Err(replaced());
        }
        self.stop(key, &replaced());
        Ok(())
    }

    fn welcome(&mut self, key: SessionKey, link: ConnectionId, previous_end: Option<Code>) {
        let milliseconds = |time: Duration| time.as_millis() as u32;
        let session = &mut self.sessions[key];
        session.received_acknowledged = session.received;
        let welcome = Welcome {
            version: VERSION,
            name: session.identity.name.to_string(),
            session: session.identity.id,
            token: session.identity.token,
            received: session.received,
            previous_end,
            message_bytes_max: self.config.message_max as u32,
            datagram_bytes_max: self.config.datagram_bytes_max() as u32,
            heartbeat_ms: milliseconds(self.config.heartbeat),
            heartbeat_misses: self.config.heartbeat_misses,
            stall_limit_ms: milliseconds(self.config.stall_limit),
            grace_ms: milliseconds(self.config.grace),
            servers: self.federation.as_ref().map(|known| known.servers()).unwrap_or_default(),
        };
        self.send_unsequenced(link, &Datagram::Welcome(welcome));
        let beat_at = self.now + self.config.heartbeat;
        let phase = Phase::Serving { session: key, heard_at: self.now, beat_at };
        self.enter_phase(link, phase, self.config.heartbeat);
        self.touch(key);
    }
}

fn superseded() -> Refusal {
    Refusal::new(Code::Superseded, "the session is on a later connection")
}
