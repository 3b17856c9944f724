//! Who is judged dead, and who is not.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use niobus::Broker;
use niobus_client::{Client, Code, Event, Message};

use crate::support::proxy::{Flow, Proxy};
use crate::support::{PATIENCE, broker, builder, client, eventually, next, options};

const SILENCE_MAX: Duration = Duration::from_secs(1);

fn watchful_broker() -> Broker {
    builder().heartbeat(SILENCE_MAX / 10).heartbeat_misses(10).start().unwrap()
}

fn both_ends_notice(to_broker: Flow, from_broker: Flow) {
    let broker = watchful_broker();
    let proxy = Proxy::to(broker.local_addr());
    let client = Client::connect(options(proxy.address())).unwrap();
    let subscription = client.subscribe("a").unwrap();
    let mut events = client.events();
    proxy.set_flows(to_broker, from_broker);
    loop {
        if let Event::Disconnected { code, .. } = events.recv_timeout(PATIENCE).unwrap() {
            break assert_eq!(code, Code::HeartbeatTimeout);
        }
    }
    // A broker that still hears the client learns from its farewell, not from silence.
    if to_broker == Flow::Discard {
        eventually("the broker notices", || broker.stats().connections_failed > 0);
    }
    proxy.heal();
    proxy.cut();
    client.publish(Message::new("a", "back")).unwrap();
    assert_eq!(next(&subscription).body(), b"back");
    eventually("only the new connection is left", || broker.stats().connections == 1);
}

#[test]
fn traffic_discarded_both_ways_is_noticed() {
    both_ends_notice(Flow::Discard, Flow::Discard);
}

#[test]
fn traffic_discarded_towards_the_broker_is_noticed() {
    both_ends_notice(Flow::Discard, Flow::Pass);
}

#[test]
fn traffic_discarded_towards_the_client_is_noticed() {
    both_ends_notice(Flow::Pass, Flow::Discard);
}

#[test]
fn a_message_slower_than_the_heartbeat_limit_kills_nobody() {
    let broker = watchful_broker();
    let proxy = Proxy::to(broker.local_addr());
    let client = Client::connect(options(proxy.address())).unwrap();
    let subscription = client.subscribe("a").unwrap();
    proxy.set_flows(Flow::BytesPerSecond(600_000), Flow::BytesPerSecond(600_000));
    client.publish(Message::new("a", vec![1; 1 << 20])).unwrap();
    assert_eq!(next(&subscription).body().len(), 1 << 20);
    assert_eq!((proxy.accepted(), broker.stats().connections_failed), (1, 0));
}

#[test]
fn a_handler_slower_than_the_heartbeat_limit_kills_nobody() {
    let broker = watchful_broker();
    let proxy = Proxy::to(broker.local_addr());
    let responder = Client::connect(options(proxy.address())).unwrap();
    let _handler = responder
        .subscribe("slow")
        .unwrap()
        .handle(|request| {
            thread::sleep(2 * SILENCE_MAX);
            request.unwrap().reply("done").unwrap();
        })
        .unwrap();
    assert_eq!(client(&broker).request(Message::new("slow", "")).unwrap().body(), b"done");
    assert_eq!((proxy.accepted(), broker.stats().connections_failed), (1, 0));
}

#[test]
fn the_older_of_two_namesakes_is_told_and_leaves_the_newer_intact() {
    let broker = broker();
    let connect = || Client::connect(options(broker.local_addr()).name("twin")).unwrap();
    let older = connect();
    let (older_subscription, mut events) = (older.subscribe("a").unwrap(), older.events());
    let newer = connect();
    let subscription = newer.subscribe("a").unwrap();
    loop {
        if let Event::Closed(error) = events.recv_timeout(PATIENCE).unwrap() {
            break assert_eq!(error.code(), Some(Code::Replaced));
        }
    }
    drop((older_subscription, older));
    eventually("the older has gone", || broker.stats().connections == 1);
    newer.publish(Message::new("a", "still here")).unwrap();
    assert_eq!(next(&subscription).body(), b"still here");

    // The name is still the newer's to lose.
    let _third = connect();
    assert_eq!(broker.stats().sessions, 1);
}

/// A jump of the wall clock cannot fire a timer in code that never reads it.
#[test]
fn only_listed_files_read_the_wall_clock() {
    const ALLOWED: &[&str] =
        &["client-sdk/src/subscribe.rs", "src/cluster/mesh/mod.rs", "src/store/clock.rs"];
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut paths = ["src", "codec/src", "client-sdk/src"].map(|path| root.join(path)).to_vec();
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if !ALLOWED.iter().any(|allowed| path == root.join(allowed)) {
            let source = String::from_utf8_lossy(&fs::read(&path).unwrap()).into_owned();
            let reads = ["SystemTime", "UNIX_EPOCH"].iter().any(|name| source.contains(name));
            assert!(!reads, "{} reads the wall clock", path.display());
        }
    }
}
