//! Makes the engines of a cluster's nodes act as one broker.
//!
//! It rests on one idea. A queue that needs something from another node gets an *uplink* there,
//! which ends in a *shadow*: a hidden session with that one subscription. A shadow speaks the
//! ordinary protocol, so filters, windows, holds, gaps, groups and drain need nothing new.
//!
//! - A plain subscription, and a group's pool, has an uplink to every other node. Each node routes
//!   only what was published on it, so a message crosses only where it is wanted, and never loops.
//! - A member of a group or durable has one uplink, to the node that dispatches those: its *home*.
//!   Live groups have one home and durables another. If that is this node, the uplink loops back,
//!   so that a change of home is always the same.
//!
//! Between two nodes runs a channel that keeps order within each lane and loses nothing while its
//! epoch lasts. When that ends, so do the uplinks and shadows on it.
#![cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "only a node federates"))]

mod acks;
mod clients;
mod doubt;
mod downstream;
mod exchange;
mod gathering;
mod relay;
mod shadows;
mod uplinks;
mod upstream;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use niobus_codec::Code;
use niobus_codec::datagram::NoticeKind;

use super::Engine;
use crate::refusal::Refusal;
use crate::session::{QueueKey, SessionKey};
use crate::store::DurableId;
pub(super) use doubt::unconfirmed;
pub(crate) use relay::Relay;
use relay::{Header, Kind};

pub(crate) type NodeId = u64;

/// The top bits of a session's id name its node, so that a reply finds its way.
const NODE_BITS: u64 = !0 << 40;

/// What a node knows of its cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct View {
    /// The other nodes that can be reached, each with the epoch of the channel to it.
    pub(crate) peers: BTreeMap<NodeId, u64>,
    /// The node that dispatches live groups, and the one that dispatches durables.
    pub(crate) group_home: Option<NodeId>,
    pub(crate) durable_home: Option<NodeId>,
    /// This node cannot reach a majority.
    pub(crate) is_cut_off: bool,
    /// Every node's address for clients.
    pub(crate) servers: Vec<String>,
}

#[derive(Default)]
pub(super) struct Federation {
    me: NodeId,
    view: View,
    is_catch_up_stale: bool,
    /// Peers that are shutting down.
    leaving: HashSet<NodeId>,
    bridges: HashMap<QueueKey, uplinks::Bridge>,
    uplinks: HashMap<u64, QueueKey>,
    shadows: HashMap<(NodeId, u64), SessionKey>,
    gatherings: HashMap<u64, gathering::Gathering>,
    last_id: u64,
    /// What this node has relayed to itself.
    looped: VecDeque<Bytes>,
    stopped_publishers: VecDeque<u64>,
    /// Bridges that owe credit or lack an uplink, for the timer that is set while there are any.
    untidy: HashSet<QueueKey>,
}

impl Federation {
    pub(super) fn shadows(&self) -> usize {
        self.shadows.len()
    }

    pub(super) fn servers(&self) -> Vec<String> {
        self.view.servers.clone()
    }

    pub(super) fn session_id(&self, random: u64) -> u64 {
        self.me & NODE_BITS | random & !NODE_BITS
    }

    fn node_of(&self, session: u64) -> Option<NodeId> {
        self.view.peers.keys().copied().find(|node| node & NODE_BITS == session & NODE_BITS)
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

impl Engine {
    /// Makes this engine one of a cluster's, before it has any session. Node ids are random.
    pub(crate) fn federate(&mut self, me: NodeId) {
        self.federation = Some(Box::new(Federation { me, ..Federation::default() }));
        self.begin_doubt();
    }

    pub(crate) fn set_view(&mut self, view: View) {
        let Some(federation) = self.federation.as_mut().filter(|known| known.view != view) else {
            return;
        };
        let before = std::mem::replace(&mut federation.view, view.clone());
        let lost = before.peers.iter().filter(|(node, epoch)| view.peers.get(node) != Some(epoch));
        for &node in lost.map(|(node, _)| node) {
            self.federation.iter_mut().for_each(|federation| _ = federation.leaving.remove(&node));
            self.close_shadows_of(node);
            self.lose_uplinks_to(node);
            self.stop_waiting_for(node);
        }
        self.review_bridges();
        if view.is_cut_off {
            self.begin_doubt();
        }
        if before.servers != view.servers {
            let clients = self.sessions.iter().filter(|(_, session)| session.shadow.is_none());
            for key in clients.map(|(key, _)| key).collect::<Vec<_>>() {
                self.notify(key, NoticeKind::Servers, &view.servers.join(","), 0);
            }
        }
    }

    pub(super) fn is_durables_home(&self) -> bool {
        self.federation.as_ref().is_none_or(|known| known.view.durable_home == Some(known.me))
    }

    pub(super) fn restart_feed_everywhere(&mut self, durable: DurableId) {
        self.relay_to_peers(&Header::of(Kind::RestartFeed, durable));
        self.restart_feed(durable);
    }

    /// Its members' nodes join them again, to a feed that reads from the start.
    fn restart_feed(&mut self, durable: DurableId) {
        if let Some(team) = self.durables_team(durable) {
            self.end_members(team, &Refusal::new(Code::StoreFailed, "the durable is read anew"));
        }
    }
}
