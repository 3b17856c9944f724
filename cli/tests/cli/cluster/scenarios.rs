//! One fault at a time, and what its users see.

use std::collections::BTreeMap;
use std::fs;

use niobus_client::{Client, Code, Error, LinkState, Message, Subscription};

use super::nodes::{Cluster, NODES, others};
use super::workload::{Marked, Workload};
use crate::harness::{DEADLINE, Signal};

/// Publishes on `live` until a message arrives. Returns whether a gap came before it.
#[track_caller]
fn wait_for_live(cluster: &Cluster, publisher: &Client, live: &Subscription, body: &str) -> bool {
    let mut gap = false;
    cluster.wait_for("a live message", || {
        publisher.publish(Message::new("live", body)).unwrap();
        loop {
            match live.try_recv() {
                Ok(Some(delivery)) if delivery.body() == body.as_bytes() => return Some(gap),
                Ok(Some(_)) => {}
                Ok(None) => return None,
                Err(Error::Gap { .. }) => gap = true,
                Err(error) => panic!("{error}"),
            }
        }
    })
}

#[test]
fn when_the_leader_is_killed_its_clients_move_and_are_told_of_a_gap() {
    let mut cluster = Cluster::start();
    let workload = Workload::start(&cluster, Marked::All);
    let leader = cluster.leader();
    let live = cluster.connect(leader).subscribe("live").unwrap();
    let publisher = cluster.connect(others(leader)[0]);
    assert!(!wait_for_live(&cluster, &publisher, &live, "before"));

    cluster.stop(leader, Signal::KILL);
    workload.wait_for_progress(&cluster);
    assert!(wait_for_live(&cluster, &publisher, &live, "after"));

    cluster.launch(leader);
    assert_eq!(workload.verify(&mut cluster).failures, BTreeMap::new());
}

#[test]
fn a_planned_stop_hands_over_and_fails_no_publish() {
    let mut cluster = Cluster::start();
    let workload = Workload::start(&cluster, Marked::All);
    let leader = cluster.leader();

    let ended = cluster.stop(leader, Signal::TERM);
    assert!(ended.stderr.contains("handed the lead"), "{}", ended.stderr);
    ended.ok();
    // With no wait: the successor leads before the process has ended.
    assert!(others(leader).into_iter().any(|node| cluster.leader_for(node) == Some(node)));
    workload.wait_for_progress(&cluster);

    cluster.launch(leader);
    assert_eq!(workload.verify(&mut cluster).failures, BTreeMap::new());
}

#[test]
fn all_nodes_are_killed_at_once_and_come_back_with_everything() {
    let mut cluster = Cluster::start();
    let workload = Workload::start(&cluster, Marked::EveryOtherBatch);
    (0..NODES).for_each(|node| cluster.server(node).process.signal(Signal::KILL));
    (0..NODES).for_each(|node| drop(cluster.stop(node, Signal::KILL)));
    (0..NODES).for_each(|node| cluster.launch(node));
    workload.verify(&mut cluster);
}

#[test]
fn a_node_with_a_flipped_bit_says_so_and_rebuilds() {
    let mut cluster = Cluster::start();
    let workload = Workload::start(&cluster, Marked::All);
    let victim = cluster.leader();
    cluster.stop(victim, Signal::TERM).ok();

    let files = fs::read_dir(cluster.data(victim).join("shard-0"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let log = files.filter(|path| path.extension() == Some("log".as_ref())).max().unwrap();
    let mut bytes = fs::read(&log).unwrap();
    let early = bytes.windows(5).position(|bytes| bytes == b"load.").unwrap();
    bytes[early] ^= 1;
    fs::write(log, bytes).unwrap();

    cluster.launch(victim);
    cluster.server(victim).process.wait_for_stderr("damaged");
    workload.verify(&mut cluster);
}

#[test]
fn without_a_majority_stored_publishes_fail_and_live_traffic_goes_on() {
    let mut cluster = Cluster::start();
    let survivor = cluster.leader();
    let client = cluster.connect(survivor);
    let live = cluster.connect(survivor).subscribe("live").unwrap();
    let stored = Message::new("stored", "").persistent();

    others(survivor).into_iter().for_each(|node| drop(cluster.stop(node, Signal::KILL)));
    let refusal = client.publish_confirmed(&stored).unwrap_err();
    assert_eq!(refusal.code(), Some(Code::StoreFailed));
    assert!(refusal.to_string().contains("majority"), "{refusal}");
    wait_for_live(&cluster, &client, &live, "alone");
    let doubt = client.publish_confirmed(Message::new("live", "")).unwrap_err();
    assert!(matches!(doubt, Error::Unconfirmed { unsent: 0, unknown: 1, .. }), "{doubt}");

    cluster.launch(others(survivor)[0]);
    let receipt = cluster.wait_for("a receipt", || client.publish_confirmed(&stored).ok());
    assert!(receipt.is_stored());
}

#[test]
fn a_cut_link_is_relayed_under_the_same_leader_and_direct_again_after_healing() {
    let mut cluster = Cluster::start();
    let workload = Workload::start(&cluster, Marked::All);
    let leader = cluster.leader();
    let [far, relay] = others(leader);
    let (publisher, live) =
        (cluster.connect(leader), cluster.connect(far).subscribe("live").unwrap());
    let elections = || {
        (0..NODES)
            .map(|node| cluster.server(node).process.log().matches(", in term").count())
            .sum::<usize>()
    };
    let elections_before = elections();
    assert!(elections_before > 0);
    let send_and_wait_for = |state: LinkState| {
        publisher.publish_confirmed(Message::new("live", format!("{state:?}"))).unwrap();
        let link = cluster.wait_for(&format!("a link that is {state:?}"), || {
            cluster.link(leader, far).filter(|link| link.state == state)
        });
        assert_eq!(live.recv_timeout(DEADLINE).unwrap().body(), format!("{state:?}").as_bytes());
        workload.wait_for_progress(&cluster);
        assert_eq!((cluster.leader(), elections()), (leader, elections_before));
        link
    };

    cluster.cut(leader, far);
    assert_eq!(send_and_wait_for(LinkState::Relayed).via.unwrap(), cluster.address(relay));
    let table = cluster.server(leader).run(&["admin", "cluster"], "").text();
    let relayed = format!("{} relayed via {}", cluster.address(far), cluster.address(relay));
    assert!(table.contains(&relayed), "{table}");

    cluster.heal();
    assert_eq!(send_and_wait_for(LinkState::Direct).via, None);
    assert_eq!(workload.verify(&mut cluster).failures, BTreeMap::new());
}
