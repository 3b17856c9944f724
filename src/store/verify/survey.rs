//! One store's files, entry by entry.

use std::collections::BTreeSet;
use std::io;

use serde::Serialize;

use crate::store::disk::{self, Access, DRAFT, Disk, is_damage};
use crate::store::layout::FIRST_SHARD;
use crate::store::log::{
    self, Entry, Scanner, Span, Sparse, Stamp, Step, segment_name, segments_among,
};
use crate::store::positions::Positions;
use crate::store::shard;
use crate::store::snapshot::{self, Manifest};
use crate::store::state::{Effects, State};

/// Further findings are only counted.
const FINDINGS_MAX: usize = 100;
/// The end of a damaged log may be lost without a trace, and its positions must not be used again.
const SALVAGE_SKIP: u64 = 1 << 24;
/// Lost positions are kept in sets, which take a few megabytes for this many.
const LOST_MAX: u64 = 1 << 32;

/// What [`verify`](crate::verify) or [`salvage`](crate::salvage) found.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Verified {
    /// How many stored messages are whole.
    pub messages: u64,
    /// How many durables there are.
    pub durables: u64,
    /// What is wrong, a finding to a line. Empty if the directory is sound.
    pub damage: Vec<String>,
}

/// The names of durables, and how many shards there should be.
#[derive(Default)]
pub(super) struct Census {
    pub(super) durables: BTreeSet<String>,
    pub(super) shards: u16,
}

/// A walk through every entry, which applies those that the snapshot does not cover.
struct Survey {
    state: State,
    found: Positions,
    findings: Vec<String>,
    /// The index and the sequence number that follow the last whole entry.
    next: (u64, u64),
    /// A start reads the segments from this index on, so none of them may be sparse.
    read_from: u64,
}

#[cfg(any(test, fuzzing, feature = "cluster"))]
pub(in crate::store) fn examine(
    source: &dyn Disk,
    target: Option<&dyn Disk>,
) -> io::Result<Verified> {
    survey(source, target, &mut Census::default())
}

pub(super) fn survey(
    source: &dyn Disk,
    target: Option<&dyn Disk>,
    census: &mut Census,
) -> io::Result<Verified> {
    let mut findings = Vec::new();
    let snapshot = match snapshot::read(source) {
        Err(error) if is_damage(&error) => {
            findings.push(error.to_string());
            None
        }
        result => result?,
    };
    let (listed, state) = match snapshot {
        Some(snapshot) => (snapshot.manifest.segments, snapshot.state),
        None => (Vec::new(), State::new(FIRST_SHARD)),
    };
    let mut present: Vec<u64> = segments_among(&source.list()?).iter().map(|file| file.0).collect();
    for span in listed.iter().filter(|span| present.binary_search(&span.first_index).is_err()) {
        findings.push(format!("{} is missing", span.name()));
    }
    // Older segments that the snapshot does not list were about to be removed.
    present.retain(|first_index| {
        let passed = listed.last().is_some_and(|last| last.first_index > *first_index);
        !passed || listed.binary_search_by_key(first_index, |span| span.first_index).is_ok()
    });

    let saved_index = state.applied().index;
    let read_from = listed.last().map_or(1, |span| span.first_index);
    let mut survey = Survey { state, found: Positions::new(), findings, next: (1, 1), read_from };
    let mut copies = Vec::new();
    for (at, &first_index) in present.iter().enumerate() {
        let last = at + 1 == present.len();
        survey.next.0 = survey.next.0.max(first_index);
        match target {
            Some(target) => copies.extend(survey.copy(source, first_index, last, target)?),
            None => survey.walk(source, first_index, last, |_| Ok(()))?,
        }
    }
    if survey.next.0 <= saved_index {
        let text = format!("the log ends before entry {saved_index}, which the snapshot covers");
        survey.findings.push(text);
    } else if survey.next.0 > survey.state.applied().index + 1 {
        survey.note_lost_entries(survey.next.0);
    }
    census.shards = census.shards.max(survey.state.layout().shards);
    census.durables.extend(survey.state.durables().map(|(_, durable)| durable.spec.name.clone()));
    survey.conclude(target, copies)
}

impl Survey {
    /// Returns what the copy covers, unless there was no message to copy.
    fn copy(
        &mut self,
        source: &dyn Disk,
        first_index: u64,
        last: bool,
        target: &dyn Disk,
    ) -> io::Result<Option<Span>> {
        let span = disk::draft(target, |file| {
            let mut sparse = Sparse::new(file.clone(), first_index, self.next.1)?;
            self.walk(source, first_index, last, |entry| sparse.copy(entry, |_| true))?;
            sparse.finish()
        })?;
        if span.messages == 0 {
            return target.remove(DRAFT).map(|()| None);
        }
        target.rename(DRAFT, &span.name()).map(|()| Some(span))
    }

