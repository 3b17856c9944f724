//! Each topic's recent rate.
//!
//! Counting every run would cost a look-up for each message when topics alternate. So past a number
//! of runs in a period, short runs are sampled, and rates become estimates.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::key::Key;

const PERIOD: Duration = Duration::from_secs(2);
/// A topic is listed for this many periods after its last message.
const LISTED_PERIODS: u64 = 150;
/// Further topics go uncounted until others have fallen silent.
const TOPICS_MAX: usize = 4096;
const EXACT_RUNS_MAX: u32 = 8192;
/// One in this many short runs is counted. A prime, so as not to keep step with a cycle of topics.
const SAMPLE_ONE_IN: u32 = 127;

pub(super) struct Traffic {
    counts: HashMap<Key, Counts>,
    epoch: Instant,
    period: u64,
    period_end: Instant,
    runs: u32,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    period: u64,
    /// Messages and bytes, in that period and the one before.
    latest: [u64; 2],
    earlier: [u64; 2],
}

impl Traffic {
    pub(super) fn new(now: Instant) -> Traffic {
        Traffic {
            counts: HashMap::default(),
            epoch: now,
            period: 0,
            period_end: now + PERIOD,
            runs: 0,
        }
    }

    #[inline]
    pub(super) fn note(&mut self, topic: &[u8], messages: u32, bytes: usize, now: Instant) {
        self.runs = self.runs.wrapping_add(1);
        if self.runs <= EXACT_RUNS_MAX || messages >= SAMPLE_ONE_IN || now >= self.period_end {
            self.count(topic, [messages.into(), bytes as u64], now);
        } else if self.runs.is_multiple_of(SAMPLE_ONE_IN) {
            self.count(
                topic,
                [messages.into(), bytes as u64].map(|n| n * u64::from(SAMPLE_ONE_IN)),
                now,
            );
        }
    }

    fn count(&mut self, topic: &[u8], amounts: [u64; 2], now: Instant) {
        if now >= self.period_end {
            let (period, passed) = self.period_at(now);
            (self.period, self.period_end, self.runs) =
                (period, now + PERIOD.mul_f64(1.0 - passed), 0);
            let kept = if self.counts.len() < TOPICS_MAX { LISTED_PERIODS } else { 1 };
            self.counts.retain(|_, counts| counts.period + kept >= period);
        }
        if self.counts.len() < TOPICS_MAX && !topic.is_empty() && !self.counts.contains_key(topic) {
            self.counts.insert(Key::new(topic), Counts::default());
        }
        if let Some(counts) = self.counts.get_mut(topic) {
            *counts = counts.in_period(self.period);
            counts.latest = [0, 1].map(|index| counts.latest[index] + amounts[index]);
        }
    }

    pub(super) fn topics(&self, now: Instant) -> impl Iterator<Item = &str> {
        let period = self.period_at(now).0;
        let recent =
            self.counts.iter().filter(move |(_, counts)| counts.period + LISTED_PERIODS >= period);
        recent.filter_map(|(topic, _)| std::str::from_utf8(topic.as_bytes()).ok())
    }

    /// Messages and bytes per second, over the last period's length of time.
    pub(super) fn rates(&self, topic: &str, now: Instant) -> (f64, f64) {
        let (period, passed) = self.period_at(now);
        let counts =
            self.counts.get(topic.as_bytes()).copied().unwrap_or_default().in_period(period);
        let rate = |index: usize| {
            (counts.latest[index] as f64 + counts.earlier[index] as f64 * (1.0 - passed))
                / PERIOD.as_secs_f64()
        };
        (rate(0), rate(1))
    }

    /// Which period it is, and what part of that has passed.
    fn period_at(&self, now: Instant) -> (u64, f64) {
        let periods = (now - self.epoch).div_duration_f64(PERIOD);
        (periods as u64, periods.fract())
    }
}

impl Counts {
    fn in_period(self, period: u64) -> Counts {
        match period.saturating_sub(self.period) {
            0 => self,
            1 => Counts { period, latest: [0; 2], earlier: self.latest },
            _ => Counts { period, ..Counts::default() },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_exact_when_quiet_close_when_busy_and_fall_to_zero() {
        let start = Instant::now();
        for (per_second, tolerance) in [(100, 0.02), (100_000, 0.1)] {
            let mut traffic = Traffic::new(start);
            for index in 0..10 * per_second {
                let topic = ["a", "b"][index as usize % 2];
                traffic.note(
                    topic.as_bytes(),
                    1,
                    10,
                    start + Duration::from_secs(1) * index / per_second,
                );
            }
            let (messages, bytes) = traffic.rates("a", start + Duration::from_secs(10));
            assert!((2.0 * messages / f64::from(per_second) - 1.0).abs() < tolerance, "{messages}");
            assert_eq!(
                (bytes, traffic.rates("a", start + 10 * PERIOD)),
                (10.0 * messages, (0.0, 0.0))
            );
            assert_eq!(traffic.topics(start + 200 * PERIOD).count(), 0);
        }
    }
}
