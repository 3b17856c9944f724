//! What an operator is shown.

use std::fmt;

use serde::Serialize;

use crate::position::Position;
use crate::schema::{numbered, structures};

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
        /// The user that it has logged in as. Empty if there are no users.
        9 user: String,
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
        /// Its filter. Empty if it has none.
        6 filter: String,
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
        /// Its filter. Empty if it has none.
        10 filter: String,
    }

    /// A topic that is advertised, or has been used lately.
    #[derive(Serialize)]
    #[non_exhaustive]
    pub struct TopicInfo {
        /// The topic.
        1 topic: String,
        /// Over the last two seconds.
        2 messages_per_second: f64,
        /// Likewise.
        3 bytes_per_second: f64,
        /// How many have a pattern that matches it. A group or a durable counts as one.
        4 subscriptions: u64,
        /// The mean of its live subscriptions' latency levels, or 0 if it has none.
        5 latency_level: f64,
        /// How many advertisements it has.
        6 advertisers: u64,
        /// The properties that they announce.
        7 properties: Vec<PropertyInfo>,
    }

    /// A node of a cluster, as the node that was asked sees it.
    #[derive(Serialize)]
    #[non_exhaustive]
    pub struct NodeInfo {
        /// Its address for other nodes, which is its name.
        1 address: String,
        /// Its address for clients.
        2 client_address: String,
        /// The leader manages the cluster. A learner is still catching up, on any of its replicas.
        3 role: NodeRole,
        /// Whether the node that was asked can reach it, directly or not.
        4 reachable: bool,
        /// How many log entries it is behind in all, if that is known.
        5 lag: Option<u64>,
        /// Its links to the other nodes, if they are known.
        6 links: Vec<LinkInfo>,
        /// The shards that it has, or is to have, in order.
        7 replicas: Vec<ReplicaInfo>,
        /// It has been removed, and is handing its replicas over.
        8 leaving: bool,
    }

    /// One node's copy of one shard.
    #[derive(Serialize)]
    #[non_exhaustive]
    pub struct ReplicaInfo {
        /// The shard's number, from 0.
        1 shard: u16,
        /// Its part in the shard's replication.
        2 role: NodeRole,
        /// Whether it is being moved.
        3 state: ReplicaState,
        /// How many log entries it is behind, if that is known.
        4 lag: Option<u64>,
        /// Its size on disk, or 0 if the node cannot be reached.
        5 bytes: u64,
    }

    /// How one node reaches another.
    #[derive(Serialize)]
    #[non_exhaustive]
    pub struct LinkInfo {
        /// The other node's address.
        1 to: String,
        /// Whether it is direct, relayed or broken.
        2 state: LinkState,
        /// The next node on the way, if it is relayed.
        3 via: Option<String>,
    }

    /// A property that an advertisement announces.
    #[derive(Serialize)]
    #[non_exhaustive]
    pub struct PropertyInfo {
        /// Its name.
        1 name: String,
        /// The type of its values.
        #[serde(rename = "type")]
        2 value_type: ValueType,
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

    /// A node's part in replication.
    #[derive(Serialize)]
    #[serde(rename_all = "lowercase")]
    pub enum NodeRole {
        /// It orders all changes.
        1 Leader,
        /// It keeps a copy, and votes.
        2 Follower,
        /// It is catching up, and has no vote yet.
        3 Learner,
    }

    /// Whether a replica is being moved.
    #[derive(Serialize)]
    #[serde(rename_all = "lowercase")]
    pub enum ReplicaState {
        /// It is where it belongs.
        1 Placed,
        /// It is being copied to this node.
        2 Arriving,
        /// It will be deleted once another node has its copy.
        3 Departing,
    }

    /// How one node reaches another.
    #[derive(Serialize)]
    #[serde(rename_all = "lowercase")]
    pub enum LinkState {
        /// Over a connection of their own.
        1 Direct,
        /// Through other nodes.
        2 Relayed,
        /// Not at all.
        3 Broken,
    }

    /// The type of a property's value.
    #[derive(PartialOrd, Ord, Serialize)]
    #[serde(rename_all = "lowercase")]
    pub enum ValueType {
        /// True or false.
        1 Bool,
        /// A whole number.
        2 Int,
        /// A floating-point number.
        3 Float,
        /// Text.
        4 Str,
    }
}

/// Each is shown as JSON spells it.
macro_rules! display_in_lower_case {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&format!("{self:?}").to_lowercase())
            }
        }
    )*};
}

display_in_lower_case!(ClientState, NodeRole, ReplicaState, LinkState, ValueType);
