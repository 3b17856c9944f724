//! Publishing, subscribing and asking, when nothing goes wrong or only one call does.

use std::thread;
use std::time::Duration;

use niobus_client::{Client, Code, Error, Event, Message, Subscribe, Value, WhenFull};

use crate::support::{PATIENCE, broker, builder, client, eventually, next, options};

fn numbered(topic: &str, number: u64, bytes: usize) -> Message {
    let mut body = number.to_be_bytes().to_vec();
    body.resize(bytes, 0);
    Message::new(topic, body)
}

#[test]
fn a_message_arrives_whole() {
    let broker = broker();
    let client = client(&broker);
    let subscription = client.subscribe("port.*").unwrap();
    let message = Message::new("port.tromsø", [0, 255, 10])
        .with_key("KX41")
        .with_property("iced", false)
        .with_property("pallets", -48)
        .with_property("knots", 1.5)
        .with_property("memo", "é")
        .with_property("iced", true);
    client.publish_confirmed(message).unwrap();

    let got = next(&subscription);
    assert_eq!(
        (got.topic(), got.key(), got.body()),
        ("port.tromsø", Some("KX41"), &[0, 255, 10][..])
    );
    let expected = [
        ("pallets", Value::Int(-48)),
        ("knots", Value::Float(1.5)),
        ("memo", Value::Str("é")),
        ("iced", Value::Bool(true)),
    ];
    assert_eq!(got.properties().collect::<Vec<_>>(), expected);
}

#[test]
fn subscriptions_made_together_say_which_one_matched() {
    let broker = broker();
    let client = client(&broker);
    let all = client.subscribe_all((0..5000).map(|index| format!("bay.{index}"))).unwrap();
    for index in [4999, 0, 77] {
        client.publish(Message::new(format!("bay.{index}"), "")).unwrap();
        assert_eq!(next(&all).subscription_index(), index);
    }
    drop(all);
    eventually("all are gone", || broker.stats().subscriptions == 0);
}

#[test]
fn a_bad_call_fails_alone() {
    let broker = builder().subscriptions_max(2).start().unwrap();
    let client = client(&broker);
    let subscription = client.subscribe(">").unwrap();
    let code = |message: Message| client.publish(message).unwrap_err().code().unwrap();
    for topic in ["", "a..b", "a b", "a.*", "$sys.x", &"x".repeat(256)] {
        assert_eq!(code(Message::new(topic, "")), Code::BadTopic, "{topic}");
    }
    assert_eq!(code(Message::new("a", vec![0; (1 << 20) + 1])), Code::MessageTooLarge);
    assert_eq!(code(Message::new("a", "").with_key("")), Code::BadMessage);
    assert_eq!(code(Message::new("a", "").with_property("", 1)), Code::BadMessage);
    assert_eq!(client.subscribe("a*").unwrap_err().code(), Some(Code::BadPattern));
    let too_many = client.subscribe_all(["a", "b"]).unwrap_err();
    assert_eq!(too_many.code(), Some(Code::TooManySubscriptions));

    client.publish_confirmed(Message::new("a", vec![7; 1 << 20])).unwrap();
    assert_eq!(next(&subscription).body(), vec![7; 1 << 20]);
    assert_eq!(broker.stats().subscriptions, 1);
}

#[test]
fn a_reply_reaches_only_the_client_that_asked() {
    let broker = broker();
    let (asker, worker) = (client(&broker), client(&broker));
    assert_eq!(
        asker.request(Message::new("ask", "")).unwrap_err().code(),
        Some(Code::NoResponders)
    );

    let everything = worker.subscribe(">").unwrap();
    let pending = asker.send_request(Message::new("ask", "ping")).unwrap();
    next(&everything).reply_with(Message::new("", "pong").with_property("n", 1)).unwrap();
    let reply = pending.wait().unwrap();
    assert_eq!((reply.body(), reply.property("n")), (&b"pong"[..], Some(Value::Int(1))));

    worker.publish(Message::new("end", "")).unwrap();
    let end = next(&everything);
    assert_eq!(end.topic(), "end");
    assert_eq!(end.reply("").unwrap_err().code(), Some(Code::BadCall));
}