    fn walk(
        &mut self,
        source: &dyn Disk,
        first_index: u64,
        last: bool,
        mut visit: impl FnMut(&Entry<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let name = segment_name(first_index);
        let file = source.open(&name, Access::Read)?;
        let may_be_sparse = first_index < self.read_from;
        let mut scanner = Scanner::open_damaged(file, &name, may_be_sparse, &mut self.findings)?;
        let mut torn_at = None;
        loop {
            match scanner.step()? {
                // Part of a write that was never confirmed, which a start would cut.
                Step::Whole { offset, .. } if torn_at.is_some_and(|torn_at| offset > torn_at) => {}
                Step::Whole { offset, entry, .. } => {
                    if entry.first < self.next.1 || entry.stamp.index < first_index {
                        self.findings.push(format!("{name} is out of order at byte {offset}"));
                        continue;
                    }
                    self.take(&entry)?;
                    visit(&entry)?;
                }
                Step::Broken(_) if torn_at.is_some() => {}
                Step::Broken(offset) => {
                    let saved = self.next.0 <= self.state.applied().index;
                    if last && !saved && !scanner.shows_synced(offset)? {
                        torn_at = Some(offset);
                    } else {
                        self.findings.push(format!("{name} is damaged at byte {offset}"));
                    }
                }
                Step::End => return Ok(()),
            }
        }
    }

    fn take(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        self.next = (entry.stamp.index + 1, entry.sequences().end);
        self.found.insert_range(entry.sequences());
        let applied = self.state.applied().index;
        if entry.stamp.index > applied + 1 {
            self.note_lost_entries(entry.stamp.index);
        }
        if entry.first > self.state.next_sequence()
            && entry.first - self.state.floor() > self.found.len() + LOST_MAX
        {
            self.findings.push(format!(
                "over {LOST_MAX} messages before position {} are lost or were removed: of the \
                 others before it, only those that a durable holds are kept",
                self.state.position(entry.first)
            ));
            self.state.skip_to(entry.first);
        }
        // Without a snapshot, a sparse segment can have several entries with one index.
        if entry.stamp.index > applied || entry.sequences().end > self.state.next_sequence() {
            shard::apply(&mut self.state, entry, &mut Effects::default()).map(drop)?;
        }
        Ok(())
    }

    fn note_lost_entries(&mut self, end_index: u64) {
        let (first, last) = (self.state.applied().index + 1, end_index - 1);
        self.state.forgive_gaps();
        self.findings.push(format!("entries {first} to {last} are lost, and in no snapshot"));
    }

    fn conclude(
        mut self,
        target: Option<&dyn Disk>,
        mut copies: Vec<Span>,
    ) -> io::Result<Verified> {
        let mut damage = self.findings;
        if damage.len() > FINDINGS_MAX {
            let more = damage.drain(FINDINGS_MAX..).count();
            damage.push(format!("and {more} more findings"));
        }
        let lost = self.state.all_existing() - &self.found;
        if let (Some(first), Some(last)) = (lost.min(), lost.max()) {
            let (first, last) = (self.state.position(first), self.state.position(last));
            damage.push(match lost.len() {
                1 => format!("the message at position {first} is lost"),
                count => format!("{count} messages are lost, from position {first} to {last}"),
            });
        }
        for (_, durable) in self.state.durables() {
            let count = (&durable.pending | &durable.dead).intersection_len(&lost);
            if count > 0 {
                damage.push(format!("the durable {} has lost {count} of them", durable.spec.name));
            }
        }
        let skip = if damage.is_empty() { 0 } else { SALVAGE_SKIP };
        let next_sequence = self.state.next_sequence() + skip;
        self.state.keep_only(&self.found, next_sequence);
        if let Some(target) = target {
            let mut image = self.state.image();
            let index = image.applied.index.max(self.next.0 - 1);
            // The copy is no group's member, whatever the original was.
            image.applied = Stamp { index, time_ms: image.applied.time_ms, ..Stamp::default() };
            (image.roster, image.streams) = (None, Vec::new());
            copies.push(log::create_empty(target, index + 1, next_sequence)?);
            snapshot::write(target, &Manifest::new(copies, image.applied), &image)?;
        }
        let (messages, durables) = (self.state.all_existing().len(), self.state.durables().count());
        Ok(Verified { messages, durables: durables as u64, damage })
    }
}
