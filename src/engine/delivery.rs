//! Into a queue and out of it: windows and policies.

use niobus_codec::Code;
use niobus_codec::datagram::Consumed;
use niobus_codec::deliver::{Marks, REPLIES};
use niobus_codec::record::Record;

use super::dispatching::Source;
use super::links::violation;
use super::{Engine, Target};
use crate::refusal::Refusal;
use crate::routing::Facts;
use crate::session::{Policy, QueueKey, Records, SessionKey, Window};

impl Engine {
    /// Gives records to each of `targets`. False if none was there to take them.
    #[inline]
    pub(super) fn offer_to_targets(
        &mut self,
        records: &Records<'_>,
        publisher: Option<SessionKey>,
    ) -> bool {
        let mut heard = false;
        for index in 0..self.targets.len() {
            heard |= self.offer(self.targets[index], records, publisher);
        }
        heard | (self.filtered && self.offer_by_filters(records, publisher))
    }

    fn offer_by_filters(&mut self, records: &Records<'_>, publisher: Option<SessionKey>) -> bool {
        let (mut rest, mut marks, mut facts) = (records.bytes, records.marks, Facts::default());
        let (mut matched, mut heard) = (Vec::new(), false);
        while let (start, Ok(record)) = (rest, Record::take(&mut rest)) {
            facts.replace(record.properties());
            self.router.find_filtered(record.topic, &facts, &mut matched);
            let one = Records::new(&start[..start.len() - rest.len()], 1).marked(marks);
            for target in matched.drain(..) {
                heard |= self.offer(target, &one, publisher);
                self.overfilled = self.overfilled.or_else(|| self.overflowing(target));
            }
            marks = marks.after(1);
        }
        heard
    }

    /// Gives records to a subscription. False if it has ended.
    #[inline]
    fn offer(
        &mut self,
        target: Target,
        records: &Records<'_>,
        publisher: Option<SessionKey>,
    ) -> bool {
        let unacknowledged_max = self.unacknowledged_bytes_max();
        let Some(queue) = self.queues.get_mut(target.queue) else { return false };
        if let Some(group) = queue.group {
            self.offer_to_group(group, records, publisher.map_or(Source::Broker, Source::Local));
            return true;
        }
        if queue.names_origin
            && records.marks.origin == 0
            && let Some(from) = publisher.and_then(|key| self.sessions.get(key))
        {
            let marks = Marks { origin: from.identity.id, ..records.marks };
            return self.offer(
                target,
                &Records::new(records.bytes, records.count).marked(marks),
                publisher,
            );
        }
        let Some(session) = self.sessions.get_mut(queue.session) else { return false };
        if queue.can_pass(records) && session.takes_at_once(records.bytes.len(), unacknowledged_max)
        {
            queue.pass(target.index, records, &mut session.stream, &self.budget, self.now);
            self.stats.delivered += u64::from(records.count);
            if !std::mem::replace(&mut session.touched, true) {
                self.touched.push(queue.session);
            }
        } else {
            self.offer_to_backlog(target, records, publisher);
        }
        true
    }

    fn offer_to_backlog(
        &mut self,
        target: Target,
        records: &Records<'_>,
        publisher: Option<SessionKey>,
    ) {
        let limit = self.queue_bytes_max();
        let full = self.queues[target.queue].backlog_bytes() >= limit;
        if full {
            self.note_stall(target.queue);
        }
        let queue = &mut self.queues[target.queue];
        let waits = queue.policy == Policy::Wait && !queue.stalled;
        // The broker's own messages have no publisher to hold back.
        if full && !(waits && publisher.is_some()) {
            queue.push_gap(records.count.into());
            self.stats.dropped += u64::from(records.count);
        } else {
            queue.push(target.index, records, &self.budget, self.now);
            if let Some(publisher) = publisher
                && waits
                && queue.backlog_bytes() >= limit
            {
                self.hold(target, publisher);
            }
        }
        self.list_if_ready(target.queue);
    }

    pub(super) fn offer_reply(
        &mut self,
        asker: SessionKey,
        records: &Records<'_>,
    ) -> Result<(), Refusal> {
        let queue = match self.sessions[asker].queues.get(&REPLIES) {
            Some(queue) => *queue,
            None => self.add_queue(asker, REPLIES, Policy::Drop, Window::UNLIMITED),
        };
        if self.queues[queue].backlog_bytes() >= self.queue_bytes_max() {
            return Err(Refusal::new(Code::QueueFull, "the client that asked is too far behind"));
        }
        self.offer(Target { queue, index: 0 }, records, None);
        Ok(())
    }

