//! A node that has just started, is cut off or lags may not know of every durable. It must not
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
    let text = "delivered live, but a durable may have missed it: this node lags, or is cut off";
    Refusal::new(Code::OutcomeUnknown, text)
}

impl Engine {
    /// A catching up that is under way may have begun before what the node has now missed.
    pub(crate) fn doubt_anew(&mut self) {
        if let Some(federation) = &mut self.federation {
            federation.is_catch_up_stale = self.doubt.is_some();
        }
        self.begin_doubt();
    }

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
        } else if let Some(federation) = &mut self.federation
            && (std::mem::take(&mut federation.is_catch_up_stale) || federation.view.is_cut_off)
        {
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
