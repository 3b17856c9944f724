//! A node's whole part in the mesh, without sockets or clocks. Frames and ticks go in; each link
//! pulls its frames when it can write, so nothing urgent waits in a queue behind bulk.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::channel::KEPT_BYTES_MAX;
use super::peer::{Caller, Event, Peer};
use super::routes::{self, Advert, Adverts, LinkId};
use super::topology::{Node, NodeId, Topology};
use super::wire::{CHUNK_BYTES_MAX, Frame, Packet, Segment};

/// Time is counted in ticks, so a pause of this node is not held against the others.
pub(super) const TICK: Duration = Duration::from_millis(25);
/// How long an epoch outlasts its last route: time for a few redials.
pub(super) const GRACE_TICKS: u32 = 20;
const STATUS_TICKS: u64 = 10;
/// Further links are refused.
const LINKS_MAX: usize = 256;
/// Here unreachable strangers are forgotten, and failing that, further nodes are ignored.
const ADVERTS_MAX: usize = 256;
/// For each link. Further packets are dropped, and their senders repeat them.
const RELAYED_BYTES_MAX: usize = 32 << 20;
const RELAYED_BATCH_BYTES: usize = 4 * CHUNK_BYTES_MAX;

pub(super) struct Router {
    me: Advert,
    /// Set when an advert of an earlier run outranks this run's.
    outranked_by: Option<u64>,
    members: BTreeMap<NodeId, String>,
    adverts: Adverts,
    links: BTreeMap<LinkId, Link>,
    peers: BTreeMap<NodeId, Peer>,
    /// The highest epoch of any forgotten peer. New channels start above it.
    spent_epoch: u64,
    last_call: u64,
    ticks: u64,
    topology: Topology,
    events: Vec<Event>,
}

#[derive(Default)]
struct Link {
    adverts_due: BTreeSet<NodeId>,
    relayed: VecDeque<Packet>,
    relayed_bytes: usize,
}

impl Router {
    pub(super) fn new(me: Advert) -> Router {
        let mut router = Router {
            adverts: Adverts::from([(me.node, me.clone())]),
            me,
            outranked_by: None,
            members: BTreeMap::new(),
            links: BTreeMap::new(),
            peers: BTreeMap::new(),
            spent_epoch: 0,
            last_call: 0,
            ticks: 0,
            topology: Topology::default(),
            events: Vec::new(),
        };
        router.publish();
        router
    }

    pub(super) fn topology(&self) -> &Topology {
        &self.topology
    }

    pub(super) fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    pub(super) fn members(&self) -> &BTreeMap<NodeId, String> {
        &self.members
    }

    pub(super) fn set_members(&mut self, members: BTreeMap<NodeId, String>) {
        if members != self.members {
            self.members = members;
            self.reroute();
        }
    }

    pub(super) fn is_reachable(&self, node: NodeId) -> bool {
        self.peers.get(&node).is_some_and(|peer| peer.first_link().is_some())
    }

    /// False if the link is refused.
    #[must_use]
    pub(super) fn link_up(&mut self, id: LinkId, node: NodeId) -> bool {
        if self.links.len() >= LINKS_MAX || self.links.contains_key(&id) {
            return false;
        }
        let adverts_due = self.adverts.keys().copied().collect();
        self.links.insert(id, Link { adverts_due, ..Link::default() });
        self.me.links.push((id, node));
        self.advertise();
        true
    }

    pub(super) fn link_down(&mut self, id: LinkId) {
        self.links.remove(&id);
        self.me.links.retain(|(link, _)| *link != id);
        self.advertise();
    }

    /// Nothing listens at `address`. If no other node reaches its member either, that has died.
    pub(super) fn found_vacant(&mut self, address: &str) {
        let is_there = |node| self.members.get(&node).is_some_and(|known| known == address);
        let dead = self.peers_where(|node, peer| is_there(node) && peer.first_link().is_none());
        self.bury(dead);
    }

