//! Who sends what to whom.

use std::time::Duration;

use anyhow::{Result, ensure};
use niobus_codec::text::{parse_duration, parse_size};

use crate::stamp::STAMP_BYTES;

const CLIENTS_MAX: usize = 10_000;
const TOPICS_MAX: usize = 1_000_000;
const SIZE_MAX: u64 = 128 << 20;
/// A publisher's turn, when nothing else limits it.
const BURST_BYTES: usize = 64 * 1024;

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Workload {
    /// Publishing connections
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) publishers: usize,
    /// Subscribing connections. They divide the topics among them, or share them if there are fewer
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) subscribers: usize,
    /// Topics; each message goes to a random one
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) topics: usize,
    /// Size of a message's body, such as 128 or 16KiB
    #[arg(long, default_value = "128", value_parser = size)]
    pub(crate) size: usize,
    /// How long to publish, such as 500ms or 30s
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    pub(crate) duration: Duration,
    /// Publish this many messages a second in all, rather than flat out
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) rate: Option<u32>,
    /// Keep at most this many messages on their way to each subscriber
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub(crate) in_flight: Option<u64>,
    /// Move on to the next publisher after each message
    #[arg(long)]
    pub(crate) one_at_a_time: bool,
    /// Subscribe with one wildcard, so that every subscriber gets every topic
    #[arg(long)]
    pub(crate) wildcard: bool,
}

fn size(text: &str) -> Result<usize, String> {
    match parse_size(text)? {
        bytes if (STAMP_BYTES as u64..=SIZE_MAX).contains(&bytes) => Ok(bytes as usize),
        _ => {
            Err(format!("a body needs {STAMP_BYTES} bytes for its number, and has 128MiB at most"))
        }
    }
}

impl Workload {
    /// One publisher to one subscriber, flat out.
    pub(crate) fn simple(duration: Duration) -> Workload {
        Workload {
            publishers: 1,
            subscribers: 1,
            topics: 1,
            size: 128,
            duration,
            rate: None,
            in_flight: None,
            one_at_a_time: false,
            wildcard: false,
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        for (flag, count, max) in [
            ("--publishers", self.publishers, CLIENTS_MAX),
            ("--subscribers", self.subscribers, CLIENTS_MAX),
            ("--topics", self.topics, TOPICS_MAX),
        ] {
            ensure!((1..=max).contains(&count), "{flag} must be from 1 to {max}");
        }
        ensure!(!self.duration.is_zero(), "--duration must be above 0");
        Ok(())
    }

    /// A lane is a set of topics with the same subscribers. Topic `t` is in lane `t % lanes`, and
    /// subscriber `s` takes lane `s % lanes`.
    pub(crate) fn lanes(&self) -> usize {
        if self.wildcard { 1 } else { self.topics.min(self.subscribers) }
    }

    /// How many messages a publisher sends before the next has its turn.
    pub(crate) fn burst(&self) -> u64 {
        if self.one_at_a_time || self.rate.is_some() {
            return 1;
        }
        let half_window =
            self.in_flight.map_or(u64::MAX, |messages| messages * self.lanes() as u64 / 2);
        ((BURST_BYTES / self.size) as u64).min(half_window).max(1)
    }
}

/// The names of a run's topics. They differ from run to run, so that runs can share a broker.
pub(crate) struct Topics {
    pub(crate) names: Vec<String>,
    /// What each subscriber subscribes to.
    pub(crate) patterns: Vec<Vec<String>>,
}

impl Topics {
    pub(crate) fn new(workload: &Workload) -> Topics {
        let prefix = format!("b{:06x}", fastrand::u32(..1 << 24));
        let names: Vec<_> = (0..workload.topics).map(|topic| format!("{prefix}.{topic}")).collect();
        let lanes = workload.lanes();
        let patterns = (0..workload.subscribers).map(|subscriber| match workload.wildcard {
            true => vec![format!("{prefix}.*")],
            false => names.iter().skip(subscriber % lanes).step_by(lanes).cloned().collect(),
        });
        Topics { patterns: patterns.collect(), names }
    }
}
