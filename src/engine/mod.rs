//! The whole broker as a state machine. It takes input and the time, and returns [`Action`]s.
//!
//! One lock guards it. Work under that lock is per run of messages rather than per message, and
//! reading, checking and writing sockets all happen outside it. In return there is no lock order
//! to get wrong, and any scenario can be played on a virtual clock.
//!
//! This file holds the state. Each concern adds its methods in a file of its own.

mod admin;
mod announcing;
mod delivery;
mod dispatching;
mod drain;
mod durables;
mod federation;
mod feeding;
mod groups;
mod handshake;
mod holds;
mod keys;
mod lifecycle;
mod links;
mod memory;
mod output;
mod permitting;
mod publishing;
mod replay;
mod retained;
mod staging;
mod storage;
mod store_calls;
mod subscribing;
#[cfg(test)]
mod tests;
mod timers;
mod topics;
mod traffic;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use niobus_codec::Code;
use slotmap::SlotMap;

use crate::access::{Access, Login, Principal};
use crate::budget::Budget;
use crate::config::Config;
use crate::connection_id::ConnectionId;
use crate::routing::{Router, Selector};
use crate::session::{GroupKey, Queue, QueueKey, Session, SessionKey};
use crate::stats::Stats;
pub(crate) use admin::Caller;
pub(crate) use federation::Relay;
#[cfg(any(test, feature = "cluster"))]
pub(crate) use federation::View;
pub(crate) use links::Entropy;

pub(crate) struct Engine {
    config: Config,
    access: Arc<Access>,
    anonymous: Arc<Principal>,
    /// Links that have not got through their handshake.
    handshakes: HashSet<ConnectionId>,
    budget: Budget,
    /// The time of the input being handled.
    now: Instant,
    links: HashMap<ConnectionId, links::Link>,
    sessions: SlotMap<SessionKey, Session>,
    sessions_by_id: HashMap<u64, SessionKey>,
    sessions_by_name: HashMap<Arc<str>, SessionKey>,
    /// Why recent sessions stopped, to tell a client that returns.
    endings: VecDeque<(u64, Code)>,
    queues: SlotMap<QueueKey, Queue>,
    groups: SlotMap<GroupKey, groups::Team>,
    /// By name and pattern.
    groups_by_name: BTreeMap<(String, String), GroupKey>,
    drain_waiters: Vec<(SessionKey, Caller)>,
    /// Without a data directory there is none.
    storage: Option<storage::Storage>,
    /// By publisher, which may have stopped.
    lines: HashMap<SessionKey, staging::Line>,
    /// Durables' groups that may have something for the store.
    listed_feeds: Vec<GroupKey>,
    replays: HashMap<QueueKey, replay::Replay>,
    retained: retained::Retained,
    router: Router<Target>,
    /// Patterns of ended subscriptions, leaving the router a few at a time.
    retiring: Vec<(QueueKey, Vec<Selector>)>,
    filter_bytes: usize,
    /// In a cluster.
    federation: Option<Box<federation::Federation>>,
    /// While a node may not know of every durable: until when live messages wait.
    doubt: Option<Instant>,
    topics: topics::Topics,
    scarcity: memory::Scarcity,
    timers: timers::Timers,
    /// Sessions that may have output.
    touched: Vec<SessionKey>,
    actions: Vec<Action>,
    /// Scratch for one look-up in the router.
    targets: Vec<Target>,
    /// That look-up's topic also has subscriptions with filters.
    filtered: bool,
    /// A queue that a filter has just overfilled.
    overfilled: Option<QueueKey>,
    /// Scratch for serving one group.
    changed_members: Vec<QueueKey>,
    /// Set by a shutdown: when to stop waiting for subscribers.
    closing_at: Option<Instant>,
    stats: Stats,
}

/// One subscription: its queue, and which of the queue's patterns it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Target {
    queue: QueueKey,
    index: u32,
}

/// What the engine wants done.
#[derive(Debug)]
pub(crate) enum Action {
    Link(ConnectionId, Step),
    /// Check a password, off the network workers, and call [`Engine::checked`].
    Check(Box<Login>),
    Relay(Box<Relay>),
}

/// What is to be done to a connection.
#[derive(Debug)]
pub(crate) enum Step {
    Send(Bytes),
    /// Call [`Engine::drained`] once all that was sent has been written.
    ReportDrained,
    /// Let the kernel hold little that it has not sent.
    KeepShort,
    /// End the output after what was sent.
    Finish,
    Abort,
}

impl Engine {
    pub(crate) fn new(config: Config, now: Instant) -> Engine {
        Engine {
            budget: Budget::new(config.memory_max),
            retained: retained::Retained::new(config.retained_max),
            config,
            access: Arc::default(),
            anonymous: Principal::anonymous(),
            handshakes: HashSet::default(),
            now,
            links: HashMap::default(),
            sessions: SlotMap::default(),
            sessions_by_id: HashMap::default(),
            sessions_by_name: HashMap::default(),
            endings: VecDeque::new(),
            queues: SlotMap::default(),
            groups: SlotMap::default(),
            groups_by_name: BTreeMap::new(),
            drain_waiters: Vec::new(),
            storage: None,
            lines: HashMap::default(),
            listed_feeds: Vec::new(),
            replays: HashMap::default(),
            router: Router::new(),
            retiring: Vec::new(),
            scarcity: memory::Scarcity::default(),
            timers: timers::Timers::default(),
            touched: Vec::new(),
            actions: Vec::new(),
            targets: Vec::new(),
            filter_bytes: 0,
            federation: None,
            doubt: None,
            filtered: false,
            overfilled: None,
            topics: topics::Topics::new(now),
            changed_members: Vec::new(),
            closing_at: None,
            stats: Stats::default(),
        }
    }

    /// Sets the time for the calls that follow. It never goes back.
    pub(crate) fn at(&mut self, now: Instant) -> &mut Engine {
        self.now = self.now.max(now);
        self
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            connections: self.links.len(),
            sessions: self.sessions.len()
                - self.federation.as_ref().map_or(0, |known| known.shadows()),
            memory_bytes: self.budget.used(),
            ..self.stats.clone()
        }
    }
}