#[test]
fn a_slow_subscriber_holds_back_its_topic_and_no_other() {
    let broker = builder().queue_max(64 << 10).stall_limit(PATIENCE).start().unwrap();
    let (publisher, subscriber) = (client(&broker), client(&broker));
    let slow = subscriber.subscribe(Subscribe::to("slow.>").window_messages(4)).unwrap();
    let other = subscriber.subscribe("other").unwrap();

    let impatient = publisher.with_timeout(Duration::from_millis(20));
    let mut taken = 0;
    loop {
        match impatient.publish(numbered("slow.a", taken, 1000)) {
            Ok(()) => taken += 1,
            Err(Error::HeldBack { pattern, .. }) => break assert_eq!(pattern, "slow.>"),
            Err(error) => assert!(matches!(error, Error::Timeout { .. }), "{error}"),
        }
        assert!(taken < 100_000, "never held back");
    }
    publisher.publish_confirmed(Message::new("other", "passes")).unwrap();
    assert_eq!(next(&other).body(), b"passes");

    thread::scope(|scope| {
        scope.spawn(|| {
            (taken..taken + 3000)
                .for_each(|n| publisher.publish(numbered("slow.a", n, 1000)).unwrap());
        });
        for number in 0..taken + 3000 {
            assert_eq!(next(&slow).body()[..8], number.to_be_bytes());
        }
    });
    assert_eq!(broker.stats().dropped, 0);
}

#[test]
fn every_drop_is_counted_in_a_gap_at_its_place() {
    let broker = builder().queue_max(64 << 10).start().unwrap();
    let client = client(&broker);
    let lossy = Subscribe::to("t").when_full(WhenFull::Drop).window_messages(10);
    let subscription = client.subscribe(lossy).unwrap();
    (0..20_000).for_each(|number| client.publish(numbered("t", number, 100)).unwrap());
    client.flush().unwrap();

    let (mut expected, mut missed) = (0u64, 0);
    while expected < 20_000 {
        match subscription.recv_timeout(PATIENCE) {
            Ok(message) => {
                assert_eq!(message.body()[..8], expected.to_be_bytes());
                expected += 1;
            }
            Err(Error::Gap { count: Some(count), .. }) => {
                expected += count;
                missed += count;
            }
            Err(error) => panic!("{error}"),
        }
    }
    let stats = broker.stats();
    assert!(missed > 0);
    assert_eq!((expected, stats.dropped, stats.holds), (20_000, missed, 0));
}

#[test]
fn shutdown_sends_what_is_queued_and_tells_clients() {
    let broker = builder().stall_limit(PATIENCE).shutdown_timeout(PATIENCE).start().unwrap();
    let client = client(&broker);
    let subscription = client.subscribe(Subscribe::to("t").window_messages(16)).unwrap();
    (0..2000).for_each(|number| client.publish(numbered("t", number, 100)).unwrap());
    client.flush().unwrap();

    let stopping = thread::spawn(move || broker.shutdown());
    (0..2000u64).for_each(|n| assert_eq!(next(&subscription).body()[..8], n.to_be_bytes()));
    stopping.join().unwrap().unwrap();
    let mut events = client.events();
    while !matches!(
        events.recv_timeout(PATIENCE).unwrap(),
        Event::SessionLost { code: Code::ShuttingDown, .. }
    ) {}
}

#[test]
fn brokers_in_one_process_share_nothing_and_a_client_moves_down_its_list() {
    let (first, second) = (broker(), broker());
    let list = format!("{},{}", first.local_addr(), second.local_addr());
    let mover = Client::connect(options(first.local_addr()).servers(&list).unwrap()).unwrap();
    let subscription = mover.subscribe("t").unwrap();
    let publisher = client(&second);
    publisher.publish_confirmed(Message::new("t", "unheard")).unwrap();

    first.shutdown().unwrap();
    assert!(matches!(subscription.recv_timeout(PATIENCE), Err(Error::Gap { count: None, .. })));
    publisher.publish(Message::new("t", "heard")).unwrap();
    assert_eq!(next(&subscription).body(), b"heard");
}
