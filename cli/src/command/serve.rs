//! `niobus serve`.

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use niobus::{Broker, Builder, Error};
use signal_hook::consts::{SIGHUP, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::output::print_text;
use crate::secrets;
use crate::stop::Stop;

const HTTP_DEFAULT: &str = "127.0.0.1:7412";

#[derive(clap::Args)]
#[command(after_help = "\
Prints `listening on ADDR` when ready, and then `console on http://ADDR` and, for a node of a cluster, \
`cluster on ADDR`. \
Logs go to standard error; set NIOBUS_LOG to error, warn, \
info or debug. SIGHUP reloads users, permissions and certificates. \
SIGINT or SIGTERM stops the broker cleanly.

Every node of a cluster needs the same NIOBUS_CLUSTER_SECRET, unless all are on loopback:
  niobus serve --cluster-listen 10.0.0.1:7413 --bootstrap
  niobus serve --cluster-listen 10.0.0.2:7413 --join 10.0.0.1:7413")]
pub(super) struct Args {
    /// Read settings from this TOML file; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the settings and exit, without listening or opening the data directory
    #[arg(long)]
    check: bool,
    /// Accept clients on this address; port 0 picks a free port [default: 127.0.0.1:7411]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Serve the console and metrics here [default: 127.0.0.1:7412, or a free port if --listen has port 0]
    #[arg(long, value_name = "ADDR|off")]
    http: Option<String>,
    /// Require TLS, with the certificate chain in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Require of each client a certificate from an authority in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
    /// With no users, listen beyond loopback all the same: anyone can then do anything
    #[arg(long)]
    allow_anonymous: bool,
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
    #[command(flatten)]
    cluster: ClusterArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
struct ClusterArgs {
    /// Be a node of a cluster, and accept the other nodes on this address
    #[arg(long, value_name = "ADDR", conflicts_with = "in_memory")]
    cluster_listen: Option<String>,
    /// Start a new cluster, unless the data directory is a member's already
    #[arg(long, conflicts_with = "join")]
    bootstrap: bool,
    /// How many shards a new cluster has, for good [default: 8]
    #[arg(long, value_name = "N", conflicts_with = "join")]
    shards: Option<u16>,
    /// Join the cluster of the node at this address, unless the data directory is a member's already
    #[arg(long, value_name = "ADDR")]
    join: Option<String>,
    /// The address that other nodes dial [default: that of --cluster-listen]
    #[arg(long, value_name = "ADDR")]
    cluster_advertise: Option<String>,
    /// The address that clients are given for this node [default: that of --listen]
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
}

pub(super) fn run(args: Args) -> Result<()> {
    if args.check {
        args.builder()?.check()?;
        return print_text("the settings are valid\n");
    }
    let stop = Stop::on_signals()?;
    let mut hangups = Signals::new([SIGHUP]).context("cannot handle SIGHUP")?;
    // With a handler, a write past `ulimit -f` is a failed write, and ends no process.
    signal_hook::flag::register(SIGXFSZ, Arc::default()).context("cannot handle SIGXFSZ")?;
    let builder = args.builder()?;
    raise_descriptor_limit();
    let broker = start(builder, args.default_http())?;
    announce(&broker);
    thread::scope(|scope| {
        let reloading = hangups.handle();
        let reload_at_each = || hangups.forever().for_each(|_| reload(&broker, &args));
        thread::Builder::new().name("reload".into()).spawn_scoped(scope, reload_at_each)?;
        let signal = stop.wait();
        log::info!("{signal}");
        reloading.close();
        io::Result::Ok(())
    })?;
    Ok(broker.shutdown()?)
}

/// Goes without the console if nobody has chosen its address and the default is taken, as it is
/// for the second broker of a machine.
fn start(builder: Builder, default_http: &str) -> Result<Broker, Error> {
    match builder.clone().default_http(default_http).start() {
        Err(Error::Listen { address, cause, .. }) if address == default_http => {
            let broker = builder.start()?;
            log::warn!("no console: cannot listen on {address}: {cause}; choose with --http");
            Ok(broker)
        }
        started => started,
    }
}

fn announce(broker: &Broker) {
    let mut lines = format!("listening on {}\n", broker.local_addr());
    if let Some(url) = broker.http_url() {
        lines += &format!("console on {url}\n");
    }
    if let Some(address) = broker.cluster_addr() {
        lines += &format!("cluster on {address}\n");
    }
    if let Err(error) = io::stdout().write_all(lines.as_bytes()) {
        log::warn!("cannot write the address to standard output: {error}");
    }
}

fn reload(broker: &Broker, args: &Args) {
    match args.builder().and_then(|settings| Ok(broker.reload(settings)?)) {
        Ok(()) => log::info!("reloaded users, permissions and certificates"),
        Err(error) => log::error!("cannot reload, so the old settings stay in force: {error:#}"),
    }
}

impl Args {
    fn default_http(&self) -> &'static str {
        let port = self.listen.as_deref().and_then(|address| address.rsplit(':').next());
        if port.is_some_and(|port| port.parse() == Ok(0_u16)) {
            "127.0.0.1:0"
        } else {
            HTTP_DEFAULT
        }
    }

    fn builder(&self) -> Result<Builder> {
        let mut builder = match &self.config {
            Some(path) => Builder::from_file(path)?,
            None => Broker::builder(),
        };
        if let Some(address) = &self.listen {
            builder = builder.listen(address);
        }
        if let Some(address) = &self.http {
            builder = builder.http(address);
        }
        if let Some(path) = &self.tls_cert {
            builder = builder.tls_cert(path);
        }
        if let Some(path) = &self.tls_key {
            builder = builder.tls_key(path);
        }
        if let Some(path) = &self.tls_client_ca {
            builder = builder.tls_client_ca(path);
        }
        if self.allow_anonymous {
            builder = builder.allow_anonymous(true);
        }
        builder = match &self.data_dir {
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
        self.cluster.apply(builder)
    }
}

impl ClusterArgs {
    fn apply(&self, mut builder: Builder) -> Result<Builder> {
        if let Some(address) = &self.cluster_listen {
            builder = builder.cluster_listen(address);
        }
        if let Some(count) = self.shards {
            builder = builder.shards(count);
        }
        if self.bootstrap {
            builder = builder.bootstrap(true);
        }
        if let Some(address) = &self.join {
            builder = builder.join(address);
        }
        if let Some(address) = &self.cluster_advertise {
            builder = builder.cluster_advertise(address);
        }
        if let Some(address) = &self.advertise {
            builder = builder.advertise(address);
        }
        if let Some(secret) = secrets::read(secrets::CLUSTER_SECRET)? {
            builder = builder.cluster_secret(secret);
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

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_taken_console_port_is_an_error_only_if_it_was_chosen() {
        let holder = TcpListener::bind("127.0.0.1:0").unwrap();
        let taken = holder.local_addr().unwrap().to_string();
        let data = tempfile::tempdir().unwrap();
        let builder = Broker::builder().listen("127.0.0.1:0").data_dir(data.path());
        assert_eq!(start(builder.clone(), &taken).unwrap().http_addr(), None);
        let refusal = start(builder.http(&taken), &taken).unwrap_err();
        assert!(refusal.to_string().contains(&taken), "{refusal}");
    }
}
