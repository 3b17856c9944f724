//! How fast a member consumes, and so how much it may be sent ahead.

use std::time::{Duration, Instant};

/// A member is sent what it consumes in this time and two round trips: enough that it never waits
/// for the broker, and too little to keep from others.
const LEAD_SECONDS: f64 = 0.02;
/// Evidence loses half its weight with each further such time of work.
const MEMORY_SECONDS: f64 = 0.1;
/// A pace is forgotten after an idle time of both this long and this many messages' worth.
const OUTDATED_SECONDS: f64 = 1.0;
const OUTDATED_MESSAGES: f64 = 20.0;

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

    /// Messages per second, unless there is no evidence yet.
    #[inline]
    pub(super) fn rate(&self) -> Option<f64> {
        (self.seconds > 0.0).then(|| self.messages / self.seconds)
    }

    /// Since the last report, or since the member had something to do again.
    #[inline]
    pub(super) fn quiet_seconds(&self, now: Instant) -> f64 {
        (now - self.since).as_secs_f64()
    }

    /// Whether the member has had nothing for so long that its pace may have changed.
    #[inline]
    pub(super) fn is_outdated(&self, now: Instant) -> bool {
        let quiet = self.quiet_seconds(now);
        quiet > OUTDATED_SECONDS && quiet * self.messages > OUTDATED_MESSAGES * self.seconds
    }

    /// A message goes to a member that has no other.
    pub(super) fn start(&mut self, now: Instant) {
        if self.is_outdated(now) {
            (self.messages, self.seconds, self.window) = (0.0, 0.0, 1);
        }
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
