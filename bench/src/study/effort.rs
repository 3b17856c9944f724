//! How much a study measures.

use std::time::Duration;

use anyhow::Result;
use niobus_codec::text::parse_duration;

use crate::table::median;

#[derive(clap::Args)]
pub(super) struct Effort {
    /// How many times to run each variant; the median counts
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// How long each run publishes
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    pub(super) duration: Duration,
    /// How many keys, filters or messages, in place of the study's own number
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) count: Option<u32>,
}

impl Effort {
    /// The median of each of the figures that one round gives.
    pub(super) fn medians<const N: usize>(
        &self,
        mut round: impl FnMut() -> Result<[f64; N]>,
    ) -> Result<[f64; N]> {
        let rounds = (0..self.rounds).map(|_| round()).collect::<Result<Vec<_>>>()?;
        Ok(std::array::from_fn(|index| {
            let samples: Vec<_> = rounds.iter().map(|figures| figures[index]).collect();
            median(&samples).unwrap_or(f64::NAN)
        }))
    }
}
