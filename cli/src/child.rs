//! One run of the command that answers a request.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::secrets;
use crate::stop::{Stop, TICK};

/// A command that prints more is killed. The broker's limit on a message is usually lower.
const OUTPUT_BYTES_MAX: u64 = 64 << 20;

/// The program is missing or not executable, so trying again will not help.
#[derive(Debug)]
pub(crate) struct CannotStart(String);

impl fmt::Display for CannotStart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot run {} (give the program and each argument as separate words)", self.0)
    }
}

/// Feeds `input` to the command and returns its output. At `time_max` or a signal, the command
/// and whatever it started are killed. `meanwhile` is called at each tick that it runs.
pub(crate) fn run(
    mut command: Command,
    input: Vec<u8>,
    time_max: Duration,
    stop: &Stop,
    mut meanwhile: impl FnMut(),
) -> Result<Vec<u8>> {
    let name = format!("`{}`", command.get_program().display());
    secrets::withhold(&mut command);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
    let child = command.spawn().map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::PermissionDenied => {
            anyhow!(error).context(CannotStart(name.clone()))
        }
        _ => anyhow!(error).context(format!("cannot run {name}")),
    })?;
    let group = Pid::from_child(&child);
    let (sender, outcome) = mpsc::channel();
    let started = Instant::now();
    let collector = thread::Builder::new().spawn(move || sender.send(collect(child, input)));
    let cause = loop {
        match outcome.recv_timeout(TICK) {
            Ok(output) => return output.context(name),
            Err(RecvTimeoutError::Disconnected) => {
                break format!("cannot be watched: {:?}", collector.err());
            }
            Err(_) if stop.check().is_err() => break "was killed: the responder stops".to_owned(),
            Err(_) if started.elapsed() >= time_max => {
                break format!("was killed after {time_max:?}: raise --command-timeout");
            }
            Err(_) => meanwhile(),
        }
    };
    kill(group)?;
    Err(anyhow!("{name} {cause}"))
}

fn collect(mut child: Child, input: Vec<u8>) -> Result<Vec<u8>> {
    let output = exchange(&mut child, input);
    if output.is_err() {
        kill(Pid::from_child(&child))?;
    }
    let status = child.wait()?;
    let output = output?;
    ensure!(status.success(), "{status}");
    Ok(output)
}

fn exchange(child: &mut Child, input: Vec<u8>) -> Result<Vec<u8>> {
    let (mut stdin, stdout) = child.stdin.take().zip(child.stdout.take()).context("no pipes")?;
    // A command may write before it has read everything, or rightly never read at all.
    let feeder = thread::Builder::new().spawn(move || match stdin.write_all(&input) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    })?;
    let mut output = Vec::new();
    stdout.take(OUTPUT_BYTES_MAX + 1).read_to_end(&mut output)?;
    ensure!(output.len() as u64 <= OUTPUT_BYTES_MAX, "printed over {} MiB", OUTPUT_BYTES_MAX >> 20);
    feeder.join().map_err(|_| anyhow!("the thread that feeds it panicked"))??;
    Ok(output)
}

fn kill(group: Pid) -> io::Result<()> {
    match kill_process_group(group, Signal::KILL) {
        Err(rustix::io::Errno::SRCH) => Ok(()),
        outcome => Ok(outcome?),
    }
}
