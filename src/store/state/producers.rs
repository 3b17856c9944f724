//! Which of each producer's numbers have been stored.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use foldhash::HashMap;

use super::command::Numbering;

/// A producer is forgotten after this long without an append,
const IDLE_MS_MAX: u64 = 30 * 24 * 3600 * 1000;
/// or when it is the longest idle of more than this many.
const PRODUCERS_MAX: usize = 100_000;
/// Beyond these, a duplicate is still known as one, but not its position.
const PLACES_EACH_MAX: usize = 4096;
const PLACES_MAX: usize = 256 * 1024;
/// An append that would open one more is not proposed.
const GAPS_MAX: usize = 65_536;
/// Spares a busy producer a move in the idle order at each append.
const SEEN_STEP_MS: u64 = 1000;

pub(super) type ProducerId = [u8; 16];

#[derive(Default)]
pub(super) struct Producers {
    by_id: HashMap<ProducerId, Producer>,
    by_idleness: BTreeSet<(u64, ProducerId)>,
    places: usize,
}

#[derive(Clone, Default)]
pub(super) struct Producer {
    pub(super) seen_ms: u64,
    /// One more than the highest number stored.
    pub(super) next: u64,
    /// Lower numbers that are still missing, in order.
    pub(super) gaps: VecDeque<Range<u64>>,
    /// Where numbers that may be sent again went, in the order in which they were stored.
    pub(super) places: VecDeque<Place>,
}

#[derive(Clone)]
pub(super) struct Place {
    pub(super) numbers: Range<u64>,
    pub(super) sequence: u64,
}

/// Consecutive records of an append with one fate.
pub(super) struct Verdict {
    pub(super) count: u64,
    pub(super) duplicate: bool,
    pub(super) sequence: Option<u64>,
}

impl Producers {
    /// Judges the records at `sequences`, and remembers the new ones.
    pub(super) fn judge(
        &mut self,
        numbering: &Numbering,
        sequences: Range<u64>,
        time_ms: u64,
        verdicts: &mut Vec<Verdict>,
    ) {
        let id = numbering.producer;
        let producer = self.by_id.entry(id).or_default();
        if producer.seen_ms == 0 || time_ms >= producer.seen_ms.saturating_add(SEEN_STEP_MS) {
            self.by_idleness.remove(&(producer.seen_ms, id));
            self.by_idleness.insert((time_ms, id));
            producer.seen_ms = time_ms;
        }
        self.places -= producer.places.len();
        producer.judge(numbering, sequences, verdicts);
        self.places += producer.places.len();
        self.forget(time_ms);
    }

    #[cfg(feature = "cluster")]
    pub(super) fn recall(&self, numbering: &Numbering, count: u64) -> Vec<Verdict> {
        let forgotten = Producer::default();
        let producer = self.by_id.get(&numbering.producer).unwrap_or(&forgotten);
        let mut numbers = numbering.first..numbering.first.saturating_add(count);
        let mut verdicts = Vec::new();
        while !numbers.is_empty() {
            let verdict = producer.recall(numbers.clone());
            numbers.start += verdict.count;
            verdicts.push(verdict);
        }
        verdicts
    }

    pub(super) fn has_room_for(&self, numbering: &Numbering) -> bool {
        self.by_id.get(&numbering.producer).is_none_or(|producer| {
            let first_gap = producer.gaps.front().filter(|_| producer.gaps.len() >= GAPS_MAX);
            first_gap.is_none_or(|gap| {
                gap.end <= numbering.awaited_from
                    || numbering.first <= gap.start
                    || numbering.first == producer.next
            })
        })
    }

    /// From the longest idle on.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&ProducerId, &Producer)> {
        self.by_idleness.iter().filter_map(|(_, id)| self.by_id.get_key_value(id))
    }

    pub(super) fn restore(&mut self, id: ProducerId, producer: Producer) {
        self.places += producer.places.len();
        self.by_idleness.insert((producer.seen_ms, id));
        self.by_id.insert(id, producer);
    }

    fn forget(&mut self, time_ms: u64) {
        while let Some(&(seen_ms, id)) = self.by_idleness.first() {
            if self.by_id.len() <= PRODUCERS_MAX && time_ms.saturating_sub(seen_ms) <= IDLE_MS_MAX {
                break;
            }
            self.by_idleness.pop_first();
            self.places -= self.by_id.remove(&id).map_or(0, |producer| producer.places.len());
        }
        if self.places > PLACES_MAX {
            for (_, id) in &self.by_idleness {
                if let Some(producer) = self.by_id.get_mut(id) {
                    self.places -= std::mem::take(&mut producer.places).len();
                }
                if self.places <= PLACES_MAX / 2 {
                    break;
                }
            }
        }
    }
}

impl Producer {
    fn judge(&mut self, numbering: &Numbering, sequences: Range<u64>, verdicts: &mut Vec<Verdict>) {
        let first = numbering.first;
        let end = first.saturating_add(sequences.end - sequences.start);
        let mut number = first;
        while number < end {
            let sequence = sequences.start + (number - first);
            let verdict = self.judge_prefix(number..end, sequence);
            number += verdict.count;
            verdicts.push(verdict);
        }
        let awaited_from = numbering.awaited_from.min(first);
        while self.gaps.front().is_some_and(|gap| gap.end <= awaited_from) {
            self.gaps.pop_front();
        }
        while self.places.len() > PLACES_EACH_MAX
            || self.places.front().is_some_and(|place| place.numbers.end <= awaited_from)
        {
            self.places.pop_front();
        }
    }

    /// Judges as many of `numbers` as share the fate of the first, which would go to `sequence`.
    fn judge_prefix(&mut self, numbers: Range<u64>, sequence: u64) -> Verdict {
        let Range { start, mut end } = numbers;
        if start >= self.next {
            if start > self.next {
                self.gaps.push_back(self.next..start);
            }
            self.next = end;
            return self.store(start..end, sequence);
        }
        let at = self.gaps.partition_point(|gap| gap.end <= start);
        let gap = self.gaps.get(at).cloned().unwrap_or(self.next..self.next);
        if gap.start > start {
            return self.recall(start..end.min(gap.start));
        }
        end = end.min(gap.end);
        self.gaps.remove(at);
        for rest in [end..gap.end, gap.start..start].into_iter().filter(|rest| !rest.is_empty()) {
            self.gaps.insert(at, rest);
        }
        self.store(start..end, sequence)
    }

    fn store(&mut self, numbers: Range<u64>, sequence: u64) -> Verdict {
        let count = numbers.end - numbers.start;
        match self.places.back_mut() {
            Some(last)
                if last.numbers.end == numbers.start
                    && last.sequence + (last.numbers.end - last.numbers.start) == sequence =>
            {
                last.numbers.end = numbers.end;
            }
            _ => self.places.push_back(Place { numbers, sequence }),
        }
        Verdict { count, duplicate: false, sequence: Some(sequence) }
    }

    fn recall(&self, Range { start, mut end }: Range<u64>) -> Verdict {
        let mut sequence = None;
        for place in &self.places {
            if place.numbers.contains(&start) {
                sequence = Some(place.sequence + (start - place.numbers.start));
                end = end.min(place.numbers.end);
                break;
            } else if place.numbers.start > start {
                end = end.min(place.numbers.start);
            }
        }
        Verdict { count: end - start, duplicate: true, sequence }
    }
}
