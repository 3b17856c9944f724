//! `niobus admin verify`, which needs no broker.

use std::path::PathBuf;

use anyhow::{Result, bail};
use niobus::Verified;

use crate::output::{ReaderGone, print_text};
use crate::progress::Messages;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The data directory
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Copy what is whole into this new directory; DIR stays as it is
    #[arg(long, value_name = "NEW_DIR")]
    salvage: Option<PathBuf>,
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let verified = match &args.salvage {
        Some(new) => niobus::salvage(&args.directory, new)?,
        None => niobus::verify(&args.directory)?,
    };
    let text = if json { serde_json::to_string(&verified)? + "\n" } else { describe(&verified) };
    match print_text(&text) {
        // The exit status must tell of damage even if nobody reads the report.
        Err(error) if error.is::<ReaderGone>() => {}
        printed => printed?,
    }
    let directory = args.directory.display();
    match &args.salvage {
        _ if verified.damage.is_empty() => Ok(()),
        Some(new) => bail!("{directory} is damaged: what is whole is now in {}", new.display()),
        None => bail!("{directory} is damaged: copy what is whole with --salvage NEW_DIR"),
    }
}

fn describe(verified: &Verified) -> String {
    let damage: String = verified.damage.iter().map(|fault| format!("damage: {fault}\n")).collect();
    let (messages, durables) = (Messages(verified.messages), verified.durables);
    let plural = if durables == 1 { "" } else { "s" };
    format!("{damage}whole: {messages}, {durables} durable{plural}\n")
}