    pub(super) fn send(&mut self, to: NodeId, epoch: u64, lane: u8, parts: Vec<Bytes>) {
        let Some(Peer { messages, .. }) = self.peers.get_mut(&to) else { return };
        if messages.open_epoch() == Some(epoch) && !messages.push(lane, parts) {
            messages.end_epoch();
            let address = self.members.get(&to).map_or("", String::as_str);
            let mebibytes = KEPT_BYTES_MAX >> 20;
            log::warn!("node {address} is {mebibytes} MiB behind: dropped its live messages");
            self.publish();
        }
    }

    /// The number that the reply will bear, or `None` if there is no route or no room.
    pub(super) fn call(&mut self, to: NodeId, body: Bytes) -> Option<u64> {
        self.last_call += 1;
        self.peers.get_mut(&to)?.call(self.last_call, body).then_some(self.last_call)
    }

    pub(super) fn abandon(&mut self, to: NodeId, call: u64) {
        if let Some(peer) = self.peers.get_mut(&to) {
            peer.unanswered.remove(&call);
        }
    }

    pub(super) fn reply(&mut self, caller: Caller, body: Bytes) {
        if let Some(peer) = self.peers.get_mut(&caller.node) {
            peer.reply(caller, body, &mut self.events);
        }
    }

    pub(super) fn receive(&mut self, frame: Frame) {
        match frame {
            Frame::Ping => {}
            Frame::Advert(advert) => self.learn(advert),
            Frame::Packet(packet) if packet.onward.is_empty() => self.accept(&packet),
            Frame::Packet(packet) => self.relay(packet),
        }
    }

    /// The links that have something to pull. One may be named more than once.
    pub(super) fn due_links(&self) -> impl Iterator<Item = LinkId> {
        let is_due = |link: &Link| !link.adverts_due.is_empty() || !link.relayed.is_empty();
        let links = self.links.iter().filter(move |(_, link)| is_due(link)).map(|(id, _)| *id);
        links.chain(self.peers.values().filter(|peer| peer.has_output()).flat_map(Peer::first_link))
    }

    /// The link that `to` has something to send on.
    pub(super) fn due_link(&self, to: NodeId) -> Option<LinkId> {
        self.peers.get(&to).filter(|peer| peer.has_output())?.first_link()
    }

    /// The next batch to write to a link.
    pub(super) fn pull(&mut self, id: LinkId) -> Vec<Frame> {
        let Some(link) = self.links.get_mut(&id) else { return Vec::new() };
        let due = std::mem::take(&mut link.adverts_due);
        let adverts = due.iter().filter_map(|node| self.adverts.get(node));
        let mut frames: Vec<_> = adverts.cloned().map(Frame::Advert).collect();
        for peer in self.peers.values_mut().filter(|peer| peer.first_link() == Some(id)) {
            peer.pull(&self.me, &mut frames);
        }
        let left_bytes = link.relayed_bytes.saturating_sub(RELAYED_BATCH_BYTES);
        while link.relayed_bytes > left_bytes
            && let Some(packet) = link.relayed.pop_front()
        {
            link.relayed_bytes -= packet.bytes();
            frames.push(Frame::Packet(packet));
        }
        frames
    }

    pub(super) fn tick(&mut self) {
        self.ticks += 1;
        // Not at once, or two nodes with one identity would outbid each other without pause.
        if let Some(version) = self.outranked_by.take() {
            self.me.version = self.me.version.max(version);
            self.advertise();
        }
        for peer in self.peers.values_mut() {
            peer.tick(self.ticks.is_multiple_of(STATUS_TICKS));
        }
        self.bury(self.peers_where(|_, peer| peer.routeless_ticks >= GRACE_TICKS));
    }

    fn accept(&mut self, packet: &Packet) {
        let Some(peer) = self.peers.get_mut(&packet.from) else { return };
        if (packet.from_run, packet.to_run) != (peer.run, self.me.run) {
            return;
        }
        if packet.is_call {
            return peer.receive_call(packet, &mut self.events);
        }
        let before = peer.messages.open_epoch();
        peer.messages.receive(packet.epoch, &packet.segment);
        if peer.messages.open_epoch() != before {
            self.publish();
        }
        if let Segment::Data { lane, .. } = packet.segment
            && let Some(peer) = self.peers.get_mut(&packet.from)
        {
            let messages = std::iter::from_fn(|| peer.messages.next_message(lane));
            self.events.extend(messages.map(|message| Event::Message(packet.from, message)));
        }
    }

