//! Calls that wait for their answers, each for as long as its caller does, and the advertisements
//! that some of them leave standing.

use std::sync::Arc;

use foldhash::HashMap;
use niobus_codec::admin::Answer;
use niobus_codec::datagram::{Advertise, Call, Datagram, Done, Row, Unsubscribe};

use super::subscriptions::FIRST_CALL_ID;
use crate::error::Error;
use crate::interest::Interest;
use crate::slot::Slot;

#[derive(Default)]
pub(super) struct Calls {
    waiting: HashMap<u32, (Vec<Row>, Arc<Slot<Answer>>)>,
    last_id: u32,
    pub(super) unsent: Vec<(u32, Datagram<'static>)>,
    advertised: HashMap<u32, (Advertise, Arc<Interest>)>,
}

impl Calls {
    /// Returns the call's id.
    pub(super) fn add(&mut self, call: Call, slot: Arc<Slot<Answer>>) -> u32 {
        let id = self.expect(slot);
        self.unsent.push((id, Datagram::Call(Call { id, ..call })));
        id
    }

    pub(super) fn advertise(
        &mut self,
        advertise: Advertise,
        interest: Arc<Interest>,
        slot: Arc<Slot<Answer>>,
    ) -> u32 {
        let id = self.expect(slot);
        let advertise = Advertise { id, ..advertise };
        self.unsent.push((id, Datagram::Advertise(advertise.clone())));
        self.advertised.insert(id, (advertise, interest));
        id
    }

    pub(super) fn withdraw(&mut self, id: u32) {
        self.forget(id);
        self.advertised.remove(&id);
        self.unsent.push((id, Datagram::Withdraw(Unsubscribe { id })));
    }

    /// Makes the advertisements be sent again, to a new session.
    pub(super) fn renew(&mut self) {
        let again = |(id, (advertise, _)): (&u32, &(Advertise, _))| {
            (*id, Datagram::Advertise(advertise.clone()))
        };
        self.unsent.extend(self.advertised.iter().map(again));
    }

    /// Returns the topic, if this is news.
    pub(super) fn set_interest(&self, id: u32, subscribed: bool) -> Option<String> {
        let (advertise, interest) = self.advertised.get(&id)?;
        interest.set(subscribed).then(|| advertise.topic.clone())
    }

    pub(super) fn end_advertisements(&self) {
        self.advertised.values().for_each(|(_, interest)| interest.end());
    }

    fn expect(&mut self, slot: Arc<Slot<Answer>>) -> u32 {
        self.last_id = self.last_id.wrapping_add(1) | FIRST_CALL_ID;
        self.waiting.insert(self.last_id, (Vec::new(), slot));
        self.last_id
    }

    pub(super) fn forget(&mut self, id: u32) {
        self.waiting.remove(&id);
        self.unsent.retain(|(other, _)| *other != id);
    }

    pub(super) fn add_row(&mut self, row: Row) {
        if let Some((rows, _)) = self.waiting.get_mut(&row.id) {
            rows.push(row);
        }
    }

    pub(super) fn answered(&mut self, done: Done) {
        if let Some((rows, slot)) = self.waiting.remove(&done.id) {
            slot.fill(match done.code {
                None => Ok(Answer { rows, text: done.text }),
                Some(code) => Err(Error::refused(code, done.text)),
            });
        }
    }

    pub(super) fn fail_all(&mut self, why: &Error) {
        self.unsent.clear();
        for (_, (_, slot)) in self.waiting.drain() {
            slot.fill(Err(why.clone()));
        }
    }
}
