//! MQTT 3.1.1 at QoS 0.

use anyhow::Result;

use super::raw::{Dialect, Item};

const CONNECT: u8 = 0x10;
const PUBLISH: u8 = 0x30;
const SUBSCRIBE: u8 = 0x82;
const PING: u8 = 0xc0;
const PONG: u8 = 0xd0;

pub(crate) struct Mqtt;

impl Dialect for Mqtt {
    const TRAILER: &[u8] = b"";

    fn opening(patterns: &[String]) -> Vec<u8> {
        // Level 4, a clean session, a keep-alive of an hour, and no client id.
        let mut bytes = packet(CONNECT, b"\0\x04MQTT\x04\x02\x0e\x10\0\0", 0);
        for pattern in patterns {
            bytes.extend(packet(SUBSCRIBE, &[&[0, 1][..], &topic(pattern), &[0]].concat(), 0));
        }
        bytes.extend(packet(PING, b"", 0));
        bytes
    }

    fn header(name: &str, body_bytes: usize) -> Vec<u8> {
        packet(PUBLISH, &topic(name), body_bytes)
    }

    #[inline]
    fn parse(input: &[u8]) -> Result<Option<(Item<'_>, &[u8])>> {
        let Some((&kind, mut rest)) = input.split_first() else { return Ok(None) };
        // MQTT writes its lengths as niobus does.
        let Ok(contents) = niobus_codec::fields::take_sized(&mut rest) else { return Ok(None) };
        let item = match (kind, contents) {
            (PUBLISH, [high, low, after @ ..]) => {
                let topic_bytes = usize::from(u16::from_be_bytes([*high, *low]));
                Item::Message(after.get(topic_bytes..).unwrap_or_default())
            }
            (PONG, _) => Item::Pong,
            _ => Item::Other,
        };
        Ok(Some((item, rest)))
    }
}

/// A packet of which `more_bytes` are still to follow.
fn packet(kind: u8, contents: &[u8], more_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![kind];
    niobus_codec::fields::put_varint(&mut bytes, contents.len() + more_bytes);
    bytes.extend_from_slice(contents);
    bytes
}

fn topic(name: &str) -> Vec<u8> {
    let name = name.replace('.', "/").replace('*', "+");
    [&(name.len() as u16).to_be_bytes(), name.as_bytes()].concat()
}
