//! `niobus passwd`.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use anyhow::{Context, Result, ensure};
use rustix::termios::{LocalModes, OptionalActions, tcgetattr, tcsetattr};

use crate::output::print_text;
use crate::stop::Stop;

/// A longer password is refused. This one fits a handshake beside any user's name.
const PASSWORD_BYTES_MAX: usize = 1024;

#[derive(clap::Args)]
#[command(after_help = "\
On a terminal it asks twice, without echo. Otherwise it reads one line of standard input. Put the \
hash in the broker's configuration file:

  [user.alice]
  password_hash = \"$argon2id$...\"
  subscribe = [\"weather.>\"]")]
pub(super) struct Args {}

pub(super) fn run(_: Args) -> Result<()> {
    let password = if io::stdin().is_terminal() { ask_without_echo()? } else { read()? };
    print_text(&(niobus::hash_password(&password)? + "\n"))
}

fn ask_without_echo() -> Result<String> {
    // A signal must not end the process before the echo is back.
    let stop = Stop::on_signals()?;
    let usual = tcgetattr(io::stdin()).context("cannot read the terminal's settings")?;
    let mut quiet = usual.clone();
    quiet.local_modes.remove(LocalModes::ECHO);
    quiet.local_modes.insert(LocalModes::ECHONL);
    tcsetattr(io::stdin(), OptionalActions::Flush, &quiet).context("cannot turn the echo off")?;
    let password = stop.race(ask_twice);
    tcsetattr(io::stdin(), OptionalActions::Now, &usual)
        .context("cannot turn the echo back on (run `stty echo`)")?;
    password?
}

fn ask_twice() -> Result<String> {
    let ask = |prompt: &str| {
        io::stderr().write_all(prompt.as_bytes())?;
        read()
    };
    let password = ask("Password: ")?;
    ensure!(ask("Again: ")? == password, "the two passwords differ: try again");
    Ok(password)
}

fn read() -> Result<String> {
    const MARK: &[u8] = "\u{feff}".as_bytes();
    let mut line = Vec::new();
    let mut input = io::stdin().lock().take(2 * PASSWORD_BYTES_MAX as u64);
    input.read_until(b'\n', &mut line).context("cannot read standard input")?;
    let line = line.strip_prefix(MARK).unwrap_or(&line);
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    ensure!(!line.is_empty(), "the password is empty: give it as the first line");
    ensure!(line.len() <= PASSWORD_BYTES_MAX, "the password has over {PASSWORD_BYTES_MAX} bytes");
    let text = str::from_utf8(line).ok().filter(|text| !text.contains('\0'));
    Ok(text.context("the password is not text: give it as UTF-8")?.to_owned())
}
