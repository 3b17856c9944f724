//! `niobus serve`.

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use niobus::{Broker, Builder};

use crate::stop::Stop;

#[derive(clap::Args)]
#[command(after_help = "\
Prints `listening on ADDR` when ready. Logs go to standard error; set NIOBUS_LOG to error, warn, \
info or debug. SIGINT or SIGTERM stops the broker cleanly.")]
pub(super) struct Args {
    /// Read settings from this TOML file; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Accept clients on this address; port 0 picks a free port [default: 127.0.0.1:7411]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Keep stored messages in this directory [default: ./niobus-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Write no files, and refuse whatever needs storage
    #[arg(long, conflicts_with = "data_dir")]
    in_memory: bool,
    /// Threads that read from clients and route their messages
    #[arg(long, value_name = "N")]
    read_workers: Option<NonZeroUsize>,
    /// Threads that write to clients
    #[arg(long, value_name = "N")]
    write_workers: Option<NonZeroUsize>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let stop = Stop::on_signals()?;
    let builder = args.builder()?;
    raise_descriptor_limit();
    let broker = builder.start()?;
    if let Err(error) = writeln!(io::stdout(), "listening on {}", broker.local_addr()) {
        log::warn!("cannot write the address to standard output: {error}");
    }
    log::info!("{}", stop.wait());
    Ok(broker.shutdown()?)
}

impl Args {
    fn builder(self) -> Result<Builder> {
        let mut builder = match self.config {
            Some(path) => Builder::from_file(path)?,
            None => Broker::builder(),
        };
        if let Some(address) = self.listen {
            builder = builder.listen(address);
        }
        builder = match self.data_dir {
            Some(path) => builder.data_dir(path),
            None if self.in_memory => builder.in_memory(),
            None => builder.default_data_dir("niobus-data"),
        };
        if let Some(count) = self.read_workers {
            builder = builder.read_workers(count.get());
        }
        if let Some(count) = self.write_workers {
            builder = builder.write_workers(count.get());
        }
        Ok(builder)
    }
}

/// Each connection takes a descriptor, and the usual soft limit is 1,024 or less.
fn raise_descriptor_limit() {
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) => log::debug!("up to {limit} open files"),
        Err(error) => log::warn!("cannot raise the limit on open files ({error}): use `ulimit -n`"),
    }
}
