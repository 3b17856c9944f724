//! Tells the engine which nodes there are, and hands it their messages.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::mesh::{Listener, NodeId, Topology};
use crate::driver::Driver;
use crate::engine::View;

pub(super) struct Viewer {
    driver: Weak<Driver>,
    /// Held while the engine is told, so that it hears of changes in order.
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    topology: Topology,
    leader: Option<NodeId>,
}

impl Viewer {
    pub(super) fn new(driver: &Arc<Driver>) -> Viewer {
        Viewer { driver: Arc::downgrade(driver), known: Mutex::default() }
    }

    pub(super) fn set_leader(&self, leader: Option<NodeId>) {
        // During an election durables stay where they are: the same node may win it.
        self.change(|known| known.leader = leader.or(known.leader));
    }

    fn change(&self, change: impl FnOnce(&mut Known)) {
        let mut known = self.known.lock();
        change(&mut known);
        if let Some(driver) = self.driver.upgrade() {
            driver.with_engine(|engine| engine.set_view(known.view()));
        }
    }
}

impl Listener for Viewer {
    fn topology(&self, topology: &Topology) {
        self.change(|known| known.topology = topology.clone());
    }

    fn message(&self, from: NodeId, message: Bytes) {
        if let Some(driver) = self.driver.upgrade() {
            driver.with_engine(|engine| engine.relayed(from, &message));
        }
    }
}

impl Known {
    fn view(&self) -> View {
        let nodes = &self.topology.nodes;
        // The node that has run longest, so that one which comes back takes no group away.
        let reachable = nodes.iter().filter(|(_, node)| node.reachable || node.epoch.is_some());
        let is_cut_off = nodes.values().filter(|node| node.reachable).count() * 2 <= nodes.len();
        let eldest = reachable.min_by_key(|(id, node)| (node.started_ms, **id));
        let addresses = nodes.values().map(|node| node.client_address.clone());
        View {
            peers: nodes.iter().filter_map(|(id, node)| Some((*id, node.epoch?))).collect(),
            group_home: eldest.map(|(id, _)| *id),
            durable_home: self.leader,
            is_cut_off,
            servers: addresses.filter(|address| !address.is_empty()).collect(),
        }
    }
}
