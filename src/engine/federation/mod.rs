//! Makes the engines of a cluster's nodes act as one broker.
//!
//! It rests on one idea. A queue that needs something from another node gets an *uplink* there,
//! which ends in a *shadow*: a hidden session with that one subscription. A shadow speaks the
//! ordinary protocol, so filters, windows, holds, gaps, groups and drain need nothing new.
//!
//! - A plain subscription, and a group's pool, has an uplink to every other node. Each node routes
//!   only what was published on it, so a message crosses only where it is wanted, and never loops.
//! - A member of a group or durable has one uplink, to the node that dispatches those: its *home*.
//!   If that is this node, the uplink loops back, so that a change of home is always the same.
//!
//! Between two nodes runs a channel that keeps order within each lane and loses nothing while its
//! epoch lasts. When that ends, so do the uplinks and shadows on it.
#![cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "only a node federates"))]

mod acks;
mod doubt;
mod downstream;
mod gathering;
mod relay;
mod shadows;
mod uplinks;
mod upstream;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Hello, LEVEL_DEFAULT, Notice, NoticeKind};
use niobus_codec::fields::Malformed;
use niobus_codec::record::{Envelope, Record, ReplyTo};

use super::{Action, Engine};
use crate::refusal::Refusal;
use crate::session::{QueueKey, Records, Session, SessionKey};
use crate::store::DurableId;
pub(super) use doubt::unconfirmed;
pub(crate) use relay::Relay;
use relay::{CONTROL_LANE, Header, Kind};

pub(crate) type NodeId = u64;

