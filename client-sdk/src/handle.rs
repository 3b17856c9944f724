//! What keeps a session open.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use niobus_codec::admin::{Answer, Channel};
use niobus_codec::datagram::Call;
use niobus_codec::{AdminError, Code};

use crate::error::Error;
use crate::link::{Haste, Link};
use crate::slot::Slot;

/// How long a drop may wait, for a flush or for a handler.
pub(crate) const DROP_TIME_MAX: Duration = Duration::from_secs(5);

/// Shared by clients, subscriptions and pending answers. The last of them to go closes the link.
pub(crate) struct Handle(pub(crate) Arc<Link>);

impl Deref for Handle {
    type Target = Link;

    #[inline]
    fn deref(&self) -> &Link {
        &self.0
    }
}

impl Handle {
    pub(crate) fn ask_broker(&self, call: Call, timeout: Duration) -> Result<Answer, Error> {
        let slot = Slot::new();
        let id = self.change(Haste::Now, |session| session.call(call, slot.clone()))?;
        self.answer(&slot, timeout).unwrap_or_else(|| {
            self.lock().session.forget_call(id);
            Err(Error::timeout("the broker's answer"))
        })
    }
}

impl Channel for Handle {
    fn call(&self, call: Call, timeout: Duration) -> Result<Answer, AdminError> {
        self.ask_broker(call, timeout).map_err(|error| match error {
            Error::Refused { code, text, .. } | Error::Closed { code, text } => {
                AdminError::new(code, text)
            }
            Error::Timeout { .. } => AdminError::new(Code::TimedOut, error),
            _ => AdminError::new(Code::LinkLost, error),
        })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if let Err(error) = self.close(self.options.timeout.min(DROP_TIME_MAX)) {
            log::warn!("a niobus client was dropped without `close`: {error}");
        }
    }
}
