//! Writing: by the caller when the link is idle, and by the writer thread when it is busy. There
//! is no flush timer. Batches form by themselves, from what arrives during the previous write.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::socket::{Socket, WRITE_SLICES_MAX};
use super::{Link, Phase, State};

/// A caller that is back sooner than this after a write has more to say. That is about what one
/// write costs, so batching pays from there on.
const IDLE_TIME: Duration = Duration::from_micros(10);

/// A caller that outran the last write is taken to be streaming still, up to this long after it.
const STREAMING_PAUSE_MAX: Duration = Duration::from_millis(2);

/// Who should write what a call has queued.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Haste {
    /// The caller, who has nothing to do but wait for the answer.
    Now,
    /// The caller if the link has been idle, or else the writer thread.
    WhenIdle,
    ByWriter,
}

pub(super) struct Writing {
    /// The writer thread is awake, and looks for output before it sleeps.
    thread_awake: bool,
    /// When the sleeping writer thread wakes by itself.
    alarm: Option<Instant>,
    /// Someone is in a write, without the lock, and looks for more output after it.
    in_progress: bool,
    ended_at: Instant,
    /// A caller has come while the link was busy.
    outrun: bool,
    /// The writer thread was woken for a caller that has more to say.
    streaming: bool,
    scratch: Vec<Bytes>,
}

impl Writing {
    pub(super) fn new(now: Instant) -> Writing {
        Writing {
            thread_awake: true,
            alarm: None,
            in_progress: false,
            ended_at: now,
            outrun: false,
            streaming: false,
            scratch: Vec::new(),
        }
    }
}

pub(super) fn run(link: &Link) {
    let mut state = link.lock();
    while state.phase != Phase::Stopped {
        if !state.writing.in_progress {
            let wrote = link.write(&mut state, Instant::now(), true);
            if wrote {
                continue;
            }
        }
        let in_progress = state.writing.in_progress;
        state.writing.thread_awake = false;
        state.writing.alarm = state.session.next_deadline().filter(|_| !in_progress);
        match state.writing.alarm {
            Some(alarm) => drop(link.work.wait_until(&mut state, alarm)),
            None => link.work.wait(&mut state),
        }
        state.writing.thread_awake = true;
        // On a busy machine this wake-up has taken the caller's processor. Giving it back lets
        // the batch grow. With a processor to spare, it returns at once.
        if std::mem::take(&mut state.writing.streaming) {
            MutexGuard::unlocked(&mut state, std::thread::yield_now);
        }
    }
}

impl Link {
    /// Sees to it that the session's output gets written. Never blocks.
    #[inline]
    pub(super) fn send(&self, state: &mut MutexGuard<'_, State>, haste: Haste) {
        let busy = state.writing.in_progress || state.writing.thread_awake;
        if busy {
            state.writing.outrun |= haste == Haste::WhenIdle;
        } else {
            self.send_while_idle(state, haste);
        }
    }

    fn send_while_idle(&self, state: &mut MutexGuard<'_, State>, haste: Haste) {
        if Socket::CAN_TRY_WRITE && haste != Haste::ByWriter && state.session.has_output() {
            let now = Instant::now();
            let writing = &mut state.writing;
            if haste == Haste::WhenIdle {
                let pause_max = if std::mem::take(&mut writing.outrun) {
                    STREAMING_PAUSE_MAX
                } else {
                    IDLE_TIME
                };
                writing.streaming = now - writing.ended_at < pause_max;
            }
            if haste == Haste::Now || !writing.streaming {
                self.write(state, now, false);
            }
        }
        let alarm = state.writing.alarm;
        let sooner = |deadline| alarm.is_none_or(|alarm| deadline < alarm);
        if state.session.has_output() || state.session.next_deadline().is_some_and(sooner) {
            state.writing.thread_awake = true;
            self.work.notify_one();
        }
    }

    /// Makes one write with the lock released. False if there was nothing to write.
    fn write(&self, state: &mut MutexGuard<'_, State>, now: Instant, may_block: bool) -> bool {
        if state.session.wire.is_empty() {
            state.session.prepare(now);
            self.changed.notify_all();
        }
        let count = state.session.wire.len().min(WRITE_SLICES_MAX);
        let Some(socket) = state.socket.clone().filter(|_| count > 0) else { return false };
        let mut chunks = std::mem::take(&mut state.writing.scratch);
        chunks.extend(state.session.wire.drain(..count));
        state.writing.in_progress = true;
        let result = MutexGuard::unlocked(state, || socket.write(&mut chunks, may_block));
        state.writing.in_progress = false;
        state.writing.ended_at = Instant::now();

        let same_socket = state.socket.as_ref().is_some_and(|now| Arc::ptr_eq(now, &socket));
        match result {
            Ok(()) if same_socket => {
                chunks.drain(..).rev().for_each(|chunk| state.session.wire.push_front(chunk));
            }
            Ok(()) => {}
            // The reader meets the same failure, after any last words of the broker's.
            Err(error) => log::debug!("a write failed: {error}"),
        }
        chunks.clear();
        state.writing.scratch = chunks;
        true
    }
}
