//! Groups' keys: their limit, the ways in which they close, and who is told.

use std::collections::BTreeMap;
use std::time::Instant;

use niobus_codec::Code;
use niobus_codec::datagram::NoticeKind;
use niobus_codec::record::{Envelope, Record};

use super::Engine;
use crate::refusal::Refusal;
use crate::session::{GroupKey, SessionKey};

/// How many keys each publisher had with a member that has left.
pub(super) type Orphans = BTreeMap<u64, usize>;

impl Engine {
    /// A run is no longer than this, so that the message which meets the limit is alone.
    #[inline]
    pub(super) fn keys_left(&self) -> usize {
        self.config.keys_max.saturating_sub(self.stats.open_keys)
    }

    /// Refuses a message that would open a key among `targets` when there is no room for one.
    pub(super) fn check_room_for_key(&mut self, mut record: &[u8]) -> Result<(), Refusal> {
        let envelope = Record::take(&mut record).and_then(|record| Envelope::parse(record.fields));
        let Some(key) = envelope.ok().and_then(|envelope| envelope.key) else { return Ok(()) };
        let groups = self.targets.iter().filter_map(|target| self.queues.get(target.queue)?.group);
        let opened = groups
            .filter(|group| !self.groups[*group].dispatch.at(self.now).is_open(key.as_bytes()));
        let (opened, limit) = (opened.count(), self.config.keys_max);
        if opened > 0 && self.stats.open_keys + opened > limit {
            let text =
                format!("{limit} keys are open: mark keys' last messages, or raise keys_max");
            return Err(Refusal::new(Code::TooManyKeys, text));
        }
        Ok(())
    }

    pub(super) fn close_key(&mut self, session: SessionKey, subscription: u32, key: &str) {
        if let Some(&member) = self.sessions[session].queues.get(&subscription)
            && let Some(group) = self.queues[member].group
        {
            self.groups[group].dispatch.at(self.now).close(member, key.as_bytes());
            self.serve_group(group);
        }
    }

    /// Closes the keys of a session that has stopped, and tells each member that held any.
    pub(super) fn close_keys_of(&mut self, publisher: u64, name: &str) {
        let mut held = BTreeMap::<SessionKey, usize>::new();
        for key in self.groups.keys().collect::<Vec<_>>() {
            for (member, keys) in self.groups[key].dispatch.publisher_stopped(publisher) {
                *held.entry(self.queues[member].session).or_default() += keys;
            }
            self.serve_group(key);
        }
        for (session, keys) in held {
            self.notify(session, NoticeKind::PublisherStopped, name, keys);
        }
    }

    pub(super) fn tell_publishers(&mut self, member: &str, orphans: Orphans) {
        for (publisher, keys) in orphans {
            if let Some(&session) = self.sessions_by_id.get(&publisher) {
                self.notify(session, NoticeKind::MemberStopped, member, keys);
            } else {
                self.relay_member_stopped(publisher, member, keys);
            }
        }
    }

    pub(super) fn sweep_routes(&mut self, key: GroupKey, due: Instant) {
        let Some(team) = self.groups.get_mut(key).filter(|team| team.sweep_at == Some(due)) else {
            return;
        };
        team.sweep_at = None;
        team.dispatch.at(self.now).sweep();
        self.touch_idle_members(key);
        self.serve_group(key);
    }
}
