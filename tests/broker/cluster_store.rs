//! A cluster's stored state, as nodes come, go, fall behind and lose their data.

use std::fs;
use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;

use niobus::{Broker, Builder, NodeInfo, NodeRole, ReplicaState};
use niobus_client::{Code, Message, Start, Subscribe};
use tempfile::TempDir;

use crate::stored::expect;
use crate::support::proxy::Proxy;
use crate::support::{PATIENCE, builder, client, eventually, next};

/// Other nodes reach it through a proxy, which keeps its address across restarts.
struct Node {
    broker: Option<Broker>,
    proxy: Proxy,
    settings: Builder,
    dir: TempDir,
}

impl Node {
    fn new(dir: TempDir, settings: Builder) -> Node {
        let placeholder = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy::to(placeholder.local_addr().unwrap());
        let settings = settings.data_dir(dir.path()).stall_limit(PATIENCE);
        let settings = settings.cluster_listen("127.0.0.1:0").cluster_advertise(proxy.address());
        let mut node = Node { broker: None, proxy, settings, dir };
        node.start();
        node
    }

    fn start(&mut self) {
        self.broker = Some(self.settings.clone().start().unwrap());
        self.proxy.retarget(self.broker().cluster_addr().unwrap());
        self.proxy.heal();
    }

    fn stop(&mut self) {
        self.broker.take().unwrap().shutdown().unwrap();
        self.proxy.go_down();
    }

    fn broker(&self) -> &Broker {
        self.broker.as_ref().unwrap()
    }

    /// In the directory of the one shard.
    fn files(&self, pattern: &str) -> Vec<PathBuf> {
        self.files_in("shard-0", pattern)
    }

    fn files_in(&self, part: &str, pattern: &str) -> Vec<PathBuf> {
        let all = fs::read_dir(self.dir.path().join(part)).unwrap().map(Result::unwrap);
        let matching = all.filter(|file| file.file_name().to_str().unwrap().contains(pattern));
        let mut paths: Vec<_> = matching.map(|file| file.path()).collect();
        paths.sort();
        paths
    }

    fn damage(&self, part: &str, file: &str) {
        let path = self.files_in(part, file).remove(0);
        let mut bytes = fs::read(&path).unwrap();
        bytes[50] ^= 1;
        fs::write(path, bytes).unwrap();
    }

    fn backlog(&self) -> Option<u64> {
        self.broker().admin().durables().unwrap().first().map(|durable| durable.backlog)
    }

    fn leads(&self) -> bool {
        let address = self.proxy.address().to_string();
        let nodes = self.broker().admin().cluster().unwrap();
        nodes.iter().any(|node| node.address == address && node.role == NodeRole::Leader)
    }

    /// Waits until this node sees `count` nodes, which all vote and have caught up.
    fn await_voters(&self, count: usize) {
        self.await_voters_within(count, 0);
    }

    fn await_voters_within(&self, count: usize, lag_max: u64) {
        let votes = |node: &NodeInfo| {
            let is_placed = node.replicas.iter().all(|one| one.state != ReplicaState::Arriving);
            is_placed
                && node.role != NodeRole::Learner
                && node.lag.is_some_and(|lag| lag <= lag_max)
        };
        eventually("all nodes vote", || {
            let nodes = self.broker().admin().cluster().unwrap();
            nodes.len() == count && nodes.iter().all(|node| node.reachable && votes(node))
        });
    }

    /// Expects exactly the numbers below `end` through this node.
    fn expect_stored(&self, end: usize) {
        let client = client(self.broker());
        let replay = client.subscribe(Subscribe::to("t.>").start_from(Start::Beginning)).unwrap();
        (0..end).for_each(|number| drop(expect(&replay, &number.to_string())));
        eventually("the backlog is the same", || self.backlog() == Some(end as u64));
    }
}

fn three(dir: TempDir, settings: Builder) -> [Node; 3] {
    let first = Node::new(dir, settings.clone().bootstrap(true));
    let joining = settings.join(first.proxy.address());
    let join = || Node::new(TempDir::new().unwrap(), joining.clone());
    let nodes = [first, join(), join()];
    nodes.iter().for_each(|node| node.await_voters(3));
    nodes
}

