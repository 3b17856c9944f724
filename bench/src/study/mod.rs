//! `niobus-bench study`: what one feature costs or gains, beside niobus without it.

mod backlog;
mod filters;
mod keys;
mod levels;

use std::time::Duration;

use anyhow::Result;
use niobus_codec::text::parse_duration;

#[derive(clap::Args)]
pub(crate) struct Args {
    study: Study,
    /// How many times to run each variant; the median counts
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// How long each run publishes
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    duration: Duration,
    /// How many keys, filters or messages, in place of the study's own number
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Study {
    /// Memory for each open key, and keyed dispatch beside plain delivery
    Keys,
    /// Memory, restart times and the rate of reading and acking, with a deep durable
    Backlog,
    /// Latency levels and the predicted choice of member, each on and off, under overload
    Levels,
    /// Many filters on one topic beside a linear scan, and what other topics notice
    Filters,
}

pub(crate) fn run(args: &Args) -> Result<String> {
    match args.study {
        Study::Keys => keys::run(args),
        Study::Backlog => backlog::run(args),
        Study::Levels => levels::run(args),
        Study::Filters => filters::run(args),
    }
}

impl Args {
    /// The median of each of the figures that one round gives.
    fn medians<const N: usize>(
        &self,
        mut round: impl FnMut() -> Result<[f64; N]>,
    ) -> Result<[f64; N]> {
        let mut rounds = (0..self.rounds).map(|_| round()).collect::<Result<Vec<_>>>()?;
        Ok(std::array::from_fn(|index| {
            rounds.sort_by(|a, b| a[index].total_cmp(&b[index]));
            (rounds[rounds.len() / 2][index] + rounds[(rounds.len() - 1) / 2][index]) / 2.0
        }))
    }
}
