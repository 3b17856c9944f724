//! What goes up an uplink: credit, and a member's word and standing.

use std::time::Duration;

use niobus_codec::datagram::{Advance, Consumed, Datagram};

use super::relay::{CONTROL_LANE, Header, Kind};
use super::uplinks::{SHADOW_QUEUE, WINDOW_BYTES, WINDOW_MESSAGES};
use crate::engine::Engine;
use crate::engine::timers::Timer;
use crate::session::{Drain, QueueKey, SessionKey};

/// How often credit that is owed, and a member with no home, are looked at again.
const TIDY_INTERVAL: Duration = Duration::from_millis(50);

impl Engine {
    /// Passes on a client's progress: all of it to a member's home, and otherwise as credit.
    pub(in crate::engine) fn relay_consumed(&mut self, key: QueueKey, messages: u32, bytes: u64) {
        let Some(bridge) = self.bridge_mut(key) else { return };
        if !bridge.is_member() {
            return self.repay(key, (messages, bytes), false);
        }
        let stale = (messages.min(bridge.stale.0), bytes.min(bridge.stale.1));
        bridge.stale = (bridge.stale.0 - stale.0, bridge.stale.1 - stale.1);
        let advance = Advance {
            subscription: SHADOW_QUEUE,
            messages: messages - stale.0,
            bytes: bytes - stale.1,
        };
        self.relay_to_home(key, &Datagram::Consumed(Consumed { advances: vec![advance] }));
    }

    /// Opens shadows' windows again: wholly while the queue has room, and else by what was just
    /// `consumed`. So a slow subscriber holds back other nodes' publishers as it does this one's.
    pub(super) fn repay(&mut self, key: QueueKey, consumed: (u32, u64), however_little: bool) {
        let has_room = self.has_room(key);
        let Some(bridge) = self.bridge_mut(key) else { return };
        let debtors = bridge.uplinks.iter().filter(|uplink| uplink.owed.0 > 0).count().max(1);
        let share = if has_room {
            (u32::MAX, u64::MAX)
        } else {
            (consumed.0.div_ceil(debtors as u32), consumed.1 / debtors as u64)
        };
        let mut repaid = Vec::new();
        for uplink in &mut bridge.uplinks {
            // Each report costs a message between nodes, so small debts wait for the timer.
            let worthwhile = !has_room
                || however_little
                || uplink.owed.0 >= WINDOW_MESSAGES / 4
                || uplink.owed.1 >= (WINDOW_BYTES / 4).into();
            let messages = share.0.min(uplink.owed.0);
            if messages > 0 && worthwhile {
                let bytes = if messages == uplink.owed.0 {
                    uplink.owed.1
                } else {
                    share.1.min(uplink.owed.1)
                };
                uplink.owed = (uplink.owed.0 - messages, uplink.owed.1 - bytes);
                repaid.push((
                    uplink.node,
                    uplink.id,
                    Advance { subscription: SHADOW_QUEUE, messages, bytes },
                ));
            }
        }
        if bridge.uplinks.iter().any(|uplink| uplink.owed.0 > 0) {
            self.tidy_later(key);
        }
        for (node, id, advance) in repaid {
            self.send_up(node, id, &Datagram::Consumed(Consumed { advances: vec![advance] }));
        }
    }

    /// A group's queues drop by themselves once they have stalled. A plain one leaves that to its
    /// shadows.
    fn has_room(&self, key: QueueKey) -> bool {
        let is_full =
            |key: QueueKey| self.queues[key].backlog_bytes() >= self.queue_bytes_max() / 2;
        let Some(team) = self.queues[key].group.map(|group| &self.groups[group]) else {
            return !is_full(key);
        };
        let mut queues = team.dispatch.members().map(|(member, _)| member).chain([key]);
        !queues.any(|key| is_full(key) && !self.has_stalled(&self.queues[key]))
    }

    pub(super) fn tidy_later(&mut self, key: QueueKey) {
        let Some(federation) = &mut self.federation else { return };
        if federation.untidy.is_empty() {
            self.timers
                .set(self.now + TIDY_INTERVAL.min(self.config.stall_limit / 4), Timer::Bridges);
        }
        federation.untidy.insert(key);
    }

    pub(in crate::engine) fn tidy_bridges(&mut self) {
        for key in self
            .federation
            .as_mut()
            .map(|federation| std::mem::take(&mut federation.untidy))
            .unwrap_or_default()
        {
            if self.queues.contains_key(key) {
                self.repay(key, (0, 0), true);
                self.review_bridge(key);
            }
        }
    }

    /// Sends a member's word to its home. False if it is no such member.
    pub(in crate::engine) fn relay_for_member(
        &mut self,
        session: SessionKey,
        datagram: &mut Datagram<'_>,
    ) -> bool {
        let subscription = match datagram {
            Datagram::Ack(ack) => &mut ack.subscription,
            Datagram::Nack(postpone) | Datagram::Extend(postpone) => &mut postpone.subscription,
            Datagram::CloseKey(close) => &mut close.subscription,
            _ => return false,
        };
        let member = self.sessions[session].queues.get(subscription).copied();
        let Some(key) = member.filter(|key| self.queues[*key].is_remote_member) else {
            return false;
        };
        *subscription = SHADOW_QUEUE;
        if let Datagram::Ack(ack) = datagram {
            self.keep_ack(key, ack);
        }
        self.relay_to_home(key, datagram);
        true
    }

    fn relay_to_home(&mut self, key: QueueKey, datagram: &Datagram<'_>) {
        if let Some((node, id)) = self
            .bridge_mut(key)
            .and_then(|bridge| bridge.uplinks.first())
            .map(|home| (home.node, home.id))
        {
            self.send_up(node, id, datagram);
        }
    }

    pub(in crate::engine) fn relay_standing(&mut self, session: SessionKey) {
        if self.federation.is_some() {
            let queues: Vec<_> = self.sessions[session].queues.values().copied().collect();
            queues.into_iter().for_each(|queue| self.relay_standing_of(session, queue));
        }
    }

    pub(super) fn relay_standing_of(&mut self, session: SessionKey, key: QueueKey) {
        let Some(session) =
            self.sessions.get(session).filter(|_| self.queues[key].is_remote_member)
        else {
            return;
        };
        let (pending, draining) = (session.link().is_none(), session.drain != Drain::No);
        let Some(home) = self.bridge_mut(key).and_then(|bridge| bridge.uplinks.first_mut()) else {
            return;
        };
        home.clear &= draining;
        let (node, header) =
            (home.node, Header { pending, draining, ..Header::of(Kind::Standing, home.id) });
        self.relay(node, CONTROL_LANE, &header, None);
    }

    /// Whether the homes of a draining session's members have nothing left for them.
    pub(in crate::engine) fn are_homes_clear(&self, session: SessionKey) -> bool {
        let Some(federation) = &self.federation else { return true };
        let bridges =
            self.sessions[session].queues.values().filter_map(|key| federation.bridges.get(key));
        bridges
            .filter(|bridge| bridge.is_member())
            .all(|bridge| bridge.uplinks.iter().all(|home| home.clear))
    }
}
