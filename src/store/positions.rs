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

/// Gives each part of a set its smallest form.
pub(super) fn compact(set: &mut Positions) {
    *set = Positions::from_bitmaps(set.bitmaps().map(|(high, lows)| {
        let mut lows = lows.clone();
        lows.optimize();
        (high, lows)
    }));
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn agree_with_plain_sets_across_the_borders_of_their_parts() {
        let mut random = fastrand::Rng::with_seed(3);
        for base in [0, (1 << 16) - 300, (1 << 32) - 300] {
            let (mut set, mut plain) = (Positions::new(), BTreeSet::new());
            let (mut other, mut other_plain) = (Positions::new(), BTreeSet::new());
            for _ in 0..3000 {
                let start = base + random.u64(..600);
                let length_max = [2, 6, 200][random.usize(..3)];
                let range = start..start + random.u64(1..length_max);
                match random.u8(..16) {
                    0..5 => {
                        set.insert_range(range.clone());
                        plain.extend(range.clone());
                    }
                    5..8 => {
                        set.remove_range(range.clone());
                        plain.retain(|number| !range.contains(number));
                    }
                    8 => assert_eq!(set.remove(start), plain.remove(&start)),
                    9 => assert_eq!(set.insert(start), plain.insert(start)),
                    10 => (set, plain) = (set - &other, &plain - &other_plain),
                    11 => (set, plain) = (set | &other, &plain | &other_plain),
                    12 => (set, plain) = (set & &other, &plain & &other_plain),
                    13 => compact(&mut set),
                    _ => (set, plain, other, other_plain) = (other, other_plain, set, plain),
                }
                assert!(starting_at(&set, start).eq(plain.range(start..).copied()));
                assert_eq!(count_within(&set, range.clone()), plain.range(range).count() as u64);
                assert_eq!((set.len(), set.min()), (plain.len() as u64, plain.first().copied()));
                let mut bytes = Vec::new();
                set.serialize_into(&mut bytes).unwrap();
                assert_eq!(bytes.len(), set.serialized_size());
                assert!(Positions::deserialize_from(&bytes[..]).unwrap().iter().eq(&set));
            }
        }
    }
}
