//! A client as the broker knows it, and the parts that it is made of. No part looks at another
//! session: what crosses sessions is the engine's work.

mod backlog;
mod credit;
mod intake;
mod queue;
mod ready;
mod records;
mod stream;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use niobus_codec::ClientState;
use niobus_codec::fields::Secret;

use crate::access::Principal;
use crate::budget::Budget;
use crate::connection_id::ConnectionId;

pub(crate) use credit::Credit;
pub(crate) use intake::{Admitted, Cursor, Intake, Parcel, Parked, Role, next_parcel};
pub(crate) use queue::{Policy, Queue, Window};
pub(crate) use records::Records;
pub(crate) use stream::Stream;

slotmap::new_key_type! {
    pub(crate) struct SessionKey;
    pub(crate) struct QueueKey;
    pub(crate) struct GroupKey;
}

pub(crate) struct Session {
    pub(crate) identity: Identity,
    pub(crate) presence: Presence,
    pub(crate) drain: Drain,
    pub(crate) shadow: Option<Box<Shadow>>,
    /// Sequenced datagrams to the client.
    pub(crate) stream: Stream,
    /// Sequenced datagrams from the client.
    pub(crate) received: u64,
    pub(crate) received_acknowledged: u64,
    pub(crate) credit: Credit,
    pub(crate) intake: Intake,
    /// By the id of each queue's first subscription.
    pub(crate) queues: HashMap<u32, QueueKey>,
    /// Queues with something that their window allows, waiting for room on the link.
    pub(crate) ready: ready::Ready,
    /// The latency level of its first subscription.
    pub(crate) level: Option<u8>,
    /// When it last consumed anything.
    pub(crate) progress_at: Instant,
    /// Listed for the next collection of output.
    pub(crate) touched: bool,
}

/// What makes a session stand for a queue on another node of the cluster.
pub(crate) struct Shadow {
    pub(crate) node: u64,
    /// Of its uplink there.
    pub(crate) id: u64,
    pub(crate) lane: u8,
    /// It feeds a group, which needs to know each message's publisher.
    pub(crate) for_group: bool,
    /// Its client was subscribed before it came, and has missed whatever was published here.
    pub(crate) missed: bool,
    /// Its client has lost its link.
    pub(crate) pending: bool,
}

#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) id: u64,
    pub(crate) name: Arc<str>,
    pub(crate) principal: Arc<Principal>,
    pub(crate) token: Secret,
    pub(crate) instance: Secret,
    pub(crate) producer: Secret,
    pub(crate) attempt: u64,
    pub(crate) address: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Active(ConnectionId),
    Pending { until: Instant },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Drain {
    No,
    Draining,
    /// And the client has been told that nothing is left.
    Drained,
}

impl Session {
    pub(crate) fn new(
        identity: Identity,
        link: ConnectionId,
        budget: &Budget,
        now: Instant,
    ) -> Session {
        Session {
            identity,
            presence: Presence::Active(link),
            drain: Drain::No,
            shadow: None,
            stream: Stream::new(budget),
            received: 0,
            received_acknowledged: 0,
            credit: Credit::new(budget),
            intake: Intake::default(),
            queues: HashMap::default(),
            ready: ready::Ready::default(),
            level: None,
            progress_at: now,
            touched: false,
        }
    }

    pub(crate) fn link(&self) -> Option<ConnectionId> {
        match self.presence {
            Presence::Active(link) => Some(link),
            Presence::Pending { .. } => None,
        }
    }

    pub(crate) fn state(&self) -> ClientState {
        match (self.presence, self.drain) {
            (Presence::Pending { .. }, _) => ClientState::Pending,
            (_, Drain::No) => ClientState::Active,
            (_, Drain::Draining) => ClientState::Draining,
            (_, Drain::Drained) => ClientState::Drained,
        }
    }

    /// Whether records can go out without waiting for their queue's turn.
    #[inline]
    pub(crate) fn takes_at_once(&self, bytes: usize, unacknowledged_bytes_max: usize) -> bool {
        self.takes_deliveries(unacknowledged_bytes_max)
            && (!self.stream.is_short()
                || bytes <= self.stream.turn_bytes() && self.ready.is_empty())
    }

    /// Whether a delivery can go out now, rather than wait in its queue.
    #[inline]
    pub(crate) fn takes_deliveries(&self, unacknowledged_bytes_max: usize) -> bool {
        self.link().is_some() && self.stream.has_room(unacknowledged_bytes_max)
    }
}
