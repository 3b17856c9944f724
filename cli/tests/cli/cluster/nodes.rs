//! Starts, stops and cuts off the nodes of one cluster. If a test fails, it prints their logs.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{array, thread};

use niobus_client::{Client, LinkInfo, NodeInfo, NodeRole, Options};
use tempfile::TempDir;

use super::network::{Network, Proxy};
use crate::harness::{DEADLINE, Ended, Server, Signal, niobus, text, wait_until};

pub(super) const NODES: usize = 3;
const SECRET: &str = "the secret of the tests";
/// Each look at the cluster takes a connection, which the nodes must not be flooded with.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);
const LOOK_TIMEOUT: Duration = Duration::from_secs(5);
const LOG_LINES_SHOWN_MAX: usize = 100;

pub(super) struct Cluster {
    nodes: [Node; NODES],
    network: Arc<Network>,
}

struct Node {
    server: Option<Server>,
    data: TempDir,
    /// The node that it joins, or none if it bootstraps.
    join: Option<usize>,
    for_nodes: Proxy,
    for_clients: Proxy,
    earlier_logs: String,
}

impl Cluster {
    /// Returns once all nodes vote.
    pub(super) fn start() -> Cluster {
        Cluster::start_from(tempfile::tempdir().unwrap())
    }

    /// Like `start`, with this data directory for the first node.
    pub(super) fn start_from(data: TempDir) -> Cluster {
        let network = Arc::default();
        let nodes = array::from_fn(|node| Node {
            server: None,
            data: tempfile::tempdir().unwrap(),
            join: (node > 0).then_some(0),
            for_nodes: Proxy::for_nodes(&network),
            for_clients: Proxy::for_clients(),
            earlier_logs: String::new(),
        });
        let mut cluster = Cluster { nodes, network };
        cluster.nodes[0].data = data;
        (0..NODES).for_each(|node| cluster.launch(node));
        cluster.wait_until_whole();
        cluster
    }

    /// Starts a node with the command line that it had before.
    pub(super) fn launch(&mut self, index: usize) {
        let node = &self.nodes[index];
        let mut command = serve(SECRET, node.join.map(|other| self.address(other)));
        command.args(["--data-dir", text(node.data.path())]);
        command.args(["--cluster-advertise", &node.for_nodes.address]);
        command.args(["--advertise", &node.for_clients.address]);
        let server = Server::from(command);
        let announced = server.process.wait_for_stdout("cluster on ");
        node.for_nodes.point_at(announced.split_whitespace().last());
        node.for_clients.point_at(Some(&server.address));
        self.nodes[index].server = Some(server);
    }

    pub(super) fn stop(&mut self, node: usize, signal: Signal) -> Ended {
        let node = &mut self.nodes[node];
        let ended = node.server.take().unwrap().process.stop(signal);
        node.for_nodes.point_at(None);
        node.for_clients.point_at(None);
        node.earlier_logs += &format!("{}({signal:?})\n", ended.stderr);
        assert!(!ended.stderr.contains("panicked"));
        ended
    }

    /// Gives a stopped node an empty directory. From now on it joins, even if it was the first.
    pub(super) fn wipe(&mut self, node: usize) {
        self.nodes[node].data = tempfile::tempdir().unwrap();
        self.nodes[node].join = Some(others(node)[0]);
    }

    /// Holds up all that `from` sends to `to`.
    pub(super) fn cut_one_way(&self, from: usize, to: usize) {
        self.network.cut(self.address(from), self.address(to));
    }

    pub(super) fn cut(&self, one: usize, other: usize) {
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    pub(super) fn heal(&self) {
        self.network.heal();
    }

    pub(super) fn server(&self, node: usize) -> &Server {
        self.nodes[node].server.as_ref().unwrap()
    }

    pub(super) fn data(&self, node: usize) -> &Path {
        self.nodes[node].data.path()
    }

    /// Its address for other nodes.
    pub(super) fn address(&self, node: usize) -> &str {
        &self.nodes[node].for_nodes.address
    }

    /// A client that is given this node's address alone.
    pub(super) fn connect(&self, node: usize) -> Client {
        Client::connect(self.options(node).timeout(DEADLINE)).unwrap()
    }

    /// The nodes as this one lists them, or none if it does not answer.
    pub(super) fn view(&self, node: usize) -> Vec<NodeInfo> {
        let client = Client::connect(self.options(node).timeout(LOOK_TIMEOUT));
        client.ok().and_then(|client| client.admin().cluster().ok()).unwrap_or_default()
    }

    /// Which node leads, in the view of this one.
    pub(super) fn leader_for(&self, node: usize) -> Option<usize> {
        let leads = |info: &NodeInfo| info.role == NodeRole::Leader && info.reachable;
        let leader = self.view(node).into_iter().find(leads)?;
        (0..NODES).find(|node| self.address(*node) == leader.address)
    }

    /// How `from` says that it reaches `to`.
    pub(super) fn link(&self, from: usize, to: usize) -> Option<LinkInfo> {
        let own = self.view(from).into_iter().find(|info| info.address == self.address(from))?;
        own.links.into_iter().find(|link| link.to == self.address(to))
    }

    /// Waits until the running nodes agree on a leader.
    #[track_caller]
    pub(super) fn leader(&self) -> usize {
        self.wait_for("a leader", || {
            let mut running = (0..NODES).filter(|node| self.nodes[*node].server.is_some());
            let leader = self.leader_for(running.next()?)?;
            running.all(|node| self.leader_for(node) == Some(leader)).then_some(leader)
        })
    }

    /// Waits until every node reaches every other, and all vote.
    #[track_caller]
    pub(super) fn wait_until_whole(&self) {
        let votes = |info: &NodeInfo| info.reachable && info.role != NodeRole::Learner;
        let whole = |view: Vec<NodeInfo>| view.len() == NODES && view.iter().all(votes);
        self.wait_for("three voters", || {
            (0..NODES).all(|node| whole(self.view(node))).then_some(())
        });
    }

    #[track_caller]
    pub(super) fn wait_for<T>(&self, what: &str, mut look: impl FnMut() -> Option<T>) -> T {
        let mut found = None;
        wait_until(|| {
            found = look();
            if found.is_none() {
                thread::sleep(LOOK_INTERVAL);
            }
            found.is_some()
        });
        let Some(found) = found else {
            let views: Vec<_> = (0..NODES).map(|node| format!("{:?}", self.view(node))).collect();
            panic!("waited in vain for {what}; the nodes see:\n{}", views.join("\n"));
        };
        found
    }

    fn options(&self, node: usize) -> Options {
        Options::new().servers(&self.nodes[node].for_clients.address).unwrap()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.heal();
        for (index, node) in self.nodes.iter().enumerate().filter(|_| thread::panicking()) {
            let latest = node.server.as_ref().map(|server| server.process.log());
            let log = node.earlier_logs.clone() + &latest.unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let shown = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN_MAX)..];
            eprintln!("--- node {index} at {}\n{}", node.for_nodes.address, shown.join("\n"));
        }
    }
}

/// A node on free ports that joins at this address, or else bootstraps.
pub(super) fn serve(secret: &str, join: Option<&str>) -> Command {
    let mut command = niobus(&["serve", "--listen", "127.0.0.1:0", "--http", "off"]);
    command.args(["--cluster-listen", "127.0.0.1:0"]).env("NIOBUS_CLUSTER_SECRET", secret);
    match join {
        Some(address) => command.args(["--join", address]),
        None => command.arg("--bootstrap"),
    };
    command
}

pub(super) fn others(node: usize) -> [usize; 2] {
    [(node + 1) % NODES, (node + 2) % NODES]
}
