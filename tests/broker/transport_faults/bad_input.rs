//! Bad bytes close one connection, and a bad message fails alone.

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use niobus_client::{Code, Message};
use niobus_codec::datagram::{Datagram, Heartbeat, Publish};
use niobus_codec::frame::MAGIC;

use crate::support::raw::{Raw, hello, record};
use crate::support::{broker, builder, client, eventually, next};

/// Checks the reason, that the connection is freed although its peer keeps it open, and that a
/// bystander is served before and after on the same connection.
#[track_caller]
fn closes_alone(code: Code, offend: impl FnOnce(SocketAddr) -> Raw) {
    let broker = builder().handshake_timeout(Duration::from_secs(2)).start().unwrap();
    let bystander = client(&broker);
    let subscription = bystander.subscribe(">").unwrap();
    bystander.publish(Message::new("before", "")).unwrap();
    let mut offender = offend(broker.local_addr());
    assert_eq!(offender.close_code(), code);
    eventually("the connection is freed", || broker.stats().connections == 1);
    bystander.publish(Message::new("after", "")).unwrap();
    assert_eq!([next(&subscription).topic(), next(&subscription).topic()], ["before", "after"]);
    assert_eq!(broker.stats().connections_failed, 1);
}

fn sending(mut raw: Raw, bytes: &[u8]) -> Raw {
    raw.write(bytes).unwrap();
    raw
}

fn header(length: u32) -> Vec<u8> {
    [MAGIC, length.to_be_bytes(), [0; 4]].concat()
}

#[test]
fn an_http_request_is_bad_magic() {
    let request = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n";
    closes_alone(Code::BadMagic, |address| sending(Raw::open(address), request));
}

#[test]
fn the_reason_survives_much_unread_input() {
    closes_alone(Code::BadMagic, |address| sending(Raw::greeted(address), &vec![7; 1 << 20]));
}

#[test]
fn a_flipped_bit_is_a_bad_crc_and_is_not_delivered() {
    closes_alone(Code::BadCrc, |address| {
        let mut raw = Raw::greeted(address);
        let mut datagram = raw.prepare(&[record("damaged", b"body")]);
        *datagram.last_mut().unwrap() ^= 1;
        sending(raw, &datagram)
    });
}

#[test]
fn an_oversized_length_is_refused_from_the_header() {
    closes_alone(Code::DatagramTooLarge, |at| sending(Raw::greeted(at), &header(u32::MAX)));
}

#[test]
fn a_stranger_may_announce_only_a_small_datagram() {
    closes_alone(Code::DatagramTooLarge, |at| sending(Raw::open(at), &header(4097)));
}

#[test]
fn a_silent_handshake_times_out() {
    closes_alone(Code::HandshakeTimeout, Raw::open);
}

#[test]
fn a_trickle_does_not_prolong_the_handshake() {
    let broker = builder().handshake_timeout(Duration::from_millis(200)).start().unwrap();
    let mut raw = sending(Raw::open(broker.local_addr()), &header(4096));
    eventually("the trickle is cut off", || {
        thread::sleep(Duration::from_millis(20));
        raw.write(&[0]).is_err() || broker.stats().connections_failed == 1
    });
    assert_eq!(raw.close_code(), Code::HandshakeTimeout);
}

#[test]
fn hello_comes_first() {
    let heartbeat = Datagram::Heartbeat(Heartbeat::default()).encode();
    closes_alone(Code::ProtocolViolation, |at| sending(Raw::open(at), &heartbeat));
}

#[test]
fn hello_comes_once() {
    closes_alone(Code::ProtocolViolation, |at| sending(Raw::greeted(at), &hello()));
}

#[test]
fn publishing_past_the_credit_is_a_violation() {
    let records = &record("greedy", &[0; 100_000]);
    let publish = Datagram::Publish(Publish { first: 1, fields: &[], records }).encode();
    closes_alone(Code::ProtocolViolation, |at| sending(Raw::greeted(at), &publish));
}

#[test]
fn a_bad_message_fails_alone_among_its_neighbours() {
    let broker = builder().message_max(1000).start().unwrap();
    let client = client(&broker);
    let subscription = client.subscribe(">").unwrap();
    let mut raw = Raw::greeted(broker.local_addr());
    raw.publish(&[
        record("a", b"first"),
        record("a", &[0; 1001]),
        record("a", &[0; 1000]),
        record("a..b", b""),
        record("$sys.x", b""),
        record("a", b"last"),
    ]);
    raw.flush();
    assert_eq!(raw.refused, [(2, Code::MessageTooLarge), (4, Code::BadTopic), (5, Code::BadTopic)]);
    for body in [&b"first"[..], &[0; 1000], b"last"] {
        assert_eq!(next(&subscription).body(), body);
    }
    assert_eq!(broker.stats().connections_failed, 0);
}

#[test]
fn a_connection_past_the_limit_is_told_and_its_place_returns() {
    let broker = builder().connections_max(1).start().unwrap();
    let first = Raw::greeted(broker.local_addr());
    assert_eq!(Raw::open(broker.local_addr()).close_code(), Code::Overloaded);
    drop(first);
    eventually("both are freed", || broker.stats().connections == 0);
    Raw::greeted(broker.local_addr());
}

#[test]
fn well_framed_nonsense_fails_no_thread() {
    let broker = broker();
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..300 {
        let mut raw = Raw::subscribed(broker.local_addr(), ">");
        let mut datagram = Vec::new();
        niobus_codec::frame::begin(&mut datagram, random.u8(16..=22));
        for tag in 1..random.u8(1..7) {
            let length = [1, 4, 8][random.usize(..3)];
            datagram.extend([tag, length]);
            datagram.extend((0..length).map(|_| [0, 1, 255][random.usize(..3)]));
        }
        niobus_codec::frame::seal(&mut datagram, &[]);
        datagram.extend(hello());
        raw.write(&datagram).unwrap();
        assert_eq!(raw.close_code(), Code::ProtocolViolation);
    }
    assert_eq!(broker.stats().memory_bytes, 0);
    broker.shutdown().unwrap();
}
