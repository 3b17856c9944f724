//! What makes a group a durable: messages come from the store, and come again until acknowledged.
//!
//! A message that a member has consumed is kept as a position only, and is read again if it fails.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use niobus_codec::datagram::LEVEL_DEFAULT;
use niobus_codec::record::Record;
use niobus_codec::{DurableInfo, Position};

use super::gates::{Gates, Next, STUCK_TIME};
use super::group::{Group, Keyed};
use super::message::{Message, keyed, messages_of};
use super::routes::{Publisher, RouteId};
use super::scans::Scans;
use crate::budget::Budget;
use crate::key::Key;
use crate::session::QueueKey;
use crate::store::{DurableId, Fetch, Fetched, Settle, Source};

/// One read from the store.
const READ_BYTES: usize = 512 * 1024;
const READ_MESSAGES_MAX: u32 = 4096;
/// Reading again pauses while this much waits in the pool.
const REFETCH_POOL_BYTES_MAX: usize = 4 * READ_BYTES;
/// Reading on pauses while this much waits for members.
const QUEUED_BYTES_MAX: usize = 2 * READ_BYTES;
/// Likewise while this many messages wait for an ack or a retry.
const UNACKED_MAX: usize = 200_000;
/// Likewise while this many runs of acks and failures wait for the store to take them.
const UNSETTLED_MAX: usize = 16_384;
/// With more keys open, a key sticks to its member only while it has a message out.
const OPEN_KEYS_MAX: usize = 100_000;
/// The least time between two looks at all deadlines.
const DEADLINE_STEP: Duration = Duration::from_millis(10);
const REASON_CHARS_MAX: usize = 200;
/// No session has this id, so no publisher's end closes a durable's keys.
const STORE: Publisher = Publisher::Session(0);

#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) ack_wait: Duration,
    pub(crate) attempts_max: u32,
}

pub(crate) struct Feed {
    pub(crate) terms: Terms,
    budget: Budget,
    /// One for each shard that the durable spans.
    scans: Scans,
    wanted: BTreeMap<Position, Reason>,
    refetching: BTreeMap<Position, Reason>,
    /// Shards take turns at refetches, so that one which fails holds up no other.
    refetch_from: Position,
    largest_bytes: usize,
    gates: Gates,
    unacked: BTreeMap<Position, Unacked>,
    /// How many of `unacked` each member has.
    in_hand: HashMap<QueueKey, usize>,
    due: Option<Instant>,
    settle: Settle,
}

/// Why a message is read again.
enum Reason {
    /// With the attempts that have failed.
    Retry(Option<Key>, u32),
    Follower(Key),
    Revived,
}

struct Unacked {
    /// `None` while it waits for its retry.
    member: Option<QueueKey>,
    route: Option<RouteId>,
    key: Option<Key>,
    attempt: u32,
    due: Instant,
}

impl Feed {
    pub(crate) fn new(
        durable: DurableId,
        shards: Range<u16>,
        terms: Terms,
        budget: Budget,
    ) -> Feed {
        Feed {
            terms,
            budget,
            scans: Scans::new(shards),
            wanted: BTreeMap::new(),
            refetching: BTreeMap::new(),
            refetch_from: Position::default(),
            largest_bytes: 1,
            gates: Gates::default(),
            unacked: BTreeMap::new(),
            in_hand: HashMap::default(),
            due: None,
            settle: Settle { durable, ..Settle::default() },
        }
    }

    pub(crate) fn has_started(&self) -> bool {
        self.scans.have_started()
    }

    pub(crate) fn grown(&mut self, shard: u16) {
        self.scans.grown(shard);
    }

    pub(crate) fn revived(&mut self, positions: &[Position]) {
        positions.iter().for_each(|position| self.scans.revived(*position));
    }

    /// The read of further messages that is due, if any, with its shard.
    pub(crate) fn next_scan(&mut self, group: &Group<Message>) -> Option<(u16, Fetch)> {
        if !self.scans.are_due() {
            return None;
        }
        if self.gates.is_full() {
            self.wake_by(group.now() + STUCK_TIME);
            return None;
        }
        if group.all_queued_bytes() >= QUEUED_BYTES_MAX
            || self.unacked.len() >= UNACKED_MAX
            || self.settle.entries() >= UNSETTLED_MAX
        {
            return None;
        }
        let (shard, after) = self.scans.begin()?;
        let source = Source::Pending { durable: self.settle.durable, after };
        let (messages_max, bytes_max) = (READ_MESSAGES_MAX, READ_BYTES);
        Some((shard, Fetch { source, level: LEVEL_DEFAULT, messages_max, bytes_max }))
    }

    pub(crate) fn scanned(&mut self, group: &mut Group<Message>, shard: u16, fetched: &Fetched) {
        // A scan may have found one before word of it came. Its key then waits for that copy.
        for position in self.scans.end(shard, fetched) {
            self.wanted.entry(position).or_insert(Reason::Revived);
        }
        for message in self.messages_in(fetched, group.now()) {
            self.arrive(group, message);
        }
    }

