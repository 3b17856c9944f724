//! The client's outbox against a broker that is away, full or restarted, and in killed processes.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use niobus::{Broker, Builder};
use niobus_client::{
    Client, Code, Delivery, Error, Message, Options, Outbox, Start, Subscribe, Subscription, Value,
};
use tempfile::TempDir;

use crate::support::proxy::{Flow, Proxy};
use crate::support::{PATIENCE, builder, client, eventually, next, options};

const MOMENT: Duration = Duration::from_millis(20);

/// A broker with a data directory, behind a proxy that keeps its address across restarts.
struct Site {
    broker: Broker,
    proxy: Proxy,
    dir: TempDir,
}

impl Site {
    fn new() -> Site {
        Site::with(builder())
    }

    fn with(builder: Builder) -> Site {
        let dir = tempfile::tempdir().unwrap();
        let broker = builder.data_dir(dir.path().join("data")).start().unwrap();
        Site { proxy: Proxy::to(broker.local_addr()), broker, dir }
    }

    fn restart(&mut self, builder: Builder) {
        let stand_in = crate::support::broker();
        std::mem::replace(&mut self.broker, stand_in).shutdown().unwrap();
        self.broker = builder.data_dir(self.dir.path().join("data")).start().unwrap();
        self.proxy.retarget(self.broker.local_addr());
    }

    fn outbox_dir(&self) -> PathBuf {
        self.dir.path().join("outbox")
    }

    fn options(&self) -> Options {
        options(self.proxy.address()).backoff_max(MOMENT)
    }

    fn outbox(&self) -> Outbox {
        Outbox::open(self.outbox_dir(), self.options()).unwrap()
    }

    fn durable(&self) -> Subscription {
        client(&self.broker).subscribe(Subscribe::to("t").durable("d")).unwrap()
    }

    /// Everything that the broker has stored. A mark shows where that ends.
    fn stored(&self) -> Vec<Delivery> {
        let client = client(&self.broker);
        client.publish_confirmed(Message::new("end", "").persistent()).unwrap();
        let all = client.subscribe(Subscribe::to(">").start_from(Start::Beginning)).unwrap();
        std::iter::repeat_with(|| next(&all)).take_while(|got| got.topic() != "end").collect()
    }

    fn stored_numbers(&self) -> Vec<i64> {
        self.stored().iter().map(|got| int(got, "n")).collect()
    }
}

fn numbered(number: i64) -> Message {
    Message::new("t", "").with_key("k").with_property("n", number)
}

fn sized(number: i64, bytes: usize) -> Message {
    let mut message = numbered(number);
    message.body_mut().resize(bytes, b'x');
    message
}

fn int(delivery: &Delivery, name: &str) -> i64 {
    match delivery.property(name) {
        Some(Value::Int(number)) => number,
        other => panic!("{name} is {other:?}"),
    }
}

fn await_refusal(outbox: &Outbox, code: Code) {
    eventually(code.name(), || outbox.last_error().and_then(|error| error.code()) == Some(code));
}

#[test]
fn messages_wait_for_the_broker_across_a_reopening() {
    let site = Site::new();
    site.proxy.go_down();
    let outbox = site.outbox();
    outbox.publish_all((0..5000).map(numbered)).unwrap();
    assert!(matches!(outbox.flush(MOMENT), Err(Error::Timeout { .. })));
    eventually("a cause", || matches!(outbox.last_error(), Some(Error::Connect { .. })));
    outbox.close().unwrap();
    assert_eq!(outbox.publish(numbered(-1)).unwrap_err().code(), Some(Code::Closed));

    let outbox = site.outbox();
    outbox.publish(numbered(5000)).unwrap();
    assert_eq!(outbox.pending(), 5001);
    site.proxy.heal();
    outbox.flush(PATIENCE).unwrap();
    assert_eq!((outbox.pending(), outbox.last_error()), (0, None));
    assert_eq!(site.stored_numbers(), Vec::from_iter(0..=5000));
}

#[test]
fn what_was_stored_without_a_receipt_is_not_stored_again() {
    let mut site = Site::new();
    let (outbox, durable) = (site.outbox(), site.durable());
    outbox.publish(numbered(0)).unwrap();
    outbox.flush(PATIENCE).unwrap();
    site.proxy.set_flows(Flow::Pass, Flow::Stall);
    outbox.publish_all((1..10).map(numbered)).unwrap();
    for number in 0..10 {
        let delivery = next(&durable);
        assert_eq!(int(&delivery, "n"), number);
        delivery.ack().unwrap();
    }
    drop(durable);
    site.proxy.go_down();
    outbox.close().unwrap();
    site.restart(builder());

    let outbox = site.outbox();
    assert_eq!(outbox.pending(), 9);
    site.proxy.heal();
    outbox.publish(numbered(10)).unwrap();
    outbox.flush(PATIENCE).unwrap();
    assert_eq!(site.stored_numbers(), Vec::from_iter(0..=10));
}

