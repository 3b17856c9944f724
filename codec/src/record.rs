//! One message as bytes. A record is self-contained, so the broker passes it on unchanged.

use crate::fields::{self, Malformed, Member, Scalar};
use crate::value::Value;

/// The most that a record's key, properties and other fields may take together.
pub const FIELDS_BYTES_MAX: usize = 64 * 1024;
pub const KEY_BYTES_MAX: usize = 255;
pub const PROPERTY_NAME_BYTES_MAX: usize = 255;

const TAG_KEY: u8 = 1;
const TAG_REPLY_TO: u8 = 2;
const TAG_LAST: u8 = 3;
const TAG_KEY_IDLE: u8 = 4;
const TAG_PERSISTENT: u8 = 5;
const TAG_RETAIN: u8 = 6;
const TAG_TTL: u8 = 7;
const TAG_BOOL: u8 = 16;
const TAG_INT: u8 = 17;
const TAG_FLOAT: u8 = 18;
const TAG_STR: u8 = 19;

/// A message whose parts have been located but not checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// Empty in a reply.
    pub topic: &'a [u8],
    pub fields: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> Record<'a> {
    /// Takes one record from the front of `input`.
    #[inline]
    pub fn take(input: &mut &'a [u8]) -> Result<Record<'a>, Malformed> {
        let length = fields::take_u32(input)?;
        let mut rest = fields::take(input, length as usize)?;
        let [topic_bytes] = fields::take_array(&mut rest)?;
        let topic = fields::take(&mut rest, topic_bytes.into())?;
        let fields = fields::take_sized(&mut rest)?;
        Ok(Record { topic, fields, body: rest })
    }

    /// Appends the record. The caller has checked its parts against their limits.
    #[inline]
    pub fn put(&self, out: &mut Vec<u8>) {
        let length = self.encoded_bytes();
        out.reserve(length);
        out.extend_from_slice(&((length - 4) as u32).to_be_bytes());
        out.push(self.topic.len() as u8);
        out.extend_from_slice(self.topic);
        fields::put_varint(out, self.fields.len());
        out.extend_from_slice(self.fields);
        out.extend_from_slice(self.body);
    }

    #[inline]
    pub fn encoded_bytes(&self) -> usize {
        let varint_bytes = (self.fields.len() | 1).ilog2() as usize / 7 + 1;
        5 + self.topic.len() + varint_bytes + self.fields.len() + self.body.len()
    }

    pub fn properties(&self) -> Properties<'a> {
        Properties(self.fields)
    }
}

/// The longest prefix of whole `records` with at most `count_max` of them, which stops at the
/// first that reaches `bytes_max`. Returns its count and its bytes.
pub fn prefix(records: &[u8], count_max: u32, bytes_max: usize) -> (u32, usize) {
    let (mut count, mut rest) = (0, records);
    let mut bytes = 0;
    while count < count_max && bytes < bytes_max && Record::take(&mut rest).is_ok() {
        count += 1;
        bytes = records.len() - rest.len();
    }
    (count, bytes)
}

/// Where a request's reply goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplyTo {
    pub session: u64,
    pub request: u64,
}

/// The fields of a record other than its properties.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Envelope<'a> {
    pub key: Option<&'a str>,
    /// The last message of its key.
    pub last: bool,
    pub key_idle_ms: Option<u64>,
    pub persistent: bool,
    /// The topic's last value. An empty body clears it.
    pub retain: bool,
    /// Counted from when the broker takes the message.
    pub ttl_ms: Option<u64>,
    pub reply_to: Option<ReplyTo>,
}

