//! Redis's publish and subscribe, in RESP 2.

use anyhow::{Result, bail};

use super::raw::{Dialect, Item, last_number, split_body, split_line};

pub(crate) struct Redis;

impl Dialect for Redis {
    const TRAILER: &[u8] = b"\r\n";
    const QUIET: &[u8] = b"CLIENT REPLY OFF\r\n";

    fn opening(patterns: &[String]) -> Vec<u8> {
        let subscribe = |pattern: &String| {
            format!("{}SUBSCRIBE {pattern}\r\n", if pattern.contains('*') { "P" } else { "" })
        };
        (patterns.iter().map(subscribe).collect::<String>() + "PING\r\n").into()
    }

    fn header(topic: &str, body_bytes: usize) -> Vec<u8> {
        format!("*3\r\n$7\r\nPUBLISH\r\n${}\r\n{topic}\r\n${body_bytes}\r\n", topic.len()).into()
    }

    #[inline]
    fn parse(input: &[u8]) -> Result<Option<(Item<'_>, &[u8])>> {
        // Nearly everything starts like this, and then has two strings left.
        if let Some(rest) = input.strip_prefix(b"*3\r\n$7\r\nmessage\r\n") {
            let body = element(rest).and_then(|(_, rest)| element(rest));
            return Ok(body.map(|(body, rest)| (Item::Message(body), rest)));
        }
        let Some((line, rest)) = split_line(input) else { return Ok(None) };
        Ok(match line {
            [b'*', ..] => array(last_number(line), rest),
            b"+PONG" => Some((Item::Pong, rest)),
            _ => bail!("Redis says {}", String::from_utf8_lossy(line)),
        })
    }
}

fn array(length: usize, input: &[u8]) -> Option<(Item<'_>, &[u8])> {
    let (kind, mut rest) = element(input)?;
    let mut last = kind;
    for _ in 1..length {
        (last, rest) = element(rest)?;
    }
    match kind {
        b"pmessage" => Some((Item::Message(last), rest)),
        b"pong" => Some((Item::Pong, rest)),
        _ => Some((Item::Other, rest)),
    }
}

/// A string or a number.
#[inline]
fn element(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = input.iter().position(|byte| *byte == b'\r')?;
    let (line, rest) = (&input[..end], input.get(end + 2..)?);
    if line.starts_with(b"$") { split_body(line, rest) } else { Some((line, rest)) }
}
