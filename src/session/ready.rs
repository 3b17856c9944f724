//! Which of a session's queues sends next.
//!
//! Latency levels share the link by weight: each gets four times the bytes of the next. So the
//! urgent go first, and none starves. Queues of one level take turns.

use std::collections::VecDeque;

use super::QueueKey;

/// What a byte costs at one level, as a power of two times its cost at the level before.
const COST_SHIFT: u8 = 2;
/// A level that starts to send is taken to have just sent this much.
const HEAD_START_BYTES: usize = 1024;

#[derive(Default)]
pub(crate) struct Ready {
    /// The levels that have queues waiting, and that of the last turn.
    levels: Vec<Level>,
}

struct Level {
    level: u8,
    /// The cost of what it has sent, beyond the level that has had least.
    debt: u64,
    queues: VecDeque<QueueKey>,
}

impl Ready {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.levels.iter().all(|level| level.queues.is_empty())
    }

    pub(crate) fn push(&mut self, queue: QueueKey, level: u8) {
        match self.levels.iter_mut().find(|known| known.level == level) {
            Some(known) => known.queues.push_back(queue),
            None => self.levels.push(Level {
                level,
                debt: cost(HEAD_START_BYTES, level),
                queues: [queue].into(),
            }),
        }
    }

    pub(crate) fn pop(&mut self) -> Option<QueueKey> {
        self.levels.retain(|level| !level.queues.is_empty());
        let next = self.levels.iter_mut().min_by_key(|level| (level.debt, level.level))?;
        let (least, queue) = (next.debt, next.queues.pop_front());
        self.levels.iter_mut().for_each(|level| level.debt -= least);
        queue
    }

    /// Counts what the queue from the last [`Ready::pop`] has sent.
    pub(crate) fn charge(&mut self, level: u8, bytes: usize) {
        if let Some(known) = self.levels.iter_mut().find(|known| known.level == level) {
            known.debt += cost(bytes, level);
        }
    }
}

fn cost(bytes: usize, level: u8) -> u64 {
    (bytes as u64) << (COST_SHIFT * level)
}

#[cfg(test)]
mod tests {
    use slotmap::SlotMap;

    use super::*;

    #[test]
    fn lower_levels_go_first_and_none_starves() {
        let (mut levels, mut ready) = (SlotMap::<QueueKey, u8>::default(), Ready::default());
        [8, 4, 4, 4, 1].into_iter().for_each(|level| ready.push(levels.insert(level), level));
        let turns: Vec<_> = (0..40_000)
            .map(|_| {
                let queue = ready.pop().unwrap();
                ready.charge(levels[queue], 1024);
                ready.push(queue, levels[queue]);
                levels[queue]
            })
            .collect();
        let count = |level| turns.iter().filter(|turn| **turn == level).count();
        assert_eq!((turns[0], count(8), count(1) / count(4)), (1, 2, 64));
    }
}
