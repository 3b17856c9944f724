//! Draining a session, so that it can stop without losing a call.

use niobus_codec::Code;
use niobus_codec::admin::Answer;
use niobus_codec::datagram::NoticeKind;

use super::Engine;
use super::admin::Caller;
use crate::dispatch::Standing;
use crate::refusal::Refusal;
use crate::session::{Drain, GroupKey, SessionKey};

/// With more callers waiting for drains, the oldest is told to ask again.
const WAITERS_MAX: usize = 1024;

impl Engine {
    /// Returns a warning, or nothing.
    pub(super) fn drain(&mut self, key: SessionKey) -> String {
        if self.sessions[key].drain == Drain::No {
            self.set_drain(key, Drain::Draining, NoticeKind::Draining, "drain");
        }
        let warning = self.drain_warning(key);
        if !warning.is_empty() {
            log::warn!("{warning}");
        }
        warning
    }

    /// Names a session's groups that have no active member, if there are any.
    pub(super) fn drain_warning(&self, key: SessionKey) -> String {
        let teams = self.memberships(key).into_iter().map(|(_, group)| &self.groups[group]);
        let unserved =
            teams.filter(|team| team.dispatch.members().all(|member| member.1 != Standing::Active));
        let names: Vec<_> = unserved.map(|team| format!("{:?}", team.name)).collect();
        if names.is_empty() {
            return String::new();
        }
        format!(
            "{:?} was the last active member of {}: new work waits until another joins",
            self.sessions[key].identity.name,
            names.join(" and ")
        )
    }

    pub(super) fn undrain(&mut self, key: SessionKey) {
        if self.sessions[key].drain != Drain::No {
            self.set_drain(key, Drain::No, NoticeKind::Resumed, "resume");
            self.answer_drain_waiters(
                key,
                &Err(Refusal::new(Code::BadCall, "the drain was undone")),
            );
        }
    }

    pub(super) fn wait_drained(&mut self, key: SessionKey, caller: Caller) {
        match self.sessions[key].drain {
            Drain::No => {
                self.respond(caller, Err(Refusal::new(Code::BadCall, "it is not draining")))
            }
            Drain::Drained => self.respond(caller, Ok(Answer::default())),
            Drain::Draining => {
                if self.drain_waiters.len() == WAITERS_MAX {
                    let (_, oldest) = self.drain_waiters.remove(0);
                    self.respond(
                        oldest,
                        Err(Refusal::new(Code::QueueFull, "too many are waiting")),
                    );
                }
                self.drain_waiters.push((key, caller));
            }
        }
    }

    /// Tells a draining session, and those who wait for it, once it has nothing left.
    pub(super) fn check_drained(&mut self, key: SessionKey) {
        if self.sessions.get(key).is_some_and(|session| session.drain == Drain::Draining)
            && self.are_homes_clear(key)
            && self
                .memberships(key)
                .iter()
                .all(|(member, group)| self.groups[*group].is_clear(*member))
        {
            self.set_drain(key, Drain::Drained, NoticeKind::Drained, "nothing-left");
            self.answer_drain_waiters(key, &Ok(Answer::default()));
        }
    }

    /// What has just lapsed may have been the last that a drain was waiting for.
    pub(super) fn touch_idle_members(&mut self, key: GroupKey) {
        let draining = self.groups[key]
            .dispatch
            .members()
            .filter(|(_, standing)| *standing == Standing::Draining);
        for (member, _) in draining.collect::<Vec<_>>() {
            self.touch(self.queues[member].session);
        }
    }

    pub(super) fn answer_drain_waiters(
        &mut self,
        key: SessionKey,
        outcome: &Result<Answer, Refusal>,
    ) {
        let theirs: Vec<_> =
            self.drain_waiters.extract_if(.., |(session, _)| *session == key).collect();
        theirs.into_iter().for_each(|(_, caller)| self.respond(caller, outcome.clone()));
    }

    fn set_drain(&mut self, key: SessionKey, drain: Drain, notice: NoticeKind, reason: &str) {
        self.sessions[key].drain = drain;
        self.update_standing(key);
        self.notify(key, notice, "", 0);
        self.announce(key, reason);
    }
}
