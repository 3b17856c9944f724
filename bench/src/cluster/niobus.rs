//! A niobus cluster, through the client library.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use niobus_client::{Client, Message, NodeInfo, NodeRole};

use super::nodes::{ANSWER_TIME_MAX, IN_FLIGHT, Link, NODES, RECOVERY_TIME_MAX, View};
use crate::server::Product;
use crate::stored::{self, BODY_BYTES, Resends};

pub(super) struct NiobusLink(Client);

impl Link for NiobusLink {
    const PRODUCT: Product = Product::Niobus;

    fn configuration(name: u16, [first, ..]: [u16; NODES]) -> String {
        let founding = match name == first {
            true => "bootstrap = true".into(),
            false => format!("join = \"127.0.0.1:{first}\""),
        };
        format!("data_dir = \"data\"\ncluster_listen = \"127.0.0.1:{name}\"\n{founding}\n")
    }

    fn load(address: SocketAddr, duration: Duration) -> Result<f64> {
        let client = Client::connect(address)?;
        stored::warmed(duration, |time| {
            stored::publish(&client, IN_FLIGHT, time, Resends::Possible)
        })
    }

    fn connect(address: SocketAddr) -> Result<NiobusLink> {
        Ok(NiobusLink(Client::connect(address)?))
    }

    fn view(&mut self) -> Result<View> {
        let nodes = self.0.with_timeout(ANSWER_TIME_MAX).admin().cluster()?;
        let leader = nodes.iter().find(|node| node.role == NodeRole::Leader);
        let leader = leader.map(|node| node.address.parse::<SocketAddr>()).transpose()?;
        let is_current = |node: &&NodeInfo| {
            node.role == NodeRole::Follower && node.reachable && node.lag == Some(0)
        };
        Ok(View {
            leader: leader.map(|address| address.port()),
            current_followers: nodes.iter().filter(is_current).count(),
        })
    }

    fn publish(&mut self) -> Result<()> {
        let message = Message::new("s", [b'x'; BODY_BYTES]).persistent();
        let receipt = self.0.with_timeout(RECOVERY_TIME_MAX).publish_confirmed(message)?;
        ensure!(receipt.is_stored(), "a message was not stored: {receipt:?}");
        Ok(())
    }
}
