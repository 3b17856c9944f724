//! Readiness is edge-triggered: nothing may wait for an event that will not come.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use niobus::Broker;
use niobus_client::Message;
use niobus_codec::datagram::Datagram;

use crate::support::raw::{Raw, hello, record};
use crate::support::{builder, client, eventually, next};

/// No heartbeat comes to nudge a connection that was forgotten.
fn quiet_broker() -> Broker {
    builder().read_workers(1).heartbeat(Duration::from_secs(3600)).start().unwrap()
}

#[test]
fn two_hundred_connects_at_once_are_all_welcomed() {
    let broker = quiet_broker();
    let (start, address) = (Barrier::new(8), broker.local_addr());
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                start.wait();
                let mut clients: Vec<_> = (0..25).map(|_| Raw::open(address)).collect();
                clients.iter_mut().for_each(|raw| raw.write(&hello()).unwrap());
                clients.iter_mut().for_each(Raw::await_welcome);
            });
        }
    });
    assert_eq!(broker.stats().sessions, 200);
}

#[test]
fn a_datagram_around_a_buffer_size_needs_no_further_traffic() {
    let broker = quiet_broker();
    let mut publisher = Raw::greeted(broker.local_addr());
    let mut subscriber = Raw::subscribed(broker.local_addr(), "a");
    let empty = publisher.prepare(&[record("b", b"")]);
    publisher.write(&empty).unwrap();
    for size in (12..=20).flat_map(|power| [-1, 0, 1].map(|off| ((1 << power) + off) as usize)) {
        let sent = [record("a", &vec![size as u8; size - empty.len()])];
        publisher.publish(&sent);
        subscriber.until(|got| matches!(got, Datagram::Deliver(runs) if runs.ends_with(&sent[0])));
        assert!(subscriber.beat());
    }
}

#[test]
fn what_comes_just_before_a_hang_up_is_read() {
    let broker = quiet_broker();
    let client = client(&broker);
    let subscription = client.subscribe("a").unwrap();
    for round in 0..50 {
        let mut raw = Raw::greeted(broker.local_addr());
        raw.publish(&[record("a", &[round])]);
        drop(raw);
        assert_eq!(next(&subscription).body(), [round]);
    }
    eventually("every hang-up is seen", || broker.stats().connections == 1);
}

/// The wait is counted in the other's bytes, so the machine's speed does not matter.
#[test]
fn a_quiet_client_is_served_between_the_turns_of_a_flat_out_one() {
    let broker = quiet_broker();
    let (loud, mut quiet) = (client(&broker), Raw::greeted(broker.local_addr()));
    let done = AtomicBool::new(false);
    let mut waits = thread::scope(|scope| {
        let measuring = scope.spawn(|| {
            eventually("the flood begins", || broker.stats().published_bytes > 4 << 20);
            let round_trip = |_| {
                let before = broker.stats().published_bytes;
                quiet.publish(&[record("quiet", b"")]);
                quiet.flush();
                broker.stats().published_bytes - before
            };
            let waits: Vec<_> = (0..51).map(round_trip).collect();
            done.store(true, SeqCst);
            waits
        });
        let message = Message::new("loud", [0; 512]);
        while !done.load(SeqCst) && !measuring.is_finished() {
            loud.publish(&message).unwrap();
        }
        measuring.join().unwrap()
    });
    waits.sort_unstable();
    assert!(waits[25] <= 4 << 20, "bytes served while the quiet client waited: {waits:?}");
}
