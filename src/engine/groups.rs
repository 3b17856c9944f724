//! Groups, and their members coming and going.

use std::time::Instant;

use niobus_codec::datagram::Subscribe;
use niobus_codec::{Code, topic};
use slotmap::Key;

use super::keys::Orphans;
use super::permitting::not_allowed;
use super::{Engine, Target};
use crate::dispatch::{Choice, Feed, Group, Message, Standing};
use crate::refusal::Refusal;
use crate::routing::Selector;
use crate::session::{Drain, GroupKey, Policy, Queue, QueueKey, Session, SessionKey, Window};
use crate::store::DurableId;

pub(super) struct Team {
    pub(super) name: String,
    pub(super) pattern: String,
    /// The user of a live group.
    owner: String,
    pub(super) pool: QueueKey,
    pub(super) dispatch: Group<Message>,
    /// For a durable.
    pub(super) fed: Option<Box<Fed>>,
    /// What this group adds to the broker's count of open keys.
    pub(super) counted_keys: usize,
    pub(super) sweep_at: Option<Instant>,
}

impl Team {
    /// Whether a member has nothing to consume, nothing to acknowledge and no open key.
    pub(super) fn is_clear(&self, member: QueueKey) -> bool {
        self.dispatch.is_clear(member)
            && !self.fed.as_ref().is_some_and(|fed| fed.feed.has_in_hand(member))
    }
}

pub(super) struct Fed {
    pub(super) feed: Feed,
    pub(super) durable: DurableId,
    /// Listed among the feeds that may have something for the store.
    pub(super) listed: bool,
    /// The one timer for this feed that is not stale.
    pub(super) wake_at: Option<Instant>,
    pub(super) paused_until: Option<Instant>,
}

impl Engine {
    /// Makes a new queue a member of the group that `subscribe` names.
    pub(super) fn join_group(&mut self, member: QueueKey, key: GroupKey, subscribe: &Subscribe) {
        let queue = &mut self.queues[member];
        queue.group = Some(key);
        let window = (subscribe.window_bytes as usize, subscribe.window_messages);
        let standing = standing(&self.sessions[queue.session]);
        self.groups[key].dispatch.at(self.now).join(member, standing, window);
        self.serve_group(key);
    }

    /// The group with this name and pattern, new if need be.
    pub(super) fn group_for(
        &mut self,
        session: SessionKey,
        subscribe: &Subscribe,
        selector: &Selector,
        policy: Policy,
    ) -> Result<GroupKey, Refusal> {
        topic::check_name(&subscribe.group).map_err(|error| {
            Refusal::new(Code::BadCall, format!("the group's name is bad: {error}"))
        })?;
        let identity = (subscribe.group.clone(), subscribe.pattern.clone());
        if let Some(&key) = self.groups_by_name.get(&identity) {
            let principal = &self.sessions[session].identity.principal;
            if self.groups[key].owner != principal.user {
                return Err(not_allowed(principal, "join another user's group"));
            }
            return match self.filter_of(key) {
                same if same == selector.filter_text() => Ok(key),
                other => Err(Refusal::new(
                    Code::Mismatch,
                    format!(
                        "the group's members have the filter {:?}",
                        other.chars().take(200).collect::<String>()
                    ),
                )),
            };
        }
        let key = self.add_team(&subscribe.group, subscribe, policy);
        let (pool, mut selector) = (self.groups[key].pool, selector.clone());
        self.router.insert(&mut selector, Target { queue: pool, index: 0 });
        self.queues[pool].selectors.push(selector);
        self.groups[key].owner = self.sessions[session].identity.principal.user.clone();
        self.groups_by_name.insert(identity, key);
        Ok(key)
    }

    pub(super) fn add_team(
        &mut self,
        name: &str,
        subscribe: &Subscribe,
        policy: Policy,
    ) -> GroupKey {
        let choice = if subscribe.round_robin { Choice::RoundRobin } else { Choice::ShortestWait };
        let pool =
            Queue::new(SessionKey::null(), 0, policy, Window::UNLIMITED, &self.budget, self.now);
        let pool = self.queues.insert(pool);
        let key = self.groups.insert(Team {
            name: name.into(),
            pattern: subscribe.pattern.clone(),
            pool,
            dispatch: Group::new(choice, self.config.key_idle, self.config.keys_max, self.now),
            owner: String::new(),
            fed: None,
            counted_keys: 0,
            sweep_at: None,
        });
        self.queues[pool].group = Some(key);
        key
    }

    pub(super) fn filter_of(&self, key: GroupKey) -> &str {
        self.queues[self.groups[key].pool].selectors.first().map_or("", Selector::filter_text)
    }

    /// Moves a member's keys and messages to the others. With the last member, the group ends.
    pub(super) fn leave_group(&mut self, member: QueueKey, key: GroupKey, orphans: &mut Orphans) {
        let Some(team) = self.groups.get_mut(key) else { return };
        if let Some(fed) = &mut team.fed {
            fed.feed.member_left(team.dispatch.at(self.now), member);
        }
        for (publisher, keys) in team.dispatch.at(self.now).leave(member) {
            *orphans.entry(publisher).or_default() += keys;
        }
        if team.dispatch.members().next().is_some() {
            return self.serve_group(key);
        }
        let Some(mut team) = self.groups.remove(key) else { return };
        self.retire_queue(team.pool);
        if let Some(fed) = team.fed {
            return self.drop_feed(fed);
        }
        let dropped = team.dispatch.shed(None);
        if dropped > 0 {
            log::warn!(
                "group {:?} lost its last member, and {dropped} messages with it",
                team.name
            );
        }
        self.stats.dropped += dropped;
        self.stats.open_keys -= team.counted_keys;
        self.groups_by_name.remove(&(team.name, team.pattern));
    }

    /// Tells a session's groups that its presence or its drain has changed.
    pub(super) fn update_standing(&mut self, key: SessionKey) {
        self.relay_standing(key);
        let standing = standing(&self.sessions[key]);
        for (member, group) in self.memberships(key) {
            self.groups[group].dispatch.set_standing(member, standing);
            self.serve_group(group);
        }
    }

    pub(super) fn memberships(&self, key: SessionKey) -> Vec<(QueueKey, GroupKey)> {
        let queues = self.sessions[key].queues.values();
        queues.filter_map(|queue| Some((*queue, self.queues.get(*queue)?.group?))).collect()
    }
}

fn standing(session: &Session) -> Standing {
    let is_away = session.shadow.as_ref().is_some_and(|shadow| shadow.pending);
    match (session.link().filter(|_| !is_away), session.drain) {
        (None, _) => Standing::Pending,
        (Some(_), Drain::No) => Standing::Active,
        (Some(_), Drain::Draining | Drain::Drained) => Standing::Draining,
    }
}
