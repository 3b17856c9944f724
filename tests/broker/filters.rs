//! Filters on every kind of subscription, advertisements and latency levels.

use niobus_client::{Advertise, Client, Code, Event, Message, Start, Subscribe, ValueType};
use serde_json::Value as Json;

use crate::stored::{Site, expect};
use crate::support::proxy::{Flow, Proxy};
use crate::support::{PATIENCE, broker, builder, client, eventually, next, options};

/// Outcomes come from ActiveMQ 5.17.2, or where that differs are model-labelled from the JMS
/// specification: each case says which.
#[test]
fn filter_cases() {
    let broker = broker();
    let client = client(&broker);
    let lines: Vec<_> = include_str!("cases/filters.jsonl").lines().collect();
    assert!(lines.len() > 200);
    for (number, line) in lines.into_iter().enumerate() {
        let (case, topic): (Json, _) = (serde_json::from_str(line).unwrap(), number.to_string());
        let mut message = Message::new(&topic, "");
        for (name, value) in case["props"].as_object().unwrap() {
            message = match value {
                Json::Bool(value) => message.with_property(name, *value),
                Json::String(value) => message.with_property(name, value),
                _ if value.is_i64() => message.with_property(name, value.as_i64().unwrap()),
                _ => message.with_property(name, value.as_f64().unwrap()),
            };
        }
        let outcome =
            match client.subscribe(Subscribe::to(topic).filter(case["filter"].as_str().unwrap())) {
                Err(error) if error.code() == Some(Code::BadFilter) => "error",
                subscription => {
                    client.publish_confirmed(message).unwrap();
                    // A delivery comes before its receipt.
                    if subscription.unwrap().try_recv().unwrap().is_some() {
                        "match"
                    } else {
                        "no-match"
                    }
                }
            };
        assert_eq!(outcome, case["expect"], "{line}");
    }
}

#[test]
fn a_filter_holds_on_every_road() {
    let mut site = Site::new();
    let client = site.client();
    let odd = || Subscribe::to("t.>").filter("n IN (1, 3, 5)");
    let early =
        [odd(), odd().group("g"), odd().durable("d")].map(|to| client.subscribe(to).unwrap());
    let all = client.subscribe("t.>").unwrap();
    let message = |n: i32| Message::new("t.a", n.to_string()).with_property("n", n);
    let pending: Vec<_> = (0..6).map(|n| client.publish_tracked(message(n)).unwrap()).collect();
    let stored: Vec<_> =
        pending.into_iter().map(|receipt| receipt.wait().unwrap().is_stored()).collect();
    assert_eq!(stored, [false, true].repeat(3));
    (0..6).for_each(|n| drop(expect(&all, &n.to_string())));
    early
        .iter()
        .for_each(|subscription| drop(["1", "3", "5"].map(|body| expect(subscription, body))));
    for other in [odd().filter("n = 2").group("g"), odd().filter("").durable("d")] {
        assert_eq!(client.subscribe(other).unwrap_err().code(), Some(Code::Mismatch));
    }
    drop((early, all));
    for (topic, n) in [("t.b", 2), ("t.c", 3)] {
        client
            .publish_confirmed(Message::new(topic, topic).with_property("n", n).retain())
            .unwrap();
    }
    site.restart();

    let late = [odd().durable("d"), odd().start_from(Start::Beginning)]
        .map(|to| client.subscribe(to).unwrap());
    late.iter().for_each(|subscription| {
        drop(["1", "3", "5", "t.c"].map(|body| expect(subscription, body)))
    });
    let retained = client.subscribe(odd()).unwrap();
    expect(&retained, "t.c");
    assert_eq!(client.request(message(4)).unwrap_err().code(), Some(Code::NoResponders));
}

#[test]
fn an_advertiser_learns_of_subscribers_and_a_doubtful_filter_is_warned_of() {
    let mut site = Site::new();
    let (publisher, subscriber) = (site.client(), site.client());
    let readings = Advertise::topic("w.JFK").with_property("gust", ValueType::Float);
    let advertisement = publisher.advertise(readings).unwrap();
    assert!(!advertisement.has_subscribers());

    let warnings = |pattern, filter| {
        subscriber.subscribe(Subscribe::to(pattern).filter(filter)).unwrap().warnings()
    };
    assert_eq!((warnings("w.*", "gust > 3"), warnings("other", "gsut > 3")), (vec![], vec![]));
    let expected = [
        "no publisher on this pattern advertises the property gsut",
        "the property gust is advertised as a number, and used as a string",
    ];
    assert_eq!(warnings("w.>", "gsut > 3 OR gust = 'high'"), expected);

    let subscription = subscriber.subscribe(Subscribe::to("w.*").latency_level(1)).unwrap();
    let other = subscriber.subscribe("w.JFK").unwrap();
    advertisement.wait_for_subscribers(PATIENCE).unwrap();
    site.restart();
    let listed =
        || site.broker().admin().topics().unwrap().pop().filter(|topic| topic.subscriptions == 2);
    eventually("all are back", || listed().is_some_and(|topic| topic.advertisers == 1));
    publisher.publish_confirmed(Message::new("w.JFK", "")).unwrap();
    let topic = listed().unwrap();
    assert_eq!((topic.latency_level, &*topic.properties[0].name), (2.5, "gust"));
    assert!(topic.messages_per_second > 0.0);

    drop((subscription, other));
    eventually("nobody is left", || !advertisement.has_subscribers());
    assert!(
        publisher.events().any(|event| matches!(event, Event::Interest { subscribed: false, .. }))
    );
}

#[test]
fn an_urgent_message_passes_a_backlog_on_a_slow_link() {
    let broker = builder().stall_limit(PATIENCE).queue_max(32 << 20).start().unwrap();
    let proxy = Proxy::to(broker.local_addr());
    let subscriber = Client::connect(options(proxy.address())).unwrap();
    let wide = || Subscribe::to("bulk").window_bytes(32 << 20);
    let urgent = subscriber.subscribe(Subscribe::to("urgent").latency_level(1)).unwrap();
    let bulk: Vec<_> = (0..100).map(|_| subscriber.subscribe(wide()).unwrap()).collect();
    assert_eq!(
        subscriber.subscribe(wide().latency_level(9)).unwrap_err().code(),
        Some(Code::BadCall)
    );

    proxy.set_flows(Flow::Pass, Flow::Stall);
    let publisher = client(&broker);
    (0..50).for_each(|_| publisher.publish(Message::new("bulk", [0; 8192])).unwrap());
    publisher.publish_confirmed(Message::new("urgent", "")).unwrap();
    let sent_before = broker.stats().delivered;
    proxy.set_flows(Flow::Pass, Flow::BytesPerSecond(2 << 20));
    next(&urgent);
    // Taking turns with the hundred others, it would come after hundreds more.
    let arrived: usize =
        bulk.iter().map(|one| std::iter::from_fn(|| one.try_recv().unwrap()).count()).sum();
    assert!(sent_before < 200 && arrived < sent_before as usize + 100, "{sent_before} {arrived}");
}
