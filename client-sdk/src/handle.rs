//! What keeps a session open.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use crate::link::Link;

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

impl Drop for Handle {
    fn drop(&mut self) {
        if let Err(error) = self.close(self.options.timeout.min(DROP_TIME_MAX)) {
            log::warn!("a niobus client was dropped without `close`: {error}");
        }
    }
}
