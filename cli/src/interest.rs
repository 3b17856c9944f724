//! What `sub` and `reply` subscribe to.

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use niobus_client::{Choice, Start, Subscribe};
use niobus_codec::text::parse_duration;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("shared").args(["group", "durable"]))]
pub(crate) struct SubscribeArgs {
    /// The topics to receive: `*` is one token, a final `>` is one or more; quote it
    #[arg(value_parser = pattern)]
    pattern: String,
    /// Take only messages whose properties satisfy this, such as "wind > 35 AND port = 'Oslo'"
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    filter: Option<String>,
    /// How much delay is tolerable, from 1 (urgent) to 8 [default: 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=8))]
    latency_level: Option<u8>,
    /// Share the messages with the other members of this group
    #[arg(long, value_name = "NAME", conflicts_with_all = ["durable", "from"])]
    group: Option<String>,
    /// Join this durable, or create it: it collects messages while nobody is attached
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    durable: Option<String>,
    /// Give members work in turn, not by the shortest predicted wait; the first member decides
    #[arg(long, requires = "shared")]
    round_robin: bool,
    /// Replay stored messages, or start a new durable, from here; TIME is RFC 3339 or an age like 10m
    #[arg(long, value_name = "start|POSITION|TIME")]
    #[arg(value_parser = |text: &str| parse_start(text, SystemTime::now()))]
    from: Option<Start>,
    /// How long the durable waits for an ack before it delivers again [default: its own, or 30s]
    #[arg(long, value_name = "TIME", requires = "durable", value_parser = parse_duration)]
    pub(crate) ack_wait: Option<Duration>,
    /// After this many attempts a message becomes a dead letter [default: the durable's, or 10]
    #[arg(long, value_name = "N", requires = "durable")]
    pub(crate) attempts_max: Option<NonZeroU32>,
}

impl SubscribeArgs {
    pub(crate) fn is_durable(&self) -> bool {
        self.durable.is_some()
    }

    pub(crate) fn filter(&self) -> &str {
        self.filter.as_deref().unwrap_or_default()
    }

    pub(crate) fn subscribe(&self) -> Subscribe {
        let mut subscribe = Subscribe::to(&self.pattern).filter(self.filter());
        if let Some(level) = self.latency_level {
            subscribe = subscribe.latency_level(level);
        }
        if self.round_robin {
            subscribe = subscribe.choice(Choice::RoundRobin);
        }
        if let Some(group) = &self.group {
            subscribe = subscribe.group(group);
        }
        if let Some(durable) = &self.durable {
            subscribe = subscribe.durable(durable);
        }
        if let Some(start) = self.from.clone() {
            subscribe = subscribe.start_from(start);
        }
        if let Some(time) = self.ack_wait {
            subscribe = subscribe.ack_wait(time);
        }
        if let Some(count) = self.attempts_max {
            subscribe = subscribe.attempts_max(count.get());
        }
        subscribe
    }
}

fn pattern(text: &str) -> Result<String> {
    niobus_codec::topic::check_pattern(text)?;
    Ok(text.to_owned())
}

fn parse_start(text: &str, now: SystemTime) -> Result<Start> {
    if text == "start" {
        return Ok(Start::Beginning);
    }
    if let Ok(position) = text.parse() {
        return Ok(Start::Position(position));
    }
    if let Ok(age) = parse_duration(text) {
        return Ok(Start::Time(now.checked_sub(age).unwrap_or(UNIX_EPOCH)));
    }
    let time: jiff::Timestamp = text.parse().ok().context(
        "write `start`, a position, an age like 10m, or a time with its offset like \
         2025-03-01T08:00:00Z",
    )?;
    Ok(Start::Time(time.try_into()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_is_a_word_a_position_an_age_or_a_time() {
        let at = |seconds| UNIX_EPOCH + Duration::from_secs(seconds);
        let parse = |text| parse_start(text, at(1000)).ok();
        assert_eq!(parse("start"), Some(Start::Beginning));
        assert_eq!(parse("10"), Some(Start::Position(10.into())));
        assert_eq!(parse("10m"), Some(Start::Time(at(400))));
        assert_eq!(parse("1970-01-02T01:00:00+01:00"), Some(Start::Time(at(86_400))));
        for bad in ["", "now", "-1", "2025-03-01", "2025-03-01T08:00:00", "2025-02-30T08:00:00Z"] {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }
}
