//! Logins, and what follows when users or permissions change.

use std::sync::Arc;

use niobus_codec::Code;
use niobus_codec::datagram::{Call, Datagram, Ended, Hello, Verb};

use super::links::{Entropy, Phase};
use super::{Action, Engine};
use crate::access::{Access, Login, Principal};
use crate::connection_id::ConnectionId;
use crate::refusal::Refusal;
use crate::session::{QueueKey, SessionKey};

pub(super) fn not_allowed(principal: &Principal, what: impl std::fmt::Display) -> Refusal {
    Refusal::new(Code::NotAllowed, format!("the user {:?} may not {what}", principal.user))
}

impl Engine {
    /// Greets a client at once if it needs no login, and otherwise asks for the check.
    pub(super) fn log_in(
        &mut self,
        id: ConnectionId,
        mut hello: Hello,
        entropy: Entropy,
    ) -> Result<(), Refusal> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        if let Some(principal) = link.vouched.take() {
            return self.greet(id, &hello, entropy, principal);
        }
        if self.access.is_open() {
            return self.greet(id, &hello, entropy, self.anonymous.clone());
        }
        if hello.user.is_empty() {
            return Err(Refusal::new(
                Code::BadCredentials,
                "this broker needs a user and a password",
            ));
        }
        let (user, password) = (hello.user.clone(), std::mem::take(&mut hello.password));
        let login =
            Login { link: id, user, password, from: link.peer.ip(), deadline: link.check_at };
        (link.phase, link.hello) = (Phase::LoggingIn(entropy), Some(hello.into()));
        self.actions.push(Action::Check(login.into()));
        Ok(())
    }

    /// Takes the outcome of an [`Action::Check`].
    pub(crate) fn checked(&mut self, id: ConnectionId, outcome: Result<Arc<Principal>, Refusal>) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let (Phase::LoggingIn(entropy), Some(hello)) = (link.phase, link.hello.take()) else {
            return;
        };
        // The settings may have changed during the check.
        let changed = || Refusal::new(Code::Overloaded, "the users have just changed: try again");
        let principal =
            outcome.and_then(|principal| self.access.renew(&principal).ok_or_else(changed));
        if let Err(why) = principal.and_then(|principal| self.greet(id, &hello, entropy, principal))
        {
            self.stats.logins_failed += u64::from(why.code == Code::BadCredentials);
            self.fail_link(id, &why);
        }
    }

    /// Lets a connection from inside this process in as `principal`, with no login.
    #[cfg(feature = "console")]
    pub(crate) fn vouch_for(&mut self, id: ConnectionId, principal: Arc<Principal>) {
        if let Some(link) = self.links.get_mut(&id) {
            link.vouched = Some(principal);
        }
    }

    /// Applies new users and permissions, also to the sessions that there are.
    pub(crate) fn set_access(&mut self, access: Arc<Access>) {
        self.access = access;
        for key in self.sessions.keys().collect::<Vec<_>>() {
            let Some(session) =
                self.sessions.get_mut(key).filter(|session| session.shadow.is_none())
            else {
                continue;
            };
            let Some(principal) = self.access.renew(&session.identity.principal) else {
                self.stop(
                    key,
                    &Refusal::new(Code::BadCredentials, "this login is no longer valid"),
                );
                continue;
            };
            session.identity.principal = principal;
            for (id, queue) in
                session.queues.iter().map(|(id, queue)| (*id, *queue)).collect::<Vec<_>>()
            {
                if let Err(Refusal { code, text }) = self.check_queue_allowed(key, queue) {
                    self.send(key, &Datagram::Ended(Ended { subscription: id, code, text }));
                    self.unsubscribe(key, id);
                }
            }
        }
    }

    fn check_queue_allowed(&self, key: SessionKey, queue: QueueKey) -> Result<(), Refusal> {
        self.queues[queue]
            .selectors
            .iter()
            .try_for_each(|selector| self.check_may_subscribe(key, &selector.pattern))
    }

    pub(super) fn check_may_subscribe(
        &self,
        key: SessionKey,
        pattern: &str,
    ) -> Result<(), Refusal> {
        let principal = &self.sessions[key].identity.principal;
        match principal.permissions.may_subscribe(pattern) {
            true => Ok(()),
            false => Err(not_allowed(principal, format_args!("subscribe to {pattern}"))),
        }
    }

    pub(super) fn check_may_call(&self, key: SessionKey, call: &Call) -> Result<(), Refusal> {
        let principal = &self.sessions[key].identity.principal;
        let about_itself = matches!(call.verb, Verb::Drain | Verb::Resume | Verb::AwaitAcks)
            && call.name.is_empty();
        if !principal.permissions.admin && !about_itself {
            return Err(not_allowed(principal, "make operators' calls"));
        }
        // A dead letter shows part of its message.
        match self.storage.as_ref().and_then(|storage| storage.spec_of(&call.name)) {
            Some(spec) if call.verb == Verb::DeadLetters => {
                self.check_may_subscribe(key, &spec.pattern)
            }
            _ => Ok(()),
        }
    }
}
