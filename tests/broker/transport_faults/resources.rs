//! Tests that count or exhaust what a process has. Each runs in a process of its own.

use std::fs::File;
use std::time::Duration;
use std::{iter, thread};

use niobus::Builder;
use niobus_client::Message;
use niobus_codec::datagram::{Datagram, Publish};

use super::process::{self, alone, warnings};
use crate::support::raw::{Raw, hello, record};
use crate::support::{builder, client, eventually, next};

/// Raw clients send no heartbeats.
fn lenient() -> Builder {
    builder().heartbeat(Duration::from_secs(3600)).handshake_timeout(Duration::from_secs(3600))
}

#[test]
fn five_thousand_connections_take_as_many_threads_as_one() {
    alone(Some(10_100), || {
        let broker = lenient().start().unwrap();
        let mut publisher = Raw::greeted(broker.local_addr());
        let (threads, descriptors) = (process::threads(), process::descriptors());
        let mut crowd: Vec<_> =
            (0..5000).map(|_| Raw::subscribed(broker.local_addr(), "all")).collect();
        publisher.publish(&[record("all", b"hello")]);
        for raw in &mut crowd {
            raw.until(|got| matches!(got, Datagram::Deliver(runs) if runs.ends_with(b"hello")));
        }
        assert_eq!((broker.stats().connections, process::threads()), (5001, threads));
        drop(crowd);
        eventually("the descriptors return", || process::descriptors() == descriptors);
    });
}

#[test]
fn running_out_of_descriptors_is_quiet_and_passes() {
    alone(Some(64), || {
        let broker = lenient().start().unwrap();
        let existing = client(&broker);
        let subscription = existing.subscribe("a").unwrap();
        let mut processor = process::ProcessorTime::open();
        let mut hoard: Vec<_> = iter::from_fn(|| File::open("/dev/null").ok()).collect();
        hoard.pop();
        let mut waiting = Raw::open(broker.local_addr());
        waiting.write(&hello()).unwrap();
        eventually("the broker warns", || !warnings().is_empty());

        let before = processor.ticks();
        thread::sleep(Duration::from_secs(1));
        let ticks = processor.ticks() - before;
        assert!(ticks < 10, "it spun for {ticks} hundredths of a second");
        existing.publish(Message::new("a", "served")).unwrap();
        assert_eq!(next(&subscription).body(), b"served");
        assert_eq!(broker.stats().connections, 1);

        drop(hoard);
        waiting.await_welcome();
        assert!(matches!(&warnings()[..], [only] if only.contains("cannot accept")));
    });
}

#[test]
fn more_deaf_subscribers_than_writers_cost_the_healthy_nothing() {
    alone(None, || {
        const MEMORY_MAX: usize = 32 << 20;
        let settings = lenient().write_workers(2).memory_max(MEMORY_MAX).queue_max(1 << 20);
        let broker = settings.start().unwrap();
        let _deaf: Vec<_> = (0..5).map(|_| Raw::subscribed(broker.local_addr(), "a")).collect();
        let (publisher, healthy) = (client(&broker), client(&broker));
        let subscription = healthy.subscribe("a").unwrap();
        let numbers = 0..4096_u32;
        thread::scope(|scope| {
            scope.spawn(|| {
                for number in numbers.clone() {
                    let body = number.to_be_bytes().repeat(4096);
                    publisher.publish(Message::new("a", body)).unwrap();
                }
            });
            for number in numbers.clone() {
                assert_eq!(next(&subscription).body()[..4], number.to_be_bytes());
                assert!(broker.stats().memory_bytes <= MEMORY_MAX);
            }
        });
        let stats = broker.stats();
        assert!(stats.stalls == 5 && stats.dropped > 0, "{stats:?}");
        assert_eq!(warnings().len(), 5, "{:?}", warnings());
        assert!(warnings().iter().all(|line| line.contains("has not read \"a\"")));
    });
}

#[test]
fn a_backlog_built_and_drained_five_times_leaves_nothing_behind() {
    alone(None, || {
        const BACKLOG_BYTES: usize = 16 << 20;
        let settings = lenient().queue_max(2 * BACKLOG_BYTES).read_workers(1).write_workers(1);
        // An idle client returns its credit with a heartbeat.
        let broker = settings
            .heartbeat(std::time::Duration::from_millis(50))
            .heartbeat_misses(1000)
            .start()
            .unwrap();
        let client = client(&broker);
        let subscription = client.subscribe("a").unwrap();
        let message = Message::new("a", [1; 4096]);
        let resident = [(); 5].map(|()| {
            (0..BACKLOG_BYTES / 4096).for_each(|_| client.publish(&message).unwrap());
            client.flush().unwrap();
            assert!(broker.stats().memory_bytes > BACKLOG_BYTES / 2);
            let resident = process::resident_bytes();
            (0..BACKLOG_BYTES / 4096).for_each(|_| drop(next(&subscription)));
            eventually("only idle credit is left", || broker.stats().memory_bytes < 128 << 10);
            resident
        });
        assert!(resident[4] < resident[1] + BACKLOG_BYTES, "{resident:?}");
    });
}

/// An empty Publish costs no credit, so credit does not bound how many are kept.
#[test]
fn empty_publishes_behind_waiting_ones_take_no_memory() {
    alone(None, || {
        let broker = lenient().memory_max(4 << 20).message_max(1024).start().unwrap();
        let mut raw = Raw::greeted(broker.local_addr());
        // The unacknowledged refusals use up the memory, so the rest of these wait.
        raw.publish(&vec![record("*", b""); 50_000]);
        eventually("memory is used up", || broker.stats().memory_bytes > 4 << 20);
        let before = process::resident_bytes();
        let empty = Datagram::Publish(Publish { first: 50_001, fields: &[], records: &[] });
        let thousand = empty.encode().repeat(1000);
        (0..200).for_each(|_| raw.write(&thousand).unwrap());
        // A garbled ending shows when all has been read, and leaves the session in place.
        raw.write(b"end").unwrap();
        eventually("all is read", || broker.stats().connections_failed == 1);
        let grown = process::resident_bytes().saturating_sub(before);
        assert!(grown < 6 << 20, "{grown}");
    });
}

#[test]
fn late_and_missing_replies_leave_nothing_behind() {
    alone(None, || {
        const ROUND_BYTES: usize = 16 << 20;
        let broker = lenient().read_workers(1).write_workers(1).start().unwrap();
        let (asker, worker) = (client(&broker), client(&broker));
        let requests = worker.subscribe("ask").unwrap();
        let message = Message::new("ask", vec![1; 128 << 10]);
        let resident = [(); 5].map(|()| {
            for number in 0..ROUND_BYTES / (64 << 10) {
                let reply = asker.send_request(&message).unwrap();
                let request = next(&requests);
                drop(reply);
                if number % 2 == 0 {
                    request.reply(request.body()).unwrap();
                }
            }
            process::resident_bytes()
        });
        assert!(resident[4] < resident[1] + ROUND_BYTES, "{resident:?}");
    });
}