/// Stores the numbers for the durable `d`.
fn publish(broker: &Broker, numbers: std::ops::Range<usize>) {
    let client = client(broker);
    drop(client.subscribe(Subscribe::to("t.>").durable("d")).unwrap());
    let publish = |number: usize| client.publish_tracked(Message::new("t.a", number.to_string()));
    for pending in numbers.map(publish).collect::<Vec<_>>() {
        assert!(pending.unwrap().wait().unwrap().is_stored());
    }
}

#[test]
fn a_single_brokers_data_becomes_a_cluster_that_outlives_its_founder_and_a_restart() {
    let dir = TempDir::new().unwrap();
    let single = builder().data_dir(dir.path()).start().unwrap();
    publish(&single, 0..100);
    client(&single).publish_confirmed(Message::new("state", "old").retain()).unwrap();
    let old = |token: usize, body| Message::new(format!("old{token}"), body).persistent();
    (0..16).for_each(|token| _ = client(&single).publish_confirmed(old(token, "before")).unwrap());
    single.shutdown().unwrap();
    let joining = builder().data_dir(dir.path()).cluster_listen("127.0.0.1:0");
    let unused = TcpListener::bind("127.0.0.1:0").unwrap();
    let refusal = joining.join(unused.local_addr().unwrap()).start().err().unwrap();
    assert!(refusal.to_string().contains("single broker's data"), "{refusal}");

    let mut nodes = three(dir, builder());
    publish(nodes[1].broker(), 100..200);
    nodes[0].stop();
    publish(nodes[2].broker(), 200..300);
    for node in &nodes[1..] {
        node.expect_stored(300);
        assert_eq!(next(&client(node.broker()).subscribe("state").unwrap()).body(), b"old");
    }
    let client = client(nodes[1].broker());
    for token in 0..16 {
        client.publish_confirmed(old(token, "after")).unwrap();
        let replay = client
            .subscribe(Subscribe::to(format!("old{token}")).start_from(Start::Beginning))
            .unwrap();
        ["before", "after"].into_iter().for_each(|body| drop(expect(&replay, body)));
    }
    client.close().unwrap();
    nodes[1..].iter_mut().for_each(Node::stop);
    nodes.iter_mut().for_each(Node::start);
    publish(nodes[0].broker(), 300..400);
    nodes.iter().for_each(|node| node.expect_stored(400));
}

#[test]
fn a_node_that_retention_has_left_behind_gets_a_snapshot_with_what_is_unacknowledged() {
    let mut nodes = three(TempDir::new().unwrap(), builder().shards(1).retention_size(512 << 10));
    publish(nodes[0].broker(), 0..10);
    nodes[2].stop();
    publish(nodes[0].broker(), 10..20);
    let client = client(nodes[0].broker());
    for _ in 0..200 {
        client.publish_confirmed(Message::new("bulk", vec![7; 16 << 10]).persistent()).unwrap();
    }
    for node in &nodes[..2] {
        eventually("old entries go", || {
            let sizes = node.files(".log").into_iter().filter_map(|path| path.metadata().ok());
            sizes.map(|file| file.len()).sum::<u64>() < 1536 << 10
        });
    }
    nodes[2].start();
    nodes[2].await_voters(3);
    publish(nodes[2].broker(), 20..30);
    nodes[2].expect_stored(30);
    nodes[2].stop();
    let verified = niobus::verify(nodes[2].dir.path()).unwrap();
    assert!(verified.damage.is_empty() && verified.messages >= 30, "{verified:?}");
}

#[test]
fn a_wiped_founder_joins_again_and_a_damaged_node_rebuilds() {
    let mut nodes = three(TempDir::new().unwrap(), builder().shards(1));
    publish(nodes[0].broker(), 0..100);
    nodes[0].stop();
    fs::remove_dir_all(nodes[0].dir.path()).unwrap();
    nodes[0].start();
    nodes[0].await_voters(3);
    nodes[0].expect_stored(100);

    let files = ["shard-0", "root"]
        .into_iter()
        .flat_map(|part| [".log", "snapshot", "node"].map(|file| (part, file)));
    for ((part, file), end) in files.zip((200..).step_by(100)) {
        nodes[1].stop();
        nodes[1].damage(part, file);
        publish(nodes[0].broker(), end - 100..end);
        nodes[1].start();
        nodes.iter().for_each(|node| node.await_voters(3));
        nodes[1].expect_stored(end);
    }
    assert_eq!(["shard-0", "root"].map(|part| nodes[1].files_in(part, "damaged-").len()), [3, 3]);
    for node in &mut nodes[..2] {
        node.stop();
        assert_eq!(niobus::verify(node.dir.path()).unwrap().messages, 700);
    }
}