    pub(crate) fn next_refetch(&mut self, group: &Group<Message>) -> Option<Fetch> {
        if !self.refetching.is_empty()
            || self.wanted.is_empty()
            || group.queued_bytes(None) >= REFETCH_POOL_BYTES_MAX
        {
            return None;
        }
        let count = (READ_BYTES / self.largest_bytes).clamp(1, READ_MESSAGES_MAX as usize);
        let (&first, _) = self.wanted.range(self.refetch_from..).chain(&self.wanted).next()?;
        self.refetch_from = Position::new(first.shard().wrapping_add(1), 0);
        let positions = self.wanted.range(first..).map(|(position, _)| *position).take(count);
        let positions: Vec<_> = positions.take_while(|at| at.shard() == first.shard()).collect();
        self.refetching.extend(positions.iter().filter_map(|at| self.wanted.remove_entry(at)));
        let source = Source::Exactly { durable: self.settle.durable, positions };
        Some(Fetch { source, level: LEVEL_DEFAULT, messages_max: u32::MAX, bytes_max: usize::MAX })
    }

    pub(crate) fn refetched(&mut self, group: &mut Group<Message>, fetched: &Fetched) {
        let mut messages = self.messages_in(fetched, group.now()).into_iter().peekable();
        self.wanted.append(&mut self.refetching.split_off(&fetched.through.plus(1)));
        for (position, reason) in std::mem::take(&mut self.refetching) {
            match (reason, messages.next_if(|message| message.position == position)) {
                (Reason::Retry(_, failed), Some(message)) => {
                    // The store may not have heard of the last failure yet.
                    offer(group, Message { attempt: message.attempt.max(failed + 1), ..message });
                }
                (Reason::Retry(key, _), None) => self.release(group, key),
                (Reason::Follower(key), message) => {
                    let next = self.gates.reloaded(&key, message, &self.budget, group.now());
                    self.follow(group, &key, next);
                }
                (Reason::Revived, Some(message)) => self.arrive(group, message),
                (Reason::Revived, None) => {}
            }
        }
    }

    /// `scanned` is the shard of a scan, and `None` for a refetch.
    pub(crate) fn fetch_failed(&mut self, scanned: Option<u16>) {
        match scanned {
            Some(shard) => self.scans.fail(shard),
            None => self.wanted.append(&mut self.refetching),
        }
    }

    /// The application has been given these messages, so their time starts.
    pub(crate) fn consumed(&mut self, group: &mut Group<Message>, member: QueueKey, count: usize) {
        let (due, mut twins) = (group.now() + self.terms.ack_wait, Vec::new());
        group.consumed(member, count, |item| {
            let (message, route) = (item.message, item.route);
            let key = message.key();
            let unacked =
                Unacked { member: Some(member), route, key, attempt: message.attempt, due };
            twins.extend(self.unacked.insert(message.position, unacked));
            *self.in_hand.entry(member).or_default() += 1;
            None
        });
        twins.iter_mut().for_each(|twin| self.take_back(group, twin));
        self.wake_by(due);
    }

    /// An ack counts even after its deadline, and whoever has the message by then.
    pub(crate) fn ack(&mut self, group: &mut Group<Message>, first: Position, count: u32) {
        let Some(cursor) = self.scans.cursor_past(first) else { return };
        let count = u64::from(count).min(u64::from(cursor) - u64::from(first) + 1);
        self.settle.ack(first, count as u32);
        let acked: Vec<_> =
            self.unacked.range(first..first.plus(count)).map(|(position, _)| *position).collect();
        for position in acked {
            if let Some(mut unacked) = self.unacked.remove(&position) {
                // The next of its key goes first, so that the route does not lapse in between.
                self.release(group, unacked.key.take());
                self.take_back(group, &mut unacked);
            }
        }
    }

    pub(crate) fn nack(
        &mut self,
        group: &mut Group<Message>,
        member: QueueKey,
        position: Position,
        delay: Duration,
        reason: &str,
    ) {
        if self.unacked.get(&position).is_some_and(|unacked| unacked.member == Some(member)) {
            self.fail(group, position, delay, reason);
        }
    }

    pub(crate) fn extend(&mut self, member: QueueKey, position: Position, until: Instant) {
        if let Some(unacked) =
            self.unacked.get_mut(&position).filter(|unacked| unacked.member == Some(member))
        {
            unacked.due = until;
            self.wake_by(until);
        }
    }

    /// Fails what a member that is leaving has consumed and not acknowledged.
    pub(crate) fn member_left(&mut self, group: &mut Group<Message>, member: QueueKey) {
        for position in self.unacked_where(|unacked| unacked.member == Some(member)) {
            self.fail(group, position, Duration::ZERO, "its member stopped");
        }
    }

