//! What other nodes must hear of a client: replies for it, its name, and its end.

use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Hello, LEVEL_DEFAULT, Notice, NoticeKind};
use niobus_codec::fields::Malformed;
use niobus_codec::record::{Envelope, Record, ReplyTo};

use super::relay::{self, CONTROL_LANE, Header, Kind};
use crate::engine::Engine;
use crate::refusal::Refusal;
use crate::session::{Records, Session};

/// How many stopped publishers of other nodes are remembered. Their last messages may still come.
const STOPPED_MAX: usize = 4096;

impl Engine {
    /// Passes a reply to the node of the session that asked. False if there is none.
    pub(in crate::engine) fn relay_reply(&mut self, to: ReplyTo, records: &Records<'_>) -> bool {
        let node = self.federation.as_ref().and_then(|federation| federation.node_of(to.session));
        let send = |node| {
            self.relay(
                node,
                LEVEL_DEFAULT,
                &Header::of(Kind::Reply, 0),
                Some(records.share(&self.budget)),
            )
        };
        node.map(send).is_some()
    }

    pub(super) fn take_reply(&mut self, record: &[u8]) -> Result<(), Malformed> {
        let to = Envelope::skim(Record::take(&mut &record[..])?.fields).reply_to;
        let asker = to.and_then(|to| self.sessions_by_id.get(&to.session)).copied();
        if let Some(Err(why)) = asker.map(|asker| self.offer_reply(asker, &Records::new(record, 1)))
        {
            self.stats.dropped += 1;
            log::debug!("dropped a reply from another node: {}", why.text);
        }
        Ok(())
    }

    /// Tells a publisher on another node that a member with keys of its own has left.
    pub(in crate::engine) fn relay_member_stopped(
        &mut self,
        publisher: u64,
        member: &str,
        keys: usize,
    ) {
        if let Some(node) =
            self.federation.as_ref().and_then(|federation| federation.node_of(publisher))
        {
            let notice =
                Notice { kind: NoticeKind::MemberStopped, name: member.into(), keys: keys as u64 };
            let body = relay::body_of(&Datagram::Notice(notice));
            self.relay(node, CONTROL_LANE, &Header::of(Kind::MemberStopped, publisher), Some(body));
        }
    }

    pub(in crate::engine) fn relay_publisher_stopped(&mut self, session: &Session) {
        if session.intake.last > 0 {
            let name = session.identity.name.to_string();
            self.relay_to_peers(&Header {
                name,
                ..Header::of(Kind::PublisherStopped, session.identity.id)
            });
        }
    }

    pub(super) fn take_publisher_stopped(&mut self, stopped: &Header) {
        if let Some(federation) = &mut self.federation {
            federation.stopped_publishers.truncate(STOPPED_MAX - 1);
            federation.stopped_publishers.push_front(stopped.id);
        }
        self.close_keys_of(stopped.id, &stopped.name);
    }

    pub(in crate::engine) fn has_publisher_stopped(&self, id: u64) -> bool {
        self.federation
            .as_ref()
            .is_some_and(|federation| federation.stopped_publishers.contains(&id))
    }

    /// Tells the other nodes of a new session that has a name, or has moved here from one of them.
    pub(in crate::engine) fn claim_everywhere(&mut self, hello: &Hello, user: &str) {
        if !hello.name.is_empty() || hello.session != 0 {
            let (name, user) = (hello.name.clone(), user.into());
            self.relay_to_peers(&Header {
                name,
                user,
                token: hello.token,
                ..Header::of(Kind::Claim, hello.session)
            });
        }
    }

    pub(super) fn give_way(&mut self, claim: &Header) {
        let moved = self
            .sessions_by_id
            .get(&claim.id)
            .filter(|key| self.sessions[**key].identity.token == claim.token);
        if let Some(&key) = moved {
            self.stop(key, &Refusal::new(Code::Expired, "the client has moved to another node"));
        }
        let named = self.sessions_by_name.get(&*claim.name).copied();
        if let Some(key) =
            named.filter(|key| self.sessions[*key].identity.principal.user == claim.user)
        {
            self.stop(
                key,
                &Refusal::new(Code::Replaced, format!("another client is now {:?}", claim.name)),
            );
        }
    }
}
