//! Receiving by call, iterator and handler.

use std::sync::mpsc;
use std::time::Duration;

use niobus_client::{Code, Error, Message, Subscribe, WhenFull};

use super::{number_of, numbered, proxied};
use crate::support::proxy::Flow;
use crate::support::{PATIENCE, broker, builder, client, eventually, next};

#[test]
fn call_iterator_and_handler_each_get_everything_in_order() {
    let broker = broker();
    let client = client(&broker);
    let [called, iterated, handled] = [(); 3].map(|()| client.subscribe("t").unwrap());
    let (seen, by_handler) = mpsc::channel();
    let handler = handled.handle(move |item| seen.send(number_of(&item.unwrap())).unwrap());
    assert!(called.try_recv().unwrap().is_none());
    (0..500).for_each(|number| client.publish(numbered("t", number, 8)).unwrap());

    assert!((0..500).all(|number| number_of(&called.recv().unwrap()) == number));
    assert!(iterated.iter().take(500).map(|item| number_of(&item.unwrap())).eq(0..500));
    assert!((0..500).all(|number| by_handler.recv_timeout(PATIENCE) == Ok(number)));
    handler.unwrap().stop().unwrap();
    iterated.unsubscribe();
    assert!(iterated.iter().next().is_none());
    assert_eq!(iterated.recv().unwrap_err().code(), Some(Code::Closed));
    eventually("one is left", || broker.stats().subscriptions == 1);
}

#[test]
fn a_handler_that_panics_unsubscribes_and_is_reported() {
    let broker = broker();
    let client = client(&broker);
    let handler = client.subscribe("t").unwrap().handle(|_| panic!("on purpose")).unwrap();
    client.publish(Message::new("t", "")).unwrap();
    assert_eq!(handler.join(), Err(Error::System("the handler panicked".into())));
    eventually("it is gone", || broker.stats().subscriptions == 0);
}

#[test]
fn a_handler_with_a_full_queue_can_make_every_call() {
    let broker = builder().queue_max(64 << 10).stall_limit(2 * PATIENCE).start().unwrap();
    let echo = client(&broker).subscribe("echo").unwrap();
    let _echo = echo.handle(|request| request.unwrap().reply("back").unwrap()).unwrap();
    let client = client(&broker);
    let own = client.subscribe(Subscribe::to("own").window_messages(2)).unwrap();
    let (mut once, (finished, finish)) = (Some(client.clone()), mpsc::channel());
    let handler = own.handle(move |_| {
        let Some(client) = once.take() else { return };
        let full = (0..100_000).find_map(|n| client.publish(numbered("own", n, 1000)).err());
        assert!(matches!(full, Some(Error::OwnQueueFull { .. })), "{full:?}");
        let other = client.subscribe("other").unwrap();
        client.publish_confirmed(Message::new("other", "passes")).unwrap();
        assert_eq!(next(&other).body(), b"passes");
        assert_eq!(client.request(Message::new("echo", "")).unwrap().body(), b"back");
        finished.send(client.close()).unwrap();
    });
    client.publish(Message::new("own", "")).unwrap();
    finish.recv_timeout(PATIENCE).unwrap().unwrap();
    handler.unwrap().join().unwrap();
}

#[test]
fn timeouts_in_the_middle_of_a_datagram_lose_nothing() {
    let broker = broker();
    let (proxy, subscriber) = proxied(&broker);
    let subscription = subscriber.subscribe("t").unwrap();
    proxy.set_flows(Flow::Pass, Flow::BytesPerSecond(1 << 20));
    let body: Vec<u8> = (0..500_000u32).map(|index| (index % 251) as u8).collect();
    let publisher = client(&broker);
    publisher.publish(Message::new("t", body.clone())).unwrap();
    publisher.publish(Message::new("t", "next")).unwrap();

    let mut timeouts = 0;
    eventually("the message arrives", || {
        match subscription.recv_timeout(Duration::from_millis(1)) {
            Ok(message) => assert!(message.body() == body),
            Err(error) => {
                assert!(matches!(error, Error::Timeout { .. }), "{error}");
                timeouts += 1;
                return false;
            }
        }
        true
    });
    assert!(timeouts > 0);
    assert_eq!(next(&subscription).body(), b"next");
}

#[test]
fn an_unread_subscription_keeps_one_window_and_the_others_work() {
    const WINDOW_BYTES: usize = 100_000;
    for policy in [WhenFull::Wait, WhenFull::Drop] {
        let stall_limit = Duration::from_millis(100);
        let broker = builder().queue_max(1 << 20).stall_limit(stall_limit).start().unwrap();
        let (publisher, subscriber) = (client(&broker), client(&broker));
        let unread = Subscribe::to("unread").window_bytes(WINDOW_BYTES).when_full(policy);
        let unread = subscriber.subscribe(unread).unwrap();
        let read = subscriber.subscribe("read").unwrap();
        for number in 0..500 {
            publisher.publish(numbered("unread", number, 10_000)).unwrap();
            publisher.publish(numbered("read", number, 8)).unwrap();
            assert_eq!(number_of(&next(&read)), number);
        }
        // From here on it yields only what the client was holding.
        unread.unsubscribe();
        let held: usize = unread.iter().flatten().map(|message| message.body().len()).sum();
        assert!((1..=WINDOW_BYTES + 10_000).contains(&held), "{held} bytes");
        assert!(broker.stats().dropped > 0);
    }
}
