//! Operators' calls, from a client or from the program that runs the broker.

use std::sync::mpsc::Sender;

use niobus_codec::admin::Answer;
use niobus_codec::datagram::{Call, Datagram, Done, Row, Verb};
use niobus_codec::{ClientInfo, Code, GroupInfo};

use super::Engine;
use super::groups::Team;
use super::lifecycle::kicked;
use crate::refusal::Refusal;
use crate::session::{Session, SessionKey};

/// How many of a client's patterns a listing shows.
const PATTERNS_SHOWN_MAX: usize = 8;
/// Keeps a group's row inside one datagram.
const MEMBERS_SHOWN_MAX: usize = 1000;

/// Where an answer goes.
pub(crate) enum Caller {
    Session(SessionKey, u32),
    Local(Sender<Result<Answer, Refusal>>),
    /// Another node, or this one, that gathers the answers of all.
    Peer(u64, u64),
}

impl Engine {
    pub(crate) fn call(&mut self, caller: Caller, call: &Call) {
        let Some(caller) = self.call_everywhere(caller, call) else { return };
        // A client's groups may be dispatched here though it is on another node.
        let shadows =
            if call.verb == Verb::Drain { self.shadows_named(&call.name) } else { Vec::new() };
        let warning = shadows.into_iter().map(|shadow| self.drain(shadow)).max();
        let named = match (&caller, call.name.as_str()) {
            (Caller::Session(own, _), "") => Ok(*own),
            (_, name) => self.sessions_by_name.get(name).copied().ok_or_else(|| {
                Refusal::new(Code::NotFound, format!("there is no client named {name:?}"))
            }),
        };
        let rows = |rows| Ok(Answer { rows, ..Answer::default() });
        let outcome = match (call.verb, named) {
            (Verb::Clients, _) => rows(self.list_clients()),
            (Verb::Topics, _) => rows(self.list_topics()),
            (Verb::Groups, _) => rows(self.list_groups()),
            (Verb::WaitDrained, Ok(key)) => return self.wait_drained(key, caller),
            // A client that is told of its drain may well stop before anyone has begun to wait.
            (Verb::WaitDrained, Err(_)) => rows(Vec::new()),
            (Verb::Drain, Ok(key)) if call.name.is_empty() && self.federation.is_some() => {
                self.drain(key);
                return self.gather_drain_warnings(caller, key);
            }
            (Verb::Drain, Ok(key)) => Ok(Answer {
                text: self.drain(key).max(warning.unwrap_or_default()),
                ..Answer::default()
            }),
            (Verb::Drain, Err(_)) if warning.is_some() => {
                Ok(Answer { text: warning.unwrap_or_default(), ..Answer::default() })
            }
            (Verb::Resume, Ok(key)) => {
                self.undrain(key);
                rows(Vec::new())
            }
            (Verb::Kick, Ok(key)) => {
                self.stop(key, &kicked());
                rows(Vec::new())
            }
            (Verb::Drain | Verb::Resume | Verb::Kick, Err(why)) => Err(why),
            _ => return self.call_store(caller, call),
        };
        self.respond(caller, outcome);
    }

    pub(super) fn respond(&mut self, caller: Caller, outcome: Result<Answer, Refusal>) {
        match (caller, outcome) {
            (Caller::Peer(node, id), outcome) => self.answer_peer(node, id, outcome),
            (Caller::Local(sender), outcome) => {
                if sender.send(outcome).is_err() {
                    log::debug!("an operator's call was answered after its deadline");
                }
            }
            (Caller::Session(key, id), Ok(Answer { rows, text })) => {
                rows.into_iter()
                    .for_each(|row| self.send(key, &Datagram::Row(Row { id, ..row }.into())));
                self.send(key, &Datagram::Done(Done { id, code: None, text }));
            }
            (Caller::Session(key, id), Err(Refusal { code, text })) => {
                self.send(key, &Datagram::Done(Done { id, code: Some(code), text }));
            }
        }
    }

    fn list_clients(&self) -> Vec<Row> {
        let feeds_a_group =
            |session: &Session| session.shadow.as_ref().is_some_and(|shadow| shadow.for_group);
        let mut sessions: Vec<_> =
            self.sessions.values().filter(|session| !feeds_a_group(session)).collect();
        sessions.sort_unstable_by_key(|session| &session.identity.name);
        let row = |session| Row { client: Some(self.describe(session)), ..Row::default() };
        sessions.into_iter().map(row).collect()
    }

    fn describe(&self, session: &Session) -> ClientInfo {
        let mut info = ClientInfo::default();
        info.name = session.identity.name.to_string();
        if session.shadow.is_none() {
            info.address = session.identity.address.to_string();
        }
        info.user = session.identity.principal.user.clone();
        info.state = session.state();
        info.queued_bytes = session.stream.unacknowledged_bytes() as u64;
        for (key, queue) in session.queues.values().map(|key| (*key, &self.queues[*key])) {
            let team = queue.group.map(|group| &self.groups[group]);
            info.subscriptions += queue.selectors.len() as u64;
            info.queued_bytes += queue.backlog_bytes() as u64;
            info.open_keys += team.map_or(0, |team| team.dispatch.open_keys(Some(key))) as u64;
            let patterns = || queue.selectors.iter().map(|selector| selector.pattern.to_string());
            info.patterns.extend(patterns().take(PATTERNS_SHOWN_MAX - info.patterns.len()));
            if queue.holding.is_some()
                || team.is_some_and(|team| self.queues[team.pool].holding.is_some())
            {
                info.holding_back
                    .extend(patterns().take(PATTERNS_SHOWN_MAX - info.holding_back.len()));
            }
        }
        info.patterns.sort_unstable();
        info
    }

    pub(super) fn member_names(&self, team: &Team) -> Vec<String> {
        let name =
            |(member, _)| self.sessions[self.queues[member].session].identity.name.to_string();
        let mut names: Vec<_> = team.dispatch.members().take(MEMBERS_SHOWN_MAX).map(name).collect();
        names.sort_unstable();
        names
    }

    fn list_groups(&self) -> Vec<Row> {
        let row = |key| {
            let (team, mut info) = (&self.groups[key], GroupInfo::default());
            (info.name, info.pattern) = (team.name.clone(), team.pattern.clone());
            info.filter = self.filter_of(key).into();
            info.open_keys = team.dispatch.open_keys(None) as u64;
            info.queued_bytes = team.dispatch.queued_bytes(None) as u64;
            info.queued_bytes += team
                .dispatch
                .members()
                .map(|(member, _)| self.queues[member].backlog_bytes() as u64)
                .sum::<u64>();
            info.members = self.member_names(team);
            Row { group: Some(info), ..Row::default() }
        };
        self.groups_by_name.values().copied().map(row).collect()
    }
}
