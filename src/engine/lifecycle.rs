//! How sessions pause and end, and how the broker does.

use std::time::Duration;

use niobus_codec::Code;
use niobus_codec::admin::Answer;

use super::Engine;
use super::timers::Timer;
use crate::refusal::Refusal;
use crate::session::{Presence, Session, SessionKey};

/// How many stopped sessions are remembered. A client from before them hears `unknown-session`.
const ENDINGS_MAX: usize = 4096;
/// How often a shutdown looks whether subscribers have been served.
const SHUTDOWN_CHECK_INTERVAL: Duration = Duration::from_millis(10);

pub(super) fn shutting_down() -> Refusal {
    Refusal::new(Code::ShuttingDown, "the broker is shutting down")
}

pub(super) fn kicked() -> Refusal {
    Refusal::new(Code::Kicked, "an operator ended the session")
}

impl Engine {
    /// Takes a session's link away and keeps the rest for the grace time.
    pub(super) fn suspend(&mut self, key: SessionKey, why: &Refusal) {
        let Some(session) = self.sessions.get_mut(key) else { return };
        let Some(link) = session.link() else { return };
        log::info!("client {:?} is pending: {}: {}", session.identity.name, why.code, why.text);
        let until = self.now + self.config.grace;
        session.presence = Presence::Pending { until };
        self.timers.set(until, Timer::Grace(key));
        self.close_link(link, why);
        self.update_standing(key);
        self.announce(key, why.code.name());
    }

    pub(super) fn check_grace(&mut self, key: SessionKey) {
        if let Some(Session { presence: Presence::Pending { until }, .. }) = self.sessions.get(key)
            && *until <= self.now
        {
            let text = format!("not back within {:?}", self.config.grace);
            self.stop(key, &Refusal::new(Code::Expired, text));
        }
    }

    /// Ends a session and releases all that it holds.
    pub(super) fn stop(&mut self, key: SessionKey, why: &Refusal) {
        self.send_receipt(key);
        self.hand_over(key);
        let Some(session) = self.sessions.remove(key) else { return };
        if let Some(shadow) = &session.shadow {
            self.remove_queues(&session.identity.name, session.queues.values().copied());
            return self.end_shadow(shadow, why);
        }
        let level = match why.code {
            Code::Closed | Code::ShuttingDown => log::Level::Debug,
            _ => log::Level::Info,
        };
        log::log!(level, "client {:?} stopped: {}: {}", session.identity.name, why.code, why.text);
        self.sessions_by_id.remove(&session.identity.id);
        self.sessions_by_name.remove(&session.identity.name);
        if self.endings.len() == ENDINGS_MAX {
            self.endings.pop_front();
        }
        self.endings.push_back((session.identity.id, why.code));
        if let Some(link) = session.link() {
            self.close_link(link, why);
        }
        self.remove_queues(&session.identity.name, session.queues.values().copied());
        self.close_keys_of(session.identity.id, &session.identity.name);
        self.relay_publisher_stopped(&session);
        self.topics.withdraw_all(key);
        self.answer_drain_waiters(key, &Ok(Answer::default()));
        self.announce_state(&session.identity, "stopped", why.code.name());
    }

    pub(super) fn ending_of(&self, session: u64) -> Code {
        let ending = self.endings.iter().rev().find(|(id, _)| *id == session);
        ending.map_or(Code::UnknownSession, |(_, code)| *code)
    }

    /// Takes no further messages, and stops the sessions once they have been sent what is theirs.
    pub(crate) fn shut_down(&mut self) {
        self.closing_at.get_or_insert(self.now + self.config.shutdown_timeout);
        for id in self.handshakes.iter().copied().collect::<Vec<_>>() {
            self.close_link(id, &shutting_down());
        }
        self.continue_shutdown();
    }

    pub(super) fn continue_shutdown(&mut self) {
        let in_time = self.closing_at.is_some_and(|at| self.now < at);
        for key in self.sessions.keys().collect::<Vec<_>>() {
            // What is being stored may be for any of them.
            if !(in_time && (!self.lines.is_empty() || self.is_being_served(key))) {
                self.give_up_backlogs(key);
                self.stop(key, &shutting_down());
            }
        }
        if !self.sessions.is_empty() {
            self.timers.set(self.now + SHUTDOWN_CHECK_INTERVAL, Timer::Shutdown);
        }
    }

    /// Whether a session is still taking in what was accepted for it.
    fn is_being_served(&self, key: SessionKey) -> bool {
        let Some(session) = self.sessions.get(key).filter(|session| session.link().is_some())
        else {
            return false;
        };
        let pools = self.memberships(key).into_iter().map(|(_, group)| self.groups[group].pool);
        let live =
            session.queues.values().copied().chain(pools).filter(|key| !self.is_fed_by_store(*key));
        let mut queues = live.map(|key| &self.queues[key]);
        session.stream.has_deliveries_under_way()
            || queues.any(|queue| queue.backlog_bytes() > 0 && !self.has_stalled(queue))
    }

    #[cfg(any(feature = "cluster", feature = "console"))]
    pub(crate) fn is_closing(&self) -> bool {
        self.closing_at.is_some()
    }

    pub(crate) fn is_shut_down(&self) -> bool {
        self.closing_at.is_some() && self.links.is_empty()
    }
}
