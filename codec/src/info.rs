//! What an operator is shown.

use std::fmt;

use serde::Serialize;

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
