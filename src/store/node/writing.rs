//! How a cluster's node writes: it is told what to log, and later what to apply.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use super::change::Change;
use super::identity::{self, APPLIED, Ballot, Identity};
use super::transfer::{Capture, Incoming};
use super::view::View;
use super::{Applied, Logged, Members, Peer, Stamp, Voters};
use crate::refusal::Refusal;
use crate::store::disk::{Access, Disk, File, is_full};
use crate::store::log::{Entry, segment_name, segments_among};
use crate::store::port::Event;
use crate::store::settings::Settings;
use crate::store::shard::{self, Saved};
use crate::store::snapshot::{SNAPSHOT, Snapshot};
use crate::store::state::{Effects, State};
use crate::store::writer::{REVIEW_MS, Role, Writer};

/// Of the entries that are read at once, to be applied.
const READ_BYTES_MAX: usize = 1 << 20;

pub(crate) struct NodeStore {
    writer: Writer,
    dir: PathBuf,
    identity: Identity,
    applied_file: Option<Arc<dyn File>>,
    /// The latest time written, which entries without a time get.
    time_ms: u64,
    /// The command that upkeep waits for has been passed on.
    passed_on: bool,
}

impl NodeStore {
    pub(super) fn open(
        dir: &Path,
        disk: Arc<dyn Disk>,
        settings: Settings,
        identity: Identity,
        committed: u64,
    ) -> io::Result<NodeStore> {
        let mut writer = Writer::open_through(disk, settings, committed)?;
        writer.role =
            Some(Role { leading: false, asked: None, purge_wanted: 0, pin: Arc::default() });
        let time_ms = writer.shard.state.read().applied().time_ms;
        let dir = std::path::absolute(dir)?;
        Ok(NodeStore { writer, dir, identity, applied_file: None, time_ms, passed_on: false })
    }

    pub(crate) fn view(&self) -> View {
        View(self.writer.shard.clone())
    }

