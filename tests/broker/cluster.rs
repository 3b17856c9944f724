//! Three nodes in this process, as their clients see them.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, SystemTime};

use niobus::{Broker, Builder, NodeRole};
use niobus_client::{Client, Code, Error, Message, Start, Subscribe, Subscription};
use tempfile::TempDir;

use crate::support::{PATIENCE, builder, client, eventually, next, options};
use crate::tls::Authority;

struct Cluster {
    nodes: Vec<Broker>,
    _dirs: Vec<TempDir>,
}

impl Cluster {
    fn new() -> Cluster {
        Cluster::with(builder())
    }

    fn with(settings: Builder) -> Cluster {
        let dirs: Vec<_> = (0..3).map(|_| TempDir::new().unwrap()).collect();
        let mut nodes = Vec::<Broker>::new();
        for dir in &dirs {
            let settings = settings
                .clone()
                .data_dir(dir.path())
                .cluster_listen("127.0.0.1:0")
                .stall_limit(PATIENCE);
            let settings = match nodes.first() {
                None => settings.bootstrap(true),
                Some(first) => settings.join(first.cluster_addr().unwrap()),
            };
            nodes.push(settings.start().unwrap());
        }
        for node in &nodes {
            eventually("all vote", || {
                let seen = node.admin().cluster().unwrap();
                seen.iter().filter(|node| node.reachable && node.role != NodeRole::Learner).count()
                    == 3
            });
        }
        Cluster { nodes, _dirs: dirs }
    }

    fn clients(&self) -> [Client; 3] {
        [0, 1, 2].map(|node| client(&self.nodes[node]))
    }
}

#[test]
fn messages_requests_and_retained_values_cross_nodes() {
    let cluster = Cluster::new();
    let [a, b, c] = cluster.clients();
    let odd = c.subscribe(Subscribe::to("t.>").filter("odd = 1")).unwrap();
    for number in 0..2000_i64 {
        a.publish(Message::new("t.a", number.to_string()).with_property("odd", number % 2))
            .unwrap();
    }
    for number in (1..2000).step_by(2) {
        assert_eq!(next(&odd).body(), number.to_string().as_bytes());
    }

    let questions = b.subscribe("ask").unwrap();
    let answer = c.send_request(Message::new("ask", "ping")).unwrap();
    next(&questions).reply("pong").unwrap();
    assert_eq!(answer.wait().unwrap().body(), b"pong");

    b.publish_confirmed(Message::new("kept", "value").retain()).unwrap();
    assert_eq!(next(&c.subscribe("kept").unwrap()).body(), b"value");
}

#[test]
fn a_groups_keys_stick_whichever_node_they_come_through() {
    let cluster = Cluster::new();
    let clients = cluster.clients();
    let members =
        [1, 2].map(|node| clients[node].subscribe(Subscribe::to("job").group("g")).unwrap());
    for number in 0..300 {
        clients[number % 3]
            .publish(Message::new("job", "").with_key(format!("k{}", number % 10)))
            .unwrap();
    }
    let (mut holders, mut count) = (HashMap::new(), 0);
    eventually("all have come", || {
        for (index, member) in members.iter().enumerate() {
            while let Some(job) = member.try_recv().unwrap() {
                assert_eq!(*holders.entry(job.key().unwrap().to_owned()).or_insert(index), index);
                count += 1;
            }
        }
        count == 300
    });
}

#[test]
fn a_durable_collects_from_every_node_and_outlives_the_leader() {
    let mut cluster = Cluster::new();
    let [_, b, c] = cluster.clients();
    let member = c.subscribe(Subscribe::to("t.>").durable("d")).unwrap();
    let pass = |from: &Client, body: &str| {
        assert!(from.publish_confirmed(Message::new("t.a", body)).unwrap().is_stored());
        let delivery = next(&member);
        assert_eq!(delivery.body(), body.as_bytes());
        delivery.ack().unwrap();
        eventually("the ack is stored", || from.admin().durables().unwrap()[0].backlog == 0);
    };
    pass(&b, "one");
    // It knows only the first node's address, and must learn the others.
    let mover = Client::connect(options(cluster.nodes[0].local_addr())).unwrap();
    pass(&mover, "two");
    cluster.nodes.remove(0).shutdown().unwrap();
    pass(&b, "three");
    pass(&mover, "four");
    // Also the acks that went to the old leader.
    c.flush().unwrap();
}

