//! What has become of a durable's messages, gathered for the store.

use niobus_codec::Position;

/// Never used again, even for a later durable with the same name.
pub(crate) type DurableId = u64;

/// From this many runs of acks on, they are merged before they get more room.
const MERGE_RUNS_MIN: usize = 4096;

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
            if self.acked.len() >= MERGE_RUNS_MIN && self.acked.len() == self.acked.capacity() {
                self.merge_acks();
                self.acked.reserve(self.acked.len());
            }
        }
    }

    pub(crate) fn entries(&self) -> usize {
        self.acked.len() + self.failed.len() + self.dead.len()
    }

    /// Empties it, unless it is empty.
    pub(crate) fn take(&mut self) -> Option<Settle> {
        let blank = Settle { durable: self.durable, ..Settle::default() };
        (self.entries() > 0).then(|| std::mem::replace(self, blank))
    }

    /// So that acks which are repeated, or out of order, take no more room than the others.
    fn merge_acks(&mut self) {
        self.acked.sort_unstable();
        self.acked.dedup_by(|(next, count), (start, length)| {
            let offset = u64::from(*next) - u64::from(*start);
            let touches = next.shard() == start.shard() && offset <= u64::from(*length);
            let merged = touches.then(|| count.checked_add(offset as u32)).flatten();
            merged.inspect(|merged| *length = (*length).max(*merged)).is_some()
        });
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn repeated_acks_take_no_room_and_merging_adds_and_loses_none() {
        let (mut settle, mut expected) = (Settle::default(), BTreeSet::new());
        let mut random = fastrand::Rng::with_seed(1);
        let positions =
            |&(first, count): &(Position, u32)| (0..count.into()).map(move |step| first.plus(step));
        for _ in 0..10 * MERGE_RUNS_MIN {
            let first = Position::new(random.u16(..2), 8 * random.u64(..500) + random.u64(1..4));
            let run = (first, random.u32(1..4));
            settle.ack(run.0, run.1);
            expected.extend(positions(&run));
        }
        assert!(settle.entries() <= 2 * MERGE_RUNS_MIN);
        assert_eq!(settle.acked.iter().flat_map(positions).collect::<BTreeSet<_>>(), expected);
    }
}
