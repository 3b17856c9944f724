//! Cut connections and restarted brokers, and the events that tell of them.

use std::thread;
use std::time::Duration;

use niobus_client::{Client, Code, Error, Event, Message};

use super::{await_event, number_of, numbered, proxied};
use crate::support::proxy::{Flow, Proxy};
use crate::support::{PATIENCE, broker, builder, client, eventually, next, options};

#[test]
fn what_is_published_during_an_outage_arrives_once_and_in_order() {
    let broker = builder().grace(PATIENCE).start().unwrap();
    let (proxy, client) = proxied(&broker);
    let subscription = client.subscribe("t").unwrap();
    let publish = |number| client.publish(numbered("t", number, 100)).unwrap();
    proxy.set_flows(Flow::Pass, Flow::Discard);
    (0..100).for_each(publish);
    proxy.go_down();
    eventually("the cut is noticed", || !client.is_connected());
    (100..200).for_each(publish);
    proxy.heal();
    (200..300).for_each(publish);
    (0..300).for_each(|number| assert_eq!(number_of(&next(&subscription)), number));
    client.close().unwrap();

    assert_eq!(subscription.iter().count(), 0);
    let events: Vec<_> = client.events().collect();
    let as_expected = matches!(
        events[..],
        [
            Event::Connected { resumed: false, .. },
            Event::Disconnected { code: Code::LinkLost, .. },
            Event::Connected { resumed: true, .. },
            Event::Closed(_),
        ]
    );
    assert!(as_expected, "{events:?}");
}

#[test]
fn cuts_at_any_byte_lose_and_repeat_nothing() {
    const COUNT: u64 = 5000;
    let broker = builder().grace(PATIENCE).stall_limit(PATIENCE).start().unwrap();
    let proxy = Proxy::to(broker.local_addr());
    let eager = options(proxy.address()).backoff_max(Duration::from_millis(2));
    let [publisher, subscriber] = [(); 2].map(|()| Client::connect(eager.clone()).unwrap());
    let subscription = subscriber.subscribe("t").unwrap();
    proxy.cut_at_random(7, 300_000);
    proxy.cut();
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..COUNT).for_each(|number| publisher.publish(numbered("t", number, 300)).unwrap());
            publisher.flush().unwrap();
        });
        (0..COUNT).for_each(|number| assert_eq!(number_of(&next(&subscription)), number));
    });
    assert!(proxy.accepted() > 10);
}

#[test]
fn a_restart_is_reported_and_subscriptions_return() {
    let (old, new) = (broker(), broker());
    let (proxy, client) = proxied(&old);
    let subscription = client.subscribe("t").unwrap();
    let questions = client.subscribe("ask").unwrap();
    client.publish_confirmed(Message::new("t", "before")).unwrap();
    let reply = client.send_request(Message::new("ask", "")).unwrap();
    next(&questions);
    client.flush().unwrap();

    // Nobody hears of the old broker's end, as in a crash.
    proxy.set_flows(Flow::Discard, Flow::Discard);
    let tracked = client.publish_tracked(Message::new("t", "doubtful")).unwrap();
    client.publish(Message::new("t", "doubtful")).unwrap();
    assert!(client.with_timeout(Duration::from_millis(300)).flush().is_err());
    proxy.go_down();
    eventually("the cut is noticed", || !client.is_connected());
    client.publish(Message::new("t", "after")).unwrap();
    proxy.retarget(new.local_addr());
    proxy.heal();

    await_event(&mut client.events(), |event| matches!(event, Event::SessionLost { .. }));
    assert_eq!(reply.wait().unwrap_err(), Error::ReplyLost);
    assert!(matches!(tracked.wait(), Err(Error::Unconfirmed { unsent: 0, unknown: 1, .. })));
    assert!(matches!(client.flush(), Err(Error::Unconfirmed { unsent: 0, unknown: 1, .. })));
    client.flush().unwrap();
    assert_eq!(next(&subscription).body(), b"before");
    assert!(matches!(subscription.recv_timeout(PATIENCE), Err(Error::Gap { count: None, .. })));
    assert_eq!(next(&subscription).body(), b"after");
}

#[test]
fn a_full_buffer_refuses_and_close_counts_what_was_not_sent() {
    let broker = broker();
    let proxy = Proxy::to(broker.local_addr());
    let client = Client::connect(options(proxy.address()).buffer_max(10_000)).unwrap();
    proxy.go_down();
    eventually("the cut is noticed", || !client.is_connected());
    let client = client.with_timeout(Duration::from_millis(20));
    let taken = (0..100).take_while(|&n| client.publish(numbered("t", n, 1000)).is_ok()).count();
    assert_eq!(taken, 10);
    assert!(matches!(client.close(), Err(Error::Unconfirmed { unsent: 10, unknown: 0, .. })));
}

#[test]
fn a_buffered_message_over_the_next_brokers_limit_fails_alone() {
    // The first still fits in a datagram, so the broker refuses it. The client refuses the second.
    for bytes in [2000, 1 << 20] {
        let (old, strict) = (broker(), builder().message_max(1000).start().unwrap());
        let subscription = client(&strict).subscribe("t").unwrap();
        let (proxy, publisher) = proxied(&old);
        proxy.go_down();
        eventually("the cut is noticed", || !publisher.is_connected());
        for (number, bytes) in [(0, 8), (1, bytes), (2, 8)] {
            publisher.publish(numbered("t", number, bytes)).unwrap();
        }
        proxy.retarget(strict.local_addr());
        proxy.heal();

        let error = publisher.flush().unwrap_err();
        assert!(matches!(error, Error::Refused { code: Code::MessageTooLarge, count: 1, .. }));
        await_event(&mut publisher.events(), |event| *event == Event::PublishFailed(error.clone()));
        let at_once = publisher.publish(numbered("t", 3, 1001)).unwrap_err();
        assert_eq!(at_once.code(), Some(Code::MessageTooLarge));
        publisher.publish_confirmed(numbered("t", 4, 1000)).unwrap();
        assert_eq!([(); 3].map(|()| number_of(&next(&subscription))), [0, 2, 4]);
    }
}

/// Clients that kept step would all have made the same number of tries, give or take one.
#[test]
fn clients_that_are_cut_off_together_do_not_retry_in_step() {
    let broker = broker();
    let proxies = [(); 8].map(|()| Proxy::to(broker.local_addr()));
    let _clients = proxies.each_ref().map(|proxy| {
        Client::connect(options(proxy.address()).backoff_max(Duration::from_millis(200))).unwrap()
    });
    proxies.iter().for_each(Proxy::go_down);
    eventually("they drift apart", || {
        let mut tries = proxies.each_ref().map(Proxy::refused);
        tries.sort_unstable();
        tries[7] - tries[0] >= 4
    });
}
