//! Which shard a topic is stored in. This is part of the stored format.

use std::ops::Range;

/// The shard of a broker that is alone, which keeps what that stored when it becomes a cluster.
pub(crate) const FIRST_SHARD: u16 = 0;

niobus_codec::structures! {
    /// Fixed when a cluster is founded. The default is that of a broker that is alone.
    pub(crate) struct Layout {
        1 shards: u16,
        /// Rising slots that belong to the first shard, whatever their number.
        2 pinned: Vec<u16>,
    }
}

impl Layout {
    pub(crate) fn is_sharded(&self) -> bool {
        self.shards > 0
    }

    pub(crate) fn shard_of(&self, topic: &[u8]) -> u16 {
        let slot = slot_of(topic);
        match self.pinned.binary_search(&slot) {
            Ok(_) => FIRST_SHARD,
            Err(_) => slot % self.shards.max(1),
        }
    }

    /// The shards that can hold a match.
    pub(crate) fn shards_of(&self, pattern: &str) -> Range<u16> {
        if spans_shards(pattern) {
            return FIRST_SHARD..self.shards.max(1);
        }
        let shard = self.shard_of(pattern.as_bytes());
        shard..shard + 1
    }
}

pub(super) fn spans_shards(pattern: &str) -> bool {
    pattern.starts_with(['*', '>'])
}

/// The low half of the CRC-32 of the first token.
pub(super) fn slot_of(topic: &[u8]) -> u16 {
    crc32fast::hash(topic.split(|byte| *byte == b'.').next().unwrap_or(topic)) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_token_decides_by_a_hash_that_never_changes() {
        // The published check value of CRC-32 is cbf43926.
        assert_eq!(slot_of(b"123456789.any.more"), 0x3926);
        let mut layout = Layout { shards: 8, pinned: Vec::new() };
        assert_eq!((layout.shard_of(b"123456789"), layout.shards_of("123456789.>")), (6, 6..7));
        assert_eq!([layout.shards_of("*.a"), layout.shards_of(">")], [0..8, 0..8]);
        layout.pinned.push(0x3926);
        assert_eq!(layout.shard_of(b"123456789.a"), FIRST_SHARD);
        assert_eq!(Layout::default().shards_of(">"), 0..1);
    }
}
