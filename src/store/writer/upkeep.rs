//! What the writer does unasked, between commits: expiry, adoption, snapshots and retention.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use super::{RETRY_MS, Writer};
use crate::store::disk::{is_damage, is_full};
use crate::store::fetch::{SCAN_BYTES_MAX, SCAN_MESSAGES_MAX};
use crate::store::log::Span;
use crate::store::port::Event;
use crate::store::positions::{Positions, count_within, ranges};
use crate::store::shard::Saved;
use crate::store::snapshot::{self, Manifest};
use crate::store::state::{Adoption, Command, Run, Trimming};

/// How soon after a change retention is looked at, and an unsynced log is synced.
pub(in crate::store) const REVIEW_MS: u64 = 500;
/// A segment is rewritten when no more than one in this many of its messages are held,
const THIN_AT: u64 = 16;
/// or this many, when publishers would otherwise be refused.
const THIN_WHEN_FULL_AT: u64 = 2;
/// Less than this is not worth a snapshot.
const TAIL_FREED_BYTES_MIN: u64 = 2 << 10;

impl Writer {
    /// How long until [`Writer::tend`] has something to do, if ever.
    pub(in crate::store) fn idle_for(&self) -> Option<Duration> {
        let state = self.shard.state.read();
        let due_ms = if !self.decides() {
            self.review_ms
        } else if state.adopter().is_some() || !self.unsettled.is_empty() {
            0
        } else {
            self.review_ms.min(state.next_expiry_ms().unwrap_or(u64::MAX))
        };
        let wait_ms = || due_ms.max(self.retry_ms).saturating_sub(self.shard.clock.now_ms());
        (due_ms < u64::MAX).then(|| Duration::from_millis(wait_ms()))
    }

    /// Does a bounded part of what is due.
    pub(in crate::store) fn tend(&mut self) -> Vec<Event> {
        let now_ms = self.shard.clock.now_ms();
        if now_ms < self.retry_ms {
            return Vec::new();
        }
        let mut events = Vec::new();
        if !self.unsettled.is_empty() {
            events = self.serve(Vec::new());
        }
        // None of these waits for another that keeps failing.
        let results = [self.expire(now_ms), self.adopt(), self.save(), self.review(now_ms)];
        if let Some(error) = results.into_iter().find_map(Result::err) {
            self.report(format!("the store's upkeep failed, and will be tried again: {error}"));
            self.retry_ms = now_ms + RETRY_MS;
        }
        events.extend(self.take_events());
        events
    }

    /// Makes room ahead of retention, from the oldest messages that nobody waits for. Returns
    /// whether it did.
    pub(in crate::store) fn free_something(&mut self) -> bool {
        let applied = self.shard.state.read().applied().index;
        if self.nothing_to_free_at == Some(applied) {
            return false;
        }
        match self.free_oldest() {
            Ok(true) => return true,
            Ok(false) => self.nothing_to_free_at = Some(applied),
            Err(error) => self.report(format!("the store cannot make room: {error}")),
        }
        false
    }

    /// Saves the state, and lists every segment but those `leaving`.
    pub(in crate::store) fn snapshot(&mut self, leaving: &[Span]) -> io::Result<()> {
        self.with_reserve(|writer| writer.log.prepare())?;
        self.log.sync()?;
        let applied = self.shard.state.read().applied().index;
        let mut segments = self.log.catalog().spans_through(applied);
        segments.retain(|span| {
            leaving.binary_search_by_key(&span.first_index, |span| span.first_index).is_err()
        });
        let manifest = Manifest::new(segments, self.log.purged());
        self.shard.state.write().compact();
        let image = self.shard.state.read().image();
        let bytes =
            self.with_reserve(|writer| snapshot::write(&*writer.disk, &manifest, &image))?;
        self.saved = Saved { index: image.applied.index, bytes };
        Ok(())
    }

    /// Whether it is for this writer to expire, adopt and trim just now.
    fn decides(&self) -> bool {
        self.role.as_ref().is_none_or(|role| role.leading && role.asked.is_none())
    }

    fn expire(&mut self, now_ms: u64) -> io::Result<()> {
        let due = self.shard.state.read().next_expiry_ms().is_some_and(|at_ms| at_ms <= now_ms);
        if due && self.decides() { self.enact(&Command::Expire) } else { Ok(()) }
    }

