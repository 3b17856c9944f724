//! Groups, keys and drain.

use niobus_codec::Code;
use niobus_codec::datagram::{CloseKey, Datagram, NoticeKind, Verb};
use niobus_codec::record::Envelope;

use super::sim::{Got, MOMENT, SECOND, Sim};
use crate::config::Config;

const FRONT: usize = 0;
const A: usize = 1;
const B: usize = 2;

fn team(change: impl FnOnce(&mut Config)) -> Sim {
    let mut sim = Sim::new(change);
    sim.join("front");
    add_member(&mut sim, "a");
    sim
}

fn add_member(sim: &mut Sim, name: &str) -> usize {
    let member = sim.join(name);
    sim.subscribe_with(member, "t", |subscribe| subscribe.group = "g".into());
    member
}

/// Publishes each body under the key of its first letter. One that ends in `!` is its key's last.
fn call(sim: &mut Sim, bodies: &str) {
    for body in bodies.split(' ') {
        let envelope =
            Envelope { key: Some(&body[..1]), last: body.ends_with('!'), ..Envelope::default() };
        sim.publish_with(FRONT, "t", body, &envelope);
    }
}

fn notices(sim: &Sim, peer: usize) -> Vec<(NoticeKind, String, u64)> {
    let notice = |datagram| match datagram {
        Datagram::Notice(notice) => Some((notice.kind, notice.name, notice.keys)),
        _ => None,
    };
    sim.peers[peer].control().filter_map(notice).collect()
}

fn is_drained(sim: &Sim, peer: usize) -> bool {
    notices(sim, peer).last().is_some_and(|notice| notice.0 == NoticeKind::Drained)
}

#[test]
fn a_pending_member_gets_no_new_keys_and_its_own_wait_for_it() {
    let mut sim = team(|_| {});
    call(&mut sim, "x1");
    sim.consume_all(A);
    sim.cut(A);
    add_member(&mut sim, "b");
    call(&mut sim, "x2 y1 z1 x3");
    assert_eq!(sim.consume_all(B), ["y1", "z1"]);
    sim.connect(A);
    assert_eq!(sim.consume_all(A), ["x2", "x3"]);
}

#[test]
fn a_stopped_members_messages_move_in_order_with_one_notice() {
    let mut sim = team(|_| {});
    call(&mut sim, "x1 y1 z1");
    sim.consume_all(A);
    call(&mut sim, "x2 y2 x3 x4 x5 x6");
    let sent = sim.peers[A].inbox.len();
    add_member(&mut sim, "b");
    sim.cut(A);
    sim.pass(10 * SECOND);

    let mut moved = Vec::new();
    while let Some(Got::Message(message)) = sim.consume(B) {
        moved.push((message.body, message.marks.possibly_seen));
    }
    assert!((1..6).contains(&sent));
    assert_eq!(moved.iter().filter(|(_, seen)| *seen).count(), sent);
    let bodies: Vec<_> = moved.iter().map(|(body, _)| body).collect();
    assert_eq!(bodies, ["x2", "x3", "x4", "x5", "x6", "y2"]);
    assert_eq!(notices(&sim, FRONT), [(NoticeKind::MemberStopped, "a".into(), 3)]);
}

#[test]
fn a_stopped_publishers_keys_close_with_one_notice_and_are_remembered() {
    let mut sim = team(|_| {});
    call(&mut sim, "x1 y1");
    sim.consume_all(A);
    add_member(&mut sim, "b");
    sim.send(FRONT, Datagram::Close(Default::default()));
    assert_eq!(notices(&sim, A), [(NoticeKind::PublisherStopped, "front".into(), 2)]);
    assert_eq!(sim.engine.stats().open_keys, 0);

    sim.connect(FRONT);
    call(&mut sim, "x2!");
    assert_eq!(sim.consume_all(A), ["x2!"]);
    sim.call(Verb::Drain, "a").unwrap();
    assert!(is_drained(&sim, A));
    call(&mut sim, "y2");
    assert_eq!(sim.consume_all(B), ["y2"]);
}

