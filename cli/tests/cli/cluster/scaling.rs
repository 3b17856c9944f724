//! Shards on the move, as nodes come and go under load.

use std::collections::{BTreeMap, BTreeSet};

use niobus_client::{Client, Message, NodeInfo, NodeRole, ReplicaInfo, ReplicaState};

use super::checker::TOPICS;
use super::nodes::{Cluster, SHARDS, is_level};
use super::workload::{Marked, Workload};
use crate::harness::Signal;

/// Every replica, as its node's address and its shard.
fn replicas(cluster: &Cluster) -> BTreeSet<(String, u16)> {
    let nodes = cluster.view(cluster.running().next().unwrap());
    let each = nodes
        .iter()
        .flat_map(|node| node.replicas.iter().map(|one| (node.address.clone(), one.shard)));
    each.collect()
}

/// Launches a node behind a slow link, and returns while a shard is being copied to it.
fn begin_move(cluster: &mut Cluster) -> (usize, u16) {
    let node = cluster.prepare();
    cluster.throttle(node);
    cluster.launch(node);
    let is_copying = |shard: &u16| {
        let files =
            cluster.data(node).join(format!("shard-{shard}")).read_dir().into_iter().flatten();
        files.flatten().any(|file| file.file_name().to_string_lossy().starts_with("incoming-"))
    };
    (node, cluster.wait_for("a copy to begin", || (0..SHARDS as u16).find(is_copying)))
}

#[test]
fn a_cluster_grows_to_five_and_shrinks_to_three_under_load_and_kills() {
    let mut cluster = Cluster::start();
    let client = cluster.connect(0);
    for number in 0..8 * TOPICS {
        let bulk = Message::new(format!("t{}.bulk", number % TOPICS), vec![7; 128 << 10]);
        client.publish(bulk.persistent()).unwrap();
    }
    client.close().unwrap();
    let workload = Workload::start(&cluster, Marked::All);

    // The node that sends a copy is killed.
    let before = replicas(&cluster);
    let (fourth, shard) = begin_move(&mut cluster);
    let table = cluster.server(0).run(&["admin", "cluster"], "").text();
    assert!(table.contains("learner") && table.contains("ARRIVING"), "{table}");
    let view = cluster.view(0);
    let has = |node: &usize, test: &dyn Fn(&ReplicaInfo) -> bool| {
        let info = view.iter().find(|info| info.address == cluster.address(*node)).unwrap();
        info.replicas.iter().any(|replica| replica.shard == shard && test(replica))
    };
    assert!(has(&fourth, &|replica| replica.state == ReplicaState::Arriving));
    assert!((0..3).any(|node| has(&node, &|replica| replica.state == ReplicaState::Departing)));
    let sender = (0..3).find(|node| has(node, &|replica| replica.role == NodeRole::Leader));
    let sender = sender.unwrap();
    cluster.stop(sender, Signal::KILL);
    cluster.heal();
    workload.wait_for_progress(&cluster);
    cluster.launch(sender);
    cluster.wait_until_whole();
    let arrived: Vec<_> =
        replicas(&cluster).difference(&before).map(|(node, _)| node.clone()).collect();
    assert_eq!(arrived, [cluster.address(fourth); 3 * SHARDS / 4]);

    // The node that receives one is killed.
    let (fifth, _) = begin_move(&mut cluster);
    cluster.stop(fifth, Signal::KILL);
    cluster.heal();
    workload.wait_for_progress(&cluster);
    cluster.launch(fifth);
    cluster.wait_until_whole();

    // The node that manages the cluster is removed, and then one that is killed as it hands over.
    cluster.remove(cluster.leader());
    cluster.wait_until_whole();
    workload.wait_for_progress(&cluster);
    cluster.members().into_iter().for_each(|node| cluster.throttle(node));
    let [asked, .., last] = cluster.members()[..] else { unreachable!() };
    cluster.connect(asked).admin().remove_node(cluster.address(last)).unwrap();
    cluster.stop(last, Signal::KILL);
    cluster.heal();
    cluster.forget(last);
    assert_eq!(workload.verify(&mut cluster).failures, BTreeMap::new());
}

#[test]
fn a_node_that_stays_dead_has_its_replicas_rebuilt_and_gets_its_share_when_it_returns() {
    let mut cluster = Cluster::start_with(tempfile::tempdir().unwrap(), "rebuild_after = \"2s\"");
    let fourth = cluster.add();
    cluster.wait_until_whole();
    let workload = Workload::start(&cluster, Marked::All);
    cluster.stop(0, Signal::KILL);
    cluster.wait_for("the others to have every replica", || {
        let (running, dead): (Vec<_>, Vec<_>) =
            cluster.view(1).into_iter().partition(|node| node.reachable);
        let is_out = |node: &NodeInfo| node.replicas.is_empty() && node.role == NodeRole::Learner;
        (dead.len() == 1 && dead.iter().all(is_out) && is_level(&running)).then_some(())
    });
    // Two of the four are dead, and every shard still has a majority.
    cluster.stop(1, Signal::KILL);
    workload.wait_for_progress(&cluster);
    [0, 1].into_iter().for_each(|node| cluster.launch(node));
    cluster.wait_until_whole();

    // One that is removed while it is away learns so, and takes no clients.
    cluster.stop(fourth, Signal::KILL);
    cluster.remove(fourth);
    cluster.launch(fourth);
    cluster.server(fourth).process.wait_for_stderr("has been removed");
    cluster.wait_for("it to stop listening", || {
        Client::connect(&*cluster.server(fourth).address).err()
    });
    workload.verify(&mut cluster);
}
