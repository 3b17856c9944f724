//! The `niobus` binary: the broker and its command-line clients.
//!
//! Each file of `command` holds one command's arguments and its `run`. They share:
//!
//! - `connect`: the flags of every client command, and `link`: the connection that they open;
//! - `secrets`: what comes from the environment;
//! - `interest`: the flags that say what to subscribe to, and `caret`: where a filter is wrong;
//! - `stop`: SIGINT and SIGTERM;
//! - `input`, `lines` and `compose`: from standard input and flags to messages;
//! - `output`, `listing` and `progress`: from messages to standard output, and notes to standard error;
//! - `spool`: publishing through an outbox;
//! - `child`: one run of the command that answers a request.

mod caret;
mod child;
mod command;
mod compose;
mod connect;
mod input;
mod interest;
mod lines;
mod link;
mod listing;
mod output;
mod progress;
mod secrets;
mod spool;
mod stop;

use std::process::ExitCode;

use clap::Parser;

use crate::command::Cli;
use crate::stop::Interrupted;

fn main() -> ExitCode {
    let Err(error) = Cli::parse().run() else { return ExitCode::SUCCESS };
    if error.is::<output::ReaderGone>() {
        return ExitCode::SUCCESS;
    }
    output::note(format_args!("error: {error:#}"));
    error.downcast_ref::<Interrupted>().map_or(ExitCode::FAILURE, |signal| signal.status().into())
}
