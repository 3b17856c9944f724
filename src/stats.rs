//! Counters and gauges.

use serde::Serialize;

/// The broker's counters since it started, and its gauges at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Open connections, including those still in their handshake.
    pub connections: usize,
    /// Active and pending sessions.
    pub sessions: usize,
    /// Subscriptions of those sessions.
    pub subscriptions: usize,
    /// Keys that have a route in a group.
    pub open_keys: usize,
    /// Bytes of the memory limit in use, by messages and by credit granted to publishers.
    pub memory_bytes: usize,
    /// Bytes that the store takes on disk.
    pub store_bytes: u64,
    /// Messages accepted from publishers.
    pub published: u64,
    /// Bytes of those messages, with their topics and properties.
    pub published_bytes: u64,
    /// Those of the accepted messages that were stored.
    pub stored: u64,
    /// Resent messages that had been stored already.
    pub duplicates: u64,
    /// Messages that used up their attempts at a durable.
    pub dead_letters: u64,
    /// Messages refused.
    pub refused: u64,
    /// Messages sent to subscribers.
    pub delivered: u64,
    /// Messages dropped from full queues, each reported to its subscriber as a gap.
    pub dropped: u64,
    /// Times that a full subscription began to hold back a publisher.
    pub holds: u64,
    /// Times that a full subscription made no progress for the stall limit.
    pub stalls: u64,
    /// Logins with a wrong user or password.
    pub logins_failed: u64,
    /// Connections closed for breaking the protocol, or for their silence.
    pub connections_failed: u64,
}
