//! Groups' members, and the messages on their way to them.
//!
//! Each member has an ordinary queue, which the group feeds at the member's pace. The group's pool
//! has a queue too, with no session. Those queues count what waits in the group as their own, so
//! that limits, holds and stalls work as for any subscription.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Notice, NoticeKind, Subscribe};
use niobus_codec::deliver::Marks;
use niobus_codec::record::{Envelope, Record};
use niobus_codec::topic;
use slotmap::Key;

use super::permitting::not_allowed;
use super::timers::Timer;
use super::{Engine, Target};
use crate::dispatch::{Choice, Destination, Feed, Group, Message, Publisher, Standing, keyed};
use crate::refusal::Refusal;
use crate::routing::Selector;
use crate::session::{
    Drain, GroupKey, Policy, Queue, QueueKey, Records, Session, SessionKey, Window,
};
use crate::store::DurableId;

/// The least time between two sweeps for idle routes.
const SWEEP_INTERVAL: Duration = Duration::from_millis(20);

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
    counted_keys: usize,
    sweep_at: Option<Instant>,
}

impl Team {
    /// Whether a member has nothing to consume, nothing to acknowledge and no open key.
    pub(super) fn is_clear(&self, member: QueueKey) -> bool {
        self.dispatch.is_clear(member)
            && !self.fed.as_ref().is_some_and(|fed| fed.feed.has_in_hand(member))
    }
}

/// Where messages for a group come from.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Broker,
    Local(SessionKey),
    /// A session on another node, whose shadow does the holding back.
    Remote(u64),
}