#[test]
fn a_node_without_a_majority_delivers_live_but_confirms_nothing() {
    let mut cluster = Cluster::new();
    let last = client(&cluster.nodes[2]);
    let live = last.subscribe("t").unwrap();
    cluster.nodes.drain(..2).for_each(|node| node.shutdown().unwrap());
    eventually("it knows that it is cut off", || {
        let outcome = last.publish_confirmed(Message::new("t", "x"));
        // The gaps are for the nodes that have gone.
        while let Err(error) = live.recv_timeout(PATIENCE) {
            assert!(matches!(error, Error::Gap { .. }), "{error}");
        }
        matches!(outcome, Err(Error::Unconfirmed { .. }))
    });
}

/// Enough first tokens for every shard to have some.
const TOKENS: usize = 32;

fn store_round(client: &Client, round: usize) {
    for token in 0..TOKENS {
        client
            .publish(Message::new(format!("t{token}.x"), round.to_string()).persistent())
            .unwrap();
    }
    client.flush().unwrap();
}

/// Expects these rounds on every topic, each topic in order.
fn expect_rounds(subscription: &Subscription, rounds: std::ops::Range<usize>) {
    let mut expected: HashMap<_, _> =
        (0..TOKENS).map(|token| (format!("t{token}.x"), rounds.clone())).collect();
    for _ in 0..TOKENS * rounds.len() {
        let delivery = next(subscription);
        let round = expected.get_mut(delivery.topic()).unwrap().next().unwrap();
        assert_eq!(delivery.body(), round.to_string().as_bytes());
    }
}

#[test]
fn a_replay_spans_shards_follows_them_and_goes_on_through_another_node() {
    let mut cluster = Cluster::new();
    let [a, _, c] = cluster.clients();
    store_round(&a, 0);
    let time = SystemTime::now() + Duration::from_millis(2);
    eventually("the clock moves", || SystemTime::now() > time);
    store_round(&a, 1);
    let from = |start| Subscribe::to("*.x").start_from(start);
    let (all, later) = (
        c.subscribe(from(Start::Beginning)).unwrap(),
        c.subscribe(from(Start::Time(time))).unwrap(),
    );
    let adopted = a.subscribe(from(Start::Time(time)).durable("d")).unwrap();
    store_round(&a, 2);
    expect_rounds(&all, 0..3);
    [&later, &adopted].into_iter().for_each(|subscription| expect_rounds(subscription, 1..3));

    cluster.nodes.remove(2).shutdown().unwrap();
    store_round(&a, 3);
    [&all, &later].into_iter().for_each(|subscription| expect_rounds(subscription, 3..4));
}

#[test]
fn a_durable_that_spans_shards_is_one_durable_to_its_operator() {
    let cluster = Cluster::new();
    let [a, b, c] = cluster.clients();
    let durable = || Subscribe::to("*.x").durable("d").attempts_max(1);
    let member = b.subscribe(durable()).unwrap();
    let taken = c.subscribe(Subscribe::to("t1.x").durable("d")).unwrap_err();
    assert_eq!(taken.code(), Some(Code::Mismatch));
    store_round(&a, 0);
    (0..TOKENS).for_each(|_| next(&member).nack(Duration::ZERO, "").unwrap());
    let counts = || {
        c.admin()
            .durables()
            .unwrap()
            .iter()
            .map(|d| (d.backlog, d.dead_letters))
            .collect::<Vec<_>>()
    };
    eventually("all are dead letters", || counts() == [(0, TOKENS as u64)]);

    let letters = c.admin().dead_letters("d", None).unwrap();
    assert_eq!(letters.iter().map(|letter| &letter.topic).collect::<BTreeSet<_>>().len(), TOKENS);
    assert_eq!(c.admin().dead_letters("d", Some(letters[9].position)).unwrap(), letters[10..]);
    c.admin().discard_dead("d", Some(letters[20].position)).unwrap();
    c.admin().resend_dead("d", None).unwrap();
    (1..TOKENS).for_each(|_| next(&member).ack().unwrap());
    b.flush().unwrap();
    assert_eq!(counts(), [(0, 0)]);

    // A later durable of the same name has none of this one's backlog.
    store_round(&a, 1);
    c.admin().delete_durable("d").unwrap();
    let member = b.subscribe(durable()).unwrap();
    store_round(&a, 2);
    expect_rounds(&member, 2..3);
}

#[test]
fn nodes_replicate_and_relay_over_tls() {
    let authority = Authority::new();
    let (cert, key) = authority.issue("127.0.0.1", 3000);
    let settings = builder().shards(2).cluster_tls_cert(cert).cluster_tls_key(key);
    let cluster = Cluster::with(settings.cluster_tls_ca(authority.path()));
    let [a, b, c] = cluster.clients();
    let (live, member) =
        (b.subscribe("*.x").unwrap(), c.subscribe(Subscribe::to("*.x").durable("d")).unwrap());
    store_round(&a, 0);
    [&live, &member].into_iter().for_each(|subscription| expect_rounds(subscription, 0..1));
}
