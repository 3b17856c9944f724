//! A niobus cluster, through the client library.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use niobus_client::{Client, Message, NodeInfo, NodeRole, ReplicaState};

use super::nodes::{ANSWER_TIME_MAX, IN_FLIGHT, Link, NODES, RECOVERY_TIME_MAX, View};
use crate::server::Product;
use crate::stored::{self, BODY_BYTES, Resends};

pub(super) struct NiobusLink {
    client: Client,
    /// The one that the load goes to, once a receipt has named it. Its leader is the one that counts.
    shard: Option<u16>,
}

pub(super) fn configuration(name: u16, first: u16) -> String {
    let founding = match name == first {
        true => "bootstrap = true".into(),
        false => format!("join = \"127.0.0.1:{first}\""),
    };
    format!("data_dir = \"data\"\ncluster_listen = \"127.0.0.1:{name}\"\n{founding}\n")
}

/// No replica is moving, and no lead is about to.
pub(super) fn is_settled(nodes: &[NodeInfo]) -> bool {
    let leads =
        |node: &NodeInfo| node.replicas.iter().filter(|one| one.role == NodeRole::Leader).count();
    let is_placed = |node: &NodeInfo| {
        node.reachable
            && node.role != NodeRole::Learner
            && node.replicas.iter().all(|one| one.state == ReplicaState::Placed)
    };
    let replicas: usize = nodes.iter().map(|node| node.replicas.len()).sum();
    let shards = replicas / nodes.len().clamp(1, NODES);
    let share = shards / nodes.len().max(1)..=shards.div_ceil(nodes.len().max(1));
    nodes.iter().all(|node| is_placed(node) && share.contains(&leads(node)))
        && nodes.iter().map(leads).sum::<usize>() == shards
}

impl Link for NiobusLink {
    const PRODUCT: Product = Product::Niobus;

    fn configuration(name: u16, [first, ..]: [u16; NODES]) -> String {
        configuration(name, first)
    }

    fn load(address: SocketAddr, duration: Duration) -> Result<f64> {
        let client = Client::connect(address)?;
        stored::warmed(duration, |time| {
            stored::publish(&client, IN_FLIGHT, time, Resends::Possible)
        })
    }

    fn connect(address: SocketAddr) -> Result<NiobusLink> {
        Ok(NiobusLink { client: Client::connect(address)?, shard: None })
    }

    fn view(&mut self) -> Result<View> {
        if self.shard.is_none() {
            self.publish()?;
        }
        let nodes = self.client.with_timeout(ANSWER_TIME_MAX).admin().cluster()?;
        let role = |node: &NodeInfo| {
            Some(node.replicas.iter().find(|one| Some(one.shard) == self.shard)?.role)
        };
        let leader = nodes.iter().find(|node| role(node) == Some(NodeRole::Leader));
        let leader = leader.map(|node| node.address.parse::<SocketAddr>()).transpose()?;
        let is_current = |node: &&NodeInfo| {
            is_settled(&nodes) && role(node) == Some(NodeRole::Follower) && node.lag == Some(0)
        };
        Ok(View {
            leader: leader.map(|address| address.port()),
            current_followers: nodes.iter().filter(is_current).count(),
        })
    }

    fn publish(&mut self) -> Result<()> {
        let message = Message::new("s", [b'x'; BODY_BYTES]).persistent();
        let receipt = self.client.with_timeout(RECOVERY_TIME_MAX).publish_confirmed(message)?;
        ensure!(receipt.is_stored(), "a message was not stored: {receipt:?}");
        self.shard = receipt.position().map(|position| position.shard()).or(self.shard);
        Ok(())
    }
}
