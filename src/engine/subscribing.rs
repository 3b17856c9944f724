//! Subscriptions coming and going.

use std::time::Duration;

use niobus_codec::admin::Answer;
use niobus_codec::datagram::Subscribe;
use niobus_codec::deliver::REPLIES;
use niobus_codec::{Code, topic};

use super::groups::Orphans;
use super::timers::Timer;
use super::{Caller, Engine, Target};
use crate::refusal::Refusal;
use crate::session::{Policy, Queue, QueueKey, SessionKey, Window};

/// Patterns leave the router this many at a time, so that a client with a great many of them
/// does not stall publishing when it goes.
const RETIRE_PER_TURN_MAX: usize = 2048;
const RETIRE_PAUSE: Duration = Duration::from_millis(1);

impl Engine {
    pub(super) fn subscribe(&mut self, key: SessionKey, subscribe: &Subscribe) {
        let outcome = self.try_subscribe(key, subscribe);
        self.respond(Caller::Session(key, subscribe.id), outcome.map(|()| Answer::default()));
        if let Some(group) =
            self.sessions[key].queues.get(&subscribe.id).and_then(|queue| self.queues[*queue].group)
        {
            self.serve_group(group);
        }
    }

    fn try_subscribe(&mut self, key: SessionKey, subscribe: &Subscribe) -> Result<(), Refusal> {
        topic::check_pattern(&subscribe.pattern)
            .map_err(|error| Refusal::new(Code::BadPattern, error))?;
        if self.stats.subscriptions >= self.config.subscriptions_max {
            let text = format!("the limit of {} is reached", self.config.subscriptions_max);
            return Err(Refusal::new(Code::TooManySubscriptions, text));
        }
        let queue_key = match subscribe.shares {
            0 => self.new_queue(key, subscribe)?,
            first if subscribe.group.is_empty() => self.shared_queue(key, first, subscribe.id)?,
            _ => return Err(Refusal::new(Code::BadCall, "a group's member shares no queue")),
        };
        let queue = &mut self.queues[queue_key];
        if queue.group.is_none() {
            let target = Target { queue: queue_key, index: queue.patterns.len() as u32 };
            self.router.insert(&subscribe.pattern, target);
        }
        queue.patterns.push(subscribe.pattern.as_str().into());
        self.stats.subscriptions += 1;
        Ok(())
    }

    fn new_queue(&mut self, key: SessionKey, subscribe: &Subscribe) -> Result<QueueKey, Refusal> {
        if subscribe.id == REPLIES || self.sessions[key].queues.contains_key(&subscribe.id) {
            return Err(Refusal::new(Code::BadCall, "the subscription's id is 0 or in use"));
        }
        if subscribe.window_bytes == 0 || subscribe.window_messages == 0 {
            return Err(Refusal::new(Code::BadCall, "the window must be above 0"));
        }
        let drops = subscribe.drop_when_full || self.config.force_drop;
        let policy = if drops { Policy::Drop } else { Policy::Wait };
        let window = Window::new(subscribe.window_bytes as usize, subscribe.window_messages);
        let group =
            (!subscribe.group.is_empty()).then(|| self.group_for(subscribe, policy)).transpose()?;
        let queue = self.add_queue(key, subscribe.id, policy, window);
        if let Some(group) = group {
            self.join_group(queue, group, subscribe);
        }
        Ok(queue)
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

    fn shared_queue(&self, key: SessionKey, first: u32, id: u32) -> Result<QueueKey, Refusal> {
        let is_next = |queue: &QueueKey| {
            let queue = &self.queues[*queue];
            queue.group.is_none() && u64::from(first) + queue.patterns.len() as u64 == u64::from(id)
        };
        let queue = self.sessions[key].queues.get(&first).copied().filter(is_next);
        queue
            .ok_or_else(|| Refusal::new(Code::BadCall, "that queue cannot be shared under this id"))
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
            self.stats.subscriptions -= self.queues[key].patterns.len();
            if let Some(group) = self.queues[key].group {
                self.leave_group(key, group, &mut orphans);
            }
            self.retire_queue(key);
        }
        self.tell_publishers(client, orphans);
    }

    pub(super) fn retire_queue(&mut self, key: QueueKey) {
        self.release_holds(key);
        let Some(queue) = self.queues.remove(key) else { return };
        if self.retiring.is_empty() {
            self.timers.set(self.now, Timer::Retire);
        }
        self.retiring.push((key, queue.patterns));
    }

    pub(super) fn retire_some_patterns(&mut self) {
        for _ in 0..RETIRE_PER_TURN_MAX {
            let Some((queue, patterns)) = self.retiring.last_mut() else { return };
            match patterns.pop() {
                Some(pattern) => {
                    let target = Target { queue: *queue, index: patterns.len() as u32 };
                    self.router.remove(&pattern, target);
                }
                None => drop(self.retiring.pop()),
            }
        }
        self.timers.set(self.now + RETIRE_PAUSE, Timer::Retire);
    }
}
