//! The near end: which shadows on other nodes feed a queue.

use std::collections::BTreeMap;

use niobus_codec::datagram::{Datagram, Subscribe};
use niobus_codec::{Code, Position};

use super::NodeId;
use super::relay::{self, CONTROL_LANE, Header, Kind};
use crate::engine::Engine;
use crate::session::QueueKey;
use crate::store::Settle;

/// What each node may have on its way to one queue.
pub(super) const WINDOW_BYTES: u32 = 2 * 1024 * 1024;
pub(super) const WINDOW_MESSAGES: u32 = 32 * 1024;
/// A shadow has one queue, with this id.
pub(super) const SHADOW_QUEUE: u32 = 1;

pub(super) struct Bridge {
    /// The queue's first subscription, as a shadow is to make it.
    pub(super) request: Subscribe,
    pub(super) uplinks: Vec<Uplink>,
    /// How many of the queue's subscriptions the client has been told of.
    pub(super) answered: usize,
    /// For a pool: members that are told once every node routes to it.
    pub(super) waiting: Vec<QueueKey>,
    /// For a member: messages and bytes that its client has from an earlier home.
    pub(super) stale: (u32, u64),
    /// For a member of a durable: acks that its home may not have stored.
    pub(super) acks: Settle,
    /// For the same: the end of what it has been sent, by shard. It can acknowledge no more.
    pub(super) sent_until: BTreeMap<u16, Position>,
}

pub(super) struct Uplink {
    pub(super) node: NodeId,
    pub(super) id: u64,
    /// How many of the queue's subscriptions the shadow has.
    pub(super) confirmed: usize,
    /// Received, and not yet reported as consumed.
    pub(super) owed: (u32, u64),
    /// The home has said that the draining member has nothing left.
    pub(super) clear: bool,
}

impl Bridge {
    pub(super) fn is_member(&self) -> bool {
        !self.request.group.is_empty() || !self.request.durable.is_empty()
    }
}

impl Engine {
    /// Makes other nodes feed the subscription that was last added to a queue. The client is
    /// answered when they all do.
    pub(in crate::engine) fn bridge(&mut self, key: QueueKey, subscribe: &Subscribe) {
        let Some(federation) = &mut self.federation else { return };
        let bridge = federation.bridges.entry(key).or_insert_with(|| {
            let request = Subscribe { id: SHADOW_QUEUE, ..subscribe.clone() };
            let mut bridge = Bridge {
                request,
                uplinks: Vec::new(),
                answered: 0,
                waiting: Vec::new(),
                stale: (0, 0),
                acks: Settle::default(),
                sent_until: BTreeMap::new(),
            };
            if !bridge.is_member() {
                (bridge.request.window_bytes, bridge.request.window_messages) =
                    (WINDOW_BYTES, WINDOW_MESSAGES);
            }
            bridge
        });
        self.queues[key].is_remote_member = bridge.is_member();
        let index = self.queues[key].selectors.len() - 1;
        for (node, id) in
            bridge.uplinks.iter().map(|uplink| (uplink.node, uplink.id)).collect::<Vec<_>>()
        {
            self.send_subscribe(key, index, node, id);
        }
        self.review_bridge(key);
    }

    /// Answers a new member of a live group, once every node routes to the group's pool.
    pub(in crate::engine) fn answer_when_bridged(
        &mut self,
        pool: QueueKey,
        member: QueueKey,
        subscribe: &Subscribe,
    ) {
        if self.bridge_mut(pool).is_none() {
            self.bridge(pool, &Subscribe { group: String::new(), ..subscribe.clone() });
        }
        self.bridge_mut(pool).into_iter().for_each(|bridge| bridge.waiting.push(member));
        self.answer_confirmed(pool);
    }

    pub(in crate::engine) fn unbridge(&mut self, key: QueueKey) {
        self.store_relayed_acks(key);
        let Some(bridge) =
            self.federation.as_mut().and_then(|federation| federation.bridges.remove(&key))
        else {
            return;
        };
        bridge.uplinks.into_iter().for_each(|uplink| self.close_uplink(&uplink));
    }

    pub(super) fn review_bridges(&mut self) {
        let keys = self.federation.iter().flat_map(|federation| federation.bridges.keys());
        keys.copied().collect::<Vec<_>>().into_iter().for_each(|key| self.review_bridge(key));
    }

    /// Gives a queue the uplinks that it should have.
    pub(super) fn review_bridge(&mut self, key: QueueKey) {
        let Some(federation) = &self.federation else { return };
        let (Some(bridge), view) = (federation.bridges.get(&key), &federation.view) else { return };
        let mut wanted: Vec<_> = match (bridge.is_member(), bridge.request.durable.is_empty()) {
            (false, _) => view.peers.keys().copied().collect(),
            (true, true) => view.group_home.into_iter().collect(),
            (true, false) => view.durable_home.into_iter().collect(),
        };
        wanted.retain(|node| {
            (*node == federation.me || view.peers.contains_key(node))
                && !federation.leaving.contains(node)
        });
        // A node that is leaving closes a plain uplink itself, after its last message.
        let stays = |uplink: &Uplink| wanted.contains(&uplink.node) || !bridge.is_member();
        let gone: Vec<_> = bridge
            .uplinks
            .iter()
            .filter(|uplink| !stays(uplink))
            .map(|uplink| uplink.node)
            .collect();
        wanted.retain(|node| bridge.uplinks.iter().all(|uplink| uplink.node != *node));
        gone.into_iter().for_each(|node| self.drop_uplink(key, node, true));
        wanted.into_iter().for_each(|node| self.open_uplink(key, node));
        self.answer_confirmed(key);
    }

