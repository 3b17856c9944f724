//! Three engines as one broker.

use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, NoticeKind, Verb};
use niobus_codec::record::{Envelope, ReplyTo};

use super::sim::{MOMENT, SECOND, Sim};
use crate::config::Config;
use crate::engine::{Caller, View};

struct Cluster {
    nodes: [Sim; 3],
    /// Bytes relayed to each node.
    crossed: [usize; 3],
}

fn id(node: usize) -> u64 {
    (node as u64 + 1) << 56
}

impl Cluster {
    fn new(change: fn(&mut Config)) -> Cluster {
        let mut cluster = Cluster { nodes: [(); 3].map(|()| Sim::new(change)), crossed: [0; 3] };
        (0..3).for_each(|node| cluster.nodes[node].engine.federate(id(node)));
        cluster.connect(&[0, 1, 2]);
        cluster
    }

    /// Lets these nodes reach each other and no others. The first is their home.
    fn connect(&mut self, nodes: &[usize]) {
        for &node in nodes {
            let peers =
                nodes.iter().filter(|peer| **peer != node).map(|peer| (id(*peer), 1)).collect();
            let view = View { peers, group_home: Some(id(nodes[0])), ..View::default() };
            self.nodes[node].engine.set_view(view);
        }
        self.on(0, |_| ());
    }

    /// Does something on one node, and carries what follows to the others.
    fn on<T>(&mut self, node: usize, act: impl FnOnce(&mut Sim) -> T) -> T {
        let result = act(&mut self.nodes[node]);
        self.nodes.iter_mut().for_each(Sim::settle);
        while let Some(from) = self.nodes.iter().position(|sim| !sim.relays.is_empty()) {
            for relay in std::mem::take(&mut self.nodes[from].relays) {
                let (to, bytes) = ((relay.to >> 56) as usize - 1, relay.parts.concat());
                self.crossed[to] += bytes.len();
                self.nodes[to].engine.relayed(id(from), &bytes);
                self.nodes[to].settle();
            }
        }
        result
    }

    fn pass(&mut self, milliseconds: u32) {
        for node in (0..milliseconds / 10 * 3).map(|step| step as usize % 3) {
            self.on(node, |sim| sim.pass(10 * MOMENT));
        }
    }

    fn consume_all(&mut self, node: usize, peer: usize) -> Vec<String> {
        let next =
            || Some(self.on(node, |sim| sim.consume_all(peer))).filter(|got| !got.is_empty());
        std::iter::from_fn(next).flatten().collect()
    }

    fn member(&mut self, node: usize, name: &str) -> usize {
        let member = self.on(node, |sim| sim.join(name));
        self.on(node, |sim| {
            sim.subscribe_with(member, "t", |subscribe| subscribe.group = "g".into())
        });
        assert!(self.has(
            node,
            member,
            |datagram| matches!(datagram, Datagram::Done(done) if done.code.is_none())
        ));
        member
    }

    fn call(&mut self, node: usize, verb: Verb, name: &str) -> niobus_codec::admin::Answer {
        let (sender, answer) = std::sync::mpsc::channel();
        let call = niobus_codec::datagram::Call { verb, name: name.into(), ..Default::default() };
        self.on(node, |sim| sim.engine.call(Caller::Local(sender), &call));
        answer.try_recv().unwrap().unwrap()
    }

    fn has(&self, node: usize, peer: usize, test: impl Fn(Datagram<'_>) -> bool) -> bool {
        self.nodes[node].peers[peer].control().any(test)
    }

    fn has_notice(&self, node: usize, peer: usize, kind: NoticeKind) -> bool {
        self.has(
            node,
            peer,
            |datagram| matches!(datagram, Datagram::Notice(notice) if notice.kind == kind),
        )
    }
}

#[test]
fn a_message_crosses_only_to_where_it_is_wanted_and_a_reply_finds_its_way() {
    let mut cluster = Cluster::new(|_| {});
    let (asker, worker) = (cluster.on(0, |sim| sim.join("")), cluster.on(1, |sim| sim.join("")));
    cluster.on(1, |sim| sim.subscribe(worker, "t", 10));
    cluster.crossed = [0; 3];
    let reply_to =
        Some(ReplyTo { session: cluster.nodes[0].peers[asker].welcome.session, request: 1 });
    let envelope = Envelope { reply_to, ..Envelope::default() };
    cluster.on(0, |sim| sim.publish(asker, "other", "unwanted"));
    assert_eq!(cluster.crossed, [0; 3]);
    cluster.on(0, |sim| sim.publish_with(asker, "t", "ask", &envelope));
    assert_eq!((cluster.consume_all(1, worker), cluster.crossed[2]), (vec!["ask".into()], 0));
    cluster.on(1, |sim| sim.publish_with(worker, "", "answer", &envelope));
    assert_eq!(cluster.nodes[0].peers[asker].inbox.len(), 1);
}

#[test]
fn a_slow_subscriber_holds_back_another_nodes_publisher_and_loses_nothing() {
    let mut cluster = Cluster::new(|config| config.queue_max = 2000);
    let (publisher, slow) = (cluster.on(0, |sim| sim.join("")), cluster.on(1, |sim| sim.join("")));
    cluster.on(1, |sim| sim.subscribe(slow, "t", 2));
    let mut count = 0;
    while cluster.nodes[0].engine.stats().holds == 0 {
        cluster.on(0, |sim| sim.publish(publisher, "t", format!("{count:50000}")));
        count += 1;
        assert!(count < 100);
    }
    for _ in 0..4 {
        cluster.pass(1500);
        cluster.on(1, |sim| sim.consume(slow));
    }
    let mut rest = cluster.consume_all(1, slow);
    cluster.pass(200);
    rest.extend(cluster.consume_all(1, slow));
    assert_eq!(rest, (4..count).map(|number| format!("{number:50000}")).collect::<Vec<_>>());
    assert!(!cluster.nodes[0].peers[publisher].is_held());
}

#[test]
fn keys_stick_and_drain_works_across_nodes() {
    let mut cluster = Cluster::new(|_| {});
    let (front, a) = (cluster.on(2, |sim| sim.join("front")), cluster.member(1, "a"));
    let call = |cluster: &mut Cluster, body: &'static str| {
        let envelope =
            Envelope { key: Some(&body[..1]), last: body.ends_with('!'), ..Envelope::default() };
        cluster.on(2, |sim| sim.publish_with(front, "t", body, &envelope));
    };
    call(&mut cluster, "x1");
    assert!(cluster.call(2, Verb::Drain, "a").text.contains("last active member"));
    let b = cluster.member(0, "b");
    let open_keys = |row: &niobus_codec::datagram::Row| row.client.as_ref().unwrap().open_keys;
    assert_eq!(
        cluster.call(2, Verb::Clients, "").rows.iter().map(open_keys).collect::<Vec<_>>(),
        [1, 0, 0]
    );

