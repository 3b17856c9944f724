//! Messages on their way through a group.
//!
//! Each member has an ordinary queue, which the group feeds at the member's pace. The group's pool
//! has a queue too, with no session. Those queues count what waits in the group as their own, so
//! that limits, holds and stalls work as for any subscription.

use std::collections::BTreeMap;
use std::time::Duration;

use niobus_codec::deliver::Marks;
use niobus_codec::record::Record;

use super::groups::Team;
use super::timers::Timer;
use super::{Engine, Target};
use crate::dispatch::{Destination, Message, Publisher, Standing, keyed};
use crate::session::{GroupKey, Policy, QueueKey, Records, SessionKey};

/// The least time between two sweeps for idle routes.
const SWEEP_INTERVAL: Duration = Duration::from_millis(20);
/// Chosen by measurement: fetching many more routes ahead was slower.
const PREFETCH_RECORDS: usize = 64;

/// Where messages for a group come from.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Broker,
    Local(SessionKey),
    /// A session on another node, whose shadow does the holding back.
    Remote(u64),
}

impl Engine {
    pub(super) fn offer_to_group(&mut self, key: GroupKey, records: &Records<'_>, source: Source) {
        let (limit, keys_left) = (self.queue_bytes_max(), self.keys_left());
        let expires =
            records.marks.ttl_ms.and_then(|ms| self.now.checked_add(Duration::from_millis(ms)));
        let mut marks = records.marks;
        let (from, publisher) = match source {
            Source::Broker => (None, None),
            Source::Local(key) => {
                (Some(key), self.sessions.get(key).map(|session| session.identity.id))
            }
            Source::Remote(id) => {
                (None, Some(id).filter(|id| *id != 0 && !self.has_publisher_stopped(*id)))
            }
        };
        let publisher = publisher.map_or(Publisher::Gone, Publisher::Session);
        let Team { dispatch, pool, .. } = &mut self.groups[key];
        dispatch.at(self.now);
        let shared = records.share(&self.budget);
        // The queues that are full, and how many messages each has dropped.
        let mut full = BTreeMap::<QueueKey, u64>::new();
        let (mut rest, mut ahead) = (&shared[..], &shared[..]);
        while let (start, Ok(record)) = (rest, Record::take(&mut rest)) {
            if start.len() == ahead.len() {
                let next =
                    std::iter::from_fn(|| Record::take(&mut ahead).ok()).take(PREFETCH_RECORDS);
                dispatch.prefetch(next.filter_map(|record| Some(keyed(&record, publisher)?.key)));
            }
            let whole = &start[..start.len() - rest.len()];
            let (keyed, position) = (keyed(&record, publisher), marks.position.unwrap_or_default());
            marks = marks.after(1);
            // A message that has been stored can no longer be refused for want of a key.
            if keys_left == 0 && keyed.is_some_and(|keyed| !dispatch.is_open(keyed.key)) {
                *full.entry(*pool).or_default() += 1;
                continue;
            }
            dispatch.offer(whole.len(), keyed, |to: Destination| {
                if to.queued_bytes + whole.len() >= limit {
                    let queue = to.member.unwrap_or(*pool);
                    let stalled = self.queues[queue].has_stalled(self.now, self.config.stall_limit);
                    let waits = self.queues[queue].policy == Policy::Wait
                        && !stalled
                        && !matches!(source, Source::Broker);
                    let drops = to.queued_bytes >= limit && !waits;
                    *full.entry(queue).or_default() += u64::from(drops);
                    if drops {
                        return None;
                    }
                }
                // A slice would keep its neighbours' memory for as long as it waits.
                let record =
                    if to.far_behind { self.budget.share(whole) } else { shared.slice_ref(whole) };
                Some(Message { record, position, attempt: 0, expires })
            });
        }
        self.serve_group(key);
        for (queue, dropped) in full {
            if self.queues[queue].backlog_bytes() >= limit {
                self.note_stall(queue);
            }
            self.report_dropped(queue, dropped);
            let found = &self.queues[queue];
            if let Some(from) = from
                && found.policy == Policy::Wait
                && !found.stalled
                && found.backlog_bytes() >= limit
            {
                self.hold(Target { queue, index: 0 }, from);
            }
        }
    }

