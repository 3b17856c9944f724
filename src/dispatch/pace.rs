//! How fast a member consumes, and so how much it may be sent ahead.

use std::time::{Duration, Instant};

/// A member is sent what it consumes in this time and two round trips: enough that it never waits
/// for the broker, and too little to keep from others.
const LEAD_SECONDS: f64 = 0.02;
/// Evidence loses half its weight with each further such time of work.
const MEMORY_SECONDS: f64 = 0.1;

pub(super) struct Pace {
    /// Recent messages, and the time that they took, of those that were there when wanted.
    messages: f64,
    seconds: f64,
    round_trip: Option<Duration>,
    /// The last report, or the end of a time with nothing to do.
    since: Instant,
    /// The next report times a round trip, and says nothing of the work.
    was_idle: bool,
    window: usize,
}

impl Pace {
    pub(super) fn new(now: Instant) -> Pace {
        Pace {
            messages: 0.0,
            seconds: 0.0,
            round_trip: None,
            since: now,
            was_idle: true,
            window: 1,
        }
    }

    #[inline]
    pub(super) fn window(&self) -> usize {
        self.window
    }

    /// A message goes to a member that has no other.
    pub(super) fn start(&mut self, now: Instant) {
        self.was_idle |= now > self.since;
        self.since = now;
    }

    pub(super) fn consumed(&mut self, mut count: usize, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.since, now);
        if std::mem::take(&mut self.was_idle) {
            self.round_trip = Some(self.round_trip.map_or(elapsed, |least| least.min(elapsed)));
            count = count.saturating_sub(1);
        }
        if count == 0 {
            return;
        }
        let kept = MEMORY_SECONDS / (MEMORY_SECONDS + elapsed.as_secs_f64());
        self.messages = self.messages * kept + count as f64;
        self.seconds = self.seconds * kept + elapsed.as_secs_f64();
        let lead = LEAD_SECONDS + 2.0 * self.round_trip.unwrap_or_default().as_secs_f64();
        let wanted = (self.messages / self.seconds * lead) as usize;
        self.window = wanted.clamp(1, self.window + count);
    }
}
