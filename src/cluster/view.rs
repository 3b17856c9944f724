//! Tells the engine which nodes there are, and hands it their messages.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::mesh::{Listener, NodeId, Topology};
use super::shards::{Observer, Outlook, Shards};
use crate::driver::Driver;
use crate::engine::{Engine, View};

pub(super) struct Viewer {
    driver: Weak<Driver>,
    shards: Weak<Shards>,
    /// Held while the engine is told, so that it hears of changes in order.
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    topology: Topology,
    outlook: Outlook,
}

impl Viewer {
    pub(super) fn new(driver: &Arc<Driver>, shards: &Arc<Shards>) -> Viewer {
        Viewer {
            driver: Arc::downgrade(driver),
            shards: Arc::downgrade(shards),
            known: Mutex::default(),
        }
    }

    fn change(&self, change: impl FnOnce(&mut Known)) {
        let mut known = self.known.lock();
        change(&mut known);
        if let Some(driver) = self.driver.upgrade() {
            driver.with_engine(|engine| engine.set_view(known.view()));
        }
    }
}

impl Observer for Viewer {
    fn set_outlook(&self, outlook: Outlook) {
        // During an election durables stay where they are: the same node may win it.
        self.change(|known| {
            known.outlook = Outlook { leader: outlook.leader.or(known.outlook.leader), ..outlook };
        });
    }

    fn lag(&self) {
        if let Some(driver) = self.driver.upgrade() {
            driver.with_engine(Engine::doubt_anew);
        }
    }

    fn retire(&self) -> bool {
        self.driver.upgrade().is_none_or(|driver| driver.turn_clients_away())
    }
}

impl Listener for Viewer {
    fn topology(&self, topology: &Topology) {
        if let Some(shards) = self.shards.upgrade() {
            shards.set_topology(topology);
        }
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
        let Outlook { leader, voters, leaving } = &self.outlook;
        let present = voters.iter().filter(|id| nodes.get(id).is_some_and(|node| node.reachable));
        let is_cut_off = present.count() * 2 <= voters.len();
        let eldest = reachable.min_by_key(|(id, node)| (node.started_ms, **id));
        let staying = nodes.iter().filter(|(id, _)| !leaving.contains(id));
        let addresses = staying.map(|(_, node)| node.client_address.clone());
        View {
            peers: nodes.iter().filter_map(|(id, node)| Some((*id, node.epoch?))).collect(),
            group_home: eldest.map(|(id, _)| *id),
            durable_home: *leader,
            is_cut_off,
            servers: addresses.filter(|address| !address.is_empty()).collect(),
        }
    }
}
