use std::time::{Duration, Instant};

use niobus_client::{Client, Code, Error, Message, Start, Subscribe};

use super::{Site, durable, expect};
use crate::support::proxy::{Flow, Proxy};
use crate::support::{broker, client, eventually, next, options};

#[test]
fn live_subscribers_get_stored_and_live_messages_in_the_publishers_order() {
    let site = Site::new();
    let client = site.client();
    let live = client.subscribe(">").unwrap();
    let publish = |number: usize| {
        let message = Message::new(format!("t.{}", number % 3), number.to_string());
        client.publish_tracked(if number % 5 < 2 { message.persistent() } else { message }).unwrap()
    };
    for (number, pending) in (0..2000).map(publish).collect::<Vec<_>>().into_iter().enumerate() {
        let receipt = pending.wait().unwrap();
        assert_eq!((receipt.is_stored(), receipt.is_duplicate()), (number % 5 < 2, false));
        assert_eq!(expect(&live, &number.to_string()).position(), receipt.position());
    }
}

#[test]
fn a_message_whose_receipt_was_lost_is_stored_once_even_after_it_was_consumed() {
    let mut site = Site::new();
    let (member, lossy) = (site.member(), Proxy::to(site.proxy.address()));
    let producer = Client::connect(options(lossy.address())).unwrap();
    producer.publish_confirmed(Message::new("warm", "up")).unwrap();
    lossy.set_flows(Flow::Pass, Flow::Discard);
    let stored = producer.publish_tracked(Message::new("t.a", "once")).unwrap();
    let live = producer.publish_tracked(Message::new("live", "")).unwrap();
    let delivery = expect(&member, "once");
    delivery.ack().unwrap();
    eventually("it is consumed", || {
        site.info().backlog == 0 && site.broker().stats().published == 3
    });
    lossy.go_down();
    site.restart();
    lossy.heal();

    let receipt = stored.wait().unwrap();
    assert_eq!((receipt.is_duplicate(), receipt.position()), (true, delivery.position()));
    assert!(matches!(live.wait(), Err(Error::Unconfirmed { unknown: 1, .. })));
    site.publish("next");
    expect(&member, "next");
}

#[test]
fn publishing_goes_on_through_clean_restarts() {
    let mut site = Site::new();
    let (client, member) = (site.client(), site.member());
    drop(member);
    for number in 0..3000 {
        client.publish(Message::new("t.a", number.to_string())).unwrap();
        if number % 1000 == 500 {
            site.restart();
        }
    }
    client.flush().unwrap();
    assert_eq!(site.info().backlog, 3000);
    let member = site.member();
    (0..3000).for_each(|number| drop(expect(&member, &number.to_string())));
}

#[test]
fn a_full_store_names_the_durable_lets_nothing_overtake_and_recovers() {
    let site = Site::with(|settings| settings.store_max(4 << 20));
    drop(site.member());
    let client = site.client();
    let live = client.subscribe("t.>").unwrap();
    // Small ones would still fit where a large one did not.
    let body =
        |number: usize| format!("{number:0$}", if number.is_multiple_of(2) { 60_000 } else { 10 });
    let pending =
        (0..400).map_while(|number| client.publish_tracked(Message::new("t.a", body(number))).ok());
    let outcomes: Vec<_> =
        pending.collect::<Vec<_>>().into_iter().map(|pending| pending.wait()).collect();
    let stored = outcomes.iter().take_while(|outcome| outcome.is_ok()).count();
    assert!(0 < stored && stored < outcomes.len());
    for refusal in outcomes[stored..].iter().map(|outcome| outcome.as_ref().unwrap_err()) {
        assert!(
            refusal.code() == Some(Code::StoreFull) && refusal.to_string().contains("durable d "),
            "{refusal}"
        );
    }

    let member = site.member();
    for number in 0..stored {
        expect(&member, &body(number)).ack().unwrap();
        expect(&live, &body(number));
    }
    eventually("there is room", || {
        client.publish_confirmed(Message::new("t.a", body(stored))).is_ok()
    });
    expect(&member, &body(stored));
    expect(&live, &body(stored));
}