    pub(crate) fn id(&self) -> u64 {
        self.identity.id
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    /// Whether the directory has ever been part of a cluster.
    pub(crate) fn has_joined(&self) -> bool {
        self.identity.joined
    }

    /// Those of the members, as last known.
    pub(crate) fn addresses(&self) -> Vec<String> {
        self.identity.addresses.clone()
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.writer.disk_bytes()
    }

    pub(crate) fn last_index(&self) -> u64 {
        self.writer.log.tail().end_index - 1
    }

    pub(crate) fn purged(&self) -> Stamp {
        self.writer.log.purged()
    }

    pub(crate) fn ballot(&self) -> Option<Ballot> {
        self.identity.ballot
    }

    pub(crate) fn save_ballot(&mut self, ballot: Ballot) -> io::Result<()> {
        self.identity.ballot = Some(ballot);
        self.save_identity()
    }

    /// Takes the whole log for committed, as the only member of a new group may.
    pub(super) fn apply_all(&mut self) -> io::Result<()> {
        let (view, end) = (self.view(), self.last_index() + 1);
        while let entries = view.entries(view.applied().0.index + 1..end, READ_BYTES_MAX)?
            && !entries.is_empty()
        {
            self.apply(&entries)?;
        }
        Ok(())
    }

    /// Makes this the only member of a new group, with the state that `prepare` leaves.
    pub(crate) fn found(
        &mut self,
        address: &str,
        prepare: impl FnOnce(&mut State),
    ) -> io::Result<()> {
        self.save_identity()?;
        let stamp = Stamp { index: self.last_index() + 1, ..Stamp::default() };
        let entry = [Logged { stamp, change: Change::default() }];
        self.append(&entry)?;
        self.apply(&entry)?;
        let id = self.id();
        let (voters, nodes) =
            (vec![Voters { ids: vec![id] }], vec![Peer { id, address: address.to_owned() }]);
        prepare(&mut self.writer.shard.state.write());
        self.writer.shard.state.write().set_members(Members { voters, nodes });
        // So others start from a snapshot, and a single broker's entries never meet consensus.
        self.writer.log.purge(stamp);
        self.writer.snapshot(&[])?;
        self.note_members()
    }

    /// Writes and syncs all of the entries, or none.
    pub(crate) fn append(&mut self, entries: &[Logged]) -> io::Result<()> {
        let Some(start) = entries.first().map(|entry| entry.stamp.index) else { return Ok(()) };
        // An earlier try may still have to be taken back.
        self.writer.with_reserve(|writer| writer.log.prepare())?;
        let (last, purged) = (self.last_index(), self.purged().index);
        if start != last + 1 && (start <= last || (last > 0 && start != purged + 1)) {
            return Err(io::Error::other(format!("entry {start} does not follow entry {last}")));
        }
        let mut first = self.writer.log.tail().end_sequence;
        let mut placed = Vec::with_capacity(entries.len());
        for logged in entries {
            let mut entry = logged.entry(first);
            self.time_ms = self.time_ms.max(entry.stamp.time_ms);
            if entry.stamp.time_ms == 0 {
                entry.stamp.time_ms = self.time_ms;
            }
            first = entry.sequences().end;
            placed.push(entry);
        }
        self.writer.shard.clock.advance(self.time_ms);
        let mut written = self.writer.write(start, &placed);
        while written.as_ref().is_err_and(is_full) && self.writer.free_something() {
            written = self.writer.write(start, &placed);
        }
        if written.as_ref().is_err_and(is_full) {
            written = self.writer.with_reserve(|writer| writer.write(start, &placed));
        }
        written
    }

    /// Removes the entries from `index` on, none of which is committed.
    pub(crate) fn cut(&mut self, index: u64) -> io::Result<()> {
        self.writer.log.cut(index)
    }

    /// No entry up to this one will be read by its index again.
    pub(crate) fn purge(&mut self, through: Stamp) {
        self.writer.log.purge(through);
        (self.writer.review_ms, self.writer.nothing_to_free_at) = (0, None);
    }

    /// The entries are committed, and this node has synced them.
    pub(crate) fn apply(&mut self, entries: &[Logged]) -> io::Result<Applied> {
        let Writer { shard, effects, .. } = &mut self.writer;
        effects.retained_at_ms = Some(shard.clock.now_ms());
        let mut state = shard.state.write();
        for logged in entries {
            let mut entry = logged.entry(state.next_sequence());
            if entry.stamp.time_ms == 0 {
                entry.stamp.time_ms = state.applied().time_ms;
            }
            // The state remembers the outcome for whoever asks.
            shard::apply(&mut state, &entry, effects).map(drop)?;
        }
        let (last, Effects { events, reshaped, .. }) = (state.applied(), std::mem::take(effects));
        drop(state);
        shard.clock.advance(last.time_ms);
        let review_ms = shard.clock.now_ms() + REVIEW_MS;
        self.writer.review_ms = self.writer.review_ms.min(review_ms);
        // Both only help a later start, so the node goes on without them.
        if let Err(error) = self.note_applied(last.index).and_then(|()| self.note_members()) {
            self.writer.report(format!("cannot note what this node has applied: {error}"));
        }
        Ok(Applied { last, events, reshaped })
    }

    pub(crate) fn capture(&self) -> Capture {
        let image = self.writer.shard.state.read().image();
        let segments = self.writer.log.catalog().spans_through(image.applied.index);
        let pin = self.writer.role.as_ref().map(|role| role.pin.clone());
        Capture::new(self.writer.disk.clone(), image, segments, pin)
    }

    /// Replaces the log and the state. A crash meanwhile leaves no snapshot, and so a rebuild.
    pub(crate) fn install(&mut self, incoming: &Incoming) -> io::Result<Applied> {
        let Snapshot { manifest, state, bytes } = incoming.snapshot()?;
        let last = state.applied();
        self.identity.joined = true;
        self.save_identity()?;
        let (Writer { shard, disk, log, .. }, dir) = (&mut self.writer, &self.dir);
        let take = |name: &str| fs::rename(incoming.path.join(name), dir.join(name));
        log.replace(&manifest.segments, || {
            disk.remove(SNAPSHOT)?;
            disk.sync()?;
            for (first_index, _) in segments_among(&disk.list()?) {
                disk.remove(&segment_name(first_index))?;
            }
            manifest.segments.iter().try_for_each(|span| take(&span.name()))?;
            disk.sync()?;
            take(SNAPSHOT)?;
            *shard.state.write() = state;
            disk.sync()
        })?;
        shard.clock.advance(last.time_ms);
        let events = vec![Event::Reset(shard.recovered())];
        self.writer.saved = Saved { index: last.index, bytes };
        self.writer.damaged.clear();
        self.time_ms = last.time_ms;
        self.purge(last);
        self.note_members()?;
        Ok(Applied { last, events, reshaped: true })
    }

    /// Whether messages can be taken.
    pub(crate) fn room(&mut self) -> Result<(), Refusal> {
        self.writer.take_room(0, &mut None)
    }

    pub(crate) fn refusal_for(&mut self, error: &io::Error) -> Refusal {
        self.writer.refusal_for(error)
    }

    /// How long until [`NodeStore::tend`] has something to do, if ever.
    pub(crate) fn idle_for(&self) -> Option<Duration> {
        self.writer.idle_for()
    }

    /// Does upkeep. Returns a change to propose, and no other until [`NodeStore::answered`].
    pub(crate) fn tend(&mut self) -> Option<Change> {
        // Upkeep applies nothing here, so it has no events.
        self.writer.tend();
        let asked = self.writer.role.as_ref()?.asked.as_ref()?;
        (!std::mem::replace(&mut self.passed_on, true)).then(|| Change::of(asked))
    }

    pub(crate) fn answered(&mut self) {
        self.passed_on = false;
        self.writer.nothing_to_free_at = None;
        if let Some(role) = &mut self.writer.role {
            role.asked = None;
        }
    }

    pub(crate) fn set_leading(&mut self, leading: bool) {
        self.writer.review_ms = 0;
        if let Some(role) = &mut self.writer.role {
            role.leading = leading;
        }
    }

    /// The index up to which retention waits for the log to be purged.
    pub(crate) fn purge_wanted(&self) -> u64 {
        self.writer.role.as_ref().map_or(0, |role| role.purge_wanted)
    }

    /// Saves the state.
    pub(crate) fn close(&mut self) -> io::Result<()> {
        self.writer.close().1
    }

    fn note_applied(&mut self, index: u64) -> io::Result<()> {
        if self.writer.shard.state.read().roster().is_none() {
            return Ok(());
        }
        let open = || self.writer.disk.open(APPLIED, Access::Write);
        let file = self.applied_file.take().map_or_else(open, Ok)?;
        identity::write_applied(&**self.applied_file.insert(file), index)
    }

    fn note_members(&mut self) -> io::Result<()> {
        let state = self.writer.shard.state.read();
        let Some(roster) = state.roster() else { return Ok(()) };
        let addresses = roster.members.nodes.iter().map(|node| &node.address);
        if addresses.clone().eq(&self.identity.addresses) {
            return Ok(());
        }
        (self.identity.joined, self.identity.addresses) = (true, addresses.cloned().collect());
        drop(state);
        self.save_identity()
    }

    fn save_identity(&mut self) -> io::Result<()> {
        self.writer.with_reserve(|writer| self.identity.write(&*writer.disk))
    }
}

impl Writer {
    fn write(&mut self, start: u64, entries: &[Entry<'_>]) -> io::Result<()> {
        self.prepare_tail(self.shard.clock.now_ms())?;
        self.log.fill_to(start)?;
        let written = self.log.append(entries).and_then(|()| self.log.sync());
        match &written {
            Ok(()) => self.trouble = None,
            Err(_) => self.log.cut(start)?,
        }
        written
    }
}
