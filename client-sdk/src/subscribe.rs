//! What to subscribe to, and how.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use niobus_codec::text::milliseconds;
use niobus_codec::{Code, Position, datagram, topic};

use crate::error::{Error, Result};

const WINDOW_BYTES: u32 = 4 * 1024 * 1024;
const WINDOW_MESSAGES: u32 = 65_536;

/// What to subscribe to, and how. A pattern by itself converts into one.
///
/// ```
/// # use niobus_client::{Subscribe, WhenFull};
/// let dashboard = Subscribe::to("weather.>").when_full(WhenFull::Drop);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Subscribe {
    pub(crate) wire: datagram::Subscribe,
}

/// What the broker does with a message for a subscription whose queue is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenFull {
    /// Holds back the publishers while the subscriber makes progress. After the broker's stall
    /// limit with none, it drops until the subscriber moves again.
    #[default]
    Wait,
    /// Drops the message, and never holds anyone back.
    Drop,
}

/// Which member of a group gets a keyless message or a new key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Choice {
    /// The one with the shortest predicted wait.
    #[default]
    ShortestWait,
    /// Each in turn, however far behind it is.
    RoundRobin,
}

/// Where to start among stored messages.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// At the oldest that is kept.
    Beginning,
    /// At this message, or the next that matches. In a cluster, a pattern that starts with a
    /// wildcard also gets all that is kept in the other shards.
    Position(Position),
    /// At the first that was stored at or after this time, by the broker's clock.
    Time(SystemTime),
}

impl Subscribe {
    /// Every topic that matches `pattern`, in which `*` is one token and a final `>` one or more.
    pub fn to(pattern: impl Into<String>) -> Subscribe {
        let wire = datagram::Subscribe {
            pattern: pattern.into(),
            window_bytes: WINDOW_BYTES,
            window_messages: WINDOW_MESSAGES,
            ..datagram::Subscribe::default()
        };
        Subscribe { wire }
    }

    /// Takes only messages whose properties satisfy a JMS message selector, such as
    /// `wind_gust > 35 AND origin IN ('JFK', 'EWR')`. The broker evaluates it.
    pub fn filter(mut self, selector: impl Into<String>) -> Subscribe {
        self.wire.filter = selector.into();
        self
    }

    /// States how much delay is tolerable, from 1 (urgent) to 8. Where deliveries queue for this
    /// client, lower levels go first. Default: 4.
    pub fn latency_level(mut self, level: u8) -> Subscribe {
        self.wire.latency_level = Some(level);
        self
    }

    /// Sets how a group or durable chooses among its members. Its first member decides.
    pub fn choice(mut self, choice: Choice) -> Subscribe {
        self.wire.round_robin = choice == Choice::RoundRobin;
        self
    }

    /// Joins a group: subscriptions with one name and pattern share its messages. Each goes to
    /// one member, and those with one key to the same.
    pub fn group(mut self, name: impl Into<String>) -> Subscribe {
        self.wire.group = name.into();
        self
    }

    /// Joins a durable, which is created if it is new: a group whose position is stored. It collects
    /// messages while nobody is attached, and each must be [acknowledged](crate::Delivery::ack).
    pub fn durable(mut self, name: impl Into<String>) -> Subscribe {
        self.wire.durable = name.into();
        self
    }

    /// Replays stored messages from `start`, and then follows those that are stored later. With
    /// [`durable`](Subscribe::durable), it is where a new durable starts.
    pub fn start_from(mut self, start: Start) -> Subscribe {
        (self.wire.from_position, self.wire.from_time_ms) = match start {
            Start::Beginning => (Some(Position::default()), None),
            Start::Position(position) => (Some(position), None),
            Start::Time(time) => {
                (None, Some(milliseconds(time.duration_since(UNIX_EPOCH).unwrap_or_default())))
            }
        };
        self
    }

    /// Sets how long a durable waits for an ack, from when the application gets the message.
    /// Default: what the durable has, or else the broker's 30 s.
    pub fn ack_wait(mut self, time: Duration) -> Subscribe {
        self.wire.ack_wait_ms = milliseconds(time).max(1);
        self
    }

    /// Sets after how many attempts a durable keeps a message as a dead letter. Default: what the
    /// durable has, or else the broker's 10.
    pub fn attempts_max(mut self, count: u32) -> Subscribe {
        self.wire.attempts_max = count.max(1);
        self
    }

    /// Sets the policy for a full queue. Either way, each drop is reported as a gap.
    pub fn when_full(mut self, policy: WhenFull) -> Subscribe {
        self.wire.drop_when_full = policy == WhenFull::Drop;
        self
    }

    /// How many bytes may wait in this process to be received. One message always fits.
    /// Default: 4 MiB.
    pub fn window_bytes(mut self, bytes: usize) -> Subscribe {
        self.wire.window_bytes = bytes.try_into().unwrap_or(u32::MAX);
        self
    }

    /// How many messages may wait in this process to be received. Default: 65,536.
    pub fn window_messages(mut self, count: usize) -> Subscribe {
        self.wire.window_messages = count.try_into().unwrap_or(u32::MAX);
        self
    }

    pub(crate) fn check(&self) -> Result<()> {
        // The broker's own limit is lower, and it gives the reason. This one keeps the link whole.
        let datagram::Subscribe { pattern, filter, group, durable, .. } = &self.wire;
        if filter.len() + group.len() + durable.len() > datagram::CONTROL_BYTES_MAX - 1024 {
            return Err(Error::refused(Code::BadFilter, "the filter or a name is far too long"));
        }
        topic::check_pattern(pattern).map_err(|error| {
            Error::refused(Code::BadPattern, format!("cannot subscribe to {pattern:?}: {error}"))
        })
    }
}

impl From<&str> for Subscribe {
    fn from(pattern: &str) -> Subscribe {
        Subscribe::to(pattern)
    }
}

impl From<&String> for Subscribe {
    fn from(pattern: &String) -> Subscribe {
        Subscribe::to(pattern)
    }
}

impl From<String> for Subscribe {
    fn from(pattern: String) -> Subscribe {
        Subscribe::to(pattern)
    }
}
