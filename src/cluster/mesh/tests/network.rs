//! Routers joined by queues, which a test moves and cuts.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::cluster::mesh::NodeId;
use crate::cluster::mesh::peer::Event;
use crate::cluster::mesh::router::Router;
use crate::cluster::mesh::routes::{Advert, LinkId};
use crate::cluster::mesh::wire::Frame;

/// One direction of a link.
pub(super) struct Wire {
    pub(super) link: LinkId,
    pub(super) from: NodeId,
    to: NodeId,
    pub(super) frames: VecDeque<Frame>,
}

#[derive(Default)]
pub(super) struct Network {
    routers: BTreeMap<NodeId, Router>,
    pub(super) wires: Vec<Wire>,
    last_id: u64,
}

impl Network {
    /// Nodes 1 to `count`, all members.
    pub(super) fn new(count: u64, links: &[(NodeId, NodeId)]) -> Network {
        let mut network = Network::default();
        (1..=count).for_each(|node| network.start(node, count));
        links.iter().for_each(|(a, b)| network.link(*a, *b));
        network.settle();
        network
    }

    pub(super) fn triangle() -> Network {
        Network::new(3, &[(1, 2), (2, 3), (1, 3)])
    }

    /// Each run counts its adverts from 0, as if its clock had gone back.
    pub(super) fn start(&mut self, node: NodeId, members: u64) {
        self.last_id += 1;
        let advert =
            Advert { node, run: self.last_id, address: node.to_string(), ..Advert::default() };
        let mut router = Router::new(advert);
        router.set_members((1..=members).map(|node| (node, node.to_string())).collect());
        self.routers.insert(node, router);
    }

    pub(super) fn at(&mut self, node: NodeId) -> &mut Router {
        self.routers.get_mut(&node).unwrap()
    }

    pub(super) fn link(&mut self, a: NodeId, b: NodeId) {
        self.last_id += 1;
        let link = self.last_id;
        for (from, to) in [(a, b), (b, a)] {
            assert!(self.at(from).link_up(link, to));
            self.wires.push(Wire { link, from, to, frames: VecDeque::new() });
        }
    }

    /// Loses what is on the link. Only `a` notices.
    pub(super) fn cut(&mut self, a: NodeId, b: NodeId) {
        let link = self.wires.iter().find(|wire| (wire.from, wire.to) == (a, b)).unwrap().link;
        self.wires.retain(|wire| wire.link != link);
        self.at(a).link_down(link);
    }

    /// Fills a wire if its writer would be woken, and lets some frames through.
    pub(super) fn step(&mut self, wire: usize, frames_max: usize) -> bool {
        let wire = &mut self.wires[wire];
        let from = self.routers.get_mut(&wire.from).unwrap();
        if from.due_links().any(|link| link == wire.link) {
            wire.frames.extend(from.pull(wire.link));
        }
        let count = wire.frames.len().min(frames_max);
        let to = self.routers.get_mut(&wire.to).unwrap();
        wire.frames.drain(..count).for_each(|frame| to.receive(frame));
        count > 0
    }

    /// No time passes, so nothing here is saved by a timer.
    pub(super) fn settle(&mut self) {
        for _ in 0..10_000 {
            if (0..self.wires.len()).filter(|wire| self.step(*wire, usize::MAX)).count() == 0 {
                return;
            }
        }
        panic!("the network never falls quiet");
    }

    pub(super) fn tick(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.routers.values_mut().for_each(Router::tick);
            self.settle();
        }
    }

    pub(super) fn epoch(&mut self, from: NodeId, to: NodeId) -> Option<u64> {
        self.at(from).topology().nodes[&to].epoch
    }

    pub(super) fn send(&mut self, from: NodeId, to: NodeId, lane: u8, message: impl Into<Bytes>) {
        let epoch = self.epoch(from, to).unwrap();
        self.at(from).send(to, epoch, lane, vec![message.into()]);
    }

    pub(super) fn messages(&mut self, node: NodeId) -> Vec<Bytes> {
        let message = |event| if let Event::Message(_, bytes) = event { Some(bytes) } else { None };
        self.at(node).take_events().into_iter().filter_map(message).collect()
    }
}