#[test]
fn a_new_session_goes_on_refusing_the_round_that_the_last_one_refused() {
    use niobus_codec::datagram::{Datagram, Hello, Numbering, Publish, VERSION};
    use niobus_codec::fields::Fields;
    use niobus_codec::frame::Decoder;
    use niobus_codec::record::Record;
    use std::io::{Read, Write};

    let site = Site::new();
    let member = site.member();
    let mut socket = std::net::TcpStream::connect(site.broker().local_addr()).unwrap();
    let hello = Hello { version: VERSION, refused_round: Some(3), ..Hello::default() };
    socket.write_all(&Datagram::Hello(hello).encode()).unwrap();
    let (mut decoder, mut byte) = (Decoder::new(4096), [0]);
    let is_credit = |body: &[u8]| matches!(Datagram::decode(body), Ok(Datagram::Credit(_)));
    while socket.read_exact(&mut byte).is_ok()
        && decoder.next(&mut &byte[..], is_credit) != Ok(Some(true))
    {}
    for (first, round, body) in [(1, 3, "overtaker"), (2, 4, "resent")] {
        let (mut fields, mut records) = (Vec::new(), Vec::new());
        Numbering { round, ..Numbering::default() }.write_fields(&mut fields);
        Record { topic: b"t.a", fields: &[], body: body.as_bytes() }.put(&mut records);
        socket
            .write_all(
                &Datagram::Publish(Publish { first, fields: &fields, records: &records }).encode(),
            )
            .unwrap();
    }
    expect(&member, "resent");
}

#[test]
fn a_request_waits_for_a_durables_worker() {
    let site = Site::new();
    drop(site.member());
    let pending = site.client().send_request(Message::new("t.a", "ask")).unwrap();
    eventually("it is stored", || site.info().backlog == 1);
    let member = site.member();
    next(&member).reply("answer").unwrap();
    assert_eq!(pending.wait().unwrap().body(), b"answer");
}

#[test]
fn a_time_to_live_expires_messages_on_every_path() {
    let site = Site::new();
    let client = site.client();
    let subscribe = |to: Subscribe| client.subscribe(to).unwrap();
    let narrow = || Subscribe::to("t.>").window_messages(1);
    let early = [subscribe(narrow()), subscribe(narrow().group("g")), subscribe(durable())];
    drop(subscribe(durable().durable("absent")));
    for _ in 0..3 {
        let brief = Message::new("t.brief", "expires").with_ttl(Duration::from_millis(20));
        client.publish_confirmed(brief.retain()).unwrap();
    }
    eventually("the unattended backlog empties", || site.info().backlog == 0);
    client
        .publish_confirmed(Message::new("t.lasting", "lasts").with_ttl(Duration::MAX).retain())
        .unwrap();
    // Each hop counts what is left from when it gets a message, and all have come by now.
    let arrived = Instant::now();
    eventually("the client's copies expire", || arrived.elapsed() > Duration::from_millis(20));

    let late = [narrow(), narrow().start_from(Start::Beginning), durable().durable("absent")]
        .map(subscribe);
    early.iter().chain(&late).for_each(|subscription| drop(expect(subscription, "lasts")));
}

#[test]
fn the_last_value_goes_to_new_subscribers_and_outlives_a_restart() {
    let mut site = Site::with(|settings| settings.retained_max(4096));
    let retain =
        |topic, body: &str| site.client().publish_confirmed(Message::new(topic, body).retain());
    for (topic, body) in
        [("s.a", "old"), ("s.a", "new"), ("s.b", "gone"), ("s.b", ""), ("s.c", "also")]
    {
        retain(topic, body).unwrap();
    }
    assert_eq!(retain("s.d", &"x".repeat(5000)).unwrap_err().code(), Some(Code::TooManyRetained));
    site.restart();
    let subscription = site.client().subscribe("s.*").unwrap();
    assert!(expect(&subscription, "new").is_retained());
    expect(&subscription, "also");
    site.client().publish_confirmed(Message::new("s.a", "live").retain()).unwrap();
    assert!(!expect(&subscription, "live").is_retained());
}

#[test]
fn without_a_data_directory_only_retained_values_are_kept() {
    let broker = broker();
    let client = client(&broker);
    let refusals = [
        client.publish_confirmed(Message::new("t.a", "").persistent()).unwrap_err(),
        client.subscribe(durable()).unwrap_err(),
        client.subscribe(Subscribe::to("t.a").start_from(Start::Beginning)).unwrap_err(),
    ];
    assert_eq!(refusals.map(|error| error.code()), [Some(Code::NoStorage); 3]);
    assert!(!client.publish_confirmed(Message::new("t.a", "value").retain()).unwrap().is_stored());
    expect(&client.subscribe("t.a").unwrap(), "value");
}
