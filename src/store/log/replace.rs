//! What only a replicated log needs: to give way to another's, and to pass over indexes.

use std::io;

use super::{Entry, Log, Span, Stamp};

impl Log {
    /// Goes on with the segments that `swap` puts in place. No reader sees the time between.
    pub(in crate::store) fn replace(
        &mut self,
        listed: &[Span],
        swap: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let catalog = self.catalog.clone();
        let mut edition = catalog.edition.write();
        *edition += 1;
        swap()?;
        let opened = Log::open(catalog.disk.clone(), listed, self.segment_bytes)?;
        *catalog.segments.lock() = std::mem::take(&mut opened.catalog.segments.lock());
        *self = Log { catalog: catalog.clone(), ..opened };
        Ok(())
    }

    /// Writes entries that do nothing until `index` is the next, because segments have no holes.
    pub(in crate::store) fn fill_to(&mut self, index: u64) -> io::Result<()> {
        while self.tail.span.end_index < index {
            let Span { end_index, end_sequence: first, .. } = self.tail.span;
            let stamp = Stamp { index: end_index, ..Stamp::default() };
            self.append(&[Entry { stamp, first, count: 0, command: &[], records: &[] }])?;
        }
        Ok(())
    }
}
