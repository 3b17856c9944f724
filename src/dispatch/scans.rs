//! How far a durable has read in each of its shards.

use std::ops::Range;

use niobus_codec::Position;

use super::rota::Rota;
use crate::store::Fetched;

pub(super) struct Scans(Rota<Scan>);

#[derive(Default)]
struct Scan {
    /// Every pending message up to here has been read.
    cursor: Option<Position>,
    /// Dead letters made pending while a scan, which may include them, could be under way.
    revived: Vec<Position>,
}

impl Scans {
    pub(super) fn new(shards: Range<u16>) -> Scans {
        Scans(Rota::new(shards, |_| Scan::default()))
    }

    pub(super) fn have_started(&self) -> bool {
        self.0.places().any(|scan| scan.cursor.is_some())
    }

    pub(super) fn are_due(&self) -> bool {
        self.0.is_due()
    }

    /// The shard to read next, and the position to read after.
    pub(super) fn begin(&mut self) -> Option<(u16, Position)> {
        let (shard, scan) = self.0.begin()?;
        Some((shard, scan.cursor.unwrap_or(Position::new(shard, 0))))
    }

    /// Returns the revived positions that the scans have passed without finding them.
    pub(super) fn end(&mut self, shard: u16, fetched: &Fetched) -> Vec<Position> {
        self.0.end(shard, fetched.at_end);
        let Some(scan) = self.0.place(shard) else { return Vec::new() };
        let before = scan.cursor.unwrap_or_default();
        scan.cursor = Some(before.max(fetched.through));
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
        self.0.end(shard, false);
    }

    pub(super) fn grown(&mut self, shard: u16) {
        self.0.grown(Some(shard));
    }

    pub(super) fn revived(&mut self, position: Position) {
        self.grown(position.shard());
        if let Some(scan) = self.0.place(position.shard()) {
            scan.revived.push(position);
        }
    }

    /// The cursor of a position's shard, if that has reached it.
    pub(super) fn cursor_past(&mut self, position: Position) -> Option<Position> {
        self.0.place(position.shard())?.cursor.filter(|cursor| position <= *cursor)
    }
}