/// The top bits of a session's id name its node, so that a reply finds its way.
const NODE_BITS: u64 = !0 << 40;
/// How many stopped publishers of other nodes are remembered. Their last messages may still come.
const STOPPED_MAX: usize = 4096;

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

    /// Takes a [`Relay`] of another node's engine, with its parts joined.
    pub(crate) fn relayed(&mut self, from: NodeId, bytes: &[u8]) {
        let known = |federation: &Federation| {
            from == federation.me || federation.view.peers.contains_key(&from)
        };
        if self.federation.as_deref().is_some_and(known)
            && let Err(error) =
                relay::split(bytes).and_then(|(header, body)| self.take_relayed(from, header, body))
        {
            log::error!("node {from:x} sent what this one cannot read: {error}");
        }
    }

    fn take_relayed(&mut self, from: NodeId, header: Header, body: &[u8]) -> Result<(), Malformed> {
        match header.kind {
            Kind::Open => self.open_shadow(from, &header),
            Kind::Up | Kind::Standing | Kind::Close => self.steer_shadow(from, &header, body)?,
            Kind::Down => self.take_from_shadow(header.id, Datagram::decode(body)?)?,
            Kind::Closed => self.shadow_closed(from, &header),
            Kind::Reply => self.take_reply(body)?,
            Kind::MemberStopped => {
                if let Some(&session) = self.sessions_by_id.get(&header.id) {
                    self.send(session, &Datagram::decode(body)?);
                }
            }
            Kind::PublisherStopped => {
                if let Some(stopped) =
                    self.federation.as_mut().map(|known| &mut known.stopped_publishers)
                {
                    stopped.truncate(STOPPED_MAX - 1);
                    stopped.push_front(header.id);
                }
                self.close_keys_of(header.id, &header.name);
            }
            Kind::Claim => self.give_way(&header),
            Kind::Call => self.take_call(from, header.id, Datagram::decode(body)?),
            Kind::Answer => self.take_answer(from, header),
            Kind::RestartFeed => self.restart_feed(header.id),
            Kind::Unknown => {}
        }
        Ok(())
    }

    /// Handles what this node has relayed to itself. Returns whether there was anything.
    pub(super) fn take_looped(&mut self) -> bool {
        let Some(federation) = self.federation.as_mut().filter(|known| !known.looped.is_empty())
        else {
            return false;
        };
        let me = federation.me;
        std::mem::take(&mut federation.looped).iter().for_each(|bytes| self.relayed(me, bytes));
        true
    }

    fn relay(
        &mut self,
        to: NodeId,
        lane: u8,
        header: &Header,
        body: impl IntoIterator<Item = Bytes>,
    ) {
        let Some(federation) = &mut self.federation else { return };
        let parts = relay::join(header, body);
        if to == federation.me {
            federation.looped.push_back(parts.concat().into());
        } else if let Some(&epoch) = federation.view.peers.get(&to) {
            self.actions.push(Action::Relay(Relay { to, epoch, lane, parts }.into()));
        }
    }

    fn relay_to_peers(&mut self, header: &Header) {
        let peers = self.federation.iter().flat_map(|federation| federation.view.peers.keys());
        peers
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|node| self.relay(node, CONTROL_LANE, header, None));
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
        let team = self.storage.as_ref().and_then(|storage| storage.durables.get(&durable)?.team);
        if let Some(team) = team {
            self.end_members(team, &Refusal::new(Code::StoreFailed, "the durable is read anew"));
        }
    }

    /// Passes a reply to the node of the session that asked. False if there is none.
    pub(super) fn relay_reply(&mut self, to: ReplyTo, records: &Records<'_>) -> bool {
        let node = self.federation.as_ref().and_then(|federation| federation.node_of(to.session));
        let send = |node| {
            self.relay(
                node,
                LEVEL_DEFAULT,
                &Header::of(Kind::Reply, 0),
                Some(records.share(&self.budget)),
            )
        };
        node.map(send).is_some()
    }

    fn take_reply(&mut self, record: &[u8]) -> Result<(), Malformed> {
        let to = Envelope::skim(Record::take(&mut &record[..])?.fields).reply_to;
        let asker = to.and_then(|to| self.sessions_by_id.get(&to.session)).copied();
        if let Some(Err(why)) = asker.map(|asker| self.offer_reply(asker, &Records::new(record, 1)))
        {
            self.stats.dropped += 1;
            log::debug!("dropped a reply from another node: {}", why.text);
        }
        Ok(())
    }

    /// Tells a publisher on another node that a member with keys of its own has left.
    pub(super) fn relay_member_stopped(&mut self, publisher: u64, member: &str, keys: usize) {
        if let Some(node) =
            self.federation.as_ref().and_then(|federation| federation.node_of(publisher))
        {
            let notice =
                Notice { kind: NoticeKind::MemberStopped, name: member.into(), keys: keys as u64 };
            let body = relay::body_of(&Datagram::Notice(notice));
            self.relay(node, CONTROL_LANE, &Header::of(Kind::MemberStopped, publisher), Some(body));
        }
    }

    pub(super) fn relay_publisher_stopped(&mut self, session: &Session) {
        if session.intake.last > 0 {
            let name = session.identity.name.to_string();
            self.relay_to_peers(&Header {
                name,
                ..Header::of(Kind::PublisherStopped, session.identity.id)
            });
        }
    }

    pub(super) fn has_publisher_stopped(&self, id: u64) -> bool {
        self.federation
            .as_ref()
            .is_some_and(|federation| federation.stopped_publishers.contains(&id))
    }

    /// Tells the other nodes of a new session that has a name, or has moved here from one of them.
    pub(super) fn claim_everywhere(&mut self, hello: &Hello, user: &str) {
        if !hello.name.is_empty() || hello.session != 0 {
            let (name, user) = (hello.name.clone(), user.into());
            self.relay_to_peers(&Header {
                name,
                user,
                token: hello.token,
                ..Header::of(Kind::Claim, hello.session)
            });
        }
    }

    fn give_way(&mut self, claim: &Header) {
        let moved = self
            .sessions_by_id
            .get(&claim.id)
            .filter(|key| self.sessions[**key].identity.token == claim.token);
        if let Some(&key) = moved {
            self.stop(key, &Refusal::new(Code::Expired, "the client has moved to another node"));
        }
        let named = self.sessions_by_name.get(&*claim.name).copied();
        if let Some(key) =
            named.filter(|key| self.sessions[*key].identity.principal.user == claim.user)
        {
            self.stop(
                key,
                &Refusal::new(Code::Replaced, format!("another client is now {:?}", claim.name)),
            );
        }
    }
}
