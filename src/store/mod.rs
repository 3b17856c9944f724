//! Stored messages: a log of records that feed a state machine.

mod port;

pub(crate) use port::*;
