//! Makes a node the only member of a new cluster, with whatever it has stored.

use std::collections::BTreeSet;
use std::collections::btree_map::Entry;
use std::io;
use std::ops::ControlFlow;

use super::{NodeDirectory, NodeStore, Stores};
use crate::store::fetch::SCAN_MESSAGES_MAX;
use crate::store::layout::{FIRST_SHARD, Layout, slot_of, spans_shards};
use crate::store::log::Reader;
use crate::store::positions::ranges;
use crate::store::state::Heritage;

impl Stores {
    /// The root comes last, so after a crash this is simply done again. Shards that have a layout
    /// keep it, whatever `shards` says.
    pub(crate) fn found(
        &mut self,
        directory: &NodeDirectory,
        address: &str,
        shards: u16,
    ) -> io::Result<()> {
        let mut heritage = Heritage::default();
        for store in self.shards.values_mut() {
            store.apply_all()?;
            store.view().0.state.read().bequeath(&mut heritage);
        }
        let layout = self.layout(shards)?;
        for shard in 0..layout.shards {
            let store = match self.shards.entry(shard) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    new.insert(directory.open_shard(shard).map_err(io::Error::other)?)
                }
            };
            store.found(address, |state| state.inherit(shard, &layout, &heritage))?;
        }
        self.root.found(address, |state| state.inherit_as_root(&layout, &heritage))
    }

    fn layout(&self, shards: u16) -> io::Result<Layout> {
        let mut layouts = self.shards.values().map(|store| store.view().layout());
        if let Some(layout) = layouts.find(Layout::is_sharded) {
            return Ok(layout);
        }
        if self.shards.iter().any(|(shard, store)| *shard != FIRST_SHARD && store.last_index() > 0)
        {
            return Err(io::Error::other("no shard has the snapshot that says how many there are"));
        }
        let pinned = self.shards.get(&FIRST_SHARD).map(slots_in_use).transpose()?;
        Ok(Layout { shards, pinned: pinned.into_iter().flatten().collect() })
    }
}

/// Those of all that a single broker has stored, retained or collects.
fn slots_in_use(store: &NodeStore) -> io::Result<BTreeSet<u16>> {
    let (shard, mut reader) = (store.view().0, Reader::default());
    let state = shard.state.read();
    let patterns = state.durables().map(|(_, durable)| &durable.spec.pattern);
    let literal = patterns.filter(|pattern| !spans_shards(pattern)).map(String::as_bytes);
    let mut slots: BTreeSet<_> = literal.chain(state.retained_topics()).map(slot_of).collect();
    let mut next = 1;
    while let sequences = state.existing(next, SCAN_MESSAGES_MAX)
        && let Some(&last) = sequences.last()
    {
        reader.begin(&shard.catalog).visit(ranges(sequences), |message| {
            slots.insert(slot_of(message.record.topic));
            ControlFlow::Continue(())
        })?;
        next = last + 1;
    }
    Ok(slots)
}

#[cfg(test)]
mod tests {
    use niobus_codec::record::Record;

    use super::*;
    use crate::store::node::{self, Change, Logged, Stamp, Turn};
    use crate::store::{Answer, Append, Settings};

    /// Returns whether the store took it for a duplicate.
    fn send_again(store: &mut NodeStore, stream: u64) -> bool {
        let mut records = Vec::new();
        Record { topic: b"t", fields: &[], body: b"" }.put(&mut records);
        let records = records.into();
        let append =
            Append { producer: [1; 16], first: 0, count: 1, awaited_from: 0, round: 0, records };
        let change = Change::append(&append, None).in_turn(Turn {
            stream,
            number: 1,
            after: 0,
            open_from: 0,
        });
        let stamp = Stamp { index: store.last_index() + 1, time_ms: 1, ..Stamp::default() };
        let entries = [Logged { stamp, change: change.clone() }];
        store.append(&entries).and_then(|()| store.apply(&entries)).unwrap();
        matches!(store.view().outcome_of(&change), Some(Ok(Answer::Appended(placed))) if placed[0].duplicate)
    }

    #[test]
    fn every_shard_knows_a_resend_even_if_a_crash_has_cut_the_founding_short() {
        let dir = tempfile::tempdir().unwrap();
        let mut first = node::open(&dir.path().join("shard-0"), Settings::default()).unwrap();
        assert!(!send_again(&mut first, 1));
        let layout = Layout { shards: 4, pinned: Vec::new() };
        first
            .found("here", |state| state.inherit(FIRST_SHARD, &layout, &Heritage::default()))
            .unwrap();
        drop((first, node::open(&dir.path().join("shard-1"), Settings::default()).unwrap()));

        let (directory, mut stores) =
            NodeDirectory::open(dir.path(), Settings::default(), true).unwrap();
        stores.found(&directory, "here", 8).unwrap();
        let known: Vec<_> = stores.shards.values_mut().map(|store| send_again(store, 2)).collect();
        assert_eq!(known, [true; 4]);
    }
}
