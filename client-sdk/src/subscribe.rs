//! What to subscribe to, and how.

use niobus_codec::{Code, datagram, topic};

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

    /// Joins a group: subscriptions with one name and pattern share its messages. Each goes to
    /// one member, and those with one key to the same.
    pub fn group(mut self, name: impl Into<String>) -> Subscribe {
        self.wire.group = name.into();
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
        let pattern = &self.wire.pattern;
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