    /// Searches the next part of the past for a new durable.
    fn adopt(&mut self) -> io::Result<()> {
        let state = self.shard.state.read();
        let Some((id, durable)) = state.adopter().filter(|_| self.decides()) else { return Ok(()) };
        let (selector, past) = (durable.selector.clone(), durable.adopting.clone());
        let mut sequences = state.existing(past.start, SCAN_MESSAGES_MAX);
        drop(state);
        sequences.retain(|sequence| *sequence < past.end);
        let (mut matched, mut next, mut bytes) = (Vec::new(), past.end, 0);
        self.reader.begin(&self.shard.catalog).visit(ranges(sequences), |message| {
            matched.extend(selector.matches(&message.record).then_some(message.sequence));
            next = message.sequence + 1;
            bytes += message.bytes.len();
            if bytes >= SCAN_BYTES_MAX { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        let matched = ranges(matched).into_iter().map(Run::from).collect();
        self.enact(&Command::Adopt(Adoption { durable: id, next, matched }))
    }

    /// Takes a snapshot when a segment has been sealed, so that a start has little to apply. A
    /// large state waits until the log has grown by twice its size.
    fn save(&mut self) -> io::Result<()> {
        let (sealed, applied) =
            (self.log.tail().first_index - 1, self.shard.state.read().applied());
        if sealed <= self.saved.index || sealed > applied.index {
            return Ok(());
        }
        let spans = self.log.catalog().spans();
        let unsaved = spans.iter().filter(|span| span.end_index > self.saved.index + 1);
        if unsaved.map(|span| span.bytes).sum::<u64>() < 2 * self.saved.bytes {
            return Ok(());
        }
        self.review_ms = 0;
        self.snapshot(&[])
    }

    /// Applies retention.
    fn review(&mut self, now_ms: u64) -> io::Result<()> {
        if now_ms < self.review_ms {
            return Ok(());
        }
        self.log.sync()?;
        let retention_ms = self.settings.retention_ms();
        let end_ms = |span: &Span| span.last_time_ms.saturating_add(retention_ms);
        let tail = *self.log.tail();
        if tail.messages > 0 && end_ms(&tail) <= now_ms {
            self.with_reserve(|writer| writer.log.roll())?;
        }
        let spans = self.log.catalog().spans();
        let (mut later_bytes, mut floor) = (self.log.bytes(), 0);
        for span in &spans[..spans.len() - 1] {
            let too_old = span.messages > 0 && end_ms(span) <= now_ms;
            later_bytes -= span.bytes;
            if too_old || later_bytes >= self.settings.retention_bytes {
                floor = span.end_sequence;
            }
        }
        if self.decides() {
            self.trim(floor)?;
        }
        if self.role.as_ref().is_some_and(|role| Arc::strong_count(&role.pin) > 1) {
            self.review_ms = now_ms + REVIEW_MS;
            return Ok(());
        }
        let more = self.reclaim(THIN_AT)?;
        let floor = self.shard.state.read().floor();
        let next = spans.iter().find(|span| span.messages > 0 && span.end_sequence > floor);
        let next_ms = next.map_or(u64::MAX, end_ms).max(now_ms + REVIEW_MS);
        self.review_ms = if more { now_ms } else { next_ms };
        Ok(())
    }

    fn free_oldest(&mut self) -> io::Result<bool> {
        let held = self.shard.state.read().held();
        let tail = *self.log.tail();
        let mut spans = self.log.catalog().spans();
        if tail.messages == 0 && tail.bytes < TAIL_FREED_BYTES_MIN {
            spans.pop();
        }
        let frees = |span: &Span| {
            is_thin(span, &held, THIN_WHEN_FULL_AT) && !self.damaged.contains(&span.first_index)
        };
        let Some(span) = spans.into_iter().find(frees) else { return Ok(false) };
        if span.messages > 0 {
            self.trim(span.end_sequence)?;
        }
        if let Some(role) = &mut self.role {
            let applied = self.shard.state.read().applied().index;
            role.purge_wanted = role.purge_wanted.max(applied.min(span.end_index - 1));
        }
        if span.first_index == self.log.tail().first_index {
            self.with_reserve(|writer| writer.log.roll())?;
        }
        self.reclaim(THIN_WHEN_FULL_AT)
    }

    fn trim(&mut self, floor: u64) -> io::Result<()> {
        let state = self.shard.state.read();
        // What a new durable is about to adopt must stay until it has.
        let due = floor > state.floor() && state.adopter().is_none();
        drop(state);
        if due { self.enact(&Command::Trim(Trimming { floor })) } else { Ok(()) }
    }

    /// Removes the segments below the floor that nobody holds, and thins one that few do. Returns
    /// whether there were any.
    fn reclaim(&mut self, thin_at: u64) -> io::Result<bool> {
        let state = self.shard.state.read();
        match &mut self.role {
            // No follower needs old entries, and the snapshot below replaces them for a restart.
            None => self.log.purge(state.applied()),
            // A follower can catch up from the log for as long as retention keeps that anyway.
            Some(role) => {
                let spans = self.log.catalog().spans_through(state.applied().index);
                let passed = spans.iter().rev().skip(1).find(|s| s.end_sequence <= state.floor());
                role.purge_wanted = role.purge_wanted.max(passed.map_or(0, |s| s.end_index - 1));
            }
        }
        let mut spans = self.log.archive();
        spans.retain(|span| span.end_sequence <= state.floor() || span.messages == 0);
        if spans.is_empty() {
            return Ok(false);
        }
        let held = state.held();
        drop(state);
        spans.retain(|span| is_thin(span, &held, thin_at));
        let (leaving, mut thin): (Vec<_>, Vec<_>) =
            spans.into_iter().partition(|span| count_within(&held, span.sequences()) == 0);
        thin.retain(|span| !self.damaged.contains(&span.first_index));
        if leaving.is_empty() && thin.is_empty() {
            return Ok(false);
        }
        self.snapshot(&leaving)?;
        leaving.iter().try_for_each(|span| self.log.remove(span))?;
        if let Some(span) = thin.first() {
            let thinned = self.with_reserve(|writer| writer.log.thin(span, |at| held.contains(at)));
            if thinned.as_ref().is_err_and(is_damage) {
                self.damaged.push(span.first_index);
            }
            thinned?;
        }
        // Before acknowledgements take the space, or there might be none for the next snapshot.
        match self.fill_reserve() {
            Err(error) if !is_full(&error) => Err(error),
            _ => Ok(true),
        }
    }
}

fn is_thin(span: &Span, held: &Positions, thin_at: u64) -> bool {
    count_within(held, span.sequences()) * thin_at <= span.messages
}