    pub(super) fn consumed(&mut self, key: SessionKey, report: &Consumed) -> Result<(), Refusal> {
        for advance in &report.advances {
            let Some(&queue_key) = self.sessions[key].queues.get(&advance.subscription) else {
                continue;
            };
            let queue = &mut self.queues[queue_key];
            let bytes = advance.bytes.try_into().unwrap_or(usize::MAX);
            if !queue.window.consume(advance.messages, bytes) {
                return Err(violation("it consumed more than it was sent"));
            }
            if advance.messages > 0 {
                self.sessions[key].progress_at = self.now;
                queue.progress_at = self.now;
                queue.stalled = false;
                if let Some(group) = queue.group {
                    self.member_consumed(queue_key, group, advance.messages);
                    self.pass_on_progress(self.groups[group].pool, advance.messages, bytes);
                    self.relay_consumed(self.groups[group].pool, advance.messages, advance.bytes);
                }
                self.pass_on_progress(queue_key, advance.messages, bytes);
                self.relay_consumed(queue_key, advance.messages, advance.bytes);
                self.list_if_ready(queue_key);
            }
        }
        Ok(())
    }

    pub(super) fn list_if_ready(&mut self, key: QueueKey) {
        let queue = &mut self.queues[key];
        if queue.is_ready() && !std::mem::replace(&mut queue.listed, true) {
            let (session, level) = (queue.session, queue.level);
            if let Some(session) = self.touch(session) {
                session.ready.push(key, level);
            }
        }
    }

    /// Sends from a session's ready queues in turn, while its link has room.
    pub(super) fn send_backlogs(&mut self, key: SessionKey) {
        let unacknowledged_max = self.unacknowledged_bytes_max();
        while let Some(session) = self.sessions.get_mut(key)
            && session.takes_deliveries(unacknowledged_max)
            && let Some(queue_key) = session.ready.pop()
        {
            let Some(queue) = self.queues.get_mut(queue_key) else { continue };
            let mut turn_bytes = 0;
            while turn_bytes < session.stream.turn_bytes() && queue.is_ready() {
                let (messages, bytes) =
                    queue.send_next(&mut session.stream, &self.budget, self.now);
                self.stats.delivered += u64::from(messages);
                turn_bytes += bytes;
            }
            session.ready.charge(queue.level, turn_bytes);
            queue.listed = queue.is_ready();
            if queue.listed {
                session.ready.push(queue_key, queue.level);
            }
            if queue.holding.is_some() && queue.backlog_bytes() <= self.queue_bytes_max() / 2 {
                self.release_holds(queue_key);
            }
            self.continue_replay(queue_key);
        }
    }

    /// Such a queue holds little, and what it does not deliver stays in the store, or with its
    /// group on another node.
    pub(super) fn is_fed_by_store(&self, key: QueueKey) -> bool {
        self.replays.contains_key(&key)
            || self.queues[key].is_remote_member
            || self.queues[key].group.is_some_and(|group| self.groups[group].fed.is_some())
    }

    /// Drops what waits for a queue, in favour of a gap.
    pub(super) fn shed(&mut self, key: QueueKey) {
        match self.queues[key].group {
            Some(group) => self.shed_from_group(key, group),
            None => self.stats.dropped += self.queues[key].shed(),
        }
        self.list_if_ready(key);
    }

    /// Tells a session that the broker is leaving how many messages it will not get.
    pub(super) fn give_up_backlogs(&mut self, key: SessionKey) {
        let Some(session) = self.sessions.get(key) else { return };
        for queue in session.queues.values().copied().collect::<Vec<_>>() {
            if self.is_fed_by_store(queue) {
                continue;
            }
            // Other members may still take a group's messages.
            if let Some(team) = self.queues[queue].group.map(|group| &self.groups[group]) {
                if team.dispatch.members().count() > 1 {
                    continue;
                }
                self.shed(team.pool);
                self.shed(queue);
            }
            let queue = &mut self.queues[queue];
            self.stats.dropped += queue.shed();
            if queue.is_ready() {
                queue.send_next(&mut self.sessions[key].stream, &self.budget, self.now);
            }
        }
    }
}
