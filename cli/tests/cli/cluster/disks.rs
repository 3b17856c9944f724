//! A node whose disk refuses every write, while its links stay up.

use niobus_client::{Error, Message, Subscribe};
use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

use super::nodes::{Cluster, others};
use super::workload::{Marked, Workload};
use crate::harness::DEADLINE;

fn set_writable(cluster: &Cluster, node: usize, writable: bool) {
    let usual = getrlimit(Resource::Fsize);
    let limit = if writable { usual } else { Rlimit { current: Some(0), ..usual } };
    prlimit(Some(cluster.server(node).process.id()), Resource::Fsize, limit).unwrap();
}

#[test]
fn a_node_that_cannot_write_confirms_nothing_that_a_new_durable_misses() {
    let cluster = Cluster::start();
    let leader = cluster.leader();
    let [victim, _] = others(leader);
    let (publisher, subscriber) = (cluster.connect(victim), cluster.connect(leader));
    let publish = |body| publisher.publish_confirmed(Message::new("new", body));
    cluster.wait_for("a receipt", || publish("before").ok());

    set_writable(&cluster, victim, false);
    let join = || subscriber.subscribe(Subscribe::to("new").durable("new")).ok();
    let durable = cluster.wait_for("the durable", join);
    let doubt = publish("missed").unwrap_err();
    assert!(matches!(doubt, Error::Unconfirmed { unsent: 0, unknown: 1, .. }), "{doubt}");

    set_writable(&cluster, victim, true);
    assert!(cluster.wait_for("a receipt", || publish("after").ok()).is_stored());
    assert_eq!(durable.recv_timeout(DEADLINE).unwrap().body(), b"after");
}

#[test]
fn a_leader_that_cannot_write_gives_way_and_catches_up_later() {
    let mut cluster = Cluster::start();
    let workload = Workload::start(&cluster, Marked::All);
    let victim = cluster.leader();

    set_writable(&cluster, victim, false);
    let [other, _] = others(victim);
    let client = cluster.connect(other);
    let durable = cluster.wait_for("a durable on every shard", || {
        client.subscribe(Subscribe::to("*.probe").durable("probe")).ok()
    });
    assert_ne!(cluster.leader_for(other), Some(victim));
    for token in 0..64 {
        let probe = Message::new(format!("t{token}.probe"), "");
        assert!(
            cluster.wait_for("a receipt", || client.publish_confirmed(&probe).ok()).is_stored()
        );
        durable.recv_timeout(DEADLINE).unwrap().ack().unwrap();
    }
    workload.wait_for_progress(&cluster);
    // Or two nodes would dispatch one durable.
    cluster.wait_for("the workload's member to be with the new leader", || {
        let durables = client.admin().durables().ok()?;
        durables.iter().all(|durable| durable.members.len() == 1).then_some(())
    });

    set_writable(&cluster, victim, true);
    workload.verify(&mut cluster);
}
