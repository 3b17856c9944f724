//! The broker's own messages: each change of a session, on `$sys.clients.STATE`.

use niobus_codec::record::{self, Record};

use super::Engine;
use crate::session::{Identity, Records, SessionKey};

impl Engine {
    pub(super) fn announce(&mut self, key: SessionKey, reason: &str) {
        let session = &self.sessions[key];
        if session.shadow.is_some() {
            return;
        }
        let (identity, state) = (session.identity.clone(), session.state().to_string());
        self.announce_state(&identity, &state, reason);
    }

    pub(super) fn announce_state(&mut self, identity: &Identity, state: &str, reason: &str) {
        let topic = format!("$sys.clients.{state}");
        self.find_targets(topic.as_bytes());
        if self.targets.is_empty() {
            return;
        }
        let address = identity.address.to_string();
        let facts = [
            ("name", &*identity.name),
            ("state", state),
            ("reason", reason),
            ("address", &address),
        ];
        let (mut fields, mut bytes) = (Vec::new(), Vec::new());
        facts
            .iter()
            .for_each(|(name, value)| record::put_property(&mut fields, name, (*value).into()));
        let body = serde_json::Value::from_iter(facts).to_string();
        Record { topic: topic.as_bytes(), fields: &fields, body: body.as_bytes() }.put(&mut bytes);
        self.offer_to_targets(&Records::new(&bytes, 1), None);
    }
}