#[test]
fn a_drain_ends_when_keys_have_closed_each_in_its_way_and_survives_a_reconnect() {
    let mut sim = team(|_| {});
    call(&mut sim, "x1 y1 z1");
    let brief = Envelope { key: Some("w"), key_idle_ms: Some(5000), ..Envelope::default() };
    sim.publish_with(FRONT, "t", "w1", &brief);
    sim.consume_all(A);
    assert!(sim.call(Verb::Drain, "a").unwrap().text.contains("last active member"));
    add_member(&mut sim, "b");
    sim.cut(A);
    sim.connect(A);
    call(&mut sim, "v1! x2!");
    sim.publish(FRONT, "t", "keyless");
    assert_eq!(
        (sim.consume_all(A), sim.consume_all(B)),
        (vec!["x2!".into()], vec!["v1!".into(), "keyless".to_owned()])
    );

    sim.send(A, Datagram::CloseKey(CloseKey { subscription: 1, key: "y".into() }));
    assert_eq!(sim.engine.stats().open_keys, 2);
    sim.pass(5 * SECOND + 50 * MOMENT);
    assert_eq!(sim.engine.stats().open_keys, 1);
    sim.pass(54 * SECOND);
    assert!(!is_drained(&sim, A));
    sim.pass(SECOND);
    assert!(is_drained(&sim, A));

    sim.call(Verb::Resume, "a").unwrap();
    assert_eq!(sim.call(Verb::Drain, "b").unwrap().text, "");
    call(&mut sim, "u1");
    assert_eq!(sim.consume_all(A), ["u1"]);
}

#[test]
fn a_slow_member_hoards_nothing_and_a_second_gets_the_backlog() {
    let mut sim = team(|_| {});
    (0..100).for_each(|number| sim.publish(FRONT, "t", number));
    for _ in 0..5 {
        sim.consume(A);
        sim.pass(SECOND);
    }
    add_member(&mut sim, "b");
    assert_eq!((sim.consume_all(B).len(), sim.consume_all(A).len()), (94, 1));
}

#[test]
fn past_the_limit_only_new_keys_are_refused() {
    let mut sim = team(|config| config.keys_max = 2);
    call(&mut sim, "x1 y1 z1 x2!");
    sim.publish(FRONT, "t", "keyless");
    assert_eq!(sim.consume_all(A), ["x1", "x2!", "y1", "keyless"]);
    let refused = |datagram| match datagram {
        Datagram::Refused(refused) => Some((refused.first, refused.code)),
        _ => None,
    };
    assert_eq!(
        sim.peers[FRONT].control().filter_map(refused).collect::<Vec<_>>(),
        [(3, Code::TooManyKeys)]
    );
    call(&mut sim, "z2");
    assert_eq!(sim.consume_all(A), ["z2"]);
}

#[test]
fn a_stalled_member_holds_back_then_drops_only_its_own_keys() {
    let mut sim = team(|config| config.queue_max = 2000);
    call(&mut sim, "x");
    add_member(&mut sim, "b");
    let mut kept = 1;
    while !sim.peers[FRONT].is_held() {
        call(&mut sim, "x");
        kept += 1;
        assert!(kept < 100);
    }
    sim.pass(2 * SECOND);
    assert!(!sim.peers[FRONT].is_held());
    call(&mut sim, "x y1 x y2");
    assert_eq!(sim.consume_all(B), ["y1", "y2"]);
    let got = sim.consume_all(A);
    assert_eq!(got.iter().filter(|body| *body == "x").count(), kept);
    assert_eq!(got.iter().filter(|body| *body == "gap 1").count(), 2);
}

#[test]
fn a_group_ends_with_its_last_member_and_frees_everything() {
    let mut sim = team(|_| {});
    call(&mut sim, "x1 x2 y1");
    [A, FRONT].into_iter().for_each(|peer| sim.send(peer, Datagram::Close(Default::default())));
    let stats = sim.engine.stats();
    assert_eq!((stats.dropped, stats.open_keys, stats.memory_bytes), (3, 0, 0));
}

#[test]
fn a_message_that_expires_behind_a_busy_link_is_still_settled() {
    let mut sim = team(|_| {});
    // Enough to open the member's window for two at once.
    call(&mut sim, "x1 x1 x1 x1");
    sim.consume_all(A);
    sim.cut(A);
    let keyed = Envelope { key: Some("x"), ..Envelope::default() };
    sim.publish_with(FRONT, "t", "x".repeat(600_000), &keyed);
    sim.publish_with(FRONT, "t", "x3", &Envelope { last: true, ttl_ms: Some(1), ..keyed });
    sim.pass(10 * MOMENT);
    sim.connect(A);
    let Some(Got::Message(expired)) = sim.peers[A].inbox.get(1) else { panic!("it did not come") };
    assert_eq!(expired.marks.ttl_ms, Some(0));
    sim.consume_all(A);
    assert_eq!(sim.engine.stats().open_keys, 0);
}
