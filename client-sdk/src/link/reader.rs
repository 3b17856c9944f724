//! The reader thread. It never waits for the application, so heartbeats and receipts always get
//! through. Between connections it is the one that dials.

use std::time::{Duration, Instant};

use niobus_codec::Code;
use niobus_codec::datagram::Close;

use super::input::Input;
use super::{Link, Phase, dial};
use crate::error::Error;

/// The socket's timeout changes in steps of this, so that it rarely has to be set.
const TIMEOUT_STEP: Duration = Duration::from_millis(20);

pub(super) fn run(link: &Link, first_deadline: Instant) {
    let mut deadline = Some(first_deadline);
    let mut server = 0;
    let ending = loop {
        let input = match dial::dial(link, &mut server, deadline.take()) {
            Ok(input) => input,
            Err(error) => break error,
        };
        let socket = input.socket.clone();
        let why = read_until_closed(link, input);
        socket.interrupt();

        let mut state = link.lock();
        state.socket = None;
        let Some(why) = why.filter(|_| state.phase < Phase::Leaving) else {
            break Error::closed("client");
        };
        if dial::is_final(why.code) {
            break Error::Closed { code: why.code, text: why.text };
        }
        if why.code != Code::LinkLost {
            server += 1;
        }
        state.session.disconnected(why);
        link.changed.notify_all();
    };
    link.stop(&mut link.lock(), ending);
}

fn read_until_closed(link: &Link, mut input: Box<Input>) -> Option<Close> {
    let mut gap = Duration::MAX;
    loop {
        input = link.wake_or_lend(input, gap)?;
        if input.ended.is_some() {
            return input.ended;
        }
        let (heard_before, silence_max) = (input.heard_at, input.silence_max);
        let silent_for = Some(heard_before.elapsed()).filter(|time| *time >= TIMEOUT_STEP);
        if !input.read(link, silence_max.saturating_sub(silent_for.unwrap_or_default())) {
            input.end(Code::HeartbeatTimeout, format!("nothing heard for {silence_max:?}"));
        }
        gap = input.heard_at - heard_before;
    }
}
