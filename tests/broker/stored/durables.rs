use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use niobus_client::{Code, Error, Event, Message, Start, Subscribe};

use super::{Site, durable, expect, text};
use crate::support::{PATIENCE, eventually, next};

const SOON: Duration = Duration::from_millis(50);

#[test]
fn every_other_one_acked_and_a_restart_leave_exactly_the_rest() {
    let mut site = Site::new();
    let client = site.client();
    let member = client.subscribe(durable()).unwrap();
    (0..50_000).for_each(|number| client.publish(Message::new("t.a", number.to_string())).unwrap());
    for number in 0..50_000 {
        let delivery = expect(&member, &number.to_string());
        if number % 2 == 0 {
            delivery.ack().unwrap();
        }
    }
    client.close().unwrap();
    site.restart();

    assert_eq!(site.info().backlog, 25_000);
    let member = site.member();
    for number in (1..50_000).step_by(2) {
        let delivery = expect(&member, &number.to_string());
        assert_eq!(delivery.attempt(), 2);
        delivery.ack().unwrap();
    }
    eventually("nothing is left", || site.info().backlog == 0);
}

#[test]
fn a_restart_is_noticed_and_an_old_ack_settles_nothing() {
    let mut site = Site::new();
    let client = site.client();
    let member = client.subscribe(durable()).unwrap();
    site.publish("one");
    let old = expect(&member, "one");
    site.restart();

    let again = expect(&member, "one");
    assert!(client.events().take(3).any(|event| matches!(event, Event::SessionLost { .. })));
    assert_eq!(
        (old.ack().unwrap_err().code(), again.position()),
        (Some(Code::Stale), old.position())
    );
    client.flush().unwrap();
    assert_eq!(site.info().backlog, 1);
    again.ack().unwrap();
    client.flush().unwrap();
    assert_eq!(site.info().backlog, 0);
}

#[test]
fn an_unacked_message_holds_up_only_its_key_and_an_operator_sees_which() {
    let site = Site::new();
    let client = site.client();
    let member = client.subscribe(durable()).unwrap();
    // Far more waits behind the stuck key than the broker keeps in memory for it.
    let bulky = |number: usize| Message::new("t.a", format!("{number:4000}")).with_key("stuck");
    (0..3000).for_each(|number| client.publish(bulky(number)).unwrap());
    client.flush().unwrap();
    site.publish("B1 B2 free");

    let stuck = next(&member);
    let mut others = [(); 3].map(|()| {
        let other = next(&member);
        other.ack().unwrap();
        text(&other).to_owned()
    });
    others.sort();
    assert_eq!(others, ["B1", "B2", "free"]);
    client.flush().unwrap();
    let info = site.info();
    assert_eq!((info.unacked, info.oldest_unacked_key.as_deref()), (1, Some("stuck")));

    stuck.ack().unwrap();
    (1..3000).for_each(|number| expect(&member, &format!("{number:4000}")).ack().unwrap());
}

#[test]
fn a_failing_message_is_retried_in_order_and_ends_as_a_dead_letter_to_be_resent() {
    let mut site = Site::new();
    let client = site.client();
    let member = client.subscribe(durable().attempts_max(3).ack_wait(4 * SOON)).unwrap();
    site.publish("K1 K2");
    let first = expect(&member, "K1");
    let (second, start) = (expect(&member, "K1"), Instant::now());
    second.nack(SOON, "not yet").unwrap();
    let third = expect(&member, "K1");
    assert!(start.elapsed() >= SOON);
    assert_eq!([first.attempt(), second.attempt(), third.attempt()], [1, 2, 3]);
    third.nack(Duration::ZERO, "no such port").unwrap();
    expect(&member, "K2").ack().unwrap();
    client.close().unwrap();
    site.restart();

    let (admin, member) = (site.broker().admin(), site.member());
    let letter = admin.dead_letters("d", None).unwrap().remove(0);
    assert_eq!(
        (Some(letter.position), letter.attempts, &*letter.preview),
        (first.position(), 3, "K1")
    );
    assert!(["no such port", "it was not acknowledged in time"].contains(&&*letter.reason));
    admin.resend_dead("d", None).unwrap();
    assert_eq!(expect(&member, "K1").attempt(), 1);
    assert_eq!(site.info().dead_letters, 0);
}

