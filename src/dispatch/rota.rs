//! Which shard a reader of stored messages reads next.

use std::ops::Range;

/// Further shards wait their turn, so that the memory for reads does not grow with their number.
const UNDER_WAY_MAX: usize = 4;

/// Shards take turns, with one read each at a time. `T` is the reader's place in a shard.
pub(crate) struct Rota<T> {
    seats: Vec<Seat<T>>,
    /// The index of the seat whose turn it is.
    next: usize,
}

struct Seat<T> {
    shard: u16,
    under_way: bool,
    /// False once a read has met the end, until more is stored.
    more: bool,
    place: T,
}

impl<T> Rota<T> {
    pub(crate) fn new(shards: Range<u16>, mut place_in: impl FnMut(u16) -> T) -> Rota<T> {
        let seat = |shard| Seat { shard, under_way: false, more: true, place: place_in(shard) };
        Rota { seats: shards.map(seat).collect(), next: 0 }
    }

    pub(super) fn places(&self) -> impl Iterator<Item = &T> {
        self.seats.iter().map(|seat| &seat.place)
    }

    pub(crate) fn place(&mut self, shard: u16) -> Option<&mut T> {
        self.seat(shard).map(|seat| &mut seat.place)
    }

    pub(super) fn is_due(&self) -> bool {
        self.due().is_some()
    }

    /// The shard to read now, if any.
    pub(crate) fn begin(&mut self) -> Option<(u16, &T)> {
        let index = self.due()?;
        self.next = index + 1;
        let seat = &mut self.seats[index];
        (seat.under_way, seat.more) = (true, false);
        Some((seat.shard, &seat.place))
    }

    /// A read that failed has not met the end.
    pub(crate) fn end(&mut self, shard: u16, at_end: bool) {
        if let Some(seat) = self.seat(shard) {
            seat.under_way = false;
            seat.more |= !at_end;
        }
    }

    /// More has been stored in this shard, or perhaps in any.
    pub(crate) fn grown(&mut self, shard: Option<u16>) {
        match shard {
            Some(shard) => self.seat(shard).into_iter().for_each(|seat| seat.more = true),
            None => self.seats.iter_mut().for_each(|seat| seat.more = true),
        }
    }

    fn due(&self) -> Option<usize> {
        let mut in_turn = (self.next..self.seats.len()).chain(0..self.next);
        let index = in_turn.find(|at| self.seats[*at].more && !self.seats[*at].under_way)?;
        (self.seats.iter().filter(|seat| seat.under_way).count() < UNDER_WAY_MAX).then_some(index)
    }

    fn seat(&mut self, shard: u16) -> Option<&mut Seat<T>> {
        let index = shard.checked_sub(self.seats.first()?.shard)?;
        self.seats.get_mut(usize::from(index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn begin_all(rota: &mut Rota<()>) -> Vec<u16> {
        std::iter::from_fn(|| Some(rota.begin()?.0)).collect()
    }

    #[test]
    fn shards_take_turns_and_growth_during_a_read_is_not_missed() {
        let mut rota = Rota::new(2..8, |_| ());
        assert_eq!(begin_all(&mut rota), [2, 3, 4, 5]);
        rota.grown(Some(3));
        rota.end(2, false);
        (3..6).for_each(|shard| rota.end(shard, true));
        assert_eq!(begin_all(&mut rota), [6, 7, 2, 3]);
        [6, 7, 2, 3].into_iter().for_each(|shard| rota.end(shard, true));
        assert!(!rota.is_due());
        rota.grown(None);
        assert_eq!(begin_all(&mut rota), [4, 5, 6, 7]);
    }
}
