//! A message to be published.

use std::time::Duration;

use niobus_codec::record::{
    self, Envelope, FIELDS_BYTES_MAX, KEY_BYTES_MAX, PROPERTY_NAME_BYTES_MAX, Properties,
};
use niobus_codec::text::milliseconds;
use niobus_codec::{Code, Value, topic};

use crate::error::{Error, Result};

/// Room among the fields for what the client adds, such as a request's reply address.
const ENVELOPE_BYTES_MAX: usize = 512;

/// A message to be published: a topic, a body, and optionally a key and properties.
///
/// Building one never fails. Whatever is wrong with it fails the call that publishes it.
///
/// ```
/// # use niobus_client::Message;
/// let reading = Message::new("weather.JFK", "gusty").with_key("JFK").with_property("gust", 41.4);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Message {
    topic: String,
    body: Vec<u8>,
    key: Option<String>,
    last: bool,
    key_idle_ms: Option<u64>,
    persistent: bool,
    retain: bool,
    ttl_ms: Option<u64>,
    /// Encoded as on the wire.
    properties: Vec<u8>,
    /// A property's name that could not be encoded.
    bad_name: Option<String>,
}

impl Message {
    /// A message with no key and no properties.
    pub fn new(topic: impl Into<String>, body: impl Into<Vec<u8>>) -> Message {
        Message {
            topic: topic.into(),
            body: body.into(),
            key: None,
            last: false,
            key_idle_ms: None,
            persistent: false,
            retain: false,
            ttl_ms: None,
            properties: Vec::new(),
            bad_name: None,
        }
    }

    /// Sets the key, of 1 to 255 bytes. In a group, messages with one key go to one member.
    pub fn with_key(mut self, key: impl Into<String>) -> Message {
        self.key = Some(key.into());
        self
    }

    /// Marks this as its key's last message, which closes the key in every group.
    pub fn last(mut self) -> Message {
        self.last = true;
        self
    }

    /// Sets how long the key stays open with no message, in place of the broker's default.
    pub fn with_key_idle(mut self, time: Duration) -> Message {
        self.key_idle_ms = Some(milliseconds(time));
        self
    }

    /// Has the broker store it even if no durable matches it. Its receipt then follows the sync
    /// to disk, and a resend is stored once.
    pub fn persistent(mut self) -> Message {
        self.persistent = true;
        self
    }

    /// Makes it its topic's last value, which new subscribers get. An empty body clears the value.
    pub fn retain(mut self) -> Message {
        self.retain = true;
        self
    }

    /// Sets a time to live, from when the broker takes the message. After it nobody receives it.
    pub fn with_ttl(mut self, time: Duration) -> Message {
        self.ttl_ms = Some(milliseconds(time));
        self
    }

    /// Sets a property, in place of any with the same name. A name has 1 to 255 bytes.
    pub fn with_property<'a>(mut self, name: &str, value: impl Into<Value<'a>>) -> Message {
        if !(1..=PROPERTY_NAME_BYTES_MAX).contains(&name.len()) {
            self.bad_name = Some(name.chars().take(32).collect());
            return self;
        }
        if Properties(&self.properties).get(name).is_some() {
            let before = std::mem::take(&mut self.properties);
            for (other, value) in Properties(&before).filter(|(other, _)| *other != name) {
                record::put_property(&mut self.properties, other, value);
            }
        }
        record::put_property(&mut self.properties, name, value.into());
        self
    }

    /// The topic.
    pub fn topic(&self) -> &str {
        &self.topic
    }

    /// Changes the topic, so that one message can be published again and again with no allocation.
    pub fn set_topic(&mut self, topic: &str) {
        topic.clone_into(&mut self.topic);
    }

    /// Changes the key, likewise.
    pub fn set_key(&mut self, key: &str) {
        key.clone_into(self.key.get_or_insert_default());
    }

    /// The body.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The body, to be changed in place.
    pub fn body_mut(&mut self) -> &mut Vec<u8> {
        &mut self.body
    }

    /// The message that a record holds.
    #[cfg(feature = "outbox")]
    pub(crate) fn from_record(record: &record::Record<'_>) -> Option<Message> {
        let envelope = Envelope::parse(record.fields).ok()?;
        let mut properties = Vec::new();
        for (name, value) in record.properties() {
            record::put_property(&mut properties, name, value);
        }
        Some(Message {
            topic: str::from_utf8(record.topic).ok()?.into(),
            body: record.body.into(),
            key: envelope.key.map(Into::into),
            last: envelope.last,
            key_idle_ms: envelope.key_idle_ms,
            persistent: envelope.persistent,
            retain: envelope.retain,
            ttl_ms: envelope.ttl_ms,
            properties,
            bad_name: None,
        })
    }

    #[inline]
    pub(crate) fn check_topic(&self) -> Result<()> {
        topic::check_topic(self.topic.as_bytes()).map_err(|error| {
            Error::refused(Code::BadTopic, format!("cannot publish to {:?}: {error}", self.topic))
        })
    }

    #[inline]
    pub(crate) fn check_fields(&self) -> Result<()> {
        if let Some(name) = &self.bad_name {
            let text = format!("a property's name must have 1 to 255 bytes, unlike {name:?}");
            return Err(Error::refused(Code::BadMessage, text));
        }
        if self.key.as_ref().is_some_and(|key| !(1..=KEY_BYTES_MAX).contains(&key.len())) {
            return Err(Error::refused(Code::BadMessage, "a key must have 1 to 255 bytes"));
        }
        let (bytes, limit) = (self.properties.len(), FIELDS_BYTES_MAX - ENVELOPE_BYTES_MAX);
        if bytes > limit {
            let text = format!("{bytes} bytes of properties are over the limit of {limit}");
            return Err(Error::refused(Code::MessageTooLarge, text));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn envelope(&self) -> Envelope<'_> {
        Envelope {
            key: self.key.as_deref(),
            last: self.last,
            key_idle_ms: self.key_idle_ms,
            persistent: self.persistent,
            retain: self.retain,
            ttl_ms: self.ttl_ms,
            ..Envelope::default()
        }
    }

    #[inline]
    pub(crate) fn encoded_properties(&self) -> &[u8] {
        &self.properties
    }
}