#[test]
fn the_deadline_runs_from_receipt_and_can_be_extended() {
    let site = Site::new();
    let member = site.client().subscribe(durable().ack_wait(10 * SOON)).unwrap();
    site.publish("extended buffered");
    let extended = expect(&member, "extended");
    extended.extend(PATIENCE).unwrap();
    // Another durable's redelivery shows that a deadline's time has passed.
    let clock = site
        .client()
        .subscribe(durable().durable("e").ack_wait(12 * SOON).start_from(Start::Beginning))
        .unwrap();
    while next(&clock).attempt() == 1 {}

    let buffered = expect(&member, "buffered");
    assert_eq!(buffered.attempt(), 1);
    buffered.ack().unwrap();
    site.publish("end");
    expect(&member, "end");
}

#[test]
fn a_slow_member_leaves_the_backlog_to_a_second_and_its_own_when_it_stops() {
    let site = Site::new();
    let slow = site.member();
    site.publish(&(0..1000).map(|number| number.to_string()).collect::<Vec<_>>().join(" "));
    expect(&slow, "0");
    let second = site.member();
    (0..998).for_each(|_| next(&second).ack().unwrap());
    drop(slow);
    let mut rest = [(); 2]
        .map(|()| next(&second))
        .map(|m| (text(&m).to_owned(), m.attempt(), m.possibly_seen()));
    rest.sort();
    assert_eq!((&*rest[0].0, rest[0].1, rest[1].1, rest[1].2), ("0", 2, 1, true));
}

#[test]
fn a_draining_member_is_done_when_it_has_acked() {
    let site = Site::new();
    let client = site.client();
    let member = client.subscribe(durable()).unwrap();
    site.publish("job");
    let job = expect(&member, "job");
    client.drain().unwrap();
    site.publish("later");
    assert!(matches!(member.recv_timeout(SOON), Err(Error::Timeout { .. })));
    job.ack().unwrap();
    assert_eq!(member.recv_timeout(PATIENCE).unwrap_err(), Error::Drained);
    expect(&site.member(), "later");
}

#[test]
fn another_pattern_is_refused_and_a_deletion_ends_the_members() {
    let site = Site::new();
    let member = site.member();
    site.publish("kept");
    let other = site.client().subscribe(Subscribe::to("u.>").durable("d"));
    assert_eq!((other.unwrap_err().code(), site.info().backlog), (Some(Code::Mismatch), 1));
    expect(&member, "kept");

    site.broker().admin().delete_durable("d").unwrap();
    assert_eq!(member.recv_timeout(PATIENCE).unwrap_err().code(), Some(Code::NotFound));
    assert!(!site.client().publish_confirmed(Message::new("t.a", "")).unwrap().is_stored());
}

#[test]
fn a_key_is_in_order_and_at_one_member_while_members_fail_and_leave() {
    const TOTAL: usize = 3000;
    let site = Site::with(|settings| settings.attempts_max(1000));
    drop(site.member());
    let client = site.client();
    let message =
        |number: usize| Message::new("t.a", number.to_string()).with_key((number % 20).to_string());
    (0..TOTAL).for_each(|number| client.publish(message(number)).unwrap());
    let (latest, done, start) = (Mutex::new(HashMap::new()), AtomicUsize::new(0), Instant::now());
    let work = |random: &mut fastrand::Rng| {
        let member = site.member();
        while let Ok(delivery) = member.recv_timeout(SOON) {
            let number: usize = text(&delivery).parse().unwrap();
            let mut latest = latest.lock().unwrap();
            assert_eq!(latest.get(&(number % 20)).copied(), number.checked_sub(20));
            match random.u8(..100) {
                0 => return,
                1..5 => delivery.nack(Duration::from_millis(random.u64(..3)), "").unwrap(),
                _ => {
                    latest.insert(number % 20, number);
                    delivery.ack().unwrap();
                    done.fetch_add(1, SeqCst);
                }
            }
        }
    };
    thread::scope(|scope| {
        for mut random in (0..3).map(fastrand::Rng::with_seed) {
            let (work, done) = (&work, &done);
            scope.spawn(move || {
                while done.load(SeqCst) < TOTAL && start.elapsed() < PATIENCE {
                    work(&mut random);
                }
            });
        }
    });
    assert_eq!(done.load(SeqCst), TOTAL);
}
