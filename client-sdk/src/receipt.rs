//! The broker's word on a message.

/// The broker's word that it has accepted a message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {}
