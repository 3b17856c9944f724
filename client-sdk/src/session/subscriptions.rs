//! The subscriptions that the broker should know of, and the reports of their progress.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use niobus_codec::datagram::{Ack, Consumed, Datagram, Done, Span, Subscribe, Unsubscribe};
use niobus_codec::{Code, Position};

use super::stream::Stream;
use crate::error::{Error, Result};
use crate::inbox::Inbox;
use crate::slot::Slot;

/// Ids from here up name calls, and those below it subscriptions.
pub(super) const FIRST_CALL_ID: u32 = 1 << 31;
/// Further Subscribe datagrams wait for answers, so that a great many do not bury control.
const UNANSWERED_MAX: usize = 512;
/// Keeps a Consumed or Ack datagram well under the limit for control.
const ADVANCES_PER_REPORT_MAX: usize = 4096;
/// Of the subscriptions that share an inbox. Later ones are left out.
const WARNINGS_MAX: usize = 64;

#[derive(Default)]
pub(super) struct Subscriptions {
    /// By the id of each inbox's first subscription. The ids of the others count on from it.
    entries: BTreeMap<u32, Entry>,
    last_id: u32,
    unsent: VecDeque<u32>,
    unanswered: usize,
    /// Inboxes with progress to report, perhaps twice.
    progressed: Vec<u32>,
    urgent: bool,
    /// Not sent yet, by subscription. They follow the report that says they were consumed.
    acks: BTreeMap<u32, Vec<Span>>,
    pub(super) acked: bool,
}

struct Entry {
    inbox: Arc<Inbox>,
    wanted: Vec<Subscribe>,
    sent: usize,
    /// The caller, until the broker has first confirmed.
    waiter: Option<Arc<Slot<()>>>,
}

impl Subscriptions {
    pub(super) fn add(
        &mut self,
        wanted: Vec<Subscribe>,
        session: u64,
        waiter: Arc<Slot<()>>,
    ) -> Result<Arc<Inbox>> {
        let bad_call = |text| Error::refused(Code::BadCall, text);
        let first = wanted.first().ok_or_else(|| bad_call("there is nothing to subscribe to"))?;
        let id = self.take_ids(wanted.len())?;
        let inbox = Arc::new(Inbox::new(id, first, session));
        self.entries
            .insert(id, Entry { inbox: inbox.clone(), wanted, sent: 0, waiter: Some(waiter) });
        self.unsent.push_back(id);
        Ok(inbox)
    }

    /// The first of `count` ids that have never been used.
    fn take_ids(&mut self, count: usize) -> Result<u32> {
        let last = u32::try_from(count)
            .ok()
            .and_then(|count| self.last_id.checked_add(count))
            .filter(|last| *last < FIRST_CALL_ID);
        let used_up =
            || Error::refused(Code::BadCall, "this client's ids are used up: connect anew");
        Ok(std::mem::replace(&mut self.last_id, last.ok_or_else(used_up)?) + 1)
    }

    pub(super) fn remove(&mut self, id: u32, why: Error, stream: Option<&mut Stream>) {
        let Some(entry) = self.entries.remove(&id) else { return };
        // Ended first, so that nothing is taken after the last report.
        entry.end(&why);
        if let Some(stream) = stream.filter(|_| entry.sent > 0) {
            let advances = entry.inbox.advance().into_iter().collect();
            stream.send(&Datagram::Consumed(Consumed { advances }));
            self.report(stream);
            stream.send(&Datagram::Unsubscribe(Unsubscribe { id }));
        }
    }

    /// The inbox of the subscription with this id.
    #[inline]
    pub(super) fn find(&self, id: u32) -> Option<&Arc<Inbox>> {
        let (first, entry) = self.entries.range(..=id).next_back()?;
        (((id - first) as usize) < entry.wanted.len()).then_some(&entry.inbox)
    }

    /// Returns whether all have been sent.
    pub(super) fn send_some(&mut self, stream: &mut Stream) -> bool {
        while self.unanswered < UNANSWERED_MAX
            && let Some(&first) = self.unsent.front()
        {
            if let Some(entry) = self.entries.get_mut(&first) {
                let shares = if entry.sent == 0 { 0 } else { first };
                let id = first + entry.sent as u32;
                let wanted = entry.wanted[entry.sent].clone();
                stream.send(&Datagram::Subscribe(Subscribe { id, shares, ..wanted }));
                entry.sent += 1;
                self.unanswered += 1;
                if entry.sent < entry.wanted.len() {
                    continue;
                }
            }
            self.unsent.pop_front();
        }
        self.all_sent()
    }

