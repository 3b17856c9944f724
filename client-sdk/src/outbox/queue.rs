//! What callers and the sender share. Whoever finds no commit running makes one, for everyone who
//! has come since the last.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use niobus_codec::Code;
use parking_lot::{Condvar, Mutex, MutexGuard};
use redb::Database;

use super::disk::Disk;
use super::reply::ReplySlot;
use super::tables::{self, Change, Fault, Tally};
use crate::error::{Error, Result};
use crate::slot::{Slot, deadline_after};

pub(super) struct Queue {
    state: Mutex<State>,
    /// A commit has ended, or the outbox has.
    changed: Condvar,
    /// `None` once closed.
    disk: Mutex<Option<Disk>>,
}

#[derive(Default)]
struct State {
    /// As of the last commit that is known to have happened.
    tally: Tally,
    /// For the next commit: at most one for each thread.
    jobs: Vec<Job>,
    committing: bool,
    /// By number, for the requests that this process has added and that still wait.
    replies: HashMap<u64, ReplySlot>,
    /// What was set aside since the last flush.
    unreported: Option<Error>,
    obstacle: Option<Error>,
    ending: Option<Error>,
}

struct Job {
    change: Change,
    reply: Option<ReplySlot>,
    done: Arc<Slot<()>>,
}

impl Queue {
    pub(super) fn new(disk: Disk, tally: Tally) -> Queue {
        let state = Mutex::new(State { tally, ..State::default() });
        Queue { state, changed: Condvar::new(), disk: Mutex::new(Some(disk)) }
    }

    /// Returns once the change is on disk. `reply` is for an append of one request.
    pub(super) fn commit(&self, change: Change, reply: Option<ReplySlot>) -> Result<()> {
        let done = Slot::new();
        let mut state = self.state.lock();
        if let (Change::Append { .. }, Some(why)) = (&change, &state.ending) {
            return Err(why.clone());
        }
        state.jobs.push(Job { change, reply, done: done.clone() });
        loop {
            match done.peek() {
                Some(outcome) => return outcome,
                None if state.committing => self.changed.wait(&mut state),
                None => self.commit_all(&mut state),
            }
        }
    }

    fn commit_all(&self, state: &mut MutexGuard<'_, State>) {
        let jobs = std::mem::take(&mut state.jobs);
        state.committing = true;
        let committed = MutexGuard::unlocked(state, || {
            self.with(|database| tables::commit(database, jobs.iter().map(|job| &job.change)))
        });
        state.committing = false;
        match committed {
            Ok((outcomes, tally)) => {
                state.tally = tally;
                for (job, outcome) in jobs.into_iter().zip(outcomes) {
                    job.done.fill(outcome.map(|number| state.note(job.change, job.reply, number)));
                }
            }
            Err(error) => {
                for job in jobs {
                    job.done.fill(Err(error.clone()));
                }
            }
        }
        self.changed.notify_all();
    }

    pub(super) fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, Fault>) -> Result<T> {
        self.disk.lock().as_mut().ok_or_else(|| Error::closed("outbox"))?.with(work)
    }

    pub(super) fn tally(&self) -> Tally {
        self.state.lock().tally
    }

    /// Waits until nothing that is here now still waits.
    pub(super) fn flush(&self, timeout: Duration) -> Result<()> {
        let mut state = self.state.lock();
        let next = state.tally.next;
        let moving = |state: &mut State| state.tally.first < next && state.ending.is_none();
        self.changed.wait_while_until(&mut state, moving, deadline_after(timeout));
        if state.tally.first < next {
            return Err(state.ending.clone().unwrap_or(Error::timeout("the outbox to empty")));
        }
        state.unreported.take().map_or(Ok(()), Err)
    }

    /// Sleeps until there is a message, or the end.
    pub(super) fn await_message(&self) {
        let idle = |state: &mut State| state.tally.waiting == 0 && state.ending.is_none();
        self.changed.wait_while(&mut self.state.lock(), idle);
    }

    /// Sleeps for `time`, or until the end.
    pub(super) fn pause(&self, time: Duration) {
        let open = |state: &mut State| state.ending.is_none();
        self.changed.wait_while_until(&mut self.state.lock(), open, deadline_after(time));
    }

    pub(super) fn take_reply(&self, number: u64) -> Option<ReplySlot> {
        self.state.lock().replies.remove(&number)
    }

    pub(super) fn obstacle(&self) -> Option<Error> {
        let state = self.state.lock();
        state.ending.clone().or_else(|| state.obstacle.clone())
    }

    pub(super) fn set_obstacle(&self, obstacle: Option<Error>) {
        let before = std::mem::replace(&mut self.state.lock().obstacle, obstacle.clone());
        if let (None, Some(error)) = (before, obstacle) {
            log::info!("the outbox is waiting: {error}");
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.state.lock().ending.is_some()
    }

    /// Refuses further messages, and wakes everyone who waits. The first reason stands.
    pub(super) fn end(&self, why: Error) {
        let mut state = self.state.lock();
        let why = state.ending.get_or_insert(why).clone();
        for (_, reply) in state.replies.drain() {
            reply.fill(Err(why.clone()));
        }
        self.changed.notify_all();
    }

    /// Frees the directory, and reports what no flush has.
    pub(super) fn close(&self) -> Result<()> {
        *self.disk.lock() = None;
        self.state.lock().unreported.take().map_or(Ok(()), Err)
    }
}

impl State {
    /// Takes in a change that is on disk. `number` is the first that it appended.
    fn note(&mut self, change: Change, reply: Option<ReplySlot>, number: u64) {
        match (reply, &self.ending) {
            (Some(reply), Some(why)) => drop(reply.fill(Err(why.clone()))),
            (Some(reply), None) => drop(self.replies.insert(number, reply)),
            (None, _) => {}
        }
        if let Change::Settle(settlement) = change {
            for (number, code, text) in settlement.refused {
                self.note_set_aside(number, code, &text);
            }
        }
    }

    fn note_set_aside(&mut self, number: u64, code: Code, text: &str) {
        let error = Error::refused(code, format!("set aside in the outbox: {text}"));
        if let Some(reply) = self.replies.remove(&number) {
            reply.fill(Err(error.clone()));
        }
        if let Some(Error::Refused { count, .. }) = &mut self.unreported {
            *count += 1;
        } else {
            log::warn!("{error}");
            self.unreported = Some(error);
        }
    }
}
