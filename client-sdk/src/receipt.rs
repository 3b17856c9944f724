//! The broker's word on a message.

use niobus_codec::Position;

/// The broker's word that it has accepted a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub(crate) stored: bool,
    pub(crate) duplicate: bool,
    pub(crate) position: Option<Position>,
}

impl Receipt {
    /// For a message that was not stored.
    pub(crate) const LIVE: Receipt = Receipt { stored: false, duplicate: false, position: None };

    /// Whether the message is on disk: it was persistent, or a durable matched it.
    pub fn is_stored(&self) -> bool {
        self.stored
    }

    /// Whether it had been stored already, by an earlier send.
    pub fn is_duplicate(&self) -> bool {
        self.duplicate
    }

    /// Where it is stored. For a duplicate, the broker may have forgotten.
    pub fn position(&self) -> Option<Position> {
        self.position
    }
}
