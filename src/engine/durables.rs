//! Durables' members. While a durable has any, it is a group with a feed from the store.

use std::time::{Duration, Instant};

use niobus_codec::admin::Answer;
use niobus_codec::datagram::{Ack, Datagram, Ended, Postpone, Subscribe};
use niobus_codec::text::DURATION_MAX;
use niobus_codec::{Code, DurableInfo, topic};

use super::groups::{Fed, Team};
use super::permitting::not_allowed;
use super::storage::Purpose;
use super::timers::Timer;
use super::{Caller, Engine};
use crate::dispatch::{Feed, Group, Message, Terms};
use crate::refusal::Refusal;
use crate::session::{GroupKey, Policy, QueueKey, SessionKey};
use crate::store::{DurableFacts, DurableId, DurableSpec, Fetch, Fetched, Request, Settle, Start};

/// The pause after a failed read, and between looks for memory to read into.
pub(super) const FETCH_RETRY: Duration = Duration::from_millis(250);
/// Reading waits while less memory than this is free.
pub(super) const FETCH_ROOM_BYTES_MIN: usize = 512 * 1024;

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
        self.storage.as_mut()?.durables.get_mut(&id)?.team = Some(key);
        let fed = self.groups[key].fed.get_or_insert_with(|| {
            let feed = Feed::new(id, shards, terms, self.budget.clone());
            Box::new(Fed { feed, durable: id, listed: false, wake_at: None, paused_until: None })
        });
        fed.feed.terms = terms;
        Some(key)
    }

    /// A durable has lost its last member. All that was in memory will be read again.
    pub(super) fn drop_feed(&mut self, mut fed: Box<Fed>) {
        self.submit_settle(fed.durable, fed.feed.take_settle());
        if let Some(durable) =
            self.storage.as_mut().and_then(|storage| storage.durables.get_mut(&fed.durable))
        {
            durable.team = None;
        }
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

    pub(super) fn change_feed(&mut self, id: DurableId, change: impl FnOnce(&mut Feed)) {
        let team = self.storage.as_ref().and_then(|storage| storage.durables.get(&id)?.team);
        if let Some(key) = team
            && let Some(fed) = &mut self.groups[key].fed
        {
            change(&mut fed.feed);
            self.list_feed(key);
        }
    }

    /// `scanned` is the shard of a scan, and `None` for a refetch.
    pub(super) fn feed_fetched(
        &mut self,
        key: GroupKey,
        scanned: Option<u16>,
        outcome: Result<Fetched, Refusal>,
    ) {
        let Some(Team { fed: Some(fed), dispatch, name, .. }) = self.groups.get_mut(key) else {
            return;
        };
        match (outcome, scanned) {
            (Ok(fetched), Some(shard)) => fed.feed.scanned(dispatch.at(self.now), shard, &fetched),
            (Ok(fetched), None) => fed.feed.refetched(dispatch.at(self.now), &fetched),
            (Err(why), _) => {
                if fed.paused_until.is_none_or(|at| at + 4 * FETCH_RETRY < self.now) {
                    log::error!(
                        "cannot read the durable {name:?}, and will keep trying: {}",
                        why.text
                    );
                }
                fed.feed.fetch_failed(scanned);
                fed.paused_until = Some(self.now + FETCH_RETRY);
            }
        }
        self.serve_group(key);
    }

    pub(super) fn settled(&mut self, id: DurableId, outcome: Result<(), Refusal>) {
        if let Err(why) = outcome {
            log::error!("acks were not stored, so their messages may come again: {}", why.text);
        }
        if let Some(durable) =
            self.storage.as_mut().and_then(|storage| storage.durables.get_mut(&id))
        {
            durable.settles_under_way -= 1;
        }
        self.change_feed(id, |_| {});
    }

    pub(super) fn wake_feed(&mut self, key: GroupKey, due: Instant) {
        if let Some(Team { fed: Some(fed), dispatch, .. }) = self.groups.get_mut(key)
            && fed.wake_at.take_if(|at| *at == due).is_some()
        {
            fed.feed.pass_time(dispatch.at(self.now));
            self.touch_idle_members(key);
            self.serve_group(key);
        }
    }

    pub(super) fn list_feed(&mut self, key: GroupKey) {
        if let Some(fed) = &mut self.groups[key].fed
            && !std::mem::replace(&mut fed.listed, true)
        {
            self.listed_feeds.push(key);
        }
    }

    /// Gives the store what feeds have for it, once for each batch of input.
    pub(super) fn serve_feeds(&mut self) {
        while let Some(key) = self.listed_feeds.pop() {
            let Some(fed) = self.groups.get_mut(key).and_then(|team| team.fed.as_mut()) else {
                continue;
            };
            fed.listed = false;
            let (id, settle) = (fed.durable, fed.feed.take_settle());
            self.submit_settle(id, settle);
            self.fetch_for_feed(key);
        }
    }

    pub(super) fn submit_settle(&mut self, id: DurableId, settle: Option<Settle>) {
        if let Some(settle) = settle
            && let Some(durable) =
                self.storage.as_mut().and_then(|storage| storage.durables.get_mut(&id))
        {
            durable.settles_under_way += 1;
            self.stats.dead_letters += settle.dead.len() as u64;
            self.ask_store(Request::Settle(settle), Purpose::Settle(id));
        }
    }

    fn fetch_for_feed(&mut self, key: GroupKey) {
        let Team { fed: Some(fed), dispatch, .. } = &mut self.groups[key] else { return };
        let Some(durable) =
            self.storage.as_ref().and_then(|storage| storage.durables.get(&fed.durable))
        else {
            return;
        };
        if self.budget.room_with_reserve() < FETCH_ROOM_BYTES_MIN {
            fed.paused_until = Some(self.now + FETCH_RETRY);
        }
        let paused_until = fed.paused_until.filter(|until| self.now < *until);
        // A new feed starts from what the store holds, so the acks of the last must be in it.
        let waits = paused_until.is_some()
            || self.closing_at.is_some()
            || !fed.feed.has_started() && durable.settles_under_way > 0;
        let mut fetches = Vec::new();
        if !waits {
            let scans = std::iter::from_fn(|| fed.feed.next_scan(dispatch.at(self.now)));
            fetches.extend(scans.map(|(shard, scan)| (scan, Purpose::Scan(key, shard))));
            fetches.extend(fed.feed.next_refetch(dispatch).zip(Some(Purpose::Refetch(key))));
        }
        if let Some(due) = fed.feed.due().into_iter().chain(paused_until).min()
            && fed.wake_at.is_none_or(|at| due < at)
        {
            fed.wake_at = Some(due);
            self.timers.set(due, Timer::Feed(key));
        }
        for (fetch, purpose) in fetches {
            let level = self.mean_level([self.groups[key].pool].into_iter()).round() as u8;
            self.ask_store(Request::Fetch(Fetch { level, ..fetch }), purpose);
        }
    }

    pub(super) fn describe_durable(&self, facts: DurableFacts) -> DurableInfo {
        let mut info = DurableInfo::default();
        (info.name, info.pattern, info.filter) =
            (facts.spec.name, facts.spec.pattern, facts.spec.filter);
        (info.backlog, info.age_ms, info.dead_letters) =
            (facts.backlog, facts.age_ms, facts.dead_letters);
        let team = self.storage.as_ref().and_then(|storage| storage.durables.get(&facts.id)?.team);
        if let Some(team @ Team { fed: Some(fed), .. }) = team.map(|key| &self.groups[key]) {
            info.members = self.member_names(team);
            fed.feed.describe(&mut info);
        }
        info
    }
}

fn time(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds).min(DURATION_MAX)
}
