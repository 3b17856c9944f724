//! Messages that wait for a subscriber, in order, with the gaps between them.

use std::collections::VecDeque;
use std::time::Instant;

use bytes::{Buf, Bytes, BytesMut};
use niobus_codec::deliver::Marks;
use niobus_codec::record;

use super::records::Records;
use crate::budget::{Budget, Charge};

const ENTRY_BYTES: usize = size_of::<Entry>();

pub(super) struct Backlog {
    entries: VecDeque<Entry>,
    /// The records of small runs, back to back, so that they need no allocation each.
    copied: BytesMut,
    shared_bytes: usize,
    /// For `entries` and `copied`.
    charge: Charge,
}

enum Entry {
    Run {
        subscription: u32,
        count: u32,
        place: Place,
        marks: Option<Box<(Marks, Instant)>>,
    },
    /// With 0 for messages that nobody could count.
    Gap(u64),
}

enum Place {
    Copied(usize),
    Shared(Bytes),
}

/// The front of a backlog.
pub(super) enum Front<'a> {
    Run {
        subscription: u32,
        records: Records<'a>,
    },
    Gap(u64),
    /// Their time to live ran out while they waited.
    Expired,
}

impl Backlog {
    pub(super) fn new(budget: &Budget) -> Backlog {
        Backlog {
            entries: VecDeque::new(),
            copied: BytesMut::new(),
            shared_bytes: 0,
            charge: budget.charge(0),
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.charge.bytes() + self.shared_bytes
    }

    pub(super) fn push(
        &mut self,
        subscription: u32,
        records: &Records<'_>,
        budget: &Budget,
        now: Instant,
    ) {
        let (bytes, count) = (records.bytes.len(), records.count);
        let place = match records.shared(budget) {
            Some(shared) => {
                self.shared_bytes += bytes;
                self.charge.add(ENTRY_BYTES);
                Place::Shared(shared)
            }
            None => {
                self.copied.extend_from_slice(records.bytes);
                self.charge.add(ENTRY_BYTES + bytes);
                Place::Copied(bytes)
            }
        };
        let marks = (records.marks != Marks::default()).then(|| Box::new((records.marks, now)));
        self.entries.push_back(Entry::Run { subscription, count, place, marks });
    }

    pub(super) fn push_gap(&mut self, count: u64) {
        if let Some(Entry::Gap(missed @ 1..)) = self.entries.back_mut().filter(|_| count > 0) {
            *missed += count;
        } else {
            self.charge.add(ENTRY_BYTES);
            self.entries.push_back(Entry::Gap(count));
        }
    }

    pub(super) fn starts_with_gap(&self) -> bool {
        matches!(self.entries.front(), Some(Entry::Gap(_)))
    }

    /// Removes the first entry, or as much of it as the limits allow, and passes that to `take`.
    /// With `keeps_expired`, records whose time has run out are passed on, marked with none left.
    pub(super) fn pop(
        &mut self,
        count_max: u32,
        bytes_max: usize,
        keeps_expired: bool,
        now: Instant,
        take: impl FnOnce(Front<'_>),
    ) {
        let mut freed_bytes = 0;
        let finished = match self.entries.front_mut() {
            None => return,
            Some(Entry::Gap(count)) => {
                take(Front::Gap(*count));
                true
            }
            Some(Entry::Run { subscription, count, place, marks }) => {
                let subscription = *subscription;
                let aged = marks.as_deref().map_or(Some(Marks::default()), |(marks, since)| {
                    let spent = keeps_expired.then_some(Marks { ttl_ms: Some(0), ..*marks });
                    marks.aged(now - *since).or(spent)
                });
                let take = |records: Records<'_>| {
                    take(match aged {
                        Some(marks) => Front::Run { subscription, records: records.marked(marks) },
                        None => Front::Expired,
                    })
                };
                let all = match place {
                    Place::Copied(bytes) => &self.copied[..*bytes],
                    Place::Shared(shared) => shared,
                };
                let (taken, bytes) =
                    if aged.is_none() || *count <= count_max && all.len() <= bytes_max {
                        (*count, all.len())
                    } else {
                        record::prefix(all, count_max, bytes_max)
                    };
                match place {
                    Place::Copied(left) => {
                        take(Records::new(&self.copied[..bytes], taken));
                        self.copied.advance(bytes);
                        *left -= bytes;
                        freed_bytes = bytes;
                    }
                    Place::Shared(shared) => {
                        let part = shared.split_to(bytes);
                        take(Records::from_shared(&part, taken));
                        self.shared_bytes -= bytes;
                    }
                }
                if let Some((marks, _)) = marks.as_deref_mut() {
                    *marks = marks.after(taken);
                }
                *count -= taken;
                *count == 0
            }
        };
        if finished {
            self.entries.pop_front();
            freed_bytes += ENTRY_BYTES;
        }
        self.charge.remove(freed_bytes);
        if self.entries.is_empty() {
            self.clear();
        }
    }

    /// Turns everything into one gap, which has no count if a part of it had none. Returns how
    /// many messages that dropped.
    pub(super) fn shed(&mut self) -> u64 {
        let (mut dropped, mut missed_before, mut uncounted) = (0, 0, false);
        for entry in &self.entries {
            match entry {
                Entry::Run { count, .. } => dropped += u64::from(*count),
                Entry::Gap(0) => uncounted = true,
                Entry::Gap(count) => missed_before += count,
            }
        }
        if dropped > 0 {
            self.clear();
            self.push_gap(if uncounted { 0 } else { dropped + missed_before });
        }
        dropped
    }

    /// Discards every entry, and frees the buffers.
    pub(super) fn clear(&mut self) {
        self.entries = VecDeque::new();
        self.copied = BytesMut::new();
        self.shared_bytes = 0;
        self.charge.remove(usize::MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shedding_counts_the_gap_only_if_all_of_it_was_counted() {
        let budget = Budget::new(1 << 20);
        for (earlier, reported) in [(2, 5), (0, 0)] {
            let mut backlog = Backlog::new(&budget);
            backlog.push_gap(earlier);
            backlog.push(1, &Records::new(b"abc", 3), &budget, Instant::now());
            assert_eq!(backlog.shed(), 3);
            assert!(matches!(backlog.entries.make_contiguous(), [Entry::Gap(n)] if *n == reported));
        }
    }
}
