//! Sessions and groups through a proxy that cuts their links.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use niobus_client::{Client, ClientState, Code, Error, Event, Message, Subscribe, Value};

use crate::support::proxy::Proxy;
use crate::support::{PATIENCE, broker, builder, client, eventually, next, options};

fn through(proxy: &Proxy, name: &str) -> Client {
    Client::connect(options(proxy.address()).name(name).wait_for_broker(true)).unwrap()
}

#[test]
fn numbered_messages_arrive_once_and_in_order_through_random_cuts() {
    let broker = builder().stall_limit(PATIENCE).grace(PATIENCE).start().unwrap();
    let proxies = [1, 2].map(|seed| {
        let proxy = Proxy::to(broker.local_addr());
        proxy.cut_at_random(seed, 400_000);
        proxy
    });
    let (publisher, subscriber) = (through(&proxies[0], "from"), through(&proxies[1], "to"));
    let subscription = subscriber.subscribe("t").unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..200_000)
                .for_each(|n| publisher.publish(Message::new("t", format!("{n:20}"))).unwrap());
            publisher.publish_confirmed(Message::new("t", "end")).unwrap();
        });
        (0..200_000)
            .for_each(|n| assert_eq!(next(&subscription).body(), format!("{n:20}").as_bytes()));
        assert_eq!(next(&subscription).body(), b"end");
    });
    assert!(proxies.iter().all(|proxy| proxy.accepted() > 20));
}

#[test]
fn a_request_in_flight_gets_its_reply_after_a_cut() {
    let broker = builder().grace(PATIENCE).start().unwrap();
    let (proxy, worker) = (Proxy::to(broker.local_addr()), client(&broker));
    let (asker, requests) = (through(&proxy, "asker"), worker.subscribe("ask").unwrap());
    let changes = worker.subscribe("$sys.clients.>").unwrap();
    let pending = asker.send_request(Message::new("ask", "")).unwrap();
    let request = next(&requests);

    proxy.go_down();
    let change = next(&changes);
    assert_eq!(
        (change.topic(), change.property("name")),
        ("$sys.clients.pending", Some(Value::Str("asker")))
    );
    request.reply("late").unwrap();
    worker.flush().unwrap();
    proxy.heal();
    assert_eq!(pending.wait().unwrap().body(), b"late");
}

#[test]
fn a_client_that_is_too_late_is_told_and_keeps_its_drain() {
    let broker = builder().grace(Duration::from_millis(50)).start().unwrap();
    let proxy = Proxy::to(broker.local_addr());
    let worker = through(&proxy, "worker");
    let jobs = worker.subscribe(Subscribe::to("t").group("g")).unwrap();
    assert!(worker.drain().unwrap().is_some());
    assert_eq!(jobs.recv_timeout(PATIENCE).unwrap_err(), Error::Drained);

    proxy.go_down();
    eventually("it expires", || broker.stats().sessions == 0);
    proxy.heal();
    let mut events = worker.events();
    while !matches!(
        events.recv_timeout(PATIENCE).unwrap(),
        Event::SessionLost { code: Code::Expired, .. }
    ) {}
    eventually("it is drained again", || {
        broker.admin().clients().unwrap()[0].state == ClientState::Drained
    });
}

#[test]
fn an_operator_sees_waits_for_and_kicks_a_member() {
    let broker = broker();
    let worker = Client::connect(options(broker.local_addr()).name("a worker")).unwrap();
    let jobs = worker.subscribe(Subscribe::to("jobs.>").group("g")).unwrap();
    let front = client(&broker);
    front.publish(Message::new("jobs.x", "").with_key("k")).unwrap();
    let job = next(&jobs);

    for admin in [front.admin(), broker.admin()] {
        let seen = admin.clients().unwrap().remove(0);
        assert_eq!(
            (&*seen.name, seen.open_keys, seen.patterns),
            ("a worker", 1, vec!["jobs.>".into()])
        );
        assert_eq!(admin.groups().unwrap()[0].members, ["a worker"]);
        assert_eq!(admin.drain("nobody").unwrap_err().code, Code::NotFound);
        admin.drain("a worker").unwrap();
        let early = admin.wait_drained("a worker", Duration::from_millis(20));
        assert_eq!(early.unwrap_err().code, Code::TimedOut);
    }
    job.close_key().unwrap();
    front.admin().wait_drained("a worker", PATIENCE).unwrap();
    assert_eq!(jobs.recv_timeout(PATIENCE).unwrap_err(), Error::Drained);

    front.admin().kick("a worker").unwrap();
    assert_eq!(jobs.recv_timeout(PATIENCE).unwrap_err().code(), Some(Code::Kicked));
}

#[test]
fn a_key_stays_in_order_while_members_join_and_leave() {
    const TOTAL: usize = 20_000;
    let broker = builder().stall_limit(PATIENCE).start().unwrap();
    let join = || client(&broker).subscribe(Subscribe::to("t").group("g")).unwrap();
    let (latest, received) = (Mutex::new(HashMap::new()), AtomicUsize::new(0));
    let work = |member: &niobus_client::Subscription, quota: usize| {
        for _ in 0..quota {
            let message = match member.recv_timeout(Duration::from_millis(50)) {
                Err(Error::Timeout { .. }) => return,
                message => message.unwrap(),
            };
            let number = usize::from_be_bytes(message.body().try_into().unwrap());
            let before = latest.lock().unwrap().insert(message.key().unwrap().to_owned(), number);
            assert_eq!(before, number.checked_sub(50));
            received.fetch_add(1, SeqCst);
        }
    };
    let (steady, front) = (join(), client(&broker));
    let start = std::time::Instant::now();
    let unfinished = || received.load(SeqCst) < TOTAL && start.elapsed() < PATIENCE;
    thread::scope(|scope| {
        for seed in 0..2 {
            let (mut random, join, work, unfinished) =
                (fastrand::Rng::with_seed(seed), &join, &work, &unfinished);
            scope.spawn(move || {
                while unfinished() {
                    work(&join(), random.usize(..200));
                }
            });
        }
        scope.spawn(|| {
            for number in 0..TOTAL {
                let message =
                    Message::new("t", number.to_be_bytes()).with_key((number % 50).to_string());
                front.publish(if number % 7 == 0 { message.last() } else { message }).unwrap();
                if number % 100 == 0 {
                    front.flush().unwrap();
                }
            }
        });
        while unfinished() {
            work(&steady, 100);
        }
    });
    assert_eq!(received.load(SeqCst), TOTAL);
}
