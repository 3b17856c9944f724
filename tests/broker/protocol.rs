//! Holds protocol.md to the codec.

use niobus_codec::Code;
use niobus_codec::Value;
use niobus_codec::datagram::{self as wire, Datagram};
use niobus_codec::deliver::Run;
use niobus_codec::frame::HEADER_BYTES;
use niobus_codec::record::{self, Record};

const PAGE: &str = include_str!("../../protocol.md");

fn example(name: &str) -> Vec<u8> {
    let block =
        PAGE.split(&format!("```hex {name}\n")).nth(1).unwrap().split("```").next().unwrap();
    let words = block.lines().flat_map(|line| line.split('#').next().unwrap().split_whitespace());
    words.map(|word| u8::from_str_radix(word, 16).unwrap()).collect()
}

#[test]
fn the_worked_examples_are_what_the_codec_writes_and_reads() {
    let (mut fields, mut records, mut runs) = (Vec::new(), Vec::new(), Vec::new());
    record::put_property(&mut fields, "gust", Value::Int(41));
    Record { topic: b"w.JFK", fields: &fields, body: b"hi" }.put(&mut records);
    Run { subscription: 1, count: 1, fields: &[], records: &records }.put_header(&mut runs);
    runs.extend(&records);
    let hello = wire::Hello { version: 1, name: "ann".into(), ..Default::default() };
    let subscribe = wire::Subscribe {
        id: 1,
        pattern: "w.>".into(),
        window_bytes: 65536,
        window_messages: 100,
        ..Default::default()
    };
    let advance = wire::Advance { subscription: 1, messages: 1, bytes: records.len() as u64 };
    let examples = [
        ("hello", Datagram::Hello(hello)),
        ("credit", Datagram::Credit(wire::Credit { bytes: 2048 })),
        ("subscribe", Datagram::Subscribe(subscribe)),
        ("done", Datagram::Done(wire::Done { id: 1, ..Default::default() })),
        ("publish", Datagram::Publish(wire::Publish { first: 1, fields: &[], records: &records })),
        ("flush", Datagram::Flush(wire::Flush { through: 1 })),
        ("deliver", Datagram::Deliver(&runs)),
        ("receipt", Datagram::Receipt(wire::Receipt { through: 1 })),
        ("consumed", Datagram::Consumed(wire::Consumed { advances: vec![advance] })),
        ("heartbeat", Datagram::Heartbeat(wire::Heartbeat { received: 4, answer: false })),
        ("close", Datagram::Close(wire::Close::default())),
    ];
    assert_eq!(PAGE.matches("```hex ").count(), examples.len());
    for (name, datagram) in examples {
        assert_eq!(datagram.encode(), example(name), "{name}");
        assert_eq!(Datagram::decode(&example(name)[HEADER_BYTES..]).unwrap(), datagram);
    }
}

#[test]
fn every_code_and_kind_is_listed_under_its_number() {
    for code in (0..=u16::MAX).map(Code::from_number).filter(|code| code.name() != "other") {
        assert!(PAGE.contains(&format!("| {} | {code} |", code.number())), "{code}");
    }
    for kind in 0..=255 {
        let body = [kind, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let shown = format!("{:?}", Datagram::decode(&body).unwrap());
        let name = shown.split('(').next().unwrap();
        assert!(name == "Unknown" || PAGE.contains(&format!("**{kind} {name}**")), "{name}");
    }
}
