//! How far a durable has read in each of its shards.

use std::ops::Range;

use niobus_codec::Position;

use crate::store::Fetched;

/// Further shards wait their turn, so that the memory for reads does not grow with their number.
const UNDER_WAY_MAX: usize = 4;

pub(super) struct Scans {
    scans: Vec<Scan>,
    /// The index of the scan whose turn it is.
    next: usize,
}

#[derive(Default)]
struct Scan {
    shard: u16,
    /// Every pending message up to here has been read.
    cursor: Option<Position>,
    under_way: bool,
    /// True once it has met the end, until more is stored.
    at_end: bool,
    /// Dead letters made pending while a scan, which may include them, could be under way.
    revived: Vec<Position>,
}

impl Scans {
    pub(super) fn new(shards: Range<u16>) -> Scans {
        Scans { scans: shards.map(|shard| Scan { shard, ..Scan::default() }).collect(), next: 0 }
    }

    pub(super) fn have_started(&self) -> bool {
        self.scans.iter().any(|scan| scan.cursor.is_some())
    }

    pub(super) fn are_due(&self) -> bool {
        self.scans.iter().any(Scan::is_due)
            && self.scans.iter().filter(|scan| scan.under_way).count() < UNDER_WAY_MAX
    }

    /// The shard to read next, and the position to read after.
    pub(super) fn begin(&mut self) -> Option<(u16, Position)> {
        let mut in_turn = (self.next..self.scans.len()).chain(0..self.next);
        let index = in_turn.find(|index| self.scans[*index].is_due())?;
        self.next = index + 1;
        let scan = &mut self.scans[index];
        (scan.under_way, scan.at_end) = (true, true);
        Some((scan.shard, scan.cursor.unwrap_or(Position::new(scan.shard, 0))))
    }

    /// Returns the revived positions that the scans have passed without finding them.
    pub(super) fn end(&mut self, shard: u16, fetched: &Fetched) -> Vec<Position> {
        let Some(scan) = self.of(shard) else { return Vec::new() };
        let before = scan.cursor.unwrap_or_default();
        (scan.under_way, scan.cursor) = (false, Some(before.max(fetched.through)));
        scan.at_end &= fetched.at_end;
        let in_this_scan = |position: &Position| {
            let mut runs = fetched.runs.iter();
            runs.any(|run| (run.first..run.first.plus(run.count.into())).contains(position))
        };
        let passed = |position: &Position| {
            *position <= before || *position <= fetched.through && !in_this_scan(position)
        };
        scan.revived.drain(..).filter(passed).collect()
    }

    pub(super) fn fail(&mut self, shard: u16) {
        if let Some(scan) = self.of(shard) {
            (scan.under_way, scan.at_end) = (false, false);
        }
    }

    pub(super) fn grown(&mut self, shard: u16) {
        if let Some(scan) = self.of(shard) {
            scan.at_end = false;
        }
    }

    pub(super) fn revived(&mut self, position: Position) {
        if let Some(scan) = self.of(position.shard()) {
            scan.revived.push(position);
            scan.at_end = false;
        }
    }

    /// The cursor of a position's shard, if that has reached it.
    pub(super) fn cursor_past(&mut self, position: Position) -> Option<Position> {
        self.of(position.shard())?.cursor.filter(|cursor| position <= *cursor)
    }

    fn of(&mut self, shard: u16) -> Option<&mut Scan> {
        let index = shard.checked_sub(self.scans.first()?.shard)?;
        self.scans.get_mut(usize::from(index))
    }
}

impl Scan {
    fn is_due(&self) -> bool {
        !self.under_way && !self.at_end
    }
}