    fn open_uplink(&mut self, key: QueueKey, node: NodeId) {
        let Some(federation) = &mut self.federation else { return };
        let (id, queue) = (federation.next_id(), &self.queues[key]);
        let Some(bridge) = federation.bridges.get_mut(&key) else { return };
        bridge.uplinks.push(Uplink { node, id, confirmed: 0, owed: (0, 0), clear: false });
        federation.uplinks.insert(id, key);
        let (name, user) = match (self.sessions.get(queue.session), queue.group) {
            (Some(session), _) => {
                (session.identity.name.to_string(), session.identity.principal.user.clone())
            }
            (None, group) => (
                group.map(|group| self.groups[group].name.clone()).unwrap_or_default(),
                String::new(),
            ),
        };
        let lane = bridge.request.latency_level.unwrap_or(queue.level);
        let (late, for_group) = (bridge.answered > 0 && !bridge.is_member(), queue.group.is_some());
        let (session, count) = (queue.session, queue.selectors.len());
        self.relay(
            node,
            CONTROL_LANE,
            &Header { name, user, lane, late, for_group, ..Header::of(Kind::Open, id) },
            None,
        );
        self.relay_standing_of(session, key);
        (0..count).for_each(|index| self.send_subscribe(key, index, node, id));
    }

    fn send_subscribe(&mut self, key: QueueKey, index: usize, node: NodeId, id: u64) {
        let Some(bridge) =
            self.federation.as_ref().and_then(|federation| federation.bridges.get(&key))
        else {
            return;
        };
        let selector = &self.queues[key].selectors[index];
        let subscribe = Subscribe {
            id: SHADOW_QUEUE + index as u32,
            shares: if index == 0 { 0 } else { SHADOW_QUEUE },
            pattern: selector.pattern.to_string(),
            filter: selector.filter_text().into(),
            ..bridge.request.clone()
        };
        self.send_up(node, id, &Datagram::Subscribe(subscribe));
    }

    pub(super) fn lose_uplinks_to(&mut self, node: NodeId) {
        let keys = self.federation.iter().flat_map(|federation| federation.bridges.keys());
        keys.copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|key| self.drop_uplink(key, node, true));
    }

    pub(super) fn shadow_closed(&mut self, node: NodeId, closed: &Header) {
        let Some(federation) = &mut self.federation else { return };
        let Some(&key) = federation.uplinks.get(&closed.id) else { return };
        // A node that shuts down has sent or counted all that it had.
        let planned = closed.code == Some(Code::ShuttingDown);
        if planned {
            federation.leaving.insert(node);
        } else {
            log::warn!("node {node:x} ended a subscription of this node's: {}", closed.text);
        }
        self.drop_uplink(key, node, !planned);
        self.answer_confirmed(key);
        self.tidy_later(key);
    }

    pub(super) fn drop_uplink(&mut self, key: QueueKey, node: NodeId, may_have_missed: bool) {
        let Some(bridge) =
            self.federation.as_mut().and_then(|federation| federation.bridges.get_mut(&key))
        else {
            return;
        };
        let Some(uplink) = bridge.uplinks.extract_if(.., |uplink| uplink.node == node).next()
        else {
            return;
        };
        let mut missed = may_have_missed;
        if bridge.is_member() {
            // The next home starts afresh, with what a durable still has pending.
            bridge.stale = self.queues[key].forget_home();
            missed = bridge.request.durable.is_empty();
        }
        let missed = missed && bridge.answered > 0;
        self.store_relayed_acks(key);
        self.close_uplink(&uplink);
        if missed {
            self.take_gap(key, 0);
        }
        self.touch(self.queues[key].session);
    }

    fn close_uplink(&mut self, uplink: &Uplink) {
        self.federation.iter_mut().for_each(|federation| _ = federation.uplinks.remove(&uplink.id));
        self.relay(uplink.node, CONTROL_LANE, &Header::of(Kind::Close, uplink.id), None);
    }

    pub(super) fn send_up(&mut self, node: NodeId, id: u64, datagram: &Datagram<'_>) {
        self.relay(node, CONTROL_LANE, &Header::of(Kind::Up, id), Some(relay::body_of(datagram)));
    }

    pub(super) fn bridge_mut(&mut self, key: QueueKey) -> Option<&mut Bridge> {
        self.federation.as_mut()?.bridges.get_mut(&key)
    }

    pub(super) fn uplink_mut(&mut self, key: QueueKey, id: u64) -> Option<&mut Uplink> {
        self.bridge_mut(key)?.uplinks.iter_mut().find(|uplink| uplink.id == id)
    }
}
