//! Subscriptions coming and going.

use std::time::Duration;

use niobus_codec::Code;
use niobus_codec::admin::Answer;
use niobus_codec::datagram::{LEVEL_DEFAULT, LEVELS, Subscribe};
use niobus_codec::deliver::REPLIES;

use super::durables::start_of;
use super::keys::Orphans;
use super::timers::Timer;
use super::{Action, Caller, Engine, Step, Target};
use crate::refusal::Refusal;
use crate::routing::Selector;
use crate::session::{GroupKey, Policy, Queue, QueueKey, Records, SessionKey, Window};
use crate::store::Start;

/// Patterns leave the router this many at a time, so that a client with a great many of them
/// does not stall publishing when it goes.
const RETIRE_PER_TURN_MAX: usize = 512;
/// For the text of all subscriptions' filters. Further ones are refused.
const FILTER_BYTES_MAX: usize = 128 * 1024 * 1024;
const RETIRE_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Live,
    Member(GroupKey),
    Durable,
    Replay(Start),
    /// In a cluster, a member of a group or a durable, whose home node does the rest.
    Remote,
}

impl Engine {
    pub(super) fn subscribe(&mut self, key: SessionKey, subscribe: &Subscribe) {
        let caller = Caller::Session(key, subscribe.id);
        let admitted = Selector::new(&subscribe.pattern, &subscribe.filter).and_then(|selector| {
            Ok((self.admit_subscription(key, subscribe, &selector)?, selector))
        });
        let ((queue, kind), selector) = match admitted {
            Ok(admitted) => admitted,
            Err(why) => return self.respond(caller, Err(why)),
        };
        let index = self.queues[queue].selectors.len();
        self.filter_bytes += selector.filter_text().len();
        self.queues[queue].selectors.push(selector);
        self.stats.subscriptions += 1;
        self.note_interest(&subscribe.pattern);
        let shadow = &self.sessions[key].shadow;
        let (is_shadow, in_cluster) = (shadow.is_some(), self.federation.is_some());
        self.queues[queue].names_origin = shadow.as_ref().is_some_and(|shadow| shadow.for_group);
        let answered_later = match kind {
            Kind::Live => in_cluster && !is_shadow,
            Kind::Member(_) => in_cluster,
            Kind::Durable | Kind::Remote => true,
            Kind::Replay(_) => false,
        };
        if !answered_later {
            self.respond(
                caller,
                Ok(Answer { text: self.warnings(queue, index), ..Answer::default() }),
            );
        }
        match kind {
            Kind::Live => {
                let target = Target { queue, index: index as u32 };
                self.router.insert(&mut self.queues[queue].selectors[index], target);
                // Every node has the retained values, so a shadow needs none.
                if !is_shadow {
                    self.give_retained(target);
                    self.bridge(queue, subscribe);
                }
            }
            Kind::Member(group) => {
                self.join_group(queue, group, subscribe);
                self.answer_when_bridged(self.groups[group].pool, queue, subscribe);
            }
            Kind::Remote => self.bridge(queue, subscribe),
            Kind::Durable => self.start_joining(queue, subscribe),
            Kind::Replay(start) => self.start_replay(queue, start, &subscribe.resume_at),
        }
    }

    pub(super) fn warnings(&self, queue: QueueKey, index: usize) -> String {
        let Selector { pattern, filter } = &self.queues[queue].selectors[index];
        filter.as_ref().map(|filter| self.topics.warnings(pattern, filter)).unwrap_or_default()
    }

    /// The mean latency level of these queues, with a group's members in place of its pool.
    pub(super) fn mean_level(&self, queues: impl Iterator<Item = QueueKey>) -> f64 {
        let (mut sum, mut count) = (0.0, 0.0);
        let mut add = |queue: &Queue| (sum, count) = (sum + f64::from(queue.level), count + 1.0);
        for queue in queues.filter_map(|key| self.queues.get(key)) {
            match queue.group {
                Some(group) => self.groups[group]
                    .dispatch
                    .members()
                    .for_each(|(member, _)| add(&self.queues[member])),
                None => add(queue),
            }
        }
        if count > 0.0 { sum / count } else { 0.0 }
    }

    /// Once a session's levels differ, its link keeps little ahead that could not be overtaken.
    fn set_level(&mut self, key: SessionKey, queue: QueueKey, level: u8) {
        self.queues[queue].level = level;
        let session = &mut self.sessions[key];
        if *session.level.get_or_insert(level) != level && !session.stream.is_short() {
            session.stream.keep_short();
            self.actions.extend(session.link().map(|link| Action::Link(link, Step::KeepShort)));
        }
    }