    pub(crate) fn has_in_hand(&self, member: QueueKey) -> bool {
        self.in_hand.contains_key(&member)
    }

    /// When to call [`Feed::pass_time`].
    pub(crate) fn due(&self) -> Option<Instant> {
        self.due
    }

    pub(crate) fn pass_time(&mut self, group: &mut Group<Message>) {
        let now = group.now();
        for position in self.unacked_where(|unacked| unacked.due <= now) {
            match self.unacked.get(&position).and_then(|unacked| unacked.member) {
                Some(_) => {
                    self.fail(group, position, Duration::ZERO, "it was not acknowledged in time")
                }
                None => self.retry(position),
            }
        }
        self.due = self.unacked.values().map(|unacked| unacked.due.max(now + DEADLINE_STEP)).min();
        if self.gates.is_full() {
            self.gates.evict_stuck(now);
        }
    }

    /// What the store has not been told yet.
    pub(crate) fn take_settle(&mut self) -> Option<Settle> {
        self.settle.take()
    }

    pub(crate) fn describe(&self, info: &mut DurableInfo) {
        info.unacked = self.unacked.len() as u64;
        if let Some((position, unacked)) = self.unacked.first_key_value() {
            info.oldest_unacked = Some(*position);
            info.oldest_unacked_key =
                unacked.key.as_ref().map(|key| String::from_utf8_lossy(key.as_bytes()).into());
        }
    }

    fn messages_in(&mut self, fetched: &Fetched, now: Instant) -> Vec<Message> {
        let messages = fetched.runs.iter().flat_map(|run| {
            let attempt = run.failures.saturating_add(1);
            messages_of(run, self.budget.share(&run.records), now)
                .map(move |message| Message { attempt, ..message })
        });
        let messages: Vec<_> = messages.collect();
        self.largest_bytes = messages
            .iter()
            .map(|message| message.record.len())
            .fold(self.largest_bytes, usize::max);
        messages
    }

    fn arrive(&mut self, group: &mut Group<Message>, message: Message) {
        let passed = match message.key() {
            Some(key) => self.gates.arrive(key, message, &self.budget, group.now()),
            None => Some(message),
        };
        passed.into_iter().for_each(|message| offer(group, message));
    }

    fn release(&mut self, group: &mut Group<Message>, key: Option<Key>) {
        if let Some(key) = key {
            let next = self.gates.release(&key, group.now());
            self.follow(group, &key, next);
        }
    }

    fn follow(&mut self, group: &mut Group<Message>, key: &Key, next: Next) {
        match next {
            Next::Nothing => {}
            Next::Message(message) => offer(group, message),
            Next::Reload(positions) => {
                self.wanted.extend(
                    positions.into_iter().map(|position| (position, Reason::Follower(key.clone()))),
                );
            }
        }
    }

    fn fail(
        &mut self,
        group: &mut Group<Message>,
        position: Position,
        delay: Duration,
        reason: &str,
    ) {
        let Some(mut unacked) = self.unacked.remove(&position) else { return };
        self.take_back(group, &mut unacked);
        if unacked.attempt >= self.terms.attempts_max {
            self.settle.dead.push((position, reason.chars().take(REASON_CHARS_MAX).collect()));
            return self.release(group, unacked.key);
        }
        self.settle.failed.push(position);
        let due = group.now() + delay;
        self.unacked.insert(position, Unacked { due, ..unacked });
        if delay.is_zero() { self.retry(position) } else { self.wake_by(due) }
    }

    fn retry(&mut self, position: Position) {
        if let Some(unacked) = self.unacked.remove(&position) {
            self.wanted.insert(position, Reason::Retry(unacked.key, unacked.attempt));
        }
    }

    /// Takes a message out of its member's hand, and off its route.
    fn take_back(&mut self, group: &mut Group<Message>, unacked: &mut Unacked) {
        unacked.route.take().into_iter().for_each(|route| group.settle(route));
        if let Some(member) = unacked.member.take()
            && let Some(count) = self.in_hand.get_mut(&member)
        {
            *count -= 1;
            if *count == 0 {
                self.in_hand.remove(&member);
            }
        }
    }

    fn unacked_where(&self, test: impl Fn(&Unacked) -> bool) -> Vec<Position> {
        self.unacked
            .iter()
            .filter(|(_, unacked)| test(unacked))
            .map(|(position, _)| *position)
            .collect()
    }

    fn wake_by(&mut self, at: Instant) {
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
    }
}

fn offer(group: &mut Group<Message>, message: Message) {
    let crowded = group.open_keys(None) >= OPEN_KEYS_MAX;
    let bytes = message.record.clone();
    let keyed = Record::take(&mut &bytes[..]).ok().and_then(|record| keyed(&record, STORE));
    let keyed = keyed.map(|keyed| Keyed { last: keyed.last || crowded, ..keyed });
    group.offer(bytes.len(), keyed, |_| Some(message));
}
