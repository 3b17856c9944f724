//! The NATS client protocol.

use anyhow::{Result, bail};

use super::raw::{Dialect, Item, split_body, split_line};

pub(crate) struct Nats;

impl Dialect for Nats {
    const TRAILER: &[u8] = b"\r\n";

    fn opening(patterns: &[String]) -> Vec<u8> {
        let mut text = String::from("CONNECT {\"verbose\":false,\"pedantic\":false}\r\n");
        for (id, pattern) in patterns.iter().enumerate() {
            text += &format!("SUB {pattern} {id}\r\n");
        }
        (text + "PING\r\n").into()
    }

    fn header(topic: &str, body_bytes: usize) -> Vec<u8> {
        format!("PUB {topic} {body_bytes}\r\n").into()
    }

    #[inline]
    fn parse(input: &[u8]) -> Result<Option<(Item<'_>, &[u8])>> {
        let Some((line, rest)) = split_line(input) else { return Ok(None) };
        Ok(match line {
            [b'M', ..] => split_body(line, rest).map(|(body, rest)| (Item::Message(body), rest)),
            b"PONG" => Some((Item::Pong, rest)),
            [b'-', ..] => bail!("NATS says {}", String::from_utf8_lossy(line)),
            // Its pings need an answer only after minutes.
            _ => Some((Item::Other, rest)),
        })
    }
}
