//! One message as the outbox keeps it: a CRC-32 of the rest, a byte of flags, and its record.

use niobus_codec::Code;
use niobus_codec::record::{Envelope, Record};

use crate::error::{Error, Result};
use crate::message::Message;

/// More than any broker takes, and less than a record or the database can hold.
const BODY_BYTES_MAX: usize = 1 << 30;
const CRC_BYTES: usize = 4;
const FLAG_ASKS: u8 = 1;

#[derive(Debug, PartialEq)]
pub(super) struct Entry {
    pub(super) message: Message,
    /// It is a request.
    pub(super) asks: bool,
}

/// Checks the message as far as that can be done with no broker, and makes it persistent.
pub(super) fn encode(message: &Message, asks: bool) -> Result<Vec<u8>> {
    message.check_topic()?;
    message.check_fields()?;
    let body = message.body();
    if body.len() > BODY_BYTES_MAX {
        let text = format!("a body of {} bytes is over the limit of {BODY_BYTES_MAX}", body.len());
        return Err(Error::refused(Code::MessageTooLarge, text));
    }
    let mut fields = message.encoded_properties().to_vec();
    Envelope { persistent: true, ..message.envelope() }.put(&mut fields);
    let record = Record { topic: message.topic().as_bytes(), fields: &fields, body };

    let mut bytes = Vec::with_capacity(CRC_BYTES + 1 + record.encoded_bytes());
    bytes.extend([0; CRC_BYTES]);
    bytes.push(if asks { FLAG_ASKS } else { 0 });
    record.put(&mut bytes);
    let (crc, rest) = bytes.split_at_mut(CRC_BYTES);
    crc.copy_from_slice(&crc32fast::hash(rest).to_be_bytes());
    Ok(bytes)
}

/// `None` if the bytes are damaged.
pub(super) fn decode(bytes: &[u8]) -> Option<Entry> {
    let (crc, rest) = bytes.split_first_chunk::<CRC_BYTES>()?;
    if u32::from_be_bytes(*crc) != crc32fast::hash(rest) {
        return None;
    }
    let (flags, mut record) = rest.split_first()?;
    let message = Message::from_record(&Record::take(&mut record).ok()?)?;
    Some(Entry { message, asks: flags & FLAG_ASKS != 0 })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn full_message() -> Message {
        Message::new("a.b", "body")
            .with_key("key")
            .last()
            .with_key_idle(Duration::from_secs(3))
            .retain()
            .with_ttl(Duration::from_secs(4))
            .with_property("count", 5)
            .with_property("name", "six")
    }

    #[test]
    fn every_part_of_a_message_is_kept() {
        for asks in [false, true] {
            let bytes = encode(&full_message(), asks).unwrap();
            assert_eq!(decode(&bytes), Some(Entry { message: full_message().persistent(), asks }));
        }
    }

    #[test]
    fn damage_at_any_byte_is_noticed() {
        let bytes = encode(&full_message(), false).unwrap();
        for at in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            assert_eq!(decode(&damaged), None);
            assert_eq!(decode(&bytes[..at]), None);
        }
    }
}
