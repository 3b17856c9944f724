//! Calls end in time, and so does a client.

use std::net::TcpListener;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use niobus_client::{Client, Code, Error, Event, Message};

use super::{number_of, numbered, proxied};
use crate::support::proxy::{Flow, Proxy};
use crate::support::{PATIENCE, broker, builder, client, next, options};

const SHORT: Duration = Duration::from_millis(50);

/// Far above `SHORT` and far below `PATIENCE`, so it tells which of them a call waited for.
#[track_caller]
fn promptly<T>(call: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = call();
    assert!(start.elapsed() < PATIENCE / 8, "took {:?}", start.elapsed());
    result
}

#[test]
fn connecting_to_a_server_that_never_reads_ends_at_the_deadline() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let error = promptly(|| Client::connect(options(address).timeout(SHORT))).unwrap_err();
    assert!(matches!(&error, Error::Connect { text, .. } if text.contains(&address.to_string())));
}

#[test]
fn every_call_honours_its_deadline_when_the_server_stops_reading() {
    let broker = builder().heartbeat(PATIENCE).start().unwrap();
    let (proxy, client) = proxied(&broker);
    let subscription = client.subscribe("quiet").unwrap();
    proxy.set_flows(Flow::Stall, Flow::Stall);
    let client = client.with_timeout(SHORT);
    let times_out = |call: &dyn Fn() -> Option<Error>| {
        let error = promptly(call);
        assert!(matches!(error, Some(Error::Timeout { .. })), "{error:?}");
    };
    let small = Message::new("t", "");
    let every_wait = || {
        times_out(&|| client.publish_confirmed(&small).err());
        times_out(&|| client.request(&small).err());
        times_out(&|| client.subscribe("t").err());
        times_out(&|| client.flush().err());
        times_out(&|| subscription.recv_timeout(SHORT).err());
    };
    every_wait();
    let large = numbered("t", 0, 100_000);
    let taken = (0..1000).take_while(|_| client.publish(&large).is_ok()).count() as u64;
    times_out(&|| client.publish(&large).err());
    every_wait();

    match promptly(|| client.close()) {
        // One more than was taken: the first `publish_confirmed`, whose caller gave up.
        Err(Error::Unconfirmed { unsent, unknown, .. }) => assert_eq!(unsent + unknown, taken + 1),
        other => panic!("{other:?}"),
    }
}

#[test]
fn close_wakes_every_blocked_caller() {
    let broker = builder().heartbeat(PATIENCE).start().unwrap();
    let (proxy, client) = proxied(&broker);
    let subscription = client.subscribe("quiet").unwrap();
    proxy.set_flows(Flow::Stall, Flow::Stall);
    let receipt = client.publish_tracked(Message::new("t", "")).unwrap();
    let reply = client.send_request(Message::new("t", "")).unwrap();
    let large = numbered("t", 0, 100_000);
    let closed = |error: Error| assert_eq!(error.code(), Some(Code::Closed), "{error}");

    promptly(|| {
        thread::scope(|scope| {
            scope.spawn(|| assert!(matches!(receipt.wait(), Err(Error::Unconfirmed { .. }))));
            scope.spawn(|| closed(reply.wait().unwrap_err()));
            scope.spawn(|| closed(subscription.recv().unwrap_err()));
            scope.spawn(|| closed(client.subscribe("t").unwrap_err()));
            scope.spawn(|| closed(client.flush().unwrap_err()));
            scope.spawn(|| assert!(matches!(client.events().last(), Some(Event::Closed(_)))));
            scope.spawn(|| closed((0..1000).find_map(|_| client.publish(&large).err()).unwrap()));
            // Filling the buffer ends in a wait, during which the others block too.
            let impatient = client.with_timeout(4 * SHORT);
            assert!((0..1000).any(|_| impatient.publish(&large).is_err()));
            assert!(matches!(impatient.close(), Err(Error::Unconfirmed { .. })));
        });
    });
}

#[test]
fn dropping_a_client_flushes() {
    let broker = broker();
    let subscription = client(&broker).subscribe("t").unwrap();
    let (proxy, publisher) = proxied(&broker);
    proxy.set_flows(Flow::BytesPerSecond(2 << 20), Flow::Pass);
    (0..300).for_each(|number| publisher.publish(numbered("t", number, 1000)).unwrap());
    drop(publisher);
    proxy.go_down();
    (0..300).for_each(|number| assert_eq!(number_of(&next(&subscription)), number));
}

#[test]
fn dropping_a_client_and_its_busy_handler_flushes_before_it_returns() {
    let broker = broker();
    let subscription = client(&broker).subscribe("out").unwrap();
    let worker = client(&broker);
    let mut events = worker.events();
    let (inner, (started, start)) = (worker.clone(), mpsc::channel());
    let handler = worker.subscribe("in").unwrap().handle(move |_| {
        started.send(()).unwrap();
        thread::sleep(4 * SHORT);
        inner.publish(Message::new("out", "last")).unwrap();
    });
    worker.publish(Message::new("in", "")).unwrap();
    start.recv_timeout(PATIENCE).unwrap();

    drop((handler.unwrap(), worker));
    let so_far = std::iter::from_fn(|| events.recv_timeout(Duration::ZERO).ok());
    assert!(matches!(so_far.last(), Some(Event::Closed(_))), "an exit now would lose messages");
    assert_eq!(next(&subscription).body(), b"last");
}

#[test]
fn dropping_a_client_gives_up_on_an_absent_broker() {
    let broker = broker();
    let proxy = Proxy::to(broker.local_addr());
    let client = Client::connect(options(proxy.address())).unwrap();
    let events = client.events();
    proxy.go_down();
    client.publish(Message::new("t", "")).unwrap();
    let start = Instant::now();
    drop(client);
    assert!(start.elapsed() < PATIENCE / 2);
    let failed = |event| matches!(event, Event::PublishFailed(Error::Unconfirmed { .. }));
    assert_eq!(events.map(failed).filter(|failed| *failed).count(), 1);
}

#[test]
fn a_silent_ipv6_address_does_not_keep_a_client_from_the_ipv4_one() {
    // Holds the broker's port on ::1 too, where the machine has that address.
    let (broker, _silent) = loop {
        let broker = broker();
        match TcpListener::bind(("::1", broker.local_addr().port())) {
            Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {}
            silent => break (broker, silent),
        }
    };
    let (address, port) = (broker.local_addr(), broker.local_addr().port());
    for servers in [format!("localhost:{port}"), format!("[::1]:{port},{address}")] {
        let client = promptly(|| Client::connect(options(address).servers(&servers).unwrap()));
        let first = client.unwrap().events().next();
        assert!(matches!(first, Some(Event::Connected { address: to, .. }) if to == address));
    }
}
