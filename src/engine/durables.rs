//! Durables' members. While a durable has any, it is a group with a feed from the store.

use std::time::Duration;

use niobus_codec::admin::Answer;
use niobus_codec::datagram::{Ack, Datagram, Ended, Postpone, Subscribe};
use niobus_codec::text::DURATION_MAX;
use niobus_codec::{Code, topic};

use super::groups::{Fed, Team};
use super::permitting::not_allowed;
use super::storage::Purpose;
use super::{Caller, Engine};
use crate::dispatch::{Feed, Group, Message, Terms};
use crate::refusal::Refusal;
use crate::session::{GroupKey, Policy, QueueKey, SessionKey};
use crate::store::{DurableSpec, Request, Start};

pub(super) fn start_of(subscribe: &Subscribe) -> Option<Start> {
    subscribe.from_position.map(Start::Position).or(subscribe.from_time_ms.map(Start::Time))
}

impl Engine {
    pub(super) fn check_durable(
        &self,
        session: SessionKey,
        subscribe: &Subscribe,
    ) -> Result<(), Refusal> {
        topic::check_name(&subscribe.durable).map_err(|error| {
            Refusal::new(Code::BadCall, format!("the durable's name is bad: {error}"))
        })?;
        self.check_room_for_call()?;
        let principal = &self.sessions[session].identity.principal;
        if self
            .owner_for(session, subscribe)
            .is_some_and(|owner| !principal.user.is_empty() && owner != principal.user)
        {
            return Err(not_allowed(principal, "join another user's durable"));
        }
        let limit = self.config.durables_max;
        match &self.storage {
            Some(storage)
                if storage.durables.len() >= limit
                    && !storage.by_name.contains_key(&subscribe.durable) =>
            {
                Err(Refusal::new(
                    Code::TooManySubscriptions,
                    format!("the limit of {limit} durables is reached"),
                ))
            }
            _ => Ok(()),
        }
    }

    /// The durable's owner, be it new or not. One from before there were users has none.
    fn owner_for(&self, session: SessionKey, subscribe: &Subscribe) -> Option<&str> {
        let known = self.storage.as_ref().and_then(|storage| storage.spec_of(&subscribe.durable));
        let owner =
            known.map_or(&self.sessions[session].identity.principal.user, |spec| &spec.owner);
        Some(owner.as_str()).filter(|owner| !owner.is_empty())
    }

    /// The store creates the durable, or compares it with the one that it has.
    pub(super) fn start_joining(&mut self, queue: QueueKey, subscribe: &Subscribe) {
        let spec = DurableSpec {
            name: subscribe.durable.clone(),
            pattern: subscribe.pattern.clone(),
            filter: subscribe.filter.trim().into(),
            ack_wait_ms: subscribe.ack_wait_ms,
            attempts_max: subscribe.attempts_max,
            owner: self.owner_for(self.queues[queue].session, subscribe).unwrap_or_default().into(),
        };
        let request = Request::Create { spec, from: start_of(subscribe) };
        self.ask_store(request, Purpose::Join(queue, subscribe.clone().into()));
    }

    pub(super) fn finish_joining(
        &mut self,
        queue: QueueKey,
        subscribe: &Subscribe,
        outcome: Result<(), Refusal>,
    ) {
        let Some(session) = self.queues.get(queue).map(|queue| queue.session) else { return };
        let team = outcome.and_then(|()| {
            self.team_of(subscribe)
                .ok_or_else(|| Refusal::new(Code::NotFound, "the durable was deleted"))
        });
        let answer = |_| Answer { text: self.warnings(queue, 0), ..Answer::default() };
        self.respond(Caller::Session(session, subscribe.id), team.clone().map(answer));
        match team {
            Ok(team) => self.join_group(queue, team, subscribe),
            Err(_) => self.unsubscribe(session, subscribe.id),
        }
    }

    fn team_of(&mut self, subscribe: &Subscribe) -> Option<GroupKey> {
        let storage = self.storage.as_ref()?;
        let id = *storage.by_name.get(&subscribe.durable)?;
        let durable = storage.durables.get(&id)?;
        let terms = Terms {
            ack_wait: match durable.spec.ack_wait_ms {
                0 => self.config.ack_wait,
                ms => time(ms),
            },
            attempts_max: Some(durable.spec.attempts_max)
                .filter(|max| *max > 0)
                .unwrap_or(self.config.attempts_max),
        };
        let shards = storage.layout.shards_of(&durable.spec.pattern);
        let key = durable
            .team
            .unwrap_or_else(|| self.add_team(&subscribe.durable, subscribe, Policy::Drop));
        self.durable_mut(id)?.team = Some(key);
        let fed = self.groups[key].fed.get_or_insert_with(|| {
            let feed = Feed::new(id, shards, terms, self.budget.clone());
            Box::new(Fed { feed, durable: id, listed: false, wake_at: None, paused_until: None })
        });
        fed.feed.terms = terms;
        Some(key)
    }

    pub(super) fn end_members(&mut self, team: GroupKey, why: &Refusal) {
        for (member, _) in self.groups[team].dispatch.members().collect::<Vec<_>>() {
            let (session, subscription) = (self.queues[member].session, self.queues[member].id);
            self.send(
                session,
                &Datagram::Ended(Ended { subscription, code: why.code, text: why.text.clone() }),
            );
            self.unsubscribe(session, subscription);
        }
    }

    pub(super) fn ack(&mut self, session: SessionKey, ack: &Ack) {
        self.on_member(session, ack.subscription, |feed, group, _| {
            ack.spans.iter().for_each(|span| feed.ack(group, span.first, span.count));
        });
    }

    pub(super) fn nack(&mut self, session: SessionKey, nack: &Postpone) {
        let reason = if nack.reason.is_empty() { "a member gave it back" } else { &nack.reason };
        self.on_member(session, nack.subscription, |feed, group, member| {
            feed.nack(group, member, nack.position, time(nack.delay_ms), reason);
        });
    }

    pub(super) fn extend(&mut self, session: SessionKey, extend: &Postpone) {
        self.on_member(session, extend.subscription, |feed, group, member| {
            feed.extend(member, extend.position, group.now() + time(extend.delay_ms));
        });
    }

    fn on_member(
        &mut self,
        session: SessionKey,
        subscription: u32,
        change: impl FnOnce(&mut Feed, &mut Group<Message>, QueueKey),
    ) {
        if let Some(&member) = self.sessions[session].queues.get(&subscription)
            && let Some(key) = self.queues[member].group
            && let Team { fed: Some(fed), dispatch, .. } = &mut self.groups[key]
        {
            change(&mut fed.feed, dispatch.at(self.now), member);
            self.touch_idle_members(key);
            self.serve_group(key);
        }
    }
}

fn time(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds).min(DURATION_MAX)
}
