//! The far end of an uplink: a hidden session that stands for a queue on another node.

use std::net::Ipv4Addr;

use niobus_codec::Code;
use niobus_codec::datagram::Datagram;
use niobus_codec::fields::{Malformed, Secret};

use super::NodeId;
use super::relay::{Header, Kind};
use crate::access::Principal;
use crate::connection_id::ConnectionId;
use crate::engine::Engine;
use crate::engine::lifecycle::shutting_down;
use crate::refusal::Refusal;
use crate::session::{Identity, Session, SessionKey, Shadow};

/// A shadow is always active, on a link that does not exist. The acceptor's ids are all above it.
const NO_LINK: ConnectionId = ConnectionId(0);

impl Engine {
    pub(super) fn open_shadow(&mut self, node: NodeId, open: &Header) {
        if self.closing_at.is_some() {
            return self.say_closed(node, open.id, open.lane, &shutting_down());
        }
        let Some(federation) = &mut self.federation else { return };
        let identity = Identity {
            id: 0,
            name: open.name.as_str().into(),
            // Its own node has checked what it may do.
            principal: Principal::trusted(&open.user),
            token: Secret::default(),
            instance: Secret::default(),
            producer: Secret::default(),
            attempt: 0,
            address: (Ipv4Addr::UNSPECIFIED, 0).into(),
        };
        let Header { id, lane, for_group, late: missed, .. } = *open;
        let shadow = Some(Box::new(Shadow { node, id, lane, for_group, missed, pending: false }));
        let key = self
            .sessions
            .insert(Session { shadow, ..Session::new(identity, NO_LINK, &self.budget, self.now) });
        federation.shadows.insert((node, id), key);
    }

    pub(super) fn steer_shadow(
        &mut self,
        node: NodeId,
        header: &Header,
        body: &[u8],
    ) -> Result<(), Malformed> {
        let known = self
            .federation
            .as_ref()
            .and_then(|federation| federation.shadows.get(&(node, header.id)));
        let Some(&key) = known else { return Ok(()) };
        match header.kind {
            Kind::Up => {
                if let Err(why) = self.handle(key, Datagram::decode(body)?) {
                    self.stop(key, &why);
                }
                self.admit_to_missing(key);
            }
            Kind::Standing => {
                self.sessions[key]
                    .shadow
                    .iter_mut()
                    .for_each(|shadow| shadow.pending = header.pending);
                if header.draining {
                    drop(self.drain(key))
                } else {
                    self.undrain(key)
                }
                self.update_standing(key);
            }
            _ => self.stop(key, &Refusal::new(Code::Closed, "its subscription has ended")),
        }
        Ok(())
    }

    /// Reports a gap if this node published anything before a late shadow had its subscription.
    fn admit_to_missing(&mut self, key: SessionKey) {
        if let Some(Session { shadow: Some(shadow), queues, .. }) = self.sessions.get_mut(key)
            && let Some(&queue) = queues.values().next()
            && std::mem::take(&mut shadow.missed)
            && self.stats.published > 0
        {
            self.queues[queue].push_uncounted_gap();
            self.list_if_ready(queue);
        }
    }

    /// Relays all that a shadow has to send. The channel loses nothing, so it needs no
    /// acknowledgement, and the subscription's window bounds what is on its way.
    pub(in crate::engine) fn hand_over_shadow(&mut self, key: SessionKey) {
        let Some(Session { shadow: Some(shadow), stream, .. }) = self.sessions.get_mut(key) else {
            return;
        };
        let (node, lane, header) = (shadow.node, shadow.lane, Header::of(Kind::Down, shadow.id));
        for body in stream.take_bodies() {
            self.relay(node, lane, &header, body);
        }
    }

    pub(in crate::engine) fn end_shadow(&mut self, shadow: &Shadow, why: &Refusal) {
        self.federation
            .iter_mut()
            .for_each(|federation| _ = federation.shadows.remove(&(shadow.node, shadow.id)));
        if why.code != Code::Closed {
            self.say_closed(shadow.node, shadow.id, shadow.lane, why);
        }
    }

    fn say_closed(&mut self, node: NodeId, id: u64, lane: u8, why: &Refusal) {
        let header =
            Header { code: Some(why.code), text: why.text.clone(), ..Header::of(Kind::Closed, id) };
        self.relay(node, lane, &header, None);
    }

    pub(super) fn close_shadows_of(&mut self, node: NodeId) {
        let all = self.federation.iter().flat_map(|federation| &federation.shadows);
        let theirs: Vec<_> = all.filter(|((of, _), _)| *of == node).map(|(_, key)| *key).collect();
        theirs
            .into_iter()
            .for_each(|key| self.stop(key, &Refusal::new(Code::Closed, "its node is gone")));
    }

    /// The shadows here of the client with this name.
    pub(in crate::engine) fn shadows_named(&self, name: &str) -> Vec<SessionKey> {
        let all =
            self.federation.iter().flat_map(|federation| federation.shadows.values().copied());
        all.filter(|key| {
            *self.sessions[*key].identity.name == *name && !self.memberships(*key).is_empty()
        })
        .collect()
    }
}
