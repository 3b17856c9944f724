//! Operators' calls that wait for their answers. Each lasts as long as its caller waits.

use std::sync::Arc;

use foldhash::HashMap;
use niobus_codec::admin::Answer;
use niobus_codec::datagram::{Call, Done, Row};

use super::subscriptions::FIRST_CALL_ID;
use crate::error::Error;
use crate::slot::Slot;

#[derive(Default)]
pub(super) struct Calls {
    waiting: HashMap<u32, (Vec<Row>, Arc<Slot<Answer>>)>,
    last_id: u32,
    pub(super) unsent: Vec<Call>,
}

impl Calls {
    /// Returns the call's id.
    pub(super) fn add(&mut self, call: Call, slot: Arc<Slot<Answer>>) -> u32 {
        self.last_id = self.last_id.wrapping_add(1) | FIRST_CALL_ID;
        self.waiting.insert(self.last_id, (Vec::new(), slot));
        self.unsent.push(Call { id: self.last_id, ..call });
        self.last_id
    }

    pub(super) fn forget(&mut self, id: u32) {
        self.waiting.remove(&id);
        self.unsent.retain(|call| call.id != id);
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
