//! Which member each key goes to.
//!
//! A route belongs to a *lane*: all routes from one publisher to one member. Lanes are indexed both
//! ways, so when either end stops, its routes go in one step however many they are. A hand that
//! sweeps the table then frees them, along with those that have been idle too long.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use slab::Slab;
use slotmap::{Key as _, SlotMap};

use crate::key::Key;
use crate::session::QueueKey;

/// What one sweep looks at: a fraction of a millisecond's work.
const SWEEP_ROUTES_MAX: usize = 16 * 1024;
/// How many places a new route searches for room in a crowded table.
const EVICT_ROUTES_MAX: usize = 32;
/// A smaller table stays in the cache by itself.
const PREFETCH_ROUTES_MIN: usize = 16 * 1024;

slotmap::new_key_type! { struct LaneKey; }

/// Who opened a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Publisher {
    Session(u64),
    /// It has stopped. The route is not open any more, but is remembered until it expires, so
    /// that short-lived publishers of one key still reach one member.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RouteId(u32);

pub(super) struct Routes {
    routes: Slab<Route>,
    /// Each route's hash and place.
    index: HashTable<(u32, u32)>,
    hasher: RandomState,
    lanes: SlotMap<LaneKey, Lane>,
    by_publisher: BTreeMap<(Publisher, Option<QueueKey>), LaneKey>,
    by_member: BTreeSet<(Option<QueueKey>, LaneKey)>,
    open: usize,
    idle_default: Duration,
    /// Times are milliseconds since this.
    epoch: Instant,
    hand: usize,
    /// No route is due before this.
    due_ms: u64,
    /// The same for the routes that the hand has passed in this round.
    next_due_ms: u64,
}

struct Route {
    key: Key,
    hash: u32,
    /// Stale once the member has left.
    lane: LaneKey,
    /// Messages that are waiting, or with the member. While there are any, the route stays.
    unsettled: u32,
    closing: bool,
    /// Up to 49 days.
    idle_ms: u32,
    expires_ms: u64,
}

struct Lane {
    publisher: Publisher,
    /// `None` for keys that wait for a member.
    member: Option<QueueKey>,
    routes: usize,
}

impl Routes {
    pub(super) fn new(idle_default: Duration, now: Instant) -> Routes {
        Routes {
            routes: Slab::new(),
            index: HashTable::new(),
            hasher: RandomState::default(),
            lanes: SlotMap::default(),
            by_publisher: BTreeMap::new(),
            by_member: BTreeSet::new(),
            open: 0,
            idle_default,
            epoch: now,
            hand: 0,
            due_ms: u64::MAX,
            next_due_ms: u64::MAX,
        }
    }

    pub(super) fn open(&self) -> usize {
        self.open
    }

    pub(super) fn open_to(&self, member: QueueKey) -> usize {
        let lanes = self.lanes_of(member).map(|lane| &self.lanes[lane]);
        lanes.filter(|lane| lane.publisher != Publisher::Gone).map(|lane| lane.routes).sum()
    }

    /// The time in the form that the calls below take.
    #[inline]
    pub(super) fn clock(&self, now: Instant) -> u64 {
        (now - self.epoch).as_millis() as u64
    }

