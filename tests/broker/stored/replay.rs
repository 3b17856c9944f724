use std::time::{Duration, SystemTime};

use niobus_client::{Message, Start, Subscribe};

use super::{Site, durable, expect};
use crate::support::eventually;

#[test]
fn a_replay_starts_where_it_is_told_and_then_follows() {
    let mut site = Site::new();
    let client = site.client();
    let store =
        |topic, body| client.publish_confirmed(Message::new(topic, body).persistent()).unwrap();
    store("t.a", "first");
    let second = store("t.a", "second").position().unwrap();
    store("other", "skipped");
    let time = SystemTime::now() + Duration::from_millis(2);
    eventually("the clock moves", || SystemTime::now() > time);
    store("t.b", "third");

    let from = |start| client.subscribe(Subscribe::to("t.>").start_from(start)).unwrap();
    let adopted = client.subscribe(durable().start_from(Start::Position(second))).unwrap();
    let replays = [from(Start::Beginning), from(Start::Position(second)), from(Start::Time(time))];
    for (skipped, replay) in replays.iter().enumerate() {
        ["first", "second", "third"][skipped..].iter().for_each(|body| drop(expect(replay, body)));
    }
    expect(&adopted, "second");

    // A new session goes on from the last message, with no gap and no repeat.
    site.restart();
    store("t.a", "fourth");
    replays.iter().for_each(|replay| drop(expect(replay, "fourth")));
}

#[test]
fn a_replay_follows_messages_that_no_durable_collects() {
    let site = Site::new();
    let client = site.client();
    let replay = client.subscribe(Subscribe::to("t").start_from(Start::Beginning)).unwrap();
    for body in ["first", "second", "third"] {
        client.publish_confirmed(Message::new("t", body).persistent()).unwrap();
        expect(&replay, body);
    }
}

#[test]
fn a_match_behind_a_million_others_arrives() {
    let site = Site::with(|settings| settings.sync(false));
    let client = site.client();
    let other = Message::new("o", "").persistent();
    (0..1_000_000).for_each(|_| client.publish(&other).unwrap());
    client.publish_confirmed(Message::new("t.a", "found").persistent()).unwrap();

    let far = [Subscribe::to("t.>"), durable()]
        .map(|to| client.subscribe(to.start_from(Start::Beginning)).unwrap());
    site.client().publish_confirmed(Message::new("meanwhile", "").persistent()).unwrap();
    far.iter().for_each(|subscription| drop(expect(subscription, "found")));
}
