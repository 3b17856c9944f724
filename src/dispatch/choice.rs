//! Which member gets a keyless message or a new key.

use std::time::Instant;

use super::member::{Member, Standing};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Choice {
    /// The member with the shortest predicted wait, as late as can be.
    ShortestWait,
    /// Each in turn, at once, however far behind it is.
    RoundRobin,
}

impl Choice {
    /// Picks among `in_turn`, which starts after the last one picked. `None` means that the message
    /// is better off waiting with the `pooled` others.
    #[inline]
    pub(super) fn pick<'a, T: 'a>(
        self,
        in_turn: impl Iterator<Item = (usize, &'a Member<T>)> + Clone,
        pooled: usize,
        now: Instant,
    ) -> Option<usize> {
        let mut active = in_turn.filter(|(_, member)| member.standing == Standing::Active);
        let (first, member) = active.clone().next()?;
        if self == Choice::RoundRobin {
            return Some(first);
        }
        if active.clone().nth(1).is_none() {
            return member.takes_more().then_some(first);
        }
        // A member of unknown pace is taken to be as quick as the best, so that it gets work.
        let rates = active.clone().filter_map(|(_, member)| member.rate(now));
        let best_rate = rates.reduce(f64::max).unwrap_or(1.0);
        let (mut least_wait, mut total_rate, mut best_with_room) = (f64::MAX, 0.0, None);
        for (index, member) in &mut active {
            let rate = member.rate(now).unwrap_or(best_rate);
            let wait = member.predicted_wait(rate, now);
            (least_wait, total_rate) = (least_wait.min(wait), total_rate + rate);
            if member.takes_more() && best_with_room.is_none_or(|(_, best)| wait < best) {
                best_with_room = Some((index, wait));
            }
        }
        // A slow member helps only if the quick ones would not get through the pool sooner.
        let (index, wait) = best_with_room?;
        (wait <= least_wait + pooled as f64 / total_rate).then_some(index)
    }
}