#[test]
fn each_thread_keeps_its_order_across_cuts() {
    let site = Site::new();
    site.proxy.cut_at_random(7, 4000);
    let outbox = site.outbox();
    thread::scope(|scope| {
        for thread in 0..8 {
            let publish = |message| outbox.publish(message).unwrap();
            let messages = (0..50).map(move |n| numbered(n).with_property("thread", thread));
            scope.spawn(move || messages.for_each(publish));
        }
    });
    eventually("several cuts", || site.proxy.accepted() > 3);
    // A batch that is longer than any connection lives would never get through.
    site.proxy.cut_at_random(7, 1 << 30);
    outbox.flush(PATIENCE).unwrap();
    let stored = site.stored();
    for thread in 0..8 {
        let own = stored.iter().filter(|got| int(got, "thread") == thread);
        assert_eq!(Vec::from_iter(own.map(|got| int(got, "n"))), Vec::from_iter(0..50));
    }
}

#[test]
fn a_full_outbox_says_so_and_has_room_again_after_receipts() {
    let site = Site::new();
    site.proxy.go_down();
    let outbox = site.outbox();
    outbox.set_size_max(3500);
    let refusal = |outcome: Result<(), Error>| outcome.unwrap_err().code();
    outbox.publish_all([0, 1].map(|n| sized(n, 1000))).unwrap();
    assert_eq!(
        refusal(outbox.publish_all([-1, -1].map(|n| sized(n, 1000)))),
        Some(Code::OutboxFull)
    );
    outbox.publish(sized(2, 1000)).unwrap();
    assert_eq!(refusal(outbox.publish(sized(-1, 1000))), Some(Code::OutboxFull));
    assert_eq!(refusal(outbox.publish(sized(-1, 4000))), Some(Code::MessageTooLarge));
    let one_bad = [numbered(-1), Message::new("a.*", "")];
    assert_eq!(refusal(outbox.publish_all(one_bad)), Some(Code::BadTopic));

    site.proxy.heal();
    outbox.flush(PATIENCE).unwrap();
    outbox.publish(sized(3, 3000)).unwrap();
    outbox.flush(PATIENCE).unwrap();
    assert_eq!(site.stored_numbers(), [0, 1, 2, 3]);
}

#[test]
fn a_message_over_the_limit_is_set_aside_and_blocks_nothing() {
    let site = Site::with(builder().message_max(4096));
    let outbox = site.outbox();
    outbox.publish_all([numbered(0), sized(-1, 5000), numbered(1)]).unwrap();
    let mut reply = outbox.send_request(sized(-2, 5000)).unwrap();
    let reported = outbox.flush(PATIENCE).unwrap_err();
    assert!(matches!(reported, Error::Refused { code: Code::MessageTooLarge, count: 2, .. }));
    outbox.flush(PATIENCE).unwrap();
    assert_eq!(reply.wait_timeout(PATIENCE).unwrap_err().code(), Some(Code::MessageTooLarge));
    assert_eq!(site.stored_numbers(), [0, 1]);
    outbox.close().unwrap();

    let outbox = site.outbox();
    let aside = outbox.list_set_aside(0).unwrap();
    let messages = Vec::from_iter(aside.iter().map(|one| one.message.clone()));
    assert_eq!(messages, [-1, -2].map(|n| sized(n, 5000).persistent()));
    assert_eq!(aside[0].error.code(), Some(Code::MessageTooLarge));
    assert_eq!(outbox.list_set_aside(aside[0].number).unwrap(), aside[1..]);

    outbox.set_size_max(11_000);
    assert_eq!(outbox.publish(sized(2, 2000)).unwrap_err().code(), Some(Code::OutboxFull));
    outbox.clear_set_aside(aside[0].number).unwrap();
    assert_eq!(outbox.list_set_aside(0).unwrap(), aside[1..]);
    outbox.publish(sized(2, 2000)).unwrap();
}

#[test]
fn nothing_overtakes_what_a_full_store_refused() {
    const COUNT: i64 = 400;
    let site = Site::with(builder().store_max(4 << 20));
    drop(site.durable());
    let outbox = site.outbox();
    // The small ones would fit where the large ones do not.
    outbox.publish_all((0..COUNT).map(|n| sized(n, if n % 2 == 0 { 50_000 } else { 1 }))).unwrap();
    await_refusal(&outbox, Code::StoreFull);
    outbox.close().unwrap();
    let outbox = site.outbox();
    await_refusal(&outbox, Code::StoreFull);

    let durable = site.durable();
    for number in 0..COUNT {
        let delivery = next(&durable);
        assert_eq!(int(&delivery, "n"), number);
        delivery.ack().unwrap();
    }
    outbox.flush(PATIENCE).unwrap();
    assert_eq!(outbox.list_set_aside(0).unwrap(), []);
}

