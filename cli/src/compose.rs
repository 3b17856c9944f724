//! Makes messages from flags and bodies. It does no I/O.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use niobus_client::{Message, Value};
use niobus_codec::text::parse_duration;
use serde_json::{Map, Value as Json};

/// The property of a reply that says why the request could not be answered.
pub(crate) const ERROR_PROPERTY: &str = "error";

/// The flags of every command that sends a message.
#[derive(clap::Args)]
pub(crate) struct MessageArgs {
    /// Add a property; true, false, numbers and "quoted" strings read as in JSON, the rest as text
    #[arg(long = "prop", value_name = "NAME=VALUE", value_parser = parse_property)]
    properties: Vec<(String, Json)>,
    /// Give the message a key
    #[arg(long)]
    key: Option<String>,
    /// Have the broker store the message, even if no durable matches it
    #[arg(long)]
    persistent: bool,
    /// Deliver the message to nobody after this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    ttl: Option<Duration>,
}

pub(crate) struct Composer {
    topic: String,
    key: Option<String>,
    properties: Map<String, Json>,
    persistent: bool,
    retain: bool,
    ttl: Option<Duration>,
    json: bool,
    key_field: Option<String>,
}

impl Composer {
    pub(crate) fn new(topic: String, args: MessageArgs) -> Composer {
        let MessageArgs { properties, key, persistent, ttl } = args;
        let properties = properties.into_iter().collect();
        Composer {
            topic,
            key,
            properties,
            persistent,
            retain: false,
            ttl,
            json: false,
            key_field: None,
        }
    }

    pub(crate) fn retaining(self, retain: bool) -> Composer {
        Composer { retain, ..self }
    }

    /// Reads each body as a JSON object that supplies properties, and the key if a field is named.
    pub(crate) fn json(self, key_field: Option<String>) -> Composer {
        Composer { json: true, key_field, ..self }
    }

    pub(crate) fn compose(&self, body: &[u8]) -> Result<Message> {
        let fields = if self.json { parse_object(body)? } else { Map::new() };
        let mut message = Message::new(&self.topic, body);
        if let Some(field) = &self.key_field {
            message = message.with_key(key_from(&fields, field)?);
        } else if let Some(key) = &self.key {
            message = message.with_key(key);
        }
        if self.persistent {
            message = message.persistent();
        }
        if self.retain {
            message = message.retain();
        }
        if let Some(time) = self.ttl {
            message = message.with_ttl(time);
        }
        for (name, json) in fields.iter().chain(&self.properties) {
            if let Some(value) = scalar(json) {
                message = message.with_property(name, value);
            }
        }
        Ok(message)
    }
}

/// Checks a topic before anything connects or reads input.
pub(crate) fn parse_topic(text: &str) -> Result<String> {
    niobus_codec::topic::check_topic(text.as_bytes())?;
    Ok(text.to_owned())
}

fn parse_property(text: &str) -> Result<(String, Json)> {
    let (name, value) = text.split_once('=').context("write it as NAME=VALUE")?;
    ensure!(!name.is_empty(), "the name is empty: write it as NAME=VALUE");
    let typed = serde_json::from_str(value).ok().filter(|json| scalar(json).is_some());
    Ok((name.to_owned(), typed.unwrap_or_else(|| value.into())))
}

fn parse_object(body: &[u8]) -> Result<Map<String, Json>> {
    match serde_json::from_slice(body) {
        Ok(Json::Object(fields)) => Ok(fields),
        _ if body.trim_ascii_start().starts_with(b"[") => {
            bail!("it starts an array, not an object: split the array with `jq -c '.[]'`")
        }
        Ok(_) => bail!("it is not a JSON object: write one object a line, or leave out --json"),
        Err(error) => {
            // The parser counts lines within the body, which would contradict the input's count.
            let cause = error.to_string().replace(" at line 1 column ", " at column ");
            let at_fault = body.get(error.column().saturating_sub(1)..).unwrap_or_default();
            let remedy = if at_fault.starts_with(b"NaN") || at_fault.starts_with(b"Infinity") {
                "JSON has no NaN or Infinity, so write null"
            } else if body.contains(&b'\r') {
                "end lines with LF or CRLF, not with CR alone"
            } else {
                "write one whole object a line"
            };
            bail!("bad JSON, {cause}: {remedy}")
        }
    }
}

fn key_from(fields: &Map<String, Json>, field: &str) -> Result<String> {
    match fields.get(field) {
        Some(Json::String(text)) => Ok(text.clone()),
        Some(json @ (Json::Bool(_) | Json::Number(_))) => Ok(json.to_string()),
        Some(_) => bail!("the field {field:?} of --key-from is not a string, number or boolean"),
        None => bail!("the object lacks the field {field:?} of --key-from"),
    }
}

fn scalar(json: &Json) -> Option<Value<'_>> {
    match json {
        Json::Bool(value) => Some(Value::Bool(*value)),
        Json::Number(number) => {
            number.as_i64().map(Value::Int).or_else(|| number.as_f64().map(Value::Float))
        }
        Json::String(text) => Some(Value::Str(text)),
        Json::Null | Json::Array(_) | Json::Object(_) => None,
    }
}
