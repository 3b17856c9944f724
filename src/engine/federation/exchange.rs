//! Sending relays, and sorting those that come.

use bytes::Bytes;
use niobus_codec::datagram::Datagram;
use niobus_codec::fields::Malformed;

use super::relay::{self, CONTROL_LANE, Header, Kind, Relay};
use super::{Federation, NodeId};
use crate::engine::{Action, Engine};

impl Engine {
    /// Takes a [`Relay`] of another node's engine, with its parts joined.
    pub(crate) fn relayed(&mut self, from: NodeId, bytes: &[u8]) {
        let known = |federation: &Federation| {
            from == federation.me || federation.view.peers.contains_key(&from)
        };
        if self.federation.as_deref().is_some_and(known)
            && let Err(error) =
                relay::split(bytes).and_then(|(header, body)| self.take_relayed(from, header, body))
        {
            log::error!("node {from:x} sent what this one cannot read: {error}");
        }
    }

    fn take_relayed(&mut self, from: NodeId, header: Header, body: &[u8]) -> Result<(), Malformed> {
        match header.kind {
            Kind::Open => self.open_shadow(from, &header),
            Kind::Up | Kind::Standing | Kind::Close => self.steer_shadow(from, &header, body)?,
            Kind::Down => self.take_from_shadow(header.id, Datagram::decode(body)?)?,
            Kind::Closed => self.shadow_closed(from, &header),
            Kind::Reply => self.take_reply(body)?,
            Kind::MemberStopped => {
                if let Some(&session) = self.sessions_by_id.get(&header.id) {
                    self.send(session, &Datagram::decode(body)?);
                }
            }
            Kind::PublisherStopped => self.take_publisher_stopped(&header),
            Kind::Claim => self.give_way(&header),
            Kind::Call => self.take_call(from, header.id, Datagram::decode(body)?),
            Kind::AskWarning => self.give_drain_warning(from, &header),
            Kind::Answer => self.take_answer(from, header),
            Kind::RestartFeed => self.restart_feed(header.id),
            Kind::Unknown => {}
        }
        Ok(())
    }

    /// Handles what this node has relayed to itself. Returns whether there was anything.
    pub(in crate::engine) fn take_looped(&mut self) -> bool {
        let Some(federation) = self.federation.as_mut().filter(|known| !known.looped.is_empty())
        else {
            return false;
        };
        let me = federation.me;
        std::mem::take(&mut federation.looped).iter().for_each(|bytes| self.relayed(me, bytes));
        true
    }

    pub(super) fn relay(
        &mut self,
        to: NodeId,
        lane: u8,
        header: &Header,
        body: impl IntoIterator<Item = Bytes>,
    ) {
        let Some(federation) = &mut self.federation else { return };
        let parts = relay::join(header, body);
        if to == federation.me {
            federation.looped.push_back(parts.concat().into());
        } else if let Some(&epoch) = federation.view.peers.get(&to) {
            self.actions.push(Action::Relay(Relay { to, epoch, lane, parts }.into()));
        }
    }

    pub(super) fn relay_to_peers(&mut self, header: &Header) {
        let peers = self.federation.iter().flat_map(|federation| federation.view.peers.keys());
        peers
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|node| self.relay(node, CONTROL_LANE, header, None));
    }
}
