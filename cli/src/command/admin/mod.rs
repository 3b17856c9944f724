//! `niobus admin`.

mod rows;
mod verify;

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use niobus_client::{Admin, DeadLetter, Position};
use serde_json::json;

use crate::connect::ClientArgs;
use crate::listing::listing;
use crate::output::{note, print_text};
use crate::stop::Stop;

/// A longer list of dead letters is cut, with a note on how to go on.
const DEAD_LETTERS_MAX: usize = 100_000;
const REMOVAL_LOOK_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  niobus admin clients
  niobus admin drain worker-1 --wait
  niobus admin dead billing --resend")]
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
    #[command(flatten)]
    Call(Call),
    /// Check the data directory of a broker that is not running; exits 1 if it is damaged
    Verify(verify::Args),
}

#[derive(clap::Subcommand)]
enum Call {
    /// List sessions
    Clients,
    /// List topics that are advertised or were used lately, with rates and subscribers
    Topics,
    /// List live groups
    Groups,
    /// List durables, with their backlogs
    Durables,
    /// List a cluster's nodes, with their shards, moves in progress, lag and links
    Cluster {
        /// Move everything off the node with this address, and take it out of the cluster;
        /// --timeout, if given, limits the wait
        #[arg(long, value_name = "ADDR")]
        remove: Option<String>,
    },
    /// Delete a durable, with its backlog and dead letters
    Delete {
        /// The durable's name
        #[arg(value_name = "NAME")]
        durable: String,
    },
    /// List a durable's dead letters, or resend or discard them
    Dead(DeadArgs),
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

#[derive(clap::Args)]
struct DeadArgs {
    /// The durable's name
    #[arg(value_name = "NAME")]
    durable: String,
    /// List only those after this position
    #[arg(long, value_name = "POSITION", group = "deed")]
    after: Option<Position>,
    /// Deliver this one again, or all, with fresh attempts
    #[arg(long, value_name = "POSITION", group = "deed")]
    resend: Option<Option<Position>>,
    /// Give up this one, or all
    #[arg(long, value_name = "POSITION", group = "deed")]
    discard: Option<Option<Position>>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let call = match args.action {
        Action::Call(call) => call,
        Action::Verify(verify) => return verify::run(&verify, args.json),
    };
    let stop = Stop::with_deadline()?;
    let link = args.client.connect(&stop)?;
    let admin = link.client.admin();
    let text = stop.race(move || call.make(&admin, args.json, args.client.timeout));
    link.leave();
    print_text(&text??)
}

impl Call {
    /// Returns what to print.
    fn make(&self, admin: &Admin, json: bool, timeout: Option<Duration>) -> Result<String> {
        let done = |name: &str, state: &str| match json {
            true => format!("{}\n", json!({ "name": name, "state": state })),
            false => format!("{name} is {state}\n"),
        };
        Ok(match self {
            Call::Clients => listing(&admin.clients()?, json)?,
            Call::Topics => listing(&admin.topics()?, json)?,
            Call::Groups => listing(&admin.groups()?, json)?,
            Call::Durables => listing(&admin.durables()?, json)?,
            Call::Cluster { remove: None } => {
                let nodes = admin.cluster()?;
                if nodes.is_empty() {
                    note(format_args!("this broker is in no cluster"));
                }
                listing(&nodes, json)?
            }
            Call::Cluster { remove: Some(node) } => {
                remove_node(admin, node, timeout).map(|()| done(node, "removed"))?
            }
            Call::Delete { durable } => {
                admin.delete_durable(durable).map(|()| done(durable, "deleted"))?
            }
            Call::Dead(dead) => dead.act(admin, json)?,
            Call::Drain { target, wait } => {
                if let Some(warning) = admin.drain(target)? {
                    note(format_args!("warning: {warning}"));
                }
                if *wait {
                    admin.wait_drained(target, timeout.unwrap_or(Duration::MAX))?;
                }
                done(target, if *wait { "drained" } else { "draining" })
            }
            Call::Resume { target } => admin.resume(target).map(|()| done(target, "active"))?,
            Call::Kick { target } => admin.kick(target).map(|()| done(target, "stopped"))?,
        })
    }
}

fn remove_node(admin: &Admin, address: &str, timeout: Option<Duration>) -> Result<()> {
    admin.remove_node(address)?;
    let (started, mut said) = (Instant::now(), String::new());
    loop {
        // A listing can fail while this command's own connection moves off the node.
        let state = match admin.cluster().map(|all| all.into_iter().find(|n| n.address == address))
        {
            Ok(None) => return Ok(()),
            Ok(Some(node)) => format!("replicas left on {address}: {}", node.replicas.len()),
            Err(error) => format!("cannot see the cluster just now: {error}"),
        };
        let in_time = timeout.is_none_or(|timeout| started.elapsed() < timeout);
        ensure!(in_time, "{state}; the removal goes on: watch it with `niobus admin cluster`");
        if state != said {
            note(format_args!("{state}"));
            said = state;
        }
        thread::sleep(REMOVAL_LOOK_INTERVAL);
    }
}

impl DeadArgs {
    fn act(&self, admin: &Admin, json: bool) -> Result<String> {
        let name = &self.durable;
        let (state, only) = match (self.resend, self.discard) {
            (Some(only), _) => admin.resend_dead(name, only).map(|()| ("resent", only))?,
            (_, Some(only)) => admin.discard_dead(name, only).map(|()| ("discarded", only))?,
            (None, None) => return listing(&self.list(admin)?, json),
        };
        Ok(match only {
            _ if json => format!("{}\n", json!({ "name": name, "position": only, "state": state })),
            Some(position) => format!("dead letter {position} of {name} is {state}\n"),
            None => format!("the dead letters of {name} are {state}\n"),
        })
    }

    fn list(&self, admin: &Admin) -> Result<Vec<DeadLetter>> {
        let (mut letters, mut after) = (Vec::new(), self.after);
        loop {
            let page = admin.dead_letters(&self.durable, after)?;
            let Some(last) = page.last().map(|letter| letter.position) else { return Ok(letters) };
            letters.extend(page);
            if letters.len() >= DEAD_LETTERS_MAX {
                note(format_args!("warning: there may be more: go on with --after {last}"));
                return Ok(letters);
            }
            after = Some(last);
        }
    }
}
