//! A node that has just started, or has been cut off, may not know of every durable. It must not
//! confirm a message as live-only, since such a durable would then miss it silently.

use std::time::Duration;

use niobus_codec::Code;

use crate::engine::Engine;
use crate::engine::storage::Purpose;
use crate::refusal::Refusal;
use crate::store::Request;

/// Live messages wait this long for the node to catch up. Then they go out unconfirmed.
const DOUBT_WAIT_MAX: Duration = Duration::from_secs(2);

pub(in crate::engine) fn unconfirmed() -> Refusal {
    let text = "delivered live, but a durable may have missed it: this node has no majority";
    Refusal::new(Code::OutcomeUnknown, text)
}

impl Engine {
    pub(super) fn begin_doubt(&mut self) {
        if self.storage.is_some() && self.doubt.is_none() {
            self.doubt = Some(self.now + DOUBT_WAIT_MAX);
            self.catch_up();
        }
    }

    fn catch_up(&mut self) {
        self.ask_store(Request::CatchUp, Purpose::CatchUp);
    }

    pub(in crate::engine) fn caught_up(&mut self, outcome: Result<(), Refusal>) {
        if let Err(why) = outcome {
            log::debug!("this node has not caught up: {}", why.text);
        } else if self.federation.as_ref().is_some_and(|federation| federation.view.is_cut_off) {
            self.catch_up();
        } else {
            self.doubt = None;
        }
    }

    #[inline]
    pub(in crate::engine) fn waits_in_doubt(&self) -> bool {
        self.doubt.is_some_and(|until| self.now < until)
    }
}
