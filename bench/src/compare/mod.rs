//! `niobus-bench compare`: the same trials against each product, in interleaved rounds.

mod chart;
mod results;
mod stored;
mod trials;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use niobus_codec::text::parse_duration;

use crate::server::Product;
use results::Results;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many times to run each trial against each product; the median counts
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// How long each run publishes
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    duration: Duration,
    /// The peers to compare with
    #[arg(long, value_delimiter = ',', num_args = 0.., default_value = "nats,redis,mosquitto")]
    peers: Vec<Product>,
    /// Run only the trials whose name starts like one of these [default: all]
    #[arg(long, value_name = "TRIAL", value_delimiter = ',')]
    only: Vec<String>,
    /// Where to draw the chart
    #[arg(long, value_name = "FILE", default_value = "niobus-compare.svg")]
    svg: PathBuf,
    /// Print every sample as JSON rather than a table
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<String> {
    let mut trials = trials::all(args.duration);
    trials.extend(stored::all(args.duration));
    let names: Vec<_> = trials.iter().map(|trial| trial.name).collect();
    for only in &args.only {
        let known = names.iter().any(|name| name.starts_with(only));
        ensure!(known, "there is no trial {only:?}: choose from {}", names.join(", "));
    }
    let chosen =
        |name: &str| args.only.is_empty() || args.only.iter().any(|only| name.starts_with(only));
    trials.retain(|trial| chosen(trial.name));

    let (mut products, mut results) = (Vec::new(), Results::default());
    for &product in [Product::Niobus].iter().chain(&args.peers) {
        match product.version() {
            Ok(version) => {
                results.products.push((product.name(), version));
                products.push(product);
            }
            Err(error) => eprintln!("leaving out {}: {error}", product.name()),
        }
    }

    let runs = u64::from(args.rounds) * (trials.len() * products.len()) as u64;
    let bar =
        ProgressBar::new(runs).with_style(ProgressStyle::with_template("{bar:30} {eta} {msg}")?);
    for _ in 0..args.rounds {
        for trial in &trials {
            for &product in &products {
                let what = format!("{} on {}", trial.name, product.name());
                bar.set_message(what.clone());
                results.add(product.name(), (trial.run)(product).context(what)?);
                bar.inc(1);
            }
        }
        // Nobody always runs first, or always after the same other.
        products.rotate_left(1);
    }
    bar.finish_and_clear();

    let drawn = std::fs::write(&args.svg, chart::draw(&results));
    if let Err(error) = drawn {
        eprintln!("cannot write the chart to {}: {error}", args.svg.display());
    }
    Ok(if args.json { serde_json::to_string(&results)? + "\n" } else { results.table() })
}
