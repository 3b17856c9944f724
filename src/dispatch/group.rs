//! Gives each message to one member.
//!
//! A keyless message or a new key gets its member as late as it can: while no member is a good
//! choice, it waits in the group's *pool*. A slow member therefore hoards nothing, and one that
//! joins gets work at once. A key that has a member never waits behind the pool.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use indexmap::IndexMap;

use super::choice::Choice;
use super::member::{Item, Member, Standing};
use super::routes::{Publisher, RouteId, Routes};
use crate::session::QueueKey;

/// Up to this many members, comparing them all is quicker than hashing.
const SCAN_MEMBERS_MAX: usize = 8;

pub(crate) struct Group<T> {
    members: IndexMap<QueueKey, Member<T>, foldhash::fast::RandomState>,
    choice: Choice,
    /// Whose turn it was last.
    turn: usize,
    pool: VecDeque<Unit<T>>,
    /// The messages of each key in the pool.
    pooled_keys: HashMap<RouteId, VecDeque<Item<T>>>,
    pool_bytes: usize,
    routes: Routes,
    routes_max: usize,
    /// Members that may have something to send.
    ready: Vec<QueueKey>,
    now: Instant,
    now_ms: u64,
}

enum Unit<T> {
    Message(Item<T>),
    Key(RouteId),
}

/// What a keyed message says about its route.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Keyed<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) last: bool,
    pub(crate) idle_ms: Option<u64>,
    pub(crate) publisher: Publisher,
}

/// Where a message is about to wait.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Destination {
    /// `None` for the pool.
    pub(crate) member: Option<QueueKey>,
    pub(crate) queued_bytes: usize,
    /// Others' messages will come and go while this one waits.
    pub(crate) far_behind: bool,
}

impl<T> Group<T> {
    pub(crate) fn new(
        choice: Choice,
        route_idle: Duration,
        routes_max: usize,
        now: Instant,
    ) -> Group<T> {
        Group {
            members: IndexMap::default(),
            choice,
            turn: 0,
            pool: VecDeque::new(),
            pooled_keys: HashMap::default(),
            pool_bytes: 0,
            routes: Routes::new(route_idle, now),
            routes_max,
            ready: Vec::new(),
            now,
            now_ms: 0,
        }
    }

    /// Sets the time for the calls that follow.
    pub(crate) fn at(&mut self, now: Instant) -> &mut Group<T> {
        if now != self.now {
            (self.now, self.now_ms) = (now, self.routes.clock(now));
        }
        self
    }

    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    /// Adds a member, with its window in bytes and in messages.
    pub(crate) fn join(&mut self, member: QueueKey, standing: Standing, window: (usize, u32)) {
        self.members.insert(member, Member::new(standing, window, self.now));
    }

    pub(crate) fn set_standing(&mut self, key: QueueKey, standing: Standing) {
        if let Some((index, _, member)) = self.members.get_full_mut(&key) {
            member.standing = standing;
            self.list(index);
        }
    }

    /// Removes a member. Its messages go, in order, to the front of the pool. Returns how many
    /// keys each publisher had open with it.
    pub(crate) fn leave(&mut self, key: QueueKey) -> Vec<(u64, usize)> {
        let Some(member) = self.members.swap_remove(&key) else { return Vec::new() };
        let later = std::mem::take(&mut self.pool);
        let mut moved = Vec::new();
        for (index, mut item) in member.items.into_iter().enumerate() {
            item.possibly_seen |= index < member.sent;
            if let Some(route) = item.route.filter(|route| !self.pooled_keys.contains_key(route)) {
                moved.extend(self.routes.ends(route).map(|(publisher, _)| (route, publisher)));
            }
            self.push_to_pool(item);
        }
        self.pool.extend(later);
        let open = self.routes.member_left(key);
        moved.into_iter().for_each(|(route, publisher)| self.routes.bind(route, publisher, None));
        open
    }

