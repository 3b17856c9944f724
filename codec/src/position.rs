//! Where a stored message is.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::Serialize;

use crate::fields::{Malformed, Scalar};

/// The low bits count a shard's messages from 1, and the rest name the shard.
const SEQUENCE_BITS: u32 = 48;

/// The stable id of a stored message: the same at each delivery, and after any restart.
///
/// It converts to and from a number and text. Of two messages on one topic, the later has the
/// greater position. Positions have no other meaning. The number is below 2^53, so JSON holds it
/// exactly.
///
/// ```
/// # use niobus_codec::Position;
/// let saved = Position::from(42).to_string();
/// assert_eq!(saved.parse::<Position>().map(u64::from), Ok(42));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Position(u64);

#[doc(hidden)]
impl Position {
    pub fn new(shard: u16, sequence: u64) -> Position {
        Position(u64::from(shard) << SEQUENCE_BITS | sequence)
    }

    pub fn shard(self) -> u16 {
        (self.0 >> SEQUENCE_BITS) as u16
    }

    pub fn sequence(self) -> u64 {
        self.0 & ((1 << SEQUENCE_BITS) - 1)
    }

    #[inline]
    pub fn plus(self, count: u64) -> Position {
        Position(self.0.wrapping_add(count))
    }
}

impl From<u64> for Position {
    fn from(number: u64) -> Position {
        Position(number)
    }
}

impl From<Position> for u64 {
    fn from(position: Position) -> u64 {
        position.0
    }
}

impl FromStr for Position {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Position, ParseIntError> {
        text.parse().map(Position)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Scalar for Position {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        self.0.put(tag, out);
    }

    fn parse(value: &[u8]) -> Result<Position, Malformed> {
        u64::parse(value).map(Position)
    }
}
