//! Sizes, times and counts as a configuration file writes them.

use std::time::Duration;

use niobus_codec::text;
use serde::de::{Deserialize, Deserializer, Error};
use toml::Value;

pub(super) fn size<'de, D: Deserializer<'de>, T: TryFrom<u64>>(input: D) -> Result<T, D::Error> {
    let bytes = text::parse_size(&written(input)?).map_err(Error::custom)?;
    positive(bytes)
}

pub(super) fn count<'de, D: Deserializer<'de>, T: TryFrom<u64>>(input: D) -> Result<T, D::Error> {
    let written = written(input)?;
    let not_a_count = |_| Error::custom(format!("{written:?} is not a whole number above 0"));
    positive(written.parse().map_err(not_a_count)?)
}

pub(super) fn time<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    text::parse_duration(&written(input)?).map_err(Error::custom)
}

/// A value with or without quotes.
fn written<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    Ok(match Value::deserialize(input)? {
        Value::String(text) => text,
        other => other.to_string(),
    })
}

fn positive<T: TryFrom<u64>, E: Error>(value: u64) -> Result<T, E> {
    if value == 0 {
        return Err(E::custom(
            "0 would allow nothing: set more, or remove the key for its default",
        ));
    }
    T::try_from(value).map_err(|_| E::custom(format!("{value} is too large")))
}
