//! The time that entries are stamped with. The store's only reader of the wall clock.

use std::time::{Instant, SystemTime};

use parking_lot::Mutex;

/// Milliseconds since 1970. Follows the wall clock forwards. When that is set back, this runs on
/// at the pace of the monotonic clock, so that times to live still end.
pub(super) struct Clock(Mutex<(Instant, u64)>);

impl Clock {
    pub(super) fn not_before(time_ms: u64) -> Clock {
        Clock(Mutex::new((Instant::now(), time_ms)))
    }

    pub(super) fn now_ms(&self) -> u64 {
        let mut anchor = self.0.lock();
        let wall = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let wall_ms = wall.as_millis() as u64;
        let steady_ms = anchor.1.saturating_add(anchor.0.elapsed().as_millis() as u64);
        if wall_ms > steady_ms {
            *anchor = (Instant::now(), wall_ms);
        }
        wall_ms.max(steady_ms)
    }

    /// Keeps up with a time that another node has stamped.
    #[cfg(feature = "cluster")]
    pub(super) fn advance(&self, time_ms: u64) {
        if time_ms > self.now_ms() {
            *self.0.lock() = (Instant::now(), time_ms);
        }
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn skip(&self, ms: u64) {
        self.0.lock().1 += ms;
    }
}
