//! Windows, holds, stalls and heartbeats.

use niobus_codec::Code;
use niobus_codec::datagram::Datagram;

use super::sim::{MOMENT, SECOND, Sim};

/// A publisher, and a subscriber to `t` whose queue it has filled with this many messages.
fn filled() -> (Sim, usize, usize, usize) {
    let mut sim = Sim::new(|config| config.queue_max = 2000);
    let (publisher, subscriber) = (sim.join("publisher"), sim.join("subscriber"));
    sim.subscribe(subscriber, "t", 2);
    let mut count = 0;
    while !sim.peers[publisher].is_held() {
        sim.publish(publisher, "t", count);
        count += 1;
        assert!(count < 100);
    }
    (sim, publisher, subscriber, count)
}

fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

#[test]
fn a_subscriber_that_keeps_moving_is_waited_for_and_lets_its_publisher_move() {
    let (mut sim, publisher, subscriber, count) = filled();
    assert_eq!(sim.peers[subscriber].inbox.len(), 2);
    for _ in 0..4 {
        sim.pass(2 * SECOND - MOMENT);
        sim.consume(subscriber);
        assert!(sim.peers[publisher].is_held());
    }
    let allows =
        |datagram: &_| matches!(datagram, Datagram::Hold(hold) if hold.allowance_bytes > 0);
    assert_eq!(sim.peers[publisher].control().filter(allows).count(), 4);
    assert_eq!(sim.consume_all(subscriber), numbers(count)[4..]);
    assert!(!sim.peers[publisher].is_held());
}

#[test]
fn a_stalled_subscriber_drops_until_it_moves_again() {
    let (mut sim, publisher, subscriber, count) = filled();
    sim.pass(2 * SECOND - MOMENT);
    assert!(sim.peers[publisher].is_held());
    sim.pass(MOMENT);
    (0..3).for_each(|_| sim.publish(publisher, "t", "dropped"));
    assert!(!sim.peers[publisher].is_held());

    sim.consume(subscriber);
    (0..3).for_each(|_| sim.publish(publisher, "t", "kept"));
    assert!(sim.peers[publisher].is_held());
    let after = ["gap 3", "kept", "kept", "kept"].map(String::from);
    assert_eq!(sim.consume_all(subscriber), [&numbers(count)[1..], &after].concat());
    assert_eq!((sim.engine.stats().stalls, sim.engine.stats().dropped), (1, 3));
}

#[test]
fn a_subscriber_that_leaves_releases_its_publishers_and_its_memory() {
    let (mut sim, publisher, subscriber, _) = filled();
    sim.send(subscriber, Datagram::Close(Default::default()));
    assert!(!sim.peers[publisher].is_held());
    sim.send(publisher, Datagram::Close(Default::default()));
    sim.pass(60 * SECOND);
    assert_eq!((sim.engine.stats().memory_bytes, sim.engine.next_deadline()), (0, None));
}

#[test]
fn silence_loses_the_link_at_the_heartbeat_limit() {
    let mut sim = Sim::new(|_| {});
    let peer = sim.join("quiet");
    sim.pass(60 * SECOND);
    sim.peers[peer].silent = true;
    sim.pass(6 * SECOND - MOMENT);
    assert_eq!(sim.peers[peer].closed, None);
    sim.pass(MOMENT);
    assert_eq!(sim.peers[peer].closed, Some(Code::HeartbeatTimeout));
}

#[test]
fn a_cut_that_heals_loses_and_repeats_nothing() {
    let (mut sim, _, subscriber, count) = filled();
    sim.cut(subscriber);
    sim.pass(SECOND);
    sim.connect(subscriber);
    assert_eq!(sim.consume_all(subscriber), numbers(count));
}

#[test]
fn a_shutdown_counts_what_a_stalled_subscriber_will_miss() {
    let (mut sim, _, subscriber, count) = filled();
    sim.engine.shut_down();
    sim.pass(3 * SECOND);
    assert_eq!(sim.peers[subscriber].closed, Some(Code::ShuttingDown));
    assert_eq!(sim.consume_all(subscriber), ["0", "1", &format!("gap {}", count - 2)]);
    assert!(sim.engine.is_shut_down());
}
