//! Seeded properties of the codec, and the shared topic cases.

use niobus_codec::datagram::{self, Datagram, Publish};
use niobus_codec::deliver::Run;
use niobus_codec::fields::{self, Secret};
use niobus_codec::frame::{self, Decoder, FrameError};
use niobus_codec::record::{self, Envelope, Record, ReplyTo};
use niobus_codec::{Code, Value, topic};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const LIMIT: usize = 1 << 16;

/// The bodies that a stream gives when it arrives in these pieces.
fn decode_all<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<Vec<u8>>, FrameError> {
    let (mut decoder, mut bodies) = (Decoder::new(LIMIT), Vec::new());
    for mut piece in pieces {
        while let Some(body) = decoder.next(&mut piece, <[u8]>::to_vec)? {
            bodies.push(body);
        }
        assert!(piece.is_empty());
    }
    Ok(bodies)
}

fn framed(body: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    frame::begin(&mut out, body[0]);
    frame::seal(&mut out, &body[1..]);
    [&out, &body[1..]].concat()
}

fn control() -> impl Strategy<Value = Datagram<'static>> {
    let parts = (0..6, any::<(u64, u32, u16, bool, [u8; 16])>(), ".{0,200}", 0..64u32);
    parts.prop_map(|(kind, (wide, id, code, flag, secret), text, shift)| {
        let (wide, code) = (wide >> shift, Code::from_number(code >> (shift % 10)));
        match kind {
            0 => Datagram::Hello(datagram::Hello {
                name: text,
                token: Secret(secret),
                received: wide,
                ..Default::default()
            }),
            1 => Datagram::Close(datagram::Close { code, text, discarded: flag }),
            2 => Datagram::Done(datagram::Done { id, code: flag.then_some(code), text }),
            3 => Datagram::Want(datagram::Want { bytes: wide, for_reply: flag }),
            4 => Datagram::Refused(datagram::Refused { first: wide, count: id, code, text }),
            _ => {
                let advance = datagram::Advance { subscription: id, messages: shift, bytes: wide };
                Datagram::Consumed(datagram::Consumed { advances: vec![advance; shift as usize] })
            }
        }
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(7411),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn control_round_trips_and_skips_unknown_fields(datagram in control(), extra in vec(any::<u8>(), 0..200)) {
        let mut body = decode_all([&datagram.encode()[..]]).unwrap().remove(0);
        prop_assert_eq!(&Datagram::decode(&body).unwrap(), &datagram);
        fields::put(&mut body, 200, &extra);
        prop_assert_eq!(&Datagram::decode(&body).unwrap(), &datagram);
    }

    #[test]
    fn records_round_trip(
        (key, name, text) in (".{1,60}", ".{1,60}", ".{0,300}"),
        (int, float, session) in (any::<i64>(), -1e300..1e300, any::<u64>()),
        body in vec(any::<u8>(), 0..300),
    ) {
        let reply_to = Some(ReplyTo { session, request: !session });

        let envelope = Envelope { key: Some(&key), reply_to, last: int < 0, key_idle_ms: Some(session), persistent: int % 2 == 0, retain: int % 3 == 0, ttl_ms: Some(!session) };
        let values = [Value::Int(int), Value::Float(float), Value::Str(&text), Value::Bool(int > 0)];
        let mut fields = Vec::new();
        values.iter().for_each(|value| record::put_property(&mut fields, &name, *value));
        envelope.put(&mut fields);
        let record = Record { topic: b"port.oslo", fields: &fields, body: &body };
        let mut records = Vec::new();
        record.put(&mut records);
        prop_assert_eq!(records.len(), record.encoded_bytes());

        let publish = Datagram::Publish(Publish { first: session, fields: &[], records: &records });
        let bodies = decode_all([&publish.encode()[..]]).unwrap();
        prop_assert_eq!(Datagram::decode(&bodies[0]).unwrap(), publish);
        prop_assert_eq!(Record::take(&mut &records[..]).unwrap(), record);
        prop_assert_eq!(Envelope::parse(&fields).unwrap(), envelope);
        prop_assert_eq!(record.properties().collect::<Vec<_>>(), values.map(|value| (&name[..], value)));
    }

    #[test]
    fn any_split_gives_the_same_bodies(bodies in vec(vec(any::<u8>(), 1..40), 1..5), step in 1..30usize) {
        let stream: Vec<u8> = bodies.iter().flat_map(|body| framed(body)).collect();
        prop_assert_eq!(&decode_all(stream.chunks(step)).unwrap(), &bodies);
        for at in 0..=stream.len() {
            prop_assert_eq!(&decode_all([&stream[..at], &stream[at..]]).unwrap(), &bodies);
        }
    }

    #[test]
    fn a_flipped_bit_never_gives_a_body(body in vec(any::<u8>(), 1..40)) {
        let whole = framed(&body);
        for bit in 0..whole.len() * 8 {
            let mut damaged = whole.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            prop_assert!(decode_all([&damaged[..]]).unwrap_or_default().is_empty());
        }
    }

    #[test]
    fn any_bytes_are_read_or_refused(bytes in vec(prop_oneof![0..24u8, any::<u8>()], 0..60)) {
        // Random bytes do not carry the CRC of a body.
        let stream = [&frame::MAGIC[..], &bytes].concat();
        prop_assert!(decode_all([&stream[..]]).unwrap_or_default().iter().all(Vec::is_empty));
        for kind in 0..=255 {
            let body = [&[kind][..], &bytes].concat();
            if let Ok(datagram) = Datagram::decode(&body) {
                let again = datagram.encode();
                prop_assert_eq!(Datagram::decode(&again[frame::HEADER_BYTES..]).unwrap(), datagram);
            }
        }
        let taken = Run::take(&mut &bytes[..]).map_or(0, |run| run.records.len());
        prop_assert!(taken + record::prefix(&bytes[taken..], u32::MAX, usize::MAX).1 <= bytes.len());
        if Envelope::parse(&bytes).is_ok() {
            prop_assert!(record::Properties(&bytes).all(|(name, _)| !name.is_empty()));
        }
    }

    #[test]
    fn a_topic_is_a_pattern_with_no_wildcard_that_is_not_the_brokers(text in "[a.*>$ !é\t\u{7f}]{0,5}") {
        let expected = topic::check_pattern(&text).is_ok() && topic::is_literal(&text) && !text.starts_with('$');
        prop_assert_eq!(topic::check_topic(text.as_bytes()).is_ok(), expected);
    }
}

#[test]
fn a_length_is_checked_before_anything_is_kept() {
    let mut decoder = Decoder::new(LIMIT);
    let header = |length: u32| [&frame::MAGIC[..], &length.to_be_bytes(), &[0; 4]].concat();
    let too_large = FrameError::TooLarge { length: LIMIT + 1, limit: LIMIT };
    assert_eq!(decoder.next(&mut &header(LIMIT as u32 + 1)[..], |_| ()), Err(too_large));
    assert_eq!(decoder.next(&mut &header(LIMIT as u32)[..], |_| ()), Ok(None));
    assert_eq!(decoder.partial_bytes(), frame::HEADER_BYTES);
    assert_eq!(decode_all([&b"G"[..]]), Err(FrameError::BadMagic));
}

/// The outcomes in this file come from nats-server 2.9.10.
#[test]
fn topic_cases() {
    let lines: Vec<_> = include_str!("cases/topics.jsonl").lines().collect();
    assert!(lines.len() > 40);
    for line in lines {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        let [pattern, name, expected] =
            ["pattern", "topic", "expect"].map(|key| case[key].as_str().unwrap());
        assert_eq!(topic::check_topic(name.as_bytes()), Ok(()), "{line}");
        let outcome = match topic::check_pattern(pattern) {
            Err(_) => "error",
            Ok(()) if topic::matches(pattern, name) => "match",
            Ok(()) => "no-match",
        };
        assert_eq!(outcome, expected, "{line}");
    }
}
