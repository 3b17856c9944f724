//! `niobus-bench study`: what one feature costs or gains, beside niobus without it.

mod backlog;
mod effort;
mod filters;
mod keys;
mod levels;

use anyhow::Result;

use effort::Effort;

#[derive(clap::Args)]
pub(crate) struct Args {
    study: Study,
    #[command(flatten)]
    effort: Effort,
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
        Study::Keys => keys::run(&args.effort),
        Study::Backlog => backlog::run(&args.effort),
        Study::Levels => levels::run(&args.effort),
        Study::Filters => filters::run(&args.effort),
    }
}