    /// Prepares for offers with these keys.
    pub(crate) fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        self.routes.prefetch(keys);
    }

    /// Finds a message's destination, and adds it there if `admit` returns it.
    #[inline]
    pub(crate) fn offer(
        &mut self,
        bytes: usize,
        keyed: Option<Keyed<'_>>,
        admit: impl FnOnce(Destination) -> Option<T>,
    ) {
        let found = keyed.and_then(|keyed| self.routes.find(keyed.key, self.now_ms));
        let ends = found.and_then(|route| self.lasting_ends(route));
        let index = match ends {
            Some((_, member)) => member.and_then(|member| self.index_of(member)),
            None if self.pool.is_empty() => self.choose(),
            None => None,
        };
        let member = index.and_then(|index| self.members.get_index(index));
        let destination = Destination {
            member: member.map(|(key, _)| *key),
            queued_bytes: member.map_or(self.pool_bytes, |(_, member)| member.queued_bytes),
            far_behind: member.is_some_and(|(_, member)| member.is_far_behind()),
        };
        let Some(message) = admit(destination) else { return };
        let route = keyed.map(|keyed| {
            let route = found.unwrap_or_else(|| self.routes.insert(keyed.key, self.routes_max));
            if ends.is_none_or(|(publisher, _)| publisher == Publisher::Gone) {
                self.routes.bind(route, keyed.publisher, destination.member);
            }
            self.routes.carry(route, keyed.last, keyed.idle_ms);
            route
        });
        let item = Item { message, possibly_seen: false, route, bytes: bytes as u32 };
        match index {
            Some(index) => self.push_to_member(index, item),
            None => self.push_to_pool(item),
        }
    }

    /// A route that is only remembered does not count against a member that takes no new keys.
    #[inline]
    fn lasting_ends(&self, route: RouteId) -> Option<(Publisher, Option<QueueKey>)> {
        let is_active =
            |member| self.members.get(&member).is_some_and(|m| m.standing == Standing::Active);
        self.routes.ends(route).filter(|&(publisher, member)| {
            !self.routes.is_settled(route)
                || member.is_some_and(|member| publisher != Publisher::Gone || is_active(member))
        })
    }

    /// Whether a message with this key would not open a route.
    pub(crate) fn is_open(&mut self, key: &[u8]) -> bool {
        let route = self.routes.find(key, self.now_ms);
        route
            .and_then(|route| self.routes.ends(route))
            .is_some_and(|ends| ends.0 != Publisher::Gone)
    }

    /// Passes on everything that members' windows allow. Adds the members whose queues have
    /// changed to `changed`.
    pub(crate) fn send(
        &mut self,
        changed: &mut Vec<QueueKey>,
        mut send: impl FnMut(QueueKey, &Item<T>),
    ) {
        self.empty_pool();
        for key in self.ready.drain(..) {
            let Some(member) = self.members.get_mut(&key) else { continue };
            member.listed = false;
            while let Some(item) = member.send_next(self.now) {
                send(key, item);
            }
            changed.push(key);
        }
    }

    /// Takes the messages that a member has consumed. One for which `take` returns a route is
    /// settled with that.
    pub(crate) fn consumed(
        &mut self,
        key: QueueKey,
        count: usize,
        take: impl FnMut(Item<T>) -> Option<RouteId>,
    ) {
        let Some((index, _, member)) = self.members.get_full_mut(&key) else { return };
        for route in member.consume(count, self.now).filter_map(take) {
            self.routes.settle(route, self.now_ms);
        }
        self.list(index);
    }

    /// The group is done with a message of this route.
    pub(crate) fn settle(&mut self, route: RouteId) {
        self.routes.settle(route, self.now_ms);
    }

    /// Closes a key on behalf of its member.
    pub(crate) fn close(&mut self, member: QueueKey, key: &[u8]) {
        let route = self.routes.find(key, self.now_ms);
        if let Some(route) = route
            .filter(|route| self.routes.ends(*route).is_some_and(|ends| ends.1 == Some(member)))
        {
            self.routes.close(route);
        }
    }

    /// Closes a publisher's keys. Returns how many each member had.
    pub(crate) fn publisher_stopped(&mut self, publisher: u64) -> Vec<(QueueKey, usize)> {
        self.routes.publisher_stopped(publisher)
    }

    /// Drops what waits for a member, or in the pool. Returns how many messages that was.
    pub(crate) fn shed(&mut self, member: Option<QueueKey>) -> u64 {
        let items = match member {
            Some(key) => self.members.get_mut(&key).map(Member::take_queued).unwrap_or_default(),
            None => {
                let mut items = VecDeque::new();
                while let Some(unit) = self.pool.pop_front() {
                    self.unpool(unit, |_, item| items.push_back(item));
                }
                items
            }
        };
        items.iter().filter_map(|item| item.route).for_each(|route| self.settle(route));
        items.len() as u64
    }

    /// When to call [`Group::sweep`] and then [`Group::send`].
    pub(crate) fn sweep_due(&self) -> Option<Instant> {
        // The pool may be waiting for a quick member that has since stopped moving.
        let passed_over = !self.pool.is_empty() && self.members.values().any(Member::takes_more);
        if passed_over { Some(self.now) } else { self.routes.due() }
    }

    pub(crate) fn sweep(&mut self) {
        self.routes.sweep(self.now_ms);
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = (QueueKey, Standing)> {
        self.members.iter().map(|(key, member)| (*key, member.standing))
    }

    /// What waits for a member, or in the pool.
    pub(crate) fn queued_bytes(&self, member: Option<QueueKey>) -> usize {
        match member {
            Some(key) => self.members.get(&key).map_or(0, |member| member.queued_bytes),
            None => self.pool_bytes,
        }
    }

    /// What waits in the pool, and for members that are there to take it.
    pub(super) fn all_queued_bytes(&self) -> usize {
        let present = self.members.values().filter(|member| member.standing != Standing::Pending);
        self.pool_bytes + present.map(|member| member.queued_bytes).sum::<usize>()
    }

    /// Of one member, or of the whole group.
    pub(crate) fn open_keys(&self, member: Option<QueueKey>) -> usize {
        member.map_or(self.routes.open(), |member| self.routes.open_to(member))
    }

    /// Whether the member has no message to consume and no open key.
    pub(crate) fn is_clear(&self, key: QueueKey) -> bool {
        self.members.get(&key).is_none_or(|member| member.items.is_empty())
            && self.routes.open_to(key) == 0
    }

    #[inline]
    fn index_of(&self, member: QueueKey) -> Option<usize> {
        match self.members.len() {
            ..=SCAN_MEMBERS_MAX => self.members.keys().position(|key| *key == member),
            _ => self.members.get_index_of(&member),
        }
    }

    #[inline]
    fn choose(&mut self) -> Option<usize> {
        let count = self.members.len();
        let in_turn = (self.turn + 1..count).chain(0..count.min(self.turn + 1));
        let members = in_turn.map(|index| (index, &self.members[index]));
        self.turn = self.choice.pick(members, self.pool.len(), self.now)?;
        Some(self.turn)
    }

    fn empty_pool(&mut self) {
        while !self.pool.is_empty()
            && let Some(index) = self.choose()
            && let Some(unit) = self.pool.pop_front()
        {
            if let Unit::Key(route) = unit {
                let publisher = self.routes.ends(route).map_or(Publisher::Gone, |ends| ends.0);
                self.routes.bind(
                    route,
                    publisher,
                    self.members.get_index(index).map(|(key, _)| *key),
                );
            }
            self.unpool(unit, |group, item| group.push_to_member(index, item));
        }
    }

    fn unpool(&mut self, unit: Unit<T>, mut take: impl FnMut(&mut Group<T>, Item<T>)) {
        let (single, several) = match unit {
            Unit::Message(item) => (Some(item), VecDeque::new()),
            Unit::Key(route) => (None, self.pooled_keys.remove(&route).unwrap_or_default()),
        };
        for item in single.into_iter().chain(several) {
            self.pool_bytes -= item.cost();
            take(self, item);
        }
    }

    fn push_to_pool(&mut self, item: Item<T>) {
        self.pool_bytes += item.cost();
        let Some(route) = item.route else { return self.pool.push_back(Unit::Message(item)) };
        let items = self.pooled_keys.entry(route).or_insert_with(|| {
            self.pool.push_back(Unit::Key(route));
            VecDeque::with_capacity(1)
        });
        items.push_back(item);
    }

    #[inline]
    fn push_to_member(&mut self, index: usize, item: Item<T>) {
        self.members[index].push(item);
        self.list(index);
    }

    #[inline]
    fn list(&mut self, index: usize) {
        if let Some((key, member)) = self.members.get_index_mut(index)
            && !std::mem::replace(&mut member.listed, true)
        {
            self.ready.push(*key);
        }
    }
}
