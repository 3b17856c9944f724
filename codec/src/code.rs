//! Stable error codes.

use std::fmt;

macro_rules! codes {
    ($($(#[$doc:meta])* $name:ident = $number:literal, $label:literal;)*) => {
        /// Why a connection closed, a session ended or a call failed.
        ///
        /// The hundreds say how far the damage goes: 1xx closes a connection and leaves its session
        /// to be resumed, 2xx ends the session, and 3xx fails one call.
        ///
        /// ```
        /// # use niobus_codec::Code;
        /// let code = Code::from_number(313);
        /// assert_eq!((code, code.name()), (Code::StoreFull, "store-full"));
        /// assert!(code.is_retryable() && !code.ends_session());
        /// ```
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Code {
            $($(#[$doc])* $name,)*
            /// A code from a later version of the protocol.
            #[non_exhaustive]
            Other(u16),
        }

        impl Code {
            /// The code's number on the wire.
            pub fn number(self) -> u16 {
                match self {
                    $(Code::$name => $number,)*
                    Code::Other(number) => number,
                }
            }

            /// The code with this number.
            pub fn from_number(number: u16) -> Code {
                match number {
                    $($number => Code::$name,)*
                    _ => Code::Other(number),
                }
            }

            /// The name used in logs, such as `bad-crc`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Code::$name => $label,)*
                    Code::Other(_) => "other",
                }
            }
        }
    };
}

codes! {
    /// The connection broke or was closed without a word.
    LinkLost = 100, "link-lost";
    /// The bytes are not the niobus protocol.
    BadMagic = 101, "bad-magic";
    /// A datagram was damaged on the way.
    BadCrc = 102, "bad-crc";
    /// A datagram's length is over the limit.
    DatagramTooLarge = 103, "datagram-too-large";
    /// The handshake did not finish in time.
    HandshakeTimeout = 104, "handshake-timeout";
    /// Nothing was heard for the agreed number of heartbeats.
    HeartbeatTimeout = 105, "heartbeat-timeout";
    /// The broker has as many connections or sessions as it allows. Try again later.
    Overloaded = 106, "overloaded";
    /// The same client has connected again since.
    Superseded = 107, "superseded";

    /// The client closed the session.
    Closed = 200, "closed";
    /// The broker is stopping.
    ShuttingDown = 201, "shutting-down";
    /// Another client took the session's name.
    Replaced = 202, "replaced";
    /// The client did not return within the grace time.
    Expired = 203, "expired";
    /// A datagram was malformed or not allowed at that point.
    ProtocolViolation = 204, "protocol-violation";
    /// The two ends share no protocol version.
    UnsupportedVersion = 205, "unsupported-version";
    /// The client's name is not valid.
    BadName = 206, "bad-name";
    /// The client does not read or acknowledge what it is sent.
    NotReading = 207, "not-reading";
    /// The broker does not know the session: it has restarted, or it is another broker.
    UnknownSession = 208, "unknown-session";
    /// An operator ended the session.
    Kicked = 209, "kicked";
    /// The user or the password is wrong, or no longer valid.
    BadCredentials = 210, "bad-credentials";

    /// The topic is not valid, or belongs to the broker.
    BadTopic = 300, "bad-topic";
    /// The pattern is not valid.
    BadPattern = 301, "bad-pattern";
    /// The body, or the key and properties together, are over the limit.
    MessageTooLarge = 302, "message-too-large";
    /// The key, a property or the reply address is not valid.
    BadMessage = 303, "bad-message";
    /// Nobody subscribes to the request's topic.
    NoResponders = 304, "no-responders";
    /// The session that asked has stopped, so the reply has nowhere to go.
    AskerGone = 305, "asker-gone";
    /// A queue is at its limit. Try again later.
    QueueFull = 306, "queue-full";
    /// The broker is at its limit of subscriptions, durables, advertisements or filters' text.
    TooManySubscriptions = 307, "too-many-subscriptions";
    /// The call's arguments do not fit together.
    BadCall = 308, "bad-call";
    /// The message would open a key, and as many are open as the broker allows.
    TooManyKeys = 309, "too-many-keys";
    /// Nothing has the name that the call gives.
    NotFound = 310, "not-found";
    /// No answer came in time.
    TimedOut = 311, "timed-out";
    /// The broker has no data directory.
    NoStorage = 312, "no-storage";
    /// The store or the disk is full. Try again when consumers have caught up.
    StoreFull = 313, "store-full";
    /// The disk failed to store the message. Try again later.
    StoreFailed = 314, "store-failed";
    /// A durable or group of that name exists with another pattern or filter.
    Mismatch = 315, "mismatch";
    /// A live message was sent in a session that was lost, and may or may not have arrived. Or a
    /// node that lags or is cut off delivered it live, and cannot tell whether a durable wanted it.
    OutcomeUnknown = 316, "outcome-unknown";
    /// The delivery belongs to a session or subscription that has ended. It will come again.
    Stale = 317, "stale";
    /// The client's outbox is at its limit.
    OutboxFull = 318, "outbox-full";
    /// Retained values are at their limit.
    TooManyRetained = 319, "too-many-retained";
    /// The filter is not valid. The text gives the column and a hint.
    BadFilter = 320, "bad-filter";
    /// The user has no permission for this.
    NotAllowed = 321, "not-allowed";
}

impl Code {
    /// Whether a connection closed with this code takes its session with it.
    pub fn ends_session(self) -> bool {
        (200..300).contains(&self.number())
    }

    /// Whether a message that the broker refused with this code may be accepted later.
    pub fn is_retryable(self) -> bool {
        matches!(self, Code::QueueFull | Code::TooManyKeys | Code::StoreFull | Code::StoreFailed)
    }
}

/// What an absent code field means.
#[doc(hidden)]
impl Default for Code {
    fn default() -> Code {
        Code::Closed
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Code::Other(number) => write!(f, "code-{number}"),
            _ => f.write_str(self.name()),
        }
    }
}
