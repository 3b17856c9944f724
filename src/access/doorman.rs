//! Logins that wait for their check.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Instant;

use niobus_codec::fields::Password;
use parking_lot::{Condvar, Mutex};

use crate::connection_id::ConnectionId;

/// Logins of connections that have gone may still wait. At this many, the oldest is dropped, and
/// its connection meets the handshake timeout.
const LOGINS_MAX: usize = 16_384;

#[derive(Debug)]
pub(crate) struct Login {
    pub(crate) link: ConnectionId,
    pub(crate) user: String,
    pub(crate) password: Password,
    pub(crate) from: IpAddr,
    /// The connection is closed by then, so a later check would be wasted.
    pub(crate) deadline: Instant,
}

#[derive(Default)]
pub(crate) struct Doorman {
    line: Mutex<Line>,
    filled: Condvar,
}

#[derive(Default)]
struct Line {
    logins: VecDeque<Login>,
    stopped: bool,
}

impl Doorman {
    pub(crate) fn add(&self, login: Login) {
        let mut line = self.line.lock();
        if line.logins.len() == LOGINS_MAX {
            line.logins.pop_front();
        }
        line.logins.push_back(login);
        self.filled.notify_one();
    }

    /// Waits for a login that is still worth checking. `None` once stopped.
    pub(crate) fn next(&self) -> Option<Login> {
        let mut line = self.line.lock();
        while !line.stopped {
            match line.logins.pop_front() {
                Some(login) if Instant::now() < login.deadline => return Some(login),
                Some(_) => {}
                None => self.filled.wait(&mut line),
            }
        }
        None
    }

    pub(crate) fn stop(&self) {
        self.line.lock().stopped = true;
        self.filled.notify_all();
    }
}
