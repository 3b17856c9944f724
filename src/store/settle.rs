//! What has become of a durable's messages, gathered for the store.

use niobus_codec::Position;

/// Never used again, even for a later durable with the same name.
pub(crate) type DurableId = u64;

#[derive(Clone, Debug, Default)]
pub(crate) struct Settle {
    pub(crate) durable: DurableId,
    /// Runs of positions, as the first and a count.
    pub(crate) acked: Vec<(Position, u32)>,
    /// Each has had one more attempt that failed.
    pub(crate) failed: Vec<Position>,
    /// Each has failed its last attempt, for this reason.
    pub(crate) dead: Vec<(Position, String)>,
}

impl Settle {
    #[cfg(feature = "cluster")]
    pub(crate) fn shards(&self) -> std::collections::BTreeSet<u16> {
        let acked = self.acked.iter().map(|(first, _)| first);
        let dead = self.dead.iter().map(|(position, _)| position);
        acked.chain(&self.failed).chain(dead).map(|position| position.shard()).collect()
    }

    pub(crate) fn ack(&mut self, first: Position, count: u32) {
        if let Some((start, length)) = self.acked.last_mut()
            && start.plus((*length).into()) == first
            && let Some(sum) = length.checked_add(count)
        {
            *length = sum;
        } else {
            self.acked.push((first, count));
        }
    }

    /// Empties it, unless it is empty.
    pub(crate) fn take(&mut self) -> Option<Settle> {
        let is_empty = self.acked.is_empty() && self.failed.is_empty() && self.dead.is_empty();
        let blank = Settle { durable: self.durable, ..Settle::default() };
        (!is_empty).then(|| std::mem::replace(self, blank))
    }
}