    pub(super) fn member_consumed(&mut self, member: QueueKey, key: GroupKey, count: u32) {
        let team = &mut self.groups[key];
        match &mut team.fed {
            Some(fed) => fed.feed.consumed(team.dispatch.at(self.now), member, count as usize),
            None => team.dispatch.at(self.now).consumed(member, count as usize, |item| item.route),
        }
        let pool = &mut self.queues[team.pool];
        (pool.progress_at, pool.stalled) = (self.now, false);
        self.serve_group(key);
    }

    /// Drops what waits in a group for one of its queues.
    pub(super) fn shed_from_group(&mut self, queue: QueueKey, key: GroupKey) {
        let team = &mut self.groups[key];
        let dropped =
            team.dispatch.at(self.now).shed(Some(queue).filter(|queue| *queue != team.pool));
        self.set_group_bytes(queue, 0);
        self.report_dropped(queue, dropped);
        self.serve_group(key);
    }

    fn report_dropped(&mut self, queue: QueueKey, count: u64) {
        if let Some(group) = self.queues[queue].group.filter(|_| count > 0) {
            self.stats.dropped += count;
            self.report_gap(queue, group, count);
        }
    }

    /// Tells a member of a gap: the one that it was in, or for the pool, the one best able to hear.
    pub(super) fn report_gap(&mut self, queue: QueueKey, group: GroupKey, count: u64) {
        let members = self.groups[group].dispatch.members();
        if let Some((member, _)) =
            members.min_by_key(|(key, standing)| (*key != queue, *standing != Standing::Active))
        {
            self.queues[member].push_gap(count);
            self.list_if_ready(member);
        }
    }

    /// Sends what members' windows allow, and brings the engine's view of the group up to date.
    pub(super) fn serve_group(&mut self, key: GroupKey) {
        let unacknowledged_max = self.unacknowledged_bytes_max();
        let Some(team) = self.groups.get_mut(key) else { return };
        let mut changed = std::mem::take(&mut self.changed_members);
        team.dispatch.at(self.now).send(&mut changed, |member, item| {
            let queue = &mut self.queues[member];
            let marks = Marks { possibly_seen: item.possibly_seen, ..item.message.marks(self.now) };
            let records = Records::from_shared(&item.message.record, 1).marked(marks);
            // The member's session may be stopping, with this queue about to follow.
            match self.sessions.get_mut(queue.session) {
                Some(session)
                    if queue.can_pass(&records)
                        && session.takes_at_once(records.bytes.len(), unacknowledged_max) =>
                {
                    queue.pass(0, &records, &mut session.stream, &self.budget, self.now);
                    self.stats.delivered += 1;
                }
                _ => queue.push(0, &records, &self.budget, self.now),
            }
        });
        // A durable has a limit of its own on keys.
        let open_keys = if team.fed.is_some() { 0 } else { team.dispatch.open_keys(None) };
        self.stats.open_keys =
            self.stats.open_keys + open_keys - std::mem::replace(&mut team.counted_keys, open_keys);
        if let Some(due) = team.dispatch.sweep_due().map(|due| due.max(self.now + SWEEP_INTERVAL))
            && team.sweep_at.is_none_or(|at| due + SWEEP_INTERVAL < at)
        {
            team.sweep_at = Some(due);
            self.timers.set(due, Timer::Sweep(key));
        }
        let (pool, pool_bytes) = (team.pool, team.dispatch.queued_bytes(None));
        self.set_group_bytes(pool, pool_bytes);
        for member in changed.drain(..) {
            self.set_group_bytes(member, self.groups[key].dispatch.queued_bytes(Some(member)));
            self.list_if_ready(member);
            self.touch(self.queues[member].session);
        }
        self.changed_members = changed;
        self.list_feed(key);
    }

    fn set_group_bytes(&mut self, key: QueueKey, bytes: usize) {
        let queue = &mut self.queues[key];
        queue.set_group_bytes(bytes, self.now);
        if queue.holding.is_some() && queue.backlog_bytes() <= self.queue_bytes_max() / 2 {
            self.release_holds(key);
        }
    }
}