    /// Brings these keys' routes into the cache. One after another, each look-up in a large table
    /// waits for memory three times. In short loops like these, the waits overlap.
    pub(super) fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        if self.routes.len() < PREFETCH_ROUTES_MIN {
            return;
        }
        let mut found: Vec<_> = keys.map(|key| self.hasher.hash_one(key) as u32).collect();
        for hash in &mut found {
            *hash = self.index.iter_hash(widen(*hash)).next().map_or(0, |(_, id)| *id);
        }
        let routes = found.iter().filter_map(|id| self.routes.get(*id as usize));
        std::hint::black_box(
            routes.fold(0, |sum, route| sum ^ route.unsettled ^ route.key.as_bytes().len() as u32),
        );
    }

    /// The key's route, unless it has expired.
    #[inline]
    pub(super) fn find(&mut self, key: &[u8], now_ms: u64) -> Option<RouteId> {
        let hash = self.hasher.hash_one(key) as u32;
        let is_it = |&(other, id): &(u32, u32)| {
            other == hash && self.routes[id as usize].key.as_bytes() == key
        };
        let id = RouteId(self.index.find(widen(hash), is_it)?.1);
        let route = &self.routes[id.0 as usize];
        if route.unsettled == 0 && route.expires_ms <= now_ms {
            self.remove(id);
            return None;
        }
        Some(id)
    }

    /// Adds a route that is in no lane yet. Past `routes_max`, remembered ones make way.
    pub(super) fn insert(&mut self, key: &[u8], routes_max: usize) -> RouteId {
        if self.routes.len() >= routes_max {
            self.evict();
        }
        let hash = self.hasher.hash_one(key) as u32;
        let id = self.routes.insert(Route {
            key: Key::new(key),
            hash,
            lane: LaneKey::null(),
            unsettled: 0,
            closing: false,
            idle_ms: self.idle_default.as_millis().try_into().unwrap_or(u32::MAX),
            expires_ms: u64::MAX,
        }) as u32;
        self.index.insert_unique(widen(hash), (hash, id), |(hash, _)| widen(*hash));
        RouteId(id)
    }

    /// The route's publisher and member, unless its member has left.
    #[inline]
    pub(super) fn ends(&self, id: RouteId) -> Option<(Publisher, Option<QueueKey>)> {
        self.lanes.get(self.routes[id.0 as usize].lane).map(|lane| (lane.publisher, lane.member))
    }

    pub(super) fn is_settled(&self, id: RouteId) -> bool {
        self.routes[id.0 as usize].unsettled == 0
    }

    pub(super) fn bind(&mut self, id: RouteId, publisher: Publisher, member: Option<QueueKey>) {
        let lane = *self.by_publisher.entry((publisher, member)).or_insert_with(|| {
            let lane = self.lanes.insert(Lane { publisher, member, routes: 0 });
            self.by_member.insert((member, lane));
            lane
        });
        self.lanes[lane].routes += 1;
        self.open += usize::from(publisher != Publisher::Gone);
        let earlier = std::mem::replace(&mut self.routes[id.0 as usize].lane, lane);
        self.leave_lane(earlier);
    }

    /// Counts a message on the route.
    #[inline]
    pub(super) fn carry(&mut self, id: RouteId, last: bool, idle_ms: Option<u64>) {
        let route = &mut self.routes[id.0 as usize];
        route.unsettled += 1;
        route.closing = last;
        route.idle_ms = idle_ms.map_or(route.idle_ms, |ms| ms.try_into().unwrap_or(u32::MAX));
    }

    /// Counts a message off the route. A route is idle from when it has none.
    #[inline]
    pub(super) fn settle(&mut self, id: RouteId, now_ms: u64) {
        let route = &mut self.routes[id.0 as usize];
        route.unsettled -= 1;
        if route.unsettled > 0 {
            return;
        }
        if route.closing {
            return self.remove(id);
        }
        route.expires_ms = now_ms.saturating_add(route.idle_ms.into());
        self.due_ms = self.due_ms.min(route.expires_ms);
        self.next_due_ms = self.next_due_ms.min(route.expires_ms);
    }

    /// Removes the route once its messages are settled, unless another comes first.
    pub(super) fn close(&mut self, id: RouteId) {
        self.routes[id.0 as usize].closing = true;
        if self.is_settled(id) {
            self.remove(id);
        }
    }

    /// Ends all routes to a member. Returns how many each publisher had open.
    pub(super) fn member_left(&mut self, member: QueueKey) -> Vec<(u64, usize)> {
        let lanes: Vec<_> = self.lanes_of(member).collect();
        let open = lanes.into_iter().filter_map(|lane| match self.remove_lane(lane)? {
            Lane { publisher: Publisher::Session(id), routes, .. } => Some((id, routes)),
            Lane { publisher: Publisher::Gone, .. } => None,
        });
        let open: Vec<_> = open.collect();
        self.open -= open.iter().map(|(_, routes)| routes).sum::<usize>();
        open
    }

    /// Closes all of a publisher's routes. Returns how many each member had.
    pub(super) fn publisher_stopped(&mut self, id: u64) -> Vec<(QueueKey, usize)> {
        let (publisher, mut held) = (Publisher::Session(id), Vec::new());
        while let Some((&ends, &lane)) = self.by_publisher.range((publisher, None)..).next()
            && ends.0 == publisher
        {
            self.by_publisher.remove(&ends);
            let lane = &mut self.lanes[lane];
            lane.publisher = Publisher::Gone;
            self.open -= lane.routes;
            held.extend(lane.member.map(|member| (member, lane.routes)));
        }
        held
    }

    /// When [`Routes::sweep`] may next find something.
    pub(super) fn due(&self) -> Option<Instant> {
        self.epoch
            .checked_add(Duration::from_millis(self.due_ms))
            .filter(|_| self.due_ms < u64::MAX)
    }

    /// Moves the hand some way, and removes the expired routes that it passes.
    pub(super) fn sweep(&mut self, now_ms: u64) {
        let end = (self.hand + SWEEP_ROUTES_MAX).min(self.routes.capacity());
        for place in self.hand..end {
            match self.routes.get(place).filter(|route| route.unsettled == 0) {
                Some(route) if route.expires_ms <= now_ms => self.remove(RouteId(place as u32)),
                Some(route) => self.next_due_ms = self.next_due_ms.min(route.expires_ms),
                None => {}
            }
        }
        self.hand = end;
        if end == self.routes.capacity() {
            (self.hand, self.due_ms) = (0, std::mem::replace(&mut self.next_due_ms, u64::MAX));
        }
        if self.routes.is_empty() {
            (self.routes, self.index) = (Slab::new(), HashTable::new());
            (self.hand, self.due_ms) = (0, u64::MAX);
        }
    }

    fn evict(&mut self) {
        let start =
            self.hasher.hash_one(self.routes.vacant_key() ^ self.open) as usize % self.routes.len();
        for id in (start..start + EVICT_ROUTES_MAX).map(|place| RouteId(place as u32)) {
            if self.routes.contains(id.0 as usize)
                && self.is_settled(id)
                && self.ends(id).is_none_or(|(publisher, _)| publisher == Publisher::Gone)
            {
                self.remove(id);
            }
        }
    }

    fn remove(&mut self, id: RouteId) {
        let route = self.routes.remove(id.0 as usize);
        if let Ok(entry) = self.index.find_entry(widen(route.hash), |(_, other)| *other == id.0) {
            entry.remove();
        }
        self.leave_lane(route.lane);
    }

    fn leave_lane(&mut self, key: LaneKey) {
        let Some(lane) = self.lanes.get_mut(key) else { return };
        lane.routes -= 1;
        self.open -= usize::from(lane.publisher != Publisher::Gone);
        if lane.routes == 0 {
            self.remove_lane(key);
        }
    }

    fn remove_lane(&mut self, key: LaneKey) -> Option<Lane> {
        let lane = self.lanes.remove(key)?;
        self.by_member.remove(&(lane.member, key));
        if self.by_publisher.get(&(lane.publisher, lane.member)) == Some(&key) {
            self.by_publisher.remove(&(lane.publisher, lane.member));
        }
        Some(lane)
    }

    fn lanes_of(&self, member: QueueKey) -> impl Iterator<Item = LaneKey> {
        let least = LaneKey::from(slotmap::KeyData::from_ffi(0));
        let from_first = self.by_member.range((Some(member), least)..);
        from_first.take_while(move |(other, _)| *other == Some(member)).map(|(_, lane)| *lane)
    }
}

/// The table takes its bucket from the low bits of a hash and its tag from the high bits.
#[inline]
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
