//! Publishing through an outbox: to this machine's disk first, and from there to the broker.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use niobus_client::{Code, Error, Message, Options, Outbox};

use crate::compose::Composer;
use crate::input::Input;
use crate::lines::Lines;
use crate::progress::{Messages, Progress};
use crate::stop::{Stop, TICK};

pub(crate) struct Spool {
    outbox: Outbox,
    stop: Stop,
    progress: Progress,
    committed: u64,
    /// What was last said to keep messages from leaving.
    obstacle: Option<Error>,
}

impl Spool {
    pub(crate) fn open(directory: &Path, options: Options, stop: Stop) -> Result<Spool> {
        let outbox = Outbox::open(directory, options)?;
        Ok(Spool { outbox, stop, progress: Progress::hidden(), committed: 0, obstacle: None })
    }

    /// Commits the lines of each read together, up to the end of the input or the first fault.
    pub(crate) fn stream(&mut self, mut lines: Lines, composer: &Composer) -> Result<()> {
        let input = Input::stdin().context("cannot read standard input")?;
        self.progress = Progress::of(&input);
        while !lines.is_ended() {
            self.watch()?;
            self.progress.add_bytes(input.read_into(&mut lines, TICK)?);
            let mut batch = Vec::new();
            let composed = compose_all(&mut lines, composer, &mut batch);
            self.commit_lines(&batch).and(composed)?;
            self.progress.show(self.committed);
        }
        Ok(())
    }

    /// Commits all or none, and waits while the outbox is full.
    pub(crate) fn commit<'a>(
        &mut self,
        all: impl Iterator<Item = &'a Message> + Clone,
    ) -> Result<()> {
        loop {
            // With nothing left to send, no room will come.
            let may_shrink = self.outbox.pending() > 0;
            match self.outbox.publish_all(all.clone()) {
                Err(error) if error.code() == Some(Code::OutboxFull) && may_shrink => {}
                outcome => break outcome?,
            }
            self.progress.show_waiting(self.committed);
            thread::sleep(TICK);
            self.watch()?;
        }
        self.committed += all.count() as u64;
        Ok(())
    }

    /// Waits for the outbox to empty, unless `adding` has failed: a fault must not go unreported
    /// for as long as the broker is away.
    pub(crate) fn finish(mut self, adding: Result<()>) -> Result<()> {
        let outcome = adding.and_then(|()| self.await_empty());
        let (committed, left) = (Messages(self.committed), self.outbox.pending());
        let closed = self.outbox.close().map_err(Into::into);
        outcome.and(closed).with_context(|| {
            format!("stopped with {committed} committed, and {left} left to send in the outbox")
        })?;
        self.progress.finish(self.committed);
        Ok(())
    }

    fn commit_lines(&mut self, batch: &[(u64, Message)]) -> Result<()> {
        match self.commit(batch.iter().map(|(_, message)| message)) {
            // None of them was added. One at a time finds the line at fault, and keeps those before.
            Err(error) if matches!(error.downcast_ref(), Some(Error::Refused { .. })) => {
                batch.iter().try_for_each(|(number, message)| {
                    self.commit([message].into_iter()).with_context(|| format!("line {number}"))
                })
            }
            outcome => outcome,
        }
    }

    fn await_empty(&mut self) -> Result<()> {
        if self.flush(TICK)? {
            return Ok(());
        }
        let left = Messages(self.outbox.pending());
        self.progress.note(format_args!("{left} in the outbox: waiting for the broker"));
        while !self.flush(TICK)? {
            self.progress.show_waiting(self.committed);
            self.watch()?;
        }
        Ok(())
    }

    /// Returns whether everything has left.
    fn flush(&self, timeout: Duration) -> Result<bool, Error> {
        match self.outbox.flush(timeout) {
            Err(Error::Timeout { .. }) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Reports each new obstacle, and fails at a signal or once the outbox has given up.
    fn watch(&mut self) -> Result<()> {
        self.stop.check()?;
        let obstacle = self.outbox.last_error();
        match &obstacle {
            Some(end @ Error::Closed { .. }) => return Err(anyhow!(end.clone())),
            Some(cause) if obstacle != self.obstacle => {
                self.progress.note(format_args!("the outbox keeps trying: {cause}"));
            }
            _ => {}
        }
        self.obstacle = obstacle;
        Ok(())
    }
}

/// Adds each whole line to `batch` with its number, up to the first fault.
fn compose_all(
    lines: &mut Lines,
    composer: &Composer,
    batch: &mut Vec<(u64, Message)>,
) -> Result<()> {
    while let Some((number, line)) = lines.next_line()? {
        batch.push((number, composer.compose(&line).with_context(|| format!("line {number}"))?));
    }
    Ok(())
}