#[test]
fn a_broker_with_no_storage_is_waited_out() {
    let (site, forgetful) = (Site::new(), crate::support::broker());
    site.proxy.retarget(forgetful.local_addr());
    let outbox = site.outbox();
    outbox.publish_all((0..3).map(numbered)).unwrap();
    await_refusal(&outbox, Code::NoStorage);
    site.proxy.retarget(site.broker.local_addr());
    forgetful.shutdown().unwrap();
    outbox.flush(PATIENCE).unwrap();
    assert_eq!(site.stored_numbers(), [0, 1, 2]);
}

#[test]
fn a_request_waits_for_the_broker_and_then_for_a_worker() {
    let site = Site::new();
    drop(site.durable());
    site.proxy.go_down();
    let earlier = site.outbox();
    let mut orphan = earlier.send_request(numbered(0)).unwrap();
    earlier.close().unwrap();
    assert_eq!(orphan.wait_timeout(PATIENCE).unwrap_err().code(), Some(Code::Closed));

    let outbox = site.outbox();
    let mut reply = outbox.send_request(numbered(1)).unwrap();
    assert!(matches!(reply.wait_timeout(MOMENT), Err(Error::Timeout { .. })));
    site.proxy.heal();
    outbox.flush(PATIENCE).unwrap();
    assert!(matches!(reply.wait_timeout(MOMENT), Err(Error::Timeout { .. })));
    let durable = site.durable();
    for _ in 0..2 {
        let request = next(&durable);
        request.reply(int(&request, "n").to_string()).unwrap();
        request.ack().unwrap();
    }
    assert_eq!(reply.wait_timeout(PATIENCE).unwrap().body(), b"1");
}

#[test]
fn a_reply_is_lost_with_its_session_and_the_request_is_not() {
    let mut site = Site::new();
    drop(site.durable());
    let outbox = site.outbox();
    let mut reply = outbox.send_request(numbered(0)).unwrap();
    outbox.flush(PATIENCE).unwrap();
    site.restart(builder());
    assert_eq!(reply.wait_timeout(PATIENCE).unwrap_err(), Error::ReplyLost);
    assert!(next(&site.durable()).is_request());
}

#[test]
fn an_outbox_whose_name_is_taken_stops_and_keeps_its_messages() {
    let site = Site::new();
    let outbox = Outbox::open(site.outbox_dir(), site.options().name("till")).unwrap();
    outbox.publish(numbered(0)).unwrap();
    outbox.flush(PATIENCE).unwrap();
    site.proxy.set_flows(Flow::Stall, Flow::Pass);
    outbox.publish(numbered(1)).unwrap();
    let _newer = Client::connect(options(site.broker.local_addr()).name("till")).unwrap();
    assert_eq!(outbox.flush(PATIENCE).unwrap_err().code(), Some(Code::Replaced));
    assert_eq!(outbox.publish(numbered(-1)).unwrap_err().code(), Some(Code::Replaced));
    outbox.close().unwrap();

    site.proxy.heal();
    site.outbox().flush(PATIENCE).unwrap();
    assert_eq!(site.stored_numbers(), [0, 1]);
}

#[test]
fn close_wakes_a_flush_while_the_broker_does_not_read() {
    let site = Site::new();
    let outbox = site.outbox();
    outbox.publish(numbered(0)).unwrap();
    outbox.flush(PATIENCE).unwrap();
    site.proxy.set_flows(Flow::Stall, Flow::Pass);
    outbox.publish_all((0..20).map(|n| sized(n, 100_000))).unwrap();
    thread::scope(|scope| {
        let flush = scope.spawn(|| outbox.flush(PATIENCE));
        outbox.close().unwrap();
        assert_eq!(flush.join().unwrap().unwrap_err().code(), Some(Code::Closed));
    });
    assert_eq!(outbox.pending(), 20);
}