    pub(super) fn all_sent(&self) -> bool {
        self.unsent.is_empty()
    }

    pub(super) fn has_output(&self) -> bool {
        self.urgent || !self.all_sent() && self.unanswered <= UNANSWERED_MAX / 2
    }

    pub(super) fn answered(&mut self, done: Done, stream: &mut Stream) {
        self.unanswered = self.unanswered.saturating_sub(1);
        let Some(first) = self.find(done.id).map(|inbox| inbox.id) else { return };
        let Some(entry) = self.entries.get_mut(&first) else { return };
        if done.code.is_none() && entry.waiter.is_some() && !done.text.is_empty() {
            let mut warnings = entry.inbox.warnings.lock();
            let room = WARNINGS_MAX - warnings.len();
            warnings.extend(done.text.lines().take(room).map(String::from));
        }
        if let Some(code) = done.code {
            let why = match entry.waiter {
                Some(_) => Error::refused(code, done.text),
                None => Error::Closed { code, text: done.text },
            };
            self.remove(first, why, Some(stream));
        } else if (done.id - first) as usize + 1 == entry.wanted.len() {
            match entry.waiter.take() {
                Some(waiter) => drop(waiter.fill(Ok(()))),
                None if entry.inbox.is_stored => {}
                // Told only now, so that whoever catches up in answer misses nothing further.
                None => {
                    entry.inbox.push_gap(None);
                    entry.inbox.wake();
                }
            }
        }
    }

    /// Makes all be sent again, to a new session.
    pub(super) fn renew(&mut self, session: u64) {
        self.unanswered = 0;
        self.unsent = self.entries.keys().copied().collect();
        for entry in self.entries.values_mut() {
            entry.sent = 0;
            entry.inbox.renew(session);
            // A replay goes on from where the application is.
            if let Some(first) = entry.wanted.first_mut() {
                first.resume_at = entry.inbox.resume_at();
            }
        }
    }

    pub(super) fn inboxes(&self) -> impl Iterator<Item = &Inbox> {
        self.entries.values().map(|entry| &*entry.inbox)
    }

    pub(super) fn end_all(&self, why: &Error) {
        self.entries.values().for_each(|entry| entry.end(why));
    }

    pub(super) fn note_progress(&mut self, id: u32, urgent: bool) {
        self.progressed.push(id);
        self.urgent |= urgent;
    }

    pub(super) fn ack(&mut self, id: u32, position: Position) {
        let spans = self.acks.entry(id).or_default();
        match spans.last_mut() {
            Some(span) if span.first.plus(span.count.into()) == position => span.count += 1,
            _ => spans.push(Span { first: position, count: 1 }),
        }
        (self.urgent, self.acked) = (true, true);
    }

    pub(super) fn forget_acks(&mut self) {
        self.acks.clear();
    }

    pub(super) fn report_is_urgent(&self) -> bool {
        self.urgent
    }

    /// Returns whether there was anything to report.
    pub(super) fn report(&mut self, stream: &mut Stream) -> bool {
        self.urgent = false;
        self.progressed.extend(self.acks.keys());
        let inboxes = self.progressed.drain(..).filter_map(|id| self.entries.get(&id));
        let advances: Vec<_> = inboxes.filter_map(|entry| entry.inbox.advance()).collect();
        for some in advances.chunks(ADVANCES_PER_REPORT_MAX) {
            stream.send(&Datagram::Consumed(Consumed { advances: some.to_vec() }));
        }
        for (subscription, spans) in std::mem::take(&mut self.acks) {
            for some in spans.chunks(ADVANCES_PER_REPORT_MAX) {
                stream.send(&Datagram::Ack(Ack { subscription, spans: some.to_vec() }));
            }
        }
        !advances.is_empty()
    }
}

impl Entry {
    fn end(&self, why: &Error) {
        self.inbox.end(why.clone());
        if let Some(waiter) = &self.waiter {
            waiter.fill(Err(why.clone()));
        }
    }
}
