//! Which intervals hold a number.
//!
//! Think of a complete binary tree over all 64-bit numbers. An interval is kept at its *fork*: the
//! node where the paths to its two ends part. Only forks on the path to a number can hold it, and
//! there every interval spans the middle, so one of its ends decides. The tree is never built or
//! balanced: forks are found in a hash table, at most one for each level that is in use.

use std::collections::BTreeSet;

use foldhash::HashMap;

/// A fork with more intervals keeps them sorted by both ends.
const LIST_INTERVALS_MAX: usize = 16;

#[derive(Default)]
pub(super) struct Intervals {
    /// By the first number of the fork's upper half.
    forks: HashMap<u64, Fork>,
    /// The levels in use, with how many forks each has.
    levels: Vec<(u32, usize)>,
}

enum Fork {
    List(Vec<(u64, u64, u32)>),
    /// By low end rising, and by high end falling.
    Sorted(Box<[BTreeSet<(u64, u32)>; 2]>),
}

impl Intervals {
    pub(super) fn insert(&mut self, low: u64, high: u64, id: u32) {
        let level = level_of(low, high);
        let fork = self.forks.entry(middle(high, level)).or_insert_with(|| {
            match self.levels.iter_mut().find(|(used, _)| *used == level) {
                Some((_, count)) => *count += 1,
                None => self.levels.push((level, 1)),
            }
            Fork::List(Vec::with_capacity(1))
        });
        match fork {
            Fork::List(list) if list.len() < LIST_INTERVALS_MAX => list.push((low, high, id)),
            Fork::List(list) => {
                list.push((low, high, id));
                let by_low = list.iter().map(|&(low, _, id)| (low, id)).collect();
                let by_high = list.iter().map(|&(_, high, id)| (!high, id)).collect();
                *fork = Fork::Sorted([by_low, by_high].into());
            }
            Fork::Sorted(ends) => {
                ends[0].insert((low, id));
                ends[1].insert((!high, id));
            }
        }
    }

    /// Returns whether that leaves none.
    pub(super) fn remove(&mut self, low: u64, high: u64, id: u32) -> bool {
        let level = level_of(low, high);
        let emptied = match self.forks.get_mut(&middle(high, level)) {
            None => false,
            Some(Fork::List(list)) => {
                list.retain(|interval| interval.2 != id);
                list.is_empty()
            }
            Some(Fork::Sorted(ends)) => {
                ends[0].remove(&(low, id));
                ends[1].remove(&(!high, id));
                ends.iter().all(BTreeSet::is_empty)
            }
        };
        if emptied {
            self.forks.remove(&middle(high, level));
            self.levels.retain_mut(|(used, count)| {
                *count -= usize::from(*used == level);
                *count > 0
            });
        }
        self.forks.is_empty()
    }

    pub(super) fn find(&self, number: u64, found: &mut Vec<u32>) {
        for middle in self.levels.iter().map(|(level, _)| middle(number, *level)) {
            match self.forks.get(&middle) {
                None => {}
                Some(Fork::List(list)) => {
                    found.extend(
                        list.iter()
                            .filter(|(low, high, _)| (*low..=*high).contains(&number))
                            .map(|found| found.2),
                    );
                }
                Some(Fork::Sorted(ends)) => {
                    let (side, limit) =
                        if number < middle { (&ends[0], number) } else { (&ends[1], !number) };
                    found.extend(
                        side.iter().take_while(|(end, _)| *end <= limit).map(|(_, id)| *id),
                    );
                }
            }
        }
    }
}

/// The highest bit in which the ends differ. A single number counts as the pair that it is in.
fn level_of(low: u64, high: u64) -> u32 {
    ((low ^ high) | 1).ilog2()
}

#[inline]
fn middle(number: u64, level: u32) -> u64 {
    (number >> level | 1) << level
}
