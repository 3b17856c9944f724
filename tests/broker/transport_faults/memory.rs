//! The broker's memory limit holds, whatever its clients leave undone.

use std::thread;
use std::time::Duration;

use niobus::{Broker, Builder};
use niobus_client::Message;
use niobus_codec::datagram::Datagram;

use crate::support::raw::{Raw, record};
use crate::support::{builder, client, eventually, next};

const MEMORY_MAX: usize = 4 << 20;
/// The limit is checked between runs of messages, so one run's copies may pass it.
const OVERSHOOT_BYTES_PER_CLIENT: usize = 4096;

fn small_broker() -> Builder {
    builder().memory_max(MEMORY_MAX).message_max(64 * 1024)
}

/// The most memory seen while `work` runs. The `idle` clients stay alive without reading.
fn peak_during(broker: &Broker, idle: &mut Vec<Raw>, work: impl FnOnce() + Send) -> usize {
    thread::scope(|scope| {
        let working = scope.spawn(work);
        let mut peak = 0;
        while !working.is_finished() {
            idle.retain_mut(Raw::beat);
            for _ in 0..20 {
                peak = peak.max(broker.stats().memory_bytes);
                thread::sleep(Duration::from_millis(1));
            }
        }
        peak
    })
}

/// Alternating topics keep the runs small, so each subscriber gets copies of its own.
#[test]
fn many_stalled_subscribers_stay_within_the_limit() {
    let settings = small_broker().heartbeat(Duration::from_millis(100)).heartbeat_misses(10);
    let broker = settings.stall_limit(Duration::from_millis(200)).start().unwrap();
    let mut stalled: Vec<_> = (0..60).map(|_| Raw::subscribed(broker.local_addr(), "*")).collect();
    let peak = peak_during(&broker, &mut stalled, || {
        let publisher = client(&broker);
        // A large message for nobody widens the credit, so that the rest come in large batches.
        publisher.publish_confirmed(Message::new("no.body", vec![0; 60_000])).unwrap();
        for index in 0..2000 {
            publisher.publish(Message::new(["a", "b"][index % 2], [0; 1000])).unwrap();
        }
        publisher.flush().unwrap();
    });
    assert!(peak > MEMORY_MAX / 2, "the limit was not tried: {peak}");
    assert!(peak <= MEMORY_MAX + 61 * OVERSHOOT_BYTES_PER_CLIENT, "{peak}");
    assert_eq!(broker.stats().published, 2001);
}

#[test]
fn one_batch_fanned_out_stays_within_the_limit() {
    let broker = small_broker().heartbeat(Duration::from_secs(60)).start().unwrap();
    let _stalled: Vec<_> = (0..100).map(|_| Raw::subscribed(broker.local_addr(), "*")).collect();
    let batch: Vec<_> = (0..120).map(|index| record(["a", "b"][index % 2], &[0; 1000])).collect();
    let mut publisher = Raw::greeted(broker.local_addr());
    publisher.publish(&batch);
    eventually("memory fills", || broker.stats().memory_bytes > MEMORY_MAX / 2);
    let used = broker.stats().memory_bytes;
    assert!(used <= MEMORY_MAX + 101 * OVERSHOOT_BYTES_PER_CLIENT, "{used}");
}

#[test]
fn a_publisher_that_ignores_holds_stays_within_the_limit() {
    let settings = small_broker().heartbeat(Duration::from_secs(60));
    let broker = settings.stall_limit(Duration::from_secs(60)).start().unwrap();
    let subscriber = client(&broker);
    let subscription = subscriber.subscribe("a").unwrap();
    let numbers = 0..1000_u32;
    let peak = peak_during(&broker, &mut Vec::new(), || {
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut raw = Raw::greeted(broker.local_addr());
                for number in numbers.clone() {
                    raw.publish(&[record("a", &number.to_be_bytes().repeat(8192))]);
                    assert!(raw.beat());
                }
                raw.flush();
            });
            eventually("it overruns its hold", || {
                let stats = broker.stats();
                stats.holds > 0 && stats.memory_bytes > MEMORY_MAX / 4 * 3
            });
            for number in numbers.clone() {
                assert_eq!(next(&subscription).body()[..4], number.to_be_bytes());
            }
        });
    });
    assert!(peak <= MEMORY_MAX + 2 * OVERSHOOT_BYTES_PER_CLIENT, "{peak}");
}

/// A refusal is many times the size of the smallest message that earns it.
#[test]
fn a_flood_of_refusals_stays_within_the_limit() {
    let broker = small_broker().heartbeat(Duration::from_secs(60)).start().unwrap();
    let mut raw = Raw::greeted(broker.local_addr());
    raw.publish(&vec![record("*", b""); 50_000]);
    eventually("refusing begins", || broker.stats().refused > 0);
    let used = broker.stats().memory_bytes;
    assert!(used <= MEMORY_MAX + OVERSHOOT_BYTES_PER_CLIENT, "{used}");
    while raw.refused.len() < 50_000 {
        raw.until(|datagram| matches!(datagram, Datagram::Refused(_)));
        if raw.refused.len().is_multiple_of(1000) {
            assert!(raw.beat());
        }
    }
}
