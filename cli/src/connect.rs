//! The flags of every client command.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use niobus_client::Options;
use niobus_codec::text::parse_duration;

use crate::link::Link;
use crate::secrets;
use crate::stop::Stop;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct ClientArgs {
    /// Brokers to try, or a niobus:// URL [default: 127.0.0.1:7411]
    #[arg(
        global = true,
        long,
        value_name = "ADDR[,ADDR...]",
        env = secrets::SERVER,
        hide_env_values = true
    )]
    server: Option<String>,
    /// The name by which the broker knows this client
    #[arg(global = true, long)]
    name: Option<String>,
    /// Log in as this user, with the password in NIOBUS_PASSWORD
    #[arg(global = true, long, value_name = "NAME")]
    user: Option<String>,
    /// How long to wait for the broker or for a reply [default: 10s]
    #[arg(global = true, long, value_name = "TIME", value_parser = parse_duration)]
    pub(crate) timeout: Option<Duration>,
    /// Encrypt, and verify the broker's certificate; each --tls-* flag implies it
    #[arg(global = true, long)]
    tls: bool,
    /// Trust the authorities in this PEM file [default: the system's]
    #[arg(global = true, long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Show this PEM certificate to a broker that asks for one
    #[arg(global = true, long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(global = true, long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The name that the broker's certificate must bear [default: the host of --server]
    #[arg(global = true, long, value_name = "NAME")]
    tls_name: Option<String>,
    /// Read connection settings from a profile in this TOML file; flags override it
    #[arg(global = true, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The profile of --config to use
    #[arg(
        global = true,
        long,
        value_name = "NAME",
        requires = "config",
        default_value = "default"
    )]
    profile: String,
}

impl ClientArgs {
    pub(crate) fn connect(&self, stop: &Stop) -> Result<Link> {
        Link::open(self.options()?, stop)
    }

    pub(crate) fn options(&self) -> Result<Options> {
        let mut options = match &self.config {
            Some(path) => Options::from_profile(path, &self.profile)?,
            None => Options::new(),
        };
        // An empty variable is how scripts unset it.
        if let Some(servers) = self.server.as_deref().filter(|servers| !servers.is_empty()) {
            options = options.servers(servers).context("--server or NIOBUS_SERVER")?;
        }
        if let Some(name) = &self.name {
            options = options.name(name);
        }
        if let Some(user) = &self.user {
            options = options.user(user);
        }
        if let Some(password) = secrets::read(secrets::PASSWORD)? {
            options = options.password(password);
        }
        if let Some(timeout) = self.timeout {
            options = options.timeout(timeout);
        }
        Ok(self.with_tls(options))
    }

    fn with_tls(&self, mut options: Options) -> Options {
        if self.tls {
            options = options.tls(true);
        }
        if let Some(path) = &self.tls_ca {
            options = options.tls_ca(path);
        }
        if let Some(path) = &self.tls_cert {
            options = options.tls_cert(path);
        }
        if let Some(path) = &self.tls_key {
            options = options.tls_key(path);
        }
        if let Some(name) = &self.tls_name {
            options = options.tls_name(name);
        }
        options
    }
}
