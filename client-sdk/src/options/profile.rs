//! One `[profile.NAME]` table of a configuration file.

use std::collections::BTreeMap;
use std::path::Path;

use niobus_codec::text;
use serde::Deserialize;
use toml::{Spanned, Value};

/// The rest of the file is the broker's.
#[derive(Deserialize)]
struct File {
    #[serde(default)]
    profile: BTreeMap<String, BTreeMap<String, Spanned<Value>>>,
}

/// Passes each of the profile's keys and values to `set`, in the file's order.
pub(super) fn read(
    path: &Path,
    name: &str,
    mut set: impl FnMut(&str, &str) -> Result<(), String>,
) -> Result<(), String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot be read: {error}"))?;
    let source = text::decode_file(&bytes)?;
    let file: File = toml::from_str(&source).map_err(|error| {
        text::locate(&source, error.span().map_or(0, |span| span.start), error.message())
    })?;
    let profile = file.profile.get(name).ok_or_else(|| {
        let names: Vec<_> = file.profile.keys().collect();
        format!("there is no [profile.{name}]; the file has {names:?}")
    })?;
    let mut settings: Vec<_> = profile.iter().collect();
    settings.sort_by_key(|(_, value)| value.span().start);
    settings.into_iter().try_for_each(|(key, value)| {
        set(key, &written(value.get_ref()))
            .map_err(|cause| text::locate(&source, value.span().start, &cause))
    })
}

/// A value as a URL would write it.
fn written(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(written).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}
