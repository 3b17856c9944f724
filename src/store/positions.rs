//! Sets of a shard's sequence numbers.

use std::ops::Range;

pub(super) use roaring::RoaringTreemap as Positions;

/// The members from `first` on, in order, without walking those before.
pub(super) fn starting_at(set: &Positions, first: u64) -> impl Iterator<Item = u64> + '_ {
    let (first_high, first_low) = ((first >> 32) as u32, first as u32);
    set.bitmaps().filter(move |(high, _)| *high >= first_high).flat_map(move |(high, lows)| {
        let from = if high == first_high { first_low } else { 0 };
        lows.range(from..).map(move |low| u64::from(high) << 32 | u64::from(low))
    })
}

pub(super) fn count_within(set: &Positions, range: Range<u64>) -> u64 {
    let below = |end: u64| end.checked_sub(1).map_or(0, |last| set.rank(last));
    below(range.end).saturating_sub(below(range.start))
}

/// Joins rising numbers into ranges.
pub(super) fn ranges(numbers: impl IntoIterator<Item = u64>) -> Vec<Range<u64>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for number in numbers {
        match ranges.last_mut() {
            Some(last) if last.end == number => last.end += 1,
            _ => ranges.push(number..number + 1),
        }
    }
    ranges
}