#[test]
fn any_node_may_go_as_soon_as_the_last_one_votes_again() {
    let mut nodes = three(TempDir::new().unwrap(), builder().shards(1));
    let losses = [None, Some("shard-0"), Some("shard-0"), Some("root"), Some("root")];
    let rounds: Vec<_> = (0..3).flat_map(|gone| losses.map(|lost| (gone, lost))).collect();
    for (round, &(gone, lost)) in rounds.iter().enumerate() {
        nodes[gone].stop();
        lost.into_iter().for_each(|part| nodes[gone].damage(part, "node"));
        publish(nodes[(gone + 1 + round % 2) % 3].broker(), round..round + 1);
        nodes[gone].start();
        nodes[gone].await_voters_within(3, u64::MAX);
    }
    nodes.iter().for_each(|node| node.expect_stored(rounds.len()));
}

#[test]
fn time_to_live_and_adoption_go_on_after_the_leader_is_removed() {
    let mut nodes = Vec::from(three(TempDir::new().unwrap(), builder()));
    let leader = nodes.remove(nodes.iter().position(Node::leads).unwrap());
    let client = client(nodes[0].broker());
    client.publish_confirmed(Message::new("t.a", "0").persistent()).unwrap();
    nodes[0].broker().admin().remove_node(&leader.proxy.address().to_string()).unwrap();
    nodes.iter().for_each(|node| node.await_voters(2));

    let past = client.subscribe(Subscribe::to("t.>").durable("d").start_from(Start::Beginning));
    expect(&past.unwrap(), "0");
    let brief = Message::new("t.a", "brief").with_ttl(Duration::from_millis(500));
    assert!(client.publish_confirmed(brief).unwrap().is_stored());
    eventually("it expires", || nodes.iter().all(|node| node.backlog() == Some(1)));
}

#[test]
fn a_full_cluster_refuses_messages_on_every_node_until_they_are_consumed() {
    let nodes = three(TempDir::new().unwrap(), builder().store_max(2 << 20));
    publish(nodes[0].broker(), 0..0);
    let clients = nodes.each_ref().map(|node| client(node.broker()));
    let large = Message::new("t.a", vec![7; 60_000]);
    let mut stored = 0;
    for client in &clients {
        let refusal =
            (0..100).find_map(|_| client.publish_confirmed(&large).map(|_| stored += 1).err());
        assert_eq!(refusal.unwrap().code(), Some(Code::StoreFull));
    }
    let member = clients[1].subscribe(Subscribe::to("t.>").durable("d")).unwrap();
    (0..stored).for_each(|_| next(&member).ack().unwrap());
    for client in &clients {
        eventually("there is room", || client.publish_confirmed(&large).is_ok());
    }
}

#[test]
fn a_wiped_node_makes_no_majority_with_one_that_is_behind() {
    let mut nodes = three(TempDir::new().unwrap(), builder().shards(1));
    nodes[2].stop();
    publish(nodes[0].broker(), 0..100);
    nodes[..2].iter_mut().for_each(Node::stop);
    fs::remove_dir_all(nodes[1].dir.path()).unwrap();
    nodes[1..].iter_mut().for_each(Node::start);

    // Only the node that is down has the messages now.
    let doomed = Message::new("other", "").persistent();
    let error = client(nodes[2].broker()).publish_confirmed(doomed).unwrap_err();
    assert_eq!(error.code(), Some(Code::StoreFailed), "{error}");
    nodes[0].start();
    nodes.iter().for_each(|node| node.await_voters(3));
    nodes.iter().for_each(|node| node.expect_stored(100));
}
