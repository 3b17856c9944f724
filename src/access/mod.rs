//! Who may connect, and what each may do.

mod doorman;
mod failures;
mod gate;
mod permissions;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use niobus_codec::fields::{Password, Secret};
use niobus_codec::topic;
use serde::{Deserialize, Deserializer, de};

pub(crate) use doorman::{Doorman, Login};
pub(crate) use gate::{Gate, hash_password};
pub use permissions::Permissions;

/// Whom a session acts for.
#[derive(Clone, Debug)]
pub(crate) struct Principal {
    /// Empty where there are no users.
    pub(crate) user: String,
    pub(crate) permissions: Permissions,
    /// The hash that its password was checked against, if it is a user from the settings.
    proof: Option<Password>,
}

impl Principal {
    pub(crate) fn anonymous() -> Arc<Principal> {
        Principal::trusted("")
    }

    /// A user whose permissions another node has checked.
    pub(crate) fn trusted(user: &str) -> Arc<Principal> {
        Arc::new(Principal { user: user.into(), permissions: Permissions::all(), proof: None })
    }

    /// A producer id that no other user can arrive at.
    pub(crate) fn scoped(&self, producer: Secret) -> Secret {
        if self.user.is_empty() { producer } else { gate::digest(&producer, self.user.as_bytes()) }
    }
}

/// The settings that decide who gets in.
#[derive(Clone, Debug, Default)]
pub(crate) struct Access {
    pub(crate) users: BTreeMap<String, User>,
    pub(crate) authenticator: Option<Authenticator>,
}

impl Access {
    /// Whether everyone gets in, with no login.
    pub(crate) fn is_open(&self) -> bool {
        self.users.is_empty() && self.authenticator.is_none()
    }

    /// The same login under these settings, if it still holds.
    pub(crate) fn renew(&self, principal: &Arc<Principal>) -> Option<Arc<Principal>> {
        let Some(proof) = &principal.proof else {
            let holds = if principal.user.is_empty() {
                self.is_open()
            } else {
                self.authenticator.is_some()
            };
            return holds.then(|| principal.clone());
        };
        let user = self.users.get(&principal.user).filter(|user| user.password_hash == *proof)?;
        Some(user.principal(&principal.user))
    }
}

/// One `[user.NAME]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct User {
    #[serde(deserialize_with = "password_hash")]
    password_hash: Password,
    #[serde(default, deserialize_with = "patterns")]
    publish: Vec<String>,
    #[serde(default, deserialize_with = "patterns")]
    subscribe: Vec<String>,
    #[serde(default)]
    admin: bool,
}

impl User {
    pub(crate) fn new(
        password_hash: String,
        Permissions { publish, subscribe, admin }: Permissions,
    ) -> User {
        User { password_hash: Password(password_hash), publish, subscribe, admin }
    }

    pub(crate) fn check(&self, name: &str) -> Result<(), String> {
        let checked = topic::check_name(name).map_err(|error| error.to_string());
        let checked = checked.and_then(|()| gate::check_hash(&self.password_hash.0));
        let checked = checked.and_then(|()| {
            self.publish.iter().chain(&self.subscribe).try_for_each(|p| check_pattern(p))
        });
        checked.map_err(|cause| format!("the user {name:?}: {cause}"))
    }

    fn principal(&self, name: &str) -> Arc<Principal> {
        let User { password_hash, publish, subscribe, admin } = self.clone();
        let permissions = Permissions { publish, subscribe, admin };
        Arc::new(Principal { user: name.into(), permissions, proof: Some(password_hash) })
    }
}

type Check = dyn Fn(&str, &str) -> Option<Permissions> + Send + Sync;

/// An embedding program's own check of a user and password.
#[derive(Clone)]
pub(crate) struct Authenticator(pub(crate) Arc<Check>);

impl fmt::Debug for Authenticator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Authenticator")
    }
}

fn password_hash<'de, D: Deserializer<'de>>(input: D) -> Result<Password, D::Error> {
    // Whatever it is, the error must not repeat it.
    let hash = toml::Value::deserialize(input)?.as_str().unwrap_or_default().to_owned();
    gate::check_hash(&hash).map(|()| Password(hash)).map_err(de::Error::custom)
}

fn patterns<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let patterns = Vec::<String>::deserialize(input)?;
    patterns.iter().try_for_each(|pattern| check_pattern(pattern)).map_err(de::Error::custom)?;
    Ok(patterns)
}

fn check_pattern(pattern: &str) -> Result<(), String> {
    topic::check_pattern(pattern).map_err(|error| format!("{pattern:?} is not a pattern: {error}"))
}
