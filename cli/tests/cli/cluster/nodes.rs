//! Starts, stops and cuts off the nodes of one cluster. If a test fails, it prints their logs.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use niobus_client::{Client, LinkInfo, NodeInfo, NodeRole, Options, ReplicaState};
use tempfile::TempDir;

use super::network::{Network, Proxy};
use crate::harness::{DEADLINE, Ended, Server, Signal, niobus, text, wait_until};

/// At the start.
pub(super) const NODES: usize = 3;
pub(super) const SHARDS: usize = 8;
const SECRET: &str = "the secret of the tests";
/// Each look at the cluster takes a connection, which the nodes must not be flooded with.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const LOOK_TIMEOUT: Duration = Duration::from_secs(5);
const LOG_LINES_SHOWN_MAX: usize = 100;

pub(super) struct Cluster {
    nodes: Vec<Node>,
    /// Those that have not been removed.
    members: Vec<usize>,
    /// Lines for each node's configuration file.
    settings: String,
    network: Arc<Network>,
}

struct Node {
    server: Option<Server>,
    data: TempDir,
    /// The address that it joins at, or none if it bootstraps.
    join: Option<String>,
    for_nodes: Proxy,
    for_clients: Proxy,
    earlier_logs: String,
}

impl Cluster {
    /// Returns once all nodes vote.
    pub(super) fn start() -> Cluster {
        Cluster::start_with(tempfile::tempdir().unwrap(), "")
    }

    /// Like `start`, with this data directory for the first node, and these settings for all.
    pub(super) fn start_with(data: TempDir, settings: &str) -> Cluster {
        let (nodes, members, network) = Default::default();
        let mut cluster = Cluster { nodes, members, settings: settings.into(), network };
        let first = cluster.prepare();
        cluster.nodes[first].data = data;
        cluster.launch(first);
        (1..NODES).for_each(|_| _ = cluster.add());
        cluster.wait_until_whole();
        cluster
    }

    /// Makes a new member, which has yet to be launched.
    pub(super) fn prepare(&mut self) -> usize {
        let join = self.running().next().map(|node| self.address(node).into());
        self.nodes.push(Node {
            server: None,
            data: tempfile::tempdir().unwrap(),
            join,
            for_nodes: Proxy::for_nodes(&self.network),
            for_clients: Proxy::for_clients(),
            earlier_logs: String::new(),
        });
        self.members.push(self.nodes.len() - 1);
        self.nodes.len() - 1
    }

    pub(super) fn add(&mut self) -> usize {
        let node = self.prepare();
        self.launch(node);
        node
    }

    /// Runs the operator's command through the node itself, if it runs, and then stops it.
    pub(super) fn remove(&mut self, node: usize) {
        let (address, is_running) = (self.address(node), self.nodes[node].server.is_some());
        let asked = if is_running { node } else { self.running().next().unwrap() };
        let removed = self.server(asked).run(&["admin", "cluster", "--remove", address], "");
        assert_eq!(removed.text(), format!("{address} is removed\n"));
        self.forget(node);
        if is_running {
            self.stop(node, Signal::TERM).ok();
            let mut left =
                self.data(node).read_dir().unwrap().map(|entry| entry.unwrap().file_name());
            assert_eq!(left.find(|name| name.to_string_lossy().starts_with("shard-")), None);
        }
    }

    /// Expects no more of a node that is being removed.
    pub(super) fn forget(&mut self, node: usize) {
        self.members.retain(|member| *member != node);
    }

    pub(super) fn members(&self) -> Vec<usize> {
        self.members.clone()
    }

    pub(super) fn running(&self) -> impl Iterator<Item = usize> {
        self.members.iter().copied().filter(|node| self.nodes[*node].server.is_some())
    }

    /// Starts a node with the command line that it had before.
    pub(super) fn launch(&mut self, index: usize) {
        let node = &self.nodes[index];
        let mut command = serve(SECRET, node.join.as_deref());
        let settings = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&settings, &self.settings).unwrap();
        command.args(["--config", text(settings.path())]);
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
        let contact = self.running().next().map(|other| self.address(other).into());
        self.nodes[node].join = contact;
    }

    /// Holds up all that `from` sends to `to`.
    pub(super) fn cut_one_way(&self, from: usize, to: usize) {
        self.network.cut(self.address(from), self.address(to));
    }

    pub(super) fn cut(&self, one: usize, other: usize) {
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    pub(super) fn throttle(&self, to: usize) {
        self.network.throttle(self.address(to));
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
        self.members().into_iter().find(|node| self.address(*node) == leader.address)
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
            let mut running = self.running();
            let leader = self.leader_for(running.next()?)?;
            running.all(|node| self.leader_for(node) == Some(leader)).then_some(leader)
        })
    }

    /// Waits until every member reaches every other, and all see the shards settled and level.
    #[track_caller]
    pub(super) fn wait_until_whole(&self) {
        let is_whole = |view: Vec<NodeInfo>| {
            let votes = |info: &NodeInfo| info.reachable && info.role != NodeRole::Learner;
            view.len() == self.members.len() && view.iter().all(votes) && is_level(&view)
        };
        self.wait_for("a settled cluster", || {
            self.members.iter().all(|node| is_whole(self.view(*node))).then_some(())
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
            let views: Vec<_> = self
                .running()
                .map(|node| self.server(node).run(&["admin", "cluster"], "").text())
                .collect();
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

/// Whether these nodes have every replica and every leader, none is moving, and none has two more
/// of either than another.
pub(super) fn is_level(nodes: &[NodeInfo]) -> bool {
    let is_level = |total: usize, count: fn(&NodeInfo) -> usize| {
        let share = total / nodes.len()..=total.div_ceil(nodes.len());
        nodes.iter().all(|node| share.contains(&count(node)))
            && nodes.iter().map(count).sum::<usize>() == total
    };
    nodes
        .iter()
        .flat_map(|node| &node.replicas)
        .all(|replica| replica.state == ReplicaState::Placed)
        && is_level(SHARDS * nodes.len().min(3), |node| node.replicas.len())
        && is_level(SHARDS, |node| {
            node.replicas.iter().filter(|one| one.role == NodeRole::Leader).count()
        })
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

/// Of the first three.
pub(super) fn others(node: usize) -> [usize; 2] {
    [(node + 1) % NODES, (node + 2) % NODES]
}
