//! `niobus admin`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use indicatif::HumanBytes;
use niobus_client::{Admin, ClientInfo, GroupInfo};
use serde_json::json;

use crate::connect::ClientArgs;
use crate::listing::{Listing, listing};
use crate::output::{ReaderGone, note};
use crate::stop::Stop;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  niobus admin clients
  niobus admin drain worker-1 --wait")]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON rather than text
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List sessions
    Clients,
    /// List live groups
    Groups,
    /// Give a client no new keys or keyless messages, and let its open keys finish
    Drain {
        /// The client's name
        #[arg(value_name = "NAME")]
        target: String,
        /// Return only when it has nothing left; --timeout, if given, limits the wait
        #[arg(long)]
        wait: bool,
    },
    /// Undo a drain
    Resume {
        /// The client's name
        #[arg(value_name = "NAME")]
        target: String,
    },
    /// End a client's session
    Kick {
        /// The client's name
        #[arg(value_name = "NAME")]
        target: String,
    },
}

pub(super) fn run(args: Args) -> Result<()> {
    let stop = Stop::with_deadline()?;
    let link = args.client.connect(&stop)?;
    let admin = link.client.admin();
    let text = stop.race(move || args.act(&admin));
    link.leave();
    match io::stdout().write_all(text??.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        outcome => Ok(outcome?),
    }
}

impl Args {
    /// Returns what to print.
    fn act(&self, admin: &Admin) -> Result<String> {
        let done = |name: &str, state: &str| match self.json {
            true => format!("{}\n", json!({ "name": name, "state": state })),
            false => format!("{name} is {state}\n"),
        };
        Ok(match &self.action {
            Action::Clients => listing(&admin.clients()?, self.json)?,
            Action::Groups => listing(&admin.groups()?, self.json)?,
            Action::Drain { target, wait } => {
                if let Some(warning) = admin.drain(target)? {
                    note(format_args!("warning: {warning}"));
                }
                if *wait {
                    admin.wait_drained(target, self.client.timeout.unwrap_or(Duration::MAX))?;
                }
                done(target, if *wait { "drained" } else { "draining" })
            }
            Action::Resume { target } => admin.resume(target).map(|()| done(target, "active"))?,
            Action::Kick { target } => admin.kick(target).map(|()| done(target, "stopped"))?,
        })
    }
}

impl Listing for ClientInfo {
    const COLUMNS: &[&str] =
        &["NAME", "ADDRESS", "STATE", "SUBSCRIPTIONS", "OPEN KEYS", "QUEUED", "HOLDING BACK"];

    fn cells(&self) -> Vec<String> {
        let unlisted = self.subscriptions.saturating_sub(self.patterns.len() as u64);
        let more = if unlisted > 0 { format!(" and {unlisted} more") } else { String::new() };
        vec![
            self.name.clone(),
            self.address.clone(),
            self.state.to_string(),
            self.patterns.join(" ") + &more,
            self.open_keys.to_string(),
            HumanBytes(self.queued_bytes).to_string(),
            self.holding_back.join(" "),
        ]
    }
}

impl Listing for GroupInfo {
    const COLUMNS: &[&str] = &["NAME", "PATTERN", "OPEN KEYS", "QUEUED", "MEMBERS"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.pattern.clone(),
            self.open_keys.to_string(),
            HumanBytes(self.queued_bytes).to_string(),
            self.members.join(", "),
        ]
    }
}
