//! The commands, one a file.

mod admin;
mod completions;
mod passwd;
mod publish;
mod reply;
mod request;
mod serve;
mod subscribe;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

/// A fast publish/subscribe broker, and clients for it
#[derive(Parser)]
#[command(name = "niobus", version, max_term_width = 100, after_help = EXAMPLES)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "\
To try it, run each in a terminal of its own:
  niobus serve
  niobus sub 'weather.>'
  niobus pub weather.nyc sunny";

#[derive(Subcommand)]
enum Command {
    /// Run the broker
    Serve(serve::Args),
    /// Publish one message, or each line of standard input
    Pub(publish::Args),
    /// Print the messages that match a pattern
    Sub(subscribe::Args),
    /// Send a request and print the reply
    Request(request::Args),
    /// Answer the requests that match a pattern
    Reply(reply::Args),
    /// Look at a broker, and steer it
    Admin(admin::Args),
    /// Turn a password into a hash for the configuration file
    Passwd(passwd::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Cli {
    pub(crate) fn run(self) -> Result<()> {
        // Clients say what matters in their own words, so their log is off unless asked for.
        let level = if matches!(self.command, Command::Serve(_)) { "info" } else { "off" };
        env_logger::init_from_env(env_logger::Env::new().filter_or("NIOBUS_LOG", level));
        match self.command {
            Command::Serve(args) => serve::run(args),
            Command::Pub(args) => publish::run(args),
            Command::Sub(args) => subscribe::run(args),
            Command::Request(args) => request::run(args),
            Command::Reply(args) => reply::run(args),
            Command::Admin(args) => admin::run(args),
            Command::Passwd(args) => passwd::run(args),
            Command::Completions(args) => completions::run(args, Cli::command()),
        }
    }
}