    /// If the next link is gone, the sender will learn so from an advert, and reroute.
    fn relay(&mut self, mut packet: Packet) {
        if let Some(link) = self.links.get_mut(&packet.onward.remove(0))
            && link.relayed_bytes < RELAYED_BYTES_MAX
        {
            link.relayed_bytes += packet.bytes();
            link.relayed.push_back(packet);
        }
    }

    fn learn(&mut self, advert: Advert) {
        if advert.node == self.me.node {
            if advert.run != self.me.run && advert.version >= self.me.version {
                self.outranked_by = self.outranked_by.max(Some(advert.version));
            }
            return;
        }
        let is_news = match self.adverts.get(&advert.node) {
            Some(known) => advert.version > known.version,
            None => self.make_room(),
        };
        if is_news {
            self.spread(advert);
        }
    }

    fn make_room(&mut self) -> bool {
        if self.adverts.len() >= ADVERTS_MAX {
            self.adverts.retain(|node, _| {
                self.topology.nodes.contains_key(node) || self.peers.contains_key(node)
            });
        }
        self.adverts.len() < ADVERTS_MAX
    }

    fn advertise(&mut self) {
        self.me.version = self.me.version.saturating_add(1);
        self.spread(self.me.clone());
    }

    fn spread(&mut self, advert: Advert) {
        for link in self.links.values_mut() {
            link.adverts_due.insert(advert.node);
        }
        let node = advert.node;
        if self.peers.get(&node).is_some_and(|peer| peer.run != advert.run) {
            self.forget(node);
        }
        self.adverts.insert(node, advert);
        self.reroute();
    }

    fn reroute(&mut self) {
        let mut routes = routes::shortest(&self.adverts, self.me.node);
        for advert in self.adverts.values().filter(|advert| routes.contains_key(&advert.node)) {
            let epoch = self.spent_epoch.saturating_add(1);
            self.peers.entry(advert.node).or_insert_with(|| Peer::new(advert.run, epoch));
        }
        for (node, peer) in &mut self.peers {
            peer.set_route(routes.remove(node).unwrap_or_default(), &mut self.events);
            peer.messages.set_willing(self.members.contains_key(node));
        }
        self.publish();
    }

    fn peers_where(&self, test: impl Fn(NodeId, &Peer) -> bool) -> Vec<NodeId> {
        self.peers.iter().filter(|(node, peer)| test(**node, peer)).map(|(node, _)| *node).collect()
    }

    fn bury(&mut self, dead: Vec<NodeId>) {
        for node in dead {
            self.forget(node);
            self.publish();
        }
    }

    fn forget(&mut self, node: NodeId) {
        if let Some(mut peer) = self.peers.remove(&node) {
            self.spent_epoch = self.spent_epoch.max(peer.highest_epoch());
            peer.fail_calls(&mut self.events);
        }
    }

    fn publish(&mut self) {
        let all = self.members.iter().chain([(&self.me.node, &self.me.address)]);
        let nodes = all.map(|(node, address)| (*node, self.describe(*node, address))).collect();
        let topology = Topology { nodes };
        if topology != self.topology {
            self.topology = topology.clone();
            self.events.push(Event::Topology(topology));
        }
    }

    fn describe(&self, node: NodeId, address: &str) -> Node {
        let advert = self.adverts.get(&node);
        let reachable = node == self.me.node || self.is_reachable(node);
        let links = reachable.then(|| routes::describe(&self.adverts, node, &self.members));
        Node {
            address: address.to_owned(),
            client_address: advert.map(|advert| advert.client_address.clone()).unwrap_or_default(),
            started_ms: advert.map_or(0, |advert| advert.started_ms),
            reachable,
            epoch: self.peers.get(&node).and_then(|peer| peer.messages.open_epoch()),
            links: links.unwrap_or_default(),
        }
    }
}
