//! `niobus completions`.

use std::io::{self, Write};

use anyhow::Result;
use clap_complete::Shell;

use crate::output;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(niobus completions bash)")]
pub(super) struct Args {
    /// The shell to write the script for
    shell: Shell,
}

pub(super) fn run(args: Args, mut cli: clap::Command) -> Result<()> {
    // The generator panics on a failed write, so it does not get standard output itself.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut cli, "niobus", &mut script);
    io::stdout().write_all(&script).map_err(output::write_failure)
}