impl<'a> Envelope<'a> {
    /// Reads a record's fields and checks them all, the properties too.
    #[inline]
    pub fn parse(input: &'a [u8]) -> Result<Envelope<'a>, Malformed> {
        Envelope::read(input, |tag, value| parse_property(tag, value).map(drop))
    }

    /// Reads fields that [`Envelope::parse`] has accepted.
    #[inline]
    pub fn skim(input: &'a [u8]) -> Envelope<'a> {
        Envelope::read(input, |_, _| Ok(())).unwrap_or_default()
    }

    #[inline]
    fn read(
        mut input: &'a [u8],
        other: impl Fn(u8, &[u8]) -> Result<(), Malformed>,
    ) -> Result<Envelope<'a>, Malformed> {
        let mut envelope = Envelope::default();
        while let Some((tag, value)) = fields::next(&mut input)? {
            match tag {
                TAG_KEY if (1..=KEY_BYTES_MAX).contains(&value.len()) => {
                    envelope.key = Some(fields::text(value)?);
                }
                TAG_KEY => return Err(Malformed("a key must have 1 to 255 bytes")),
                TAG_LAST => envelope.last = bool::parse(value)?,
                TAG_KEY_IDLE => envelope.key_idle_ms = Some(u64::parse(value)?),
                TAG_PERSISTENT => envelope.persistent = bool::parse(value)?,
                TAG_RETAIN => envelope.retain = bool::parse(value)?,
                TAG_TTL => envelope.ttl_ms = Some(u64::parse(value)?),
                TAG_REPLY_TO => {
                    let both = u128::from_be_bytes(exactly(value)?);
                    let reply_to = ReplyTo { session: (both >> 64) as u64, request: both as u64 };
                    envelope.reply_to = Some(reply_to);
                }
                _ => other(tag, value)?,
            }
        }
        Ok(envelope)
    }

    /// Appends the fields. The reply address comes last.
    #[inline]
    pub fn put(&self, out: &mut Vec<u8>) {
        if let Some(key) = self.key {
            fields::put(out, TAG_KEY, key.as_bytes());
        }
        self.last.write(TAG_LAST, out);
        self.key_idle_ms.write(TAG_KEY_IDLE, out);
        self.persistent.write(TAG_PERSISTENT, out);
        self.retain.write(TAG_RETAIN, out);
        self.ttl_ms.write(TAG_TTL, out);
        if let Some(ReplyTo { session, request }) = self.reply_to {
            let both = u128::from(session) << 64 | u128::from(request);
            fields::put(out, TAG_REPLY_TO, &both.to_be_bytes());
        }
    }
}

/// Appends a property to a record's fields. The caller has checked the length of the name.
pub fn put_property(out: &mut Vec<u8>, name: &str, value: Value<'_>) {
    let (tag, value): (u8, &[u8]) = match value {
        Value::Bool(value) => (TAG_BOOL, &[value.into()]),
        Value::Int(value) => (TAG_INT, &value.to_be_bytes()),
        Value::Float(value) => (TAG_FLOAT, &value.to_be_bytes()),
        Value::Str(value) => (TAG_STR, value.as_bytes()),
    };
    out.push(tag);
    fields::put_varint(out, 1 + name.len() + value.len());
    out.push(name.len() as u8);
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(value);
}

/// The properties among fields that [`Envelope::parse`] has accepted, in order.
#[derive(Clone, Debug)]
pub struct Properties<'a>(pub &'a [u8]);

impl<'a> Properties<'a> {
    /// The first property with this name.
    pub fn get(mut self, name: &str) -> Option<Value<'a>> {
        self.find(|(found, _)| *found == name).map(|(_, value)| value)
    }
}

impl<'a> Iterator for Properties<'a> {
    type Item = (&'a str, Value<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (tag, value) = fields::next(&mut self.0).ok()??;
            if let Some(property) = parse_property(tag, value).ok()? {
                return Some(property);
            }
        }
    }
}

fn parse_property(tag: u8, mut value: &[u8]) -> Result<Option<(&str, Value<'_>)>, Malformed> {
    if !(TAG_BOOL..=TAG_STR).contains(&tag) {
        return Ok(None);
    }
    let [name_bytes] = fields::take_array(&mut value)?;
    if name_bytes == 0 {
        return Err(Malformed("a property has no name"));
    }
    let name = fields::text(fields::take(&mut value, name_bytes.into())?)?;
    let value = match tag {
        TAG_BOOL => Value::Bool(bool::parse(&exactly::<1>(value)?)?),
        TAG_INT => Value::Int(i64::from_be_bytes(exactly(value)?)),
        TAG_FLOAT => Value::Float(f64::from_be_bytes(exactly(value)?)),
        _ => Value::Str(fields::text(value)?),
    };
    Ok(Some((name, value)))
}

fn exactly<const N: usize>(value: &[u8]) -> Result<[u8; N], Malformed> {
    value.try_into().map_err(|_| Malformed("a value has the wrong size for its type"))
}