#[test]
fn damage_is_reported() {
    let site = Site::new();
    site.proxy.go_down();
    site.outbox().publish_all([numbered(0), Message::new("t", "<body>"), numbered(1)]).unwrap();
    let path = site.outbox_dir().join("outbox.redb");
    let mut bytes = fs::read(&path).unwrap();
    for cut in [&bytes[..0], &bytes[..100], &bytes[..bytes.len() / 2], &bytes[1..]] {
        fs::write(&path, cut).unwrap();
        let error = Outbox::open(site.outbox_dir(), site.options()).unwrap_err();
        assert!(error.to_string().starts_with("cannot open the outbox in"), "{error}");
    }

    while let Some(at) = bytes.windows(6).position(|window| window == b"<body>") {
        bytes[at] = b'!';
    }
    fs::write(&path, bytes).unwrap();
    site.proxy.heal();
    assert_eq!(site.outbox().flush(PATIENCE).unwrap_err().code(), Some(Code::BadMessage));
    assert_eq!(site.stored_numbers(), [0, 1]);
}

#[test]
fn producers_killed_again_and_again_have_every_message_stored_once() {
    if let Ok(dir) = env::var("OUTBOX_TEST_DIR") {
        return produce(dir.as_ref());
    }
    let (mut site, mut random) = (Site::new(), fastrand::Rng::with_seed(5));
    let mut promised = Vec::new();
    for run in 0..12 {
        let mut producer = Command::new(env::current_exe().unwrap())
            .args(["outbox::producers_killed_again_and_again", "--nocapture"])
            .env("OUTBOX_TEST_DIR", site.outbox_dir())
            .env("OUTBOX_TEST_SERVER", site.proxy.address().to_string())
            .env("OUTBOX_TEST_RUN", run.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(producer.stdout.take().unwrap()).lines();
        let mut published = lines.map(Result::unwrap).filter(|line| line.ends_with("published"));
        let wanted = random.usize(1..40);
        assert_eq!(published.by_ref().take(wanted).count(), wanted);
        let second = Outbox::open(site.outbox_dir(), site.options()).unwrap_err();
        if run % 3 == 1 {
            site.restart(builder());
        }
        producer.kill().unwrap();
        producer.wait().unwrap();
        assert!(second.to_string().contains("it is in use"), "{second}");
        promised.push(wanted + published.count());
    }
    site.outbox().flush(PATIENCE).unwrap();

    let stored = Vec::from_iter(site.stored().iter().map(|got| (int(got, "run"), int(got, "n"))));
    let mut expected = Vec::new();
    for (run, promised) in (0..).zip(promised) {
        // The kill may fall between a publish and its line.
        let count = promised as i64 + i64::from(stored.contains(&(run, promised as i64)));
        expected.extend((0..count).map(|number| (run, number)));
    }
    assert_eq!(stored, expected);
}

fn produce(dir: &Path) {
    let outbox = Outbox::open(dir, env::var("OUTBOX_TEST_SERVER").unwrap()).unwrap();
    let run: i64 = env::var("OUTBOX_TEST_RUN").unwrap().parse().unwrap();
    for number in 0..2000 {
        outbox.publish(numbered(number).with_property("run", run)).unwrap();
        println!("published");
    }
    // Until the kill, or the end of the test's process.
    std::io::stdin().read_line(&mut String::new()).unwrap();
}

#[test]
fn an_outbox_of_format_1_opens() {
    let site = Site::new();
    let mut packed = include_bytes!("../fixtures/outbox-1/outbox.redb.packed").iter();
    let mut bytes = Vec::new();
    while let Some(&byte) = packed.next() {
        let repeats = if matches!(byte, 0 | 255) { *packed.next().unwrap() } else { 0 };
        bytes.extend(std::iter::repeat_n(byte, 1 + usize::from(repeats)));
    }
    fs::create_dir(site.outbox_dir()).unwrap();
    fs::write(site.outbox_dir().join("outbox.redb"), bytes).unwrap();

    let outbox = site.outbox();
    outbox.publish(numbered(0)).unwrap();
    outbox.flush(PATIENCE).unwrap();
    let [aside] = &outbox.list_set_aside(0).unwrap()[..] else { panic!("not one set aside") };
    assert_eq!((aside.number, aside.error.code()), (1, Some(Code::MessageTooLarge)));
    assert_eq!(aside.message, Message::new("large", [0; 5000]).persistent());

    let [plain, keyed, request, new] = &site.stored()[..] else { panic!("not four stored") };
    assert_eq!((plain.topic(), plain.body(), plain.is_request()), ("plain", &b"one"[..], false));
    assert_eq!((keyed.body(), keyed.key(), keyed.is_last()), (&b"two"[..], Some("k"), true));
    let properties =
        [("b", true.into()), ("i", Value::Int(-3)), ("f", 0.5.into()), ("s", "text".into())];
    assert_eq!(Vec::from_iter(keyed.properties()), properties);
    assert_eq!((request.body(), request.is_request()), (&b"three"[..], true));
    assert_eq!(int(new, "n"), 0);
}