    fn admit_subscription(
        &mut self,
        key: SessionKey,
        subscribe: &Subscribe,
        selector: &Selector,
    ) -> Result<(QueueKey, Kind), Refusal> {
        let bad_call = |text| Err(Refusal::new(Code::BadCall, text));
        self.check_may_subscribe(key, &subscribe.pattern)?;
        if self.filter_bytes + selector.filter_text().len() > FILTER_BYTES_MAX {
            let text = format!("the limit of {FILTER_BYTES_MAX} bytes of filters is reached");
            return Err(Refusal::new(Code::TooManySubscriptions, text));
        }
        if self.stats.subscriptions >= self.config.subscriptions_max {
            let text = format!("the limit of {} is reached", self.config.subscriptions_max);
            return Err(Refusal::new(Code::TooManySubscriptions, text));
        }
        let asked =
            (!subscribe.group.is_empty(), !subscribe.durable.is_empty(), start_of(subscribe));
        if subscribe.shares != 0 {
            return match self.shared_queue(key, subscribe).filter(|_| asked == (false, false, None))
            {
                Some(queue) => Ok((queue, Kind::Live)),
                None => bad_call("only plain subscriptions with consecutive ids share a queue"),
            };
        }
        if subscribe.id == REPLIES || self.sessions[key].queues.contains_key(&subscribe.id) {
            return bad_call("the subscription's id is 0 or in use");
        }
        if subscribe.window_bytes == 0 || subscribe.window_messages == 0 {
            return bad_call("the window must be above 0");
        }
        let Some(level) = Some(subscribe.latency_level.unwrap_or(LEVEL_DEFAULT))
            .filter(|level| LEVELS.contains(level))
        else {
            return bad_call("a latency level is from 1 to 8");
        };
        let drops = subscribe.drop_when_full || self.config.force_drop;
        let policy = if drops { Policy::Drop } else { Policy::Wait };
        let has_home = self.federation.is_some() && self.sessions[key].shadow.is_none();
        let kind = match asked {
            (false, false, None) => Kind::Live,
            (true, false, None) | (false, true, _) if has_home => Kind::Remote,
            (true, false, None) => Kind::Member(self.group_for(key, subscribe, selector, policy)?),
            (true, ..) => {
                return bad_call("a live group has no durable and no start: use a durable alone");
            }
            (false, true, _) => self.check_durable(key, subscribe).map(|()| Kind::Durable)?,
            (false, false, Some(start)) => {
                self.check_room_for_call().map(|()| Kind::Replay(start))?
            }
        };
        let window = Window::new(subscribe.window_bytes as usize, subscribe.window_messages);
        let queue = self.add_queue(key, subscribe.id, policy, window);
        self.queues[queue].shareable = kind == Kind::Live;
        self.set_level(key, queue, level);
        Ok((queue, kind))
    }

    /// Their own limit bounds retained values, so they need not fit the queue's.
    fn give_retained(&mut self, target: Target) {
        let selector = &self.queues[target.queue].selectors[target.index as usize];
        for (record, marks) in self.retained.matching(selector, self.now) {
            let queue = &mut self.queues[target.queue];
            if self.budget.room() == 0 {
                queue.push_gap(1);
                self.stats.dropped += 1;
            } else {
                queue.push(
                    target.index,
                    &Records::from_shared(&record, 1).marked(marks),
                    &self.budget,
                    self.now,
                );
            }
        }
        self.list_if_ready(target.queue);
    }

    pub(super) fn add_queue(
        &mut self,
        key: SessionKey,
        id: u32,
        policy: Policy,
        window: Window,
    ) -> QueueKey {
        let queue = self.queues.insert(Queue::new(key, id, policy, window, &self.budget, self.now));
        self.sessions[key].queues.insert(id, queue);
        queue
    }

    fn shared_queue(&self, key: SessionKey, subscribe: &Subscribe) -> Option<QueueKey> {
        self.sessions[key].queues.get(&subscribe.shares).copied().filter(|queue| {
            let queue = &self.queues[*queue];
            queue.shareable
                && u64::from(queue.id) + queue.selectors.len() as u64 == u64::from(subscribe.id)
        })
    }

    pub(super) fn unsubscribe(&mut self, key: SessionKey, id: u32) {
        if id != REPLIES
            && let Some(queue) = self.sessions[key].queues.remove(&id)
        {
            let name = self.sessions[key].identity.name.clone();
            self.remove_queues(&name, [queue].into_iter());
        }
    }

    /// Ends subscriptions of the client with this name.
    pub(super) fn remove_queues(&mut self, client: &str, keys: impl Iterator<Item = QueueKey>) {
        let mut orphans = Orphans::new();
        for key in keys {
            let selectors = &self.queues[key].selectors;
            self.stats.subscriptions -= selectors.len();
            self.filter_bytes -=
                selectors.iter().map(|selector| selector.filter_text().len()).sum::<usize>();
            if let Some(group) = self.queues[key].group {
                self.leave_group(key, group, &mut orphans);
            }
            self.retire_queue(key);
        }
        self.tell_publishers(client, orphans);
    }

    pub(super) fn retire_queue(&mut self, key: QueueKey) {
        self.release_holds(key);
        self.unbridge(key);
        let Some(queue) = self.queues.remove(key) else { return };
        self.end_replay(key, &queue.selectors);
        if self.retiring.is_empty() {
            self.timers.set(self.now, Timer::Retire);
        }
        self.retiring.push((key, queue.selectors));
    }

    pub(super) fn retire_some_patterns(&mut self) {
        for _ in 0..RETIRE_PER_TURN_MAX {
            let Some((queue, selectors)) = self.retiring.last_mut() else { return };
            match selectors.pop() {
                Some(selector) => {
                    let target = Target { queue: *queue, index: selectors.len() as u32 };
                    self.router.remove(&selector, target);
                    self.note_interest(&selector.pattern);
                }
                None => drop(self.retiring.pop()),
            }
        }
        self.timers.set(self.now + RETIRE_PAUSE, Timer::Retire);
    }
}
