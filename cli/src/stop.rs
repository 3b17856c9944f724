//! SIGINT and SIGTERM. The first asks the command to stop; a later one ends the process at once.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{fmt, process, thread};

use anyhow::{Context, Result, bail};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// The longest that a client command blocks before it looks for a signal.
pub(crate) const TICK: Duration = Duration::from_millis(100);

/// How long a client command may take to stop before it is ended anyway. Nothing else frees one
/// that is stuck in a write to a pipe that nobody reads.
const STOP_TIME_MAX: Duration = Duration::from_secs(5);

/// A signal this soon after the first is the same request: `timeout` and other supervisors signal
/// both the process and its group.
const REPEAT_TIME_MIN: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Stop(Arc<OnceLock<Interrupted>>);

impl Stop {
    pub(crate) fn on_signals() -> Result<Stop> {
        let mut signals = Signals::new([SIGINT, SIGTERM]).context("cannot handle signals")?;
        let stop = Stop(Arc::default());
        let first = Arc::clone(&stop.0);
        thread::Builder::new().name("signals".into()).spawn(move || {
            let mut first_at = None;
            for signal in signals.forever().map(Interrupted) {
                first.get_or_init(|| signal);
                if first_at.get_or_insert_with(Instant::now).elapsed() >= REPEAT_TIME_MIN {
                    process::exit(signal.status().into());
                }
            }
        })?;
        Ok(stop)
    }

    /// Like `on_signals`, and ends the process if it outlives a signal by `STOP_TIME_MAX`.
    pub(crate) fn with_deadline() -> Result<Stop> {
        let stop = Stop::on_signals()?;
        let watched = stop.clone();
        thread::Builder::new().name("stop-deadline".into()).spawn(move || {
            let signal = watched.wait();
            thread::sleep(STOP_TIME_MAX);
            process::exit(signal.status().into());
        })?;
        Ok(stop)
    }

    pub(crate) fn check(&self) -> Result<(), Interrupted> {
        self.0.get().map_or(Ok(()), |signal| Err(*signal))
    }

    pub(crate) fn wait(&self) -> Interrupted {
        *self.0.wait()
    }

    /// Makes a blocking call on another thread, and abandons it if a signal comes first.
    pub(crate) fn race<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let (sender, outcome) = mpsc::channel();
        thread::Builder::new().spawn(move || sender.send(call()))?;
        loop {
            match outcome.recv_timeout(TICK) {
                Ok(outcome) => return Ok(outcome),
                Err(RecvTimeoutError::Timeout) => self.check()?,
                Err(RecvTimeoutError::Disconnected) => bail!("a thread panicked"),
            }
        }
    }
}

/// A signal has asked the command to stop.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interrupted(i32);

impl Interrupted {
    /// The exit status that shells give to a process ended by this signal.
    pub(crate) fn status(self) -> u8 {
        128 + self.0 as u8
    }
}

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "interrupted by {}", if self.0 == SIGINT { "SIGINT" } else { "SIGTERM" })
    }
}

impl std::error::Error for Interrupted {}
