//! What an operator is shown.

use std::fmt;

use serde::Serialize;

use crate::position::Position;
use crate::{numbered, structures};

structures! {
    /// A session, as an operator sees it.
    #[derive(Serialize)]
    #[non_exhaustive]
    pub struct ClientInfo {
        /// The client's name.
        1 name: String,
        /// Where it last connected from.
        2 address: String,
        /// What it is doing.
        3 state: ClientState,
        /// How many subscriptions it has.
        4 subscriptions: u64,
        /// The patterns of the first few.
        5 patterns: Vec<String>,
        /// Keys that groups route to it.
        6 open_keys: u64,
        /// What waits for it in the broker.
        7 queued_bytes: u64,
        /// Its patterns that hold back publishers at this moment.
        8 holding_back: Vec<String>,
    }

    /// A live group, as an operator sees it.
    #[derive(Serialize)]
    #[non_exhaustive]
    pub struct GroupInfo {
        /// The group's name.
        1 name: String,
        /// What it subscribes to.
        2 pattern: String,
        /// The names of its members.
        3 members: Vec<String>,
        /// Keys that have a route.
        4 open_keys: u64,
        /// What waits for its members.
        5 queued_bytes: u64,
    }

    /// A durable, as an operator sees it.
    #[derive(Serialize)]
    #[non_exhaustive]
    pub struct DurableInfo {
        /// The durable's name.
        1 name: String,
        /// What it collects.
        2 pattern: String,
        /// The names of its members.
        3 members: Vec<String>,
        /// Messages that have not been acknowledged.
        4 backlog: u64,
        /// The age of the oldest of them.
        5 age_ms: u64,
        /// Those of them that a member has received, and that wait for its word or for a retry.
        6 unacked: u64,
        /// The oldest of those.
        7 oldest_unacked: Option<Position>,
        /// Its key. Later messages with that key wait for it.
        8 oldest_unacked_key: Option<String>,
        /// Messages that have used up their attempts.
        9 dead_letters: u64,
    }

    /// A message that has used up its attempts at a durable.
    #[derive(Serialize)]
    #[non_exhaustive]
    pub struct DeadLetter {
        /// Where it is stored.
        1 position: Position,
        /// Its topic.
        2 topic: String,
        /// Its key.
        3 key: Option<String>,
        /// How often it was delivered.
        4 attempts: u32,
        /// Why the last attempt failed.
        5 reason: String,
        /// The start of its body, as text.
        6 preview: String,
    }
}

numbered! {
    /// The state of a session.
    #[derive(Serialize)]
    #[serde(rename_all = "lowercase")]
    pub enum ClientState {
        /// Connected.
        1 Active,
        /// Its link is lost, and it is kept for the grace time.
        2 Pending,
        /// Connected, and finishing its open keys.
        3 Draining,
        /// Connected and draining, with nothing left.
        4 Drained,
    }
}

impl fmt::Display for ClientState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
