//! What a run needs of a broker: niobus through its client library, and peers over plain sockets.

mod mqtt;
mod nats;
mod niobus;
mod raw;
mod redis;
mod streams;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use crate::stamp::STAMP_BYTES;
use crate::workload::Topics;

pub(crate) use self::niobus::{Niobus, idle_subscribers};
pub(crate) use mqtt::Mqtt;
pub(crate) use nats::Nats;
pub(crate) use raw::{Raw, split_body, split_line};
pub(crate) use redis::Redis;
pub(crate) use streams::{JetStream, RedisStream, Stream, append};

/// Whatever takes longer than this has failed.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
/// How long a receiver waits before it returns with nothing.
const RECEIVE_TIME: Duration = Duration::from_millis(50);

pub(crate) trait System {
    /// Connects one subscriber for each list of patterns. Each receiver serves the next few.
    fn subscribe(&self, patterns: &[Vec<String>]) -> Result<Vec<Box<dyn Receiver>>>;

    fn publisher(&self, topics: &Arc<Topics>, size: usize) -> Result<Box<dyn Publisher>>;
}

pub(crate) trait Publisher: Send {
    /// Publishes a body that starts with `stamp`.
    fn publish(&mut self, topic: usize, stamp: [u8; STAMP_BYTES]) -> Result<()>;

    /// Makes sure that all published so far is on its way.
    fn push(&mut self) -> Result<()>;
}

/// Takes the index of a receiver's subscriber, and a body.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(usize, &[u8]) -> Result<()>;

/// Subscribers that one thread serves.
pub(crate) trait Receiver: Send {
    fn subscribers(&self) -> usize;

    /// Waits briefly for messages, and passes on those that are at hand.
    fn receive(&mut self, sink: Sink<'_>) -> Result<()>;
}
