//! Why a call failed.

use std::convert::Infallible;

use niobus_codec::Code;

/// The result of a call to this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Only [`Error::Closed`] is the end of a client or subscription.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option, URL or profile is wrong.
    #[error("{0}")]
    Options(String),

    /// No broker could be reached.
    #[error("cannot connect to {text}; check the address, and that the broker is running")]
    #[non_exhaustive]
    Connect {
        /// Each address that was tried, and why it failed.
        text: String,
    },

    /// The call or message was refused, by the broker or by the same check made here.
    #[error("{code}: {text}{}", among(*.count))]
    #[non_exhaustive]
    Refused {
        /// What kind of refusal it is.
        code: Code,
        /// The cause, for people.
        text: String,
        /// How many messages it covers.
        count: u64,
    },

    /// The deadline passed. A publish that times out before it has been taken is not sent.
    #[error("timed out waiting for {waiting_for}")]
    #[non_exhaustive]
    Timeout {
        /// What did not come.
        waiting_for: &'static str,
    },

    /// A slow subscriber held back the topic until the deadline. The message was not sent.
    #[error("held back by a slow subscriber to {pattern}")]
    #[non_exhaustive]
    HeldBack {
        /// The subscriber's pattern.
        pattern: String,
    },

    /// The message would go to a full subscription that the calling thread reads, so waiting
    /// could not help. The message was not sent.
    #[error("this thread's own subscription to {pattern} is full: receive from it first")]
    #[non_exhaustive]
    OwnQueueFull {
        /// The subscription's pattern.
        pattern: String,
    },

    /// The subscription missed messages at this point. It goes on with the next call.
    #[error("{}", missed(*.count))]
    #[non_exhaustive]
    Gap {
        /// How many, or `None` if nobody could count them, as when the session was lost.
        count: Option<u64>,
    },

    /// The client is draining, and this member of a group has had its last message. It can stop
    /// now. If the drain is undone instead, messages come again.
    #[error("drained: no further messages will come")]
    Drained,

    /// The session ended before the broker confirmed these messages.
    #[error("messages not sent: {unsent}; sent, and of unknown fate: {unknown}")]
    #[non_exhaustive]
    Unconfirmed {
        /// Messages that never left this client.
        unsent: u64,
        /// Messages that were sent, and whose fate is unknown.
        unknown: u64,
    },

    /// The session that asked was lost, and any reply with it.
    #[error("the session was lost before the reply came")]
    ReplyLost,

    /// The client or subscription has ended for good.
    #[error("{code}: {text}")]
    #[non_exhaustive]
    Closed {
        /// [`Code::Closed`] if the application ended it.
        code: Code,
        /// The cause, for people.
        text: String,
    },

    /// The system refused a resource, or a thread failed.
    #[error("{0}")]
    System(String),
}

impl Error {
    /// The protocol's code for a refusal or an ending.
    pub fn code(&self) -> Option<Code> {
        match self {
            Error::Refused { code, .. } | Error::Closed { code, .. } => Some(*code),
            _ => None,
        }
    }

    pub(crate) fn is_store_refusal(&self) -> bool {
        matches!(self, Error::Refused { code: Code::StoreFull | Code::StoreFailed, .. })
    }

    #[cold]
    pub(crate) fn refused(code: Code, text: impl ToString) -> Error {
        Error::Refused { code, text: text.to_string(), count: 1 }
    }

    pub(crate) fn connect(text: String) -> Error {
        Error::Connect { text }
    }

    pub(crate) fn closed(what: &str) -> Error {
        Error::Closed { code: Code::Closed, text: format!("the {what} has been closed") }
    }

    pub(crate) fn timeout(waiting_for: &'static str) -> Error {
        Error::Timeout { waiting_for }
    }
}

impl From<Infallible> for Error {
    fn from(never: Infallible) -> Error {
        match never {}
    }
}

fn among(count: u64) -> String {
    if count > 1 { format!(" ({count} messages)") } else { String::new() }
}

fn missed(count: Option<u64>) -> String {
    match count {
        Some(1) => "gap: 1 message was dropped".into(),
        Some(count) => format!("gap: {count} messages were dropped"),
        None => "gap: an unknown number of messages may have been missed".into(),
    }
}