    ["y1", "x2!"].into_iter().for_each(|body| call(&mut cluster, body));
    assert!(!cluster.has_notice(1, a, NoticeKind::Drained));
    assert_eq!(
        (cluster.consume_all(1, a), cluster.consume_all(0, b)),
        (vec!["x1".into(), "x2!".into()], vec!["y1".into()])
    );
    assert!(cluster.has_notice(1, a, NoticeKind::Drained));

    cluster.call(0, Verb::Resume, "a");
    call(&mut cluster, "y2");
    cluster.call(1, Verb::Kick, "b");
    assert_eq!(cluster.consume_all(1, a), ["y2"]);
    assert!(cluster.has_notice(2, front, NoticeKind::MemberStopped));
    cluster.on(2, |sim| sim.send(front, Datagram::Close(Default::default())));
    assert!(cluster.has_notice(1, a, NoticeKind::PublisherStopped));
}

#[test]
fn a_clients_own_drain_is_never_put_to_other_nodes_by_name() {
    let mut cluster = Cluster::new(|_| {});
    let own = cluster.on(1, |sim| sim.join("worker"));
    let call = niobus_codec::datagram::Call { id: 9, verb: Verb::Drain, ..Default::default() };
    cluster.nodes[1].send(own, Datagram::Call(call));
    assert!(cluster.nodes[1].relays.is_empty());
    assert!(cluster.has_notice(1, own, NoticeKind::Draining));
}

#[test]
fn a_client_that_drains_itself_is_warned_only_if_it_was_the_last() {
    for nodes in [[0, 1], [1, 0], [1, 2]] {
        let mut cluster = Cluster::new(|_| {});
        let members = nodes.map(|node| (node, cluster.member(node, &format!("m{node}"))));
        let warned = members.map(|(node, member)| {
            let call =
                niobus_codec::datagram::Call { id: 9, verb: Verb::Drain, ..Default::default() };
            cluster.on(node, |sim| sim.send(member, Datagram::Call(call)));
            cluster.nodes[node].peers[member].control().find_map(|datagram| match datagram {
                Datagram::Done(done) if done.id == 9 => Some(done.text.contains("last active")),
                _ => None,
            })
        });
        assert_eq!(warned, [Some(false), Some(true)]);
    }
}

#[test]
fn a_lost_node_is_a_gap_and_its_groups_go_on_elsewhere() {
    let mut cluster = Cluster::new(|_| {});
    let (publisher, plain, member) = (
        cluster.on(2, |sim| sim.join("")),
        cluster.on(1, |sim| sim.join("")),
        cluster.member(1, "m"),
    );
    cluster.on(1, |sim| sim.subscribe(plain, "t", 10));
    cluster.on(2, |sim| sim.publish(publisher, "t", "before"));
    cluster.connect(&[0]);
    cluster.connect(&[2, 1]);
    cluster.on(2, |sim| sim.publish(publisher, "t", "after"));
    for peer in [plain, member] {
        assert_eq!(cluster.consume_all(1, peer), ["before", "gap 0", "after"]);
    }

    for (node, peer) in [(2, publisher), (1, plain), (1, member)] {
        cluster.on(node, |sim| sim.send(peer, Datagram::Close(Default::default())));
    }
    for sim in &mut cluster.nodes {
        sim.pass(SECOND);
        assert_eq!(
            (sim.engine.sessions.len(), sim.engine.queues.len(), sim.engine.stats().memory_bytes),
            (0, 0, 0)
        );
    }
}

#[test]
fn a_name_is_one_clients_across_the_cluster() {
    let mut cluster = Cluster::new(|_| {});
    let (older, newer) =
        (cluster.on(0, |sim| sim.join("name")), cluster.on(1, |sim| sim.join("name")));
    assert_eq!(
        (cluster.nodes[0].peers[older].closed, cluster.nodes[1].peers[newer].closed),
        (Some(Code::Replaced), None)
    );
}