/// How many keys each publisher had with a member that has left.
pub(super) type Orphans = BTreeMap<u64, usize>;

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

    pub(super) fn tell_publishers(&mut self, member: &str, orphans: Orphans) {
        for (publisher, keys) in orphans {
            if let Some(&session) = self.sessions_by_id.get(&publisher) {
                self.notify(session, NoticeKind::MemberStopped, member, keys);
            } else {
                self.relay_member_stopped(publisher, member, keys);
            }
        }
    }

    /// Closes the keys of a session that has stopped, and tells each member that held any.
    pub(super) fn close_keys_of(&mut self, publisher: u64, name: &str) {
        let mut held = BTreeMap::<SessionKey, usize>::new();
        for key in self.groups.keys().collect::<Vec<_>>() {
            for (member, keys) in self.groups[key].dispatch.publisher_stopped(publisher) {
                *held.entry(self.queues[member].session).or_default() += keys;
            }
            self.serve_group(key);
        }
        for (session, keys) in held {
            self.notify(session, NoticeKind::PublisherStopped, name, keys);
        }
    }

    pub(super) fn notify(
        &mut self,
        session: SessionKey,
        kind: NoticeKind,
        name: &str,
        keys: usize,
    ) {
        self.send(
            session,
            &Datagram::Notice(Notice { kind, name: name.into(), keys: keys as u64 }),
        );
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

    pub(super) fn close_key(&mut self, session: SessionKey, subscription: u32, key: &str) {
        if let Some(&member) = self.sessions[session].queues.get(&subscription)
            && let Some(group) = self.queues[member].group
        {
            self.groups[group].dispatch.at(self.now).close(member, key.as_bytes());
            self.serve_group(group);
        }
    }

    /// Refuses a message that would open a key among `targets` when there is no room for one.
    pub(super) fn check_room_for_key(&mut self, mut record: &[u8]) -> Result<(), Refusal> {
        let envelope = Record::take(&mut record).and_then(|record| Envelope::parse(record.fields));
        let Some(key) = envelope.ok().and_then(|envelope| envelope.key) else { return Ok(()) };
        let groups = self.targets.iter().filter_map(|target| self.queues.get(target.queue)?.group);
        let opened = groups
            .filter(|group| !self.groups[*group].dispatch.at(self.now).is_open(key.as_bytes()));
        let (opened, limit) = (opened.count(), self.config.keys_max);
        if opened > 0 && self.stats.open_keys + opened > limit {
            let text =
                format!("{limit} keys are open: mark keys' last messages, or raise keys_max");
            return Err(Refusal::new(Code::TooManyKeys, text));
        }
        Ok(())
    }

    pub(super) fn offer_to_group(&mut self, key: GroupKey, records: &Records<'_>, source: Source) {
        let (limit, keys_left) = (self.queue_bytes_max(), self.keys_left());
        let expires =
            records.marks.ttl_ms.and_then(|ms| self.now.checked_add(Duration::from_millis(ms)));
        let mut marks = records.marks;
        let (from, publisher) = match source {
            Source::Broker => (None, None),
            Source::Local(key) => {
                (Some(key), self.sessions.get(key).map(|session| session.identity.id))
            }
            Source::Remote(id) => {
                (None, Some(id).filter(|id| *id != 0 && !self.has_publisher_stopped(*id)))
            }
        };
        let publisher = publisher.map_or(Publisher::Gone, Publisher::Session);
        let Team { dispatch, pool, .. } = &mut self.groups[key];
        dispatch.at(self.now);
        let shared = records.share(&self.budget);
        // The queues that are full, and how many messages each has dropped.
        let mut full = BTreeMap::<QueueKey, u64>::new();
        let mut ahead = &shared[..];
        let all = std::iter::from_fn(|| Record::take(&mut ahead).ok());
        dispatch.prefetch(all.filter_map(|record| Some(keyed(&record, publisher)?.key)));
        let mut rest = &shared[..];
        while let (start, Ok(record)) = (rest, Record::take(&mut rest)) {
            let whole = &start[..start.len() - rest.len()];
            let (keyed, position) = (keyed(&record, publisher), marks.position.unwrap_or_default());
            marks = marks.after(1);
            // A message that has been stored can no longer be refused for want of a key.
            if keys_left == 0 && keyed.is_some_and(|keyed| !dispatch.is_open(keyed.key)) {
                *full.entry(*pool).or_default() += 1;
                continue;
            }
            dispatch.offer(whole.len(), keyed, |to: Destination| {
                if to.queued_bytes + whole.len() >= limit {
                    let queue = to.member.unwrap_or(*pool);
                    let stalled = self.queues[queue].has_stalled(self.now, self.config.stall_limit);
                    let waits = self.queues[queue].policy == Policy::Wait
                        && !stalled
                        && !matches!(source, Source::Broker);
                    let drops = to.queued_bytes >= limit && !waits;
                    *full.entry(queue).or_default() += u64::from(drops);
                    if drops {
                        return None;
                    }
                }
                // A slice would keep its neighbours' memory for as long as it waits.
                let record =
                    if to.far_behind { self.budget.share(whole) } else { shared.slice_ref(whole) };
                Some(Message { record, position, attempt: 0, expires })
            });
        }
        self.serve_group(key);
        for (queue, dropped) in full {
            if self.queues[queue].backlog_bytes() >= limit {
                self.note_stall(queue);
            }
            self.report_dropped(queue, dropped);
            let found = &self.queues[queue];
            if let Some(from) = from
                && found.policy == Policy::Wait
                && !found.stalled
                && found.backlog_bytes() >= limit
            {
                self.hold(Target { queue, index: 0 }, from);
            }
        }
    }

    pub(super) fn member_consumed(&mut self, member: QueueKey, key: GroupKey, count: u32) {
        let team = &mut self.groups[key];
        match &mut team.fed {
            Some(fed) => fed.feed.consumed(team.dispatch.at(self.now), member, count as usize),
            None => team.dispatch.at(self.now).consumed(member, count as usize, |item| item.route),
        }
        let pool = &mut self.queues[team.pool];
        (pool.progress_at, pool.stalled) = (self.now, false);
        self.serve_group(key);
    }

    /// Drops what waits in a group for one of its queues.
    pub(super) fn shed_from_group(&mut self, queue: QueueKey, key: GroupKey) {
        let team = &mut self.groups[key];
        let dropped =
            team.dispatch.at(self.now).shed(Some(queue).filter(|queue| *queue != team.pool));
        self.set_group_bytes(queue, 0);
        self.report_dropped(queue, dropped);
        self.serve_group(key);
    }

    fn report_dropped(&mut self, queue: QueueKey, count: u64) {
        if let Some(group) = self.queues[queue].group.filter(|_| count > 0) {
            self.stats.dropped += count;
            self.report_gap(queue, group, count);
        }
    }

    /// Tells a member of a gap: the one that it was in, or for the pool, the one best able to hear.
    pub(super) fn report_gap(&mut self, queue: QueueKey, group: GroupKey, count: u64) {
        let members = self.groups[group].dispatch.members();
        if let Some((member, _)) =
            members.min_by_key(|(key, standing)| (*key != queue, *standing != Standing::Active))
        {
            self.queues[member].push_gap(count);
            self.list_if_ready(member);
        }
    }

    /// Sends what members' windows allow, and brings the engine's view of the group up to date.
    pub(super) fn serve_group(&mut self, key: GroupKey) {
        let unacknowledged_max = self.unacknowledged_bytes_max();
        let Some(team) = self.groups.get_mut(key) else { return };
        let mut changed = std::mem::take(&mut self.changed_members);
        team.dispatch.at(self.now).send(&mut changed, |member, item| {
            let queue = &mut self.queues[member];
            let marks = Marks { possibly_seen: item.possibly_seen, ..item.message.marks(self.now) };
            let records = Records::from_shared(&item.message.record, 1).marked(marks);
            // The member's session may be stopping, with this queue about to follow.
            match self.sessions.get_mut(queue.session) {
                Some(session)
                    if queue.can_pass(&records)
                        && session.takes_at_once(records.bytes.len(), unacknowledged_max) =>
                {
                    queue.pass(0, &records, &mut session.stream, &self.budget, self.now);
                    self.stats.delivered += 1;
                }
                _ => queue.push(0, &records, &self.budget, self.now),
            }
        });
        // A durable has a limit of its own on keys.
        let open_keys = if team.fed.is_some() { 0 } else { team.dispatch.open_keys(None) };
        self.stats.open_keys =
            self.stats.open_keys + open_keys - std::mem::replace(&mut team.counted_keys, open_keys);
        if let Some(due) = team.dispatch.sweep_due().map(|due| due.max(self.now + SWEEP_INTERVAL))
            && team.sweep_at.is_none_or(|at| due + SWEEP_INTERVAL < at)
        {
            team.sweep_at = Some(due);
            self.timers.set(due, Timer::Sweep(key));
        }
        let (pool, pool_bytes) = (team.pool, team.dispatch.queued_bytes(None));
        self.set_group_bytes(pool, pool_bytes);
        for member in changed.drain(..) {
            self.set_group_bytes(member, self.groups[key].dispatch.queued_bytes(Some(member)));
            self.list_if_ready(member);
            self.touch(self.queues[member].session);
        }
        self.changed_members = changed;
        self.list_feed(key);
    }

    fn set_group_bytes(&mut self, key: QueueKey, bytes: usize) {
        let queue = &mut self.queues[key];
        queue.set_group_bytes(bytes, self.now);
        if queue.holding.is_some() && queue.backlog_bytes() <= self.queue_bytes_max() / 2 {
            self.release_holds(key);
        }
    }

    pub(super) fn sweep_routes(&mut self, key: GroupKey, due: Instant) {
        let Some(team) = self.groups.get_mut(key).filter(|team| team.sweep_at == Some(due)) else {
            return;
        };
        team.sweep_at = None;
        team.dispatch.at(self.now).sweep();
        self.touch_idle_members(key);
        self.serve_group(key);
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
}

fn standing(session: &Session) -> Standing {
    let is_away = session.shadow.as_ref().is_some_and(|shadow| shadow.pending);
    match (session.link().filter(|_| !is_away), session.drain) {
        (None, _) => Standing::Pending,
        (Some(_), Drain::No) => Standing::Active,
        (Some(_), Drain::Draining | Drain::Drained) => Standing::Draining,
    }
}
