//! The flags of every client command, and the connection that they open.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use niobus_client::{Client, Event, Events, Options, Subscribe, Subscription};
use niobus_codec::text::parse_duration;

use crate::caret;
use crate::output::note;
use crate::stop::Stop;

/// How long a command that has done its work waits for the broker to close the session.
const LEAVE_TIME_MAX: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct ClientArgs {
    /// Brokers to try, or a niobus:// URL [default: 127.0.0.1:7411]
    #[arg(
        global = true,
        long,
        value_name = "ADDR[,ADDR...]",
        env = "NIOBUS_SERVER",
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
        let options = self.options()?;
        let client = stop.race(move || Client::connect(options))??;
        let mut events = client.events();
        // The first event is this connection, which is no news.
        events.next();
        Ok(Link { client, events, drained: false })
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
        // There is no flag for it, since every user of the machine can read a command line.
        if let Some(password) = env::var_os("NIOBUS_PASSWORD").filter(|text| !text.is_empty()) {
            options = options.password(password.to_str().context("NIOBUS_PASSWORD is not UTF-8")?);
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

/// A client, and its events.
pub(crate) struct Link {
    pub(crate) client: Client,
    events: Events,
    /// The last word on a drain was that nothing is left.
    pub(crate) drained: bool,
}

impl Link {
    /// Subscribes, and tells scripts once the broker has confirmed. `filter` is shown if it is bad.
    pub(crate) fn subscribe(
        &self,
        subscribe: Subscribe,
        filter: &str,
        stop: &Stop,
    ) -> Result<Subscription> {
        let client = self.client.clone();
        let subscription = stop.race(move || client.subscribe(subscribe))?;
        let subscription = subscription.map_err(|error| caret::explain(error, filter))?;
        for warning in subscription.warnings() {
            note(format_args!("warning: {warning}"));
        }
        note("subscribed");
        Ok(subscription)
    }

    /// The events since the last call, without waiting.
    pub(crate) fn events(&mut self) -> impl Iterator<Item = Event> {
        std::iter::from_fn(|| self.events.recv_timeout(Duration::ZERO).ok()).inspect(|event| {
            if matches!(event, Event::Drained | Event::Resumed) {
                self.drained = *event == Event::Drained;
            }
        })
    }

    /// Waits until the broker has stored every ack. After a signal it waits only briefly.
    pub(crate) fn confirm_acks(&self, stop: &Stop) -> Result<()> {
        let flushed = match stop.check() {
            Ok(()) => self.client.flush(),
            Err(_) => self.client.with_timeout(LEAVE_TIME_MAX).flush(),
        };
        flushed.context("the last acks are not confirmed, so their messages may come again")
    }

    /// Closes a session whose end does not decide the command's outcome.
    pub(crate) fn leave(self) {
        if let Err(error) = self.client.with_timeout(LEAVE_TIME_MAX).close() {
            note(format_args!("warning: {error}"));
        }
    }
}
