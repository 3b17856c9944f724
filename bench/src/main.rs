//! `niobus-bench`: a load generator.
//!
//! `run` drives any `system` with a `workload`, and checks each message's `stamp`. `load` does
//! that once, and `compare` does it many times against each `server` process. `cluster`
//! measures three such processes together, and `soak` watches one for leaks.

mod certificate;
mod cluster;
mod compare;
mod load;
mod run;
mod server;
mod soak;
mod stamp;
mod stored;
mod study;
mod system;
mod table;
mod threads;
mod window;
mod workload;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};

/// Measures a niobus broker, and fails if a message is lost, repeated or out of order
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, max_term_width = 100)]
struct Cli {
    #[command(flatten)]
    load: load::Args,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the same workloads against niobus and each installed peer
    Compare(compare::Args),
    /// Load three nodes and kill their leader, beside JetStream with three replicas
    Cluster(cluster::Args),
    /// Grow a cluster from three nodes to five and shrink it again, under load
    Shards(cluster::scaling::Args),
    /// Measure one feature beside niobus without it
    Study(study::Args),
    /// Run a long mixed load, and fail if memory or descriptors grow
    Soak(soak::Args),
    /// Run a broker until standard input closes
    #[command(hide = true)]
    Broker { config: std::path::PathBuf },
}

fn main() -> ExitCode {
    match run(Cli::parse()).and_then(|output| Ok(io::stdout().write_all(output.as_bytes())?)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Returns what to print.
fn run(cli: Cli) -> Result<String> {
    rlimit::increase_nofile_limit(u64::MAX).context("cannot raise the limit on open files")?;
    match cli.command {
        None => load::run(&cli.load),
        Some(Command::Compare(args)) => compare::run(&args),
        Some(Command::Cluster(args)) => cluster::run(&args),
        Some(Command::Shards(args)) => cluster::scaling::run(&args),
        Some(Command::Study(args)) => study::run(&args),
        Some(Command::Soak(args)) => soak::run(&args),
        Some(Command::Broker { config }) => {
            let broker = niobus::Builder::from_file(config)?.start()?;
            io::copy(&mut io::stdin(), &mut io::sink())?;
            broker.shutdown()?;
            Ok(String::new())
        }
    }
}
