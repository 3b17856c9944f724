//! The flags of every client command, and the connection that they open.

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
    /// How long to wait for the broker or for a reply [default: 10s]
    #[arg(global = true, long, value_name = "TIME", value_parser = parse_duration)]
    pub(crate) timeout: Option<Duration>,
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
        if let Some(timeout) = self.timeout {
            options = options.timeout(timeout);
        }
        Ok(options)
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
