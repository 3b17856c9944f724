//! The reader thread. It never waits for the application, so heartbeats and receipts always get
//! through. Between connections it is the one that dials.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Instant;

use niobus_codec::Code;
use niobus_codec::datagram::Close;
use niobus_codec::frame::Decoder;

use super::dial::{self, Established};
use super::{Haste, Link, Phase};
use crate::error::Error;
use crate::inbox::Inbox;

/// The buffer starts small, for the sake of quiet clients, and doubles whenever a read fills it.
const BUFFER_BYTES_MIN: usize = 4 * 1024;
const BUFFER_BYTES_MAX: usize = 256 * 1024;

pub(super) fn run(link: &Link, first_deadline: Instant) {
    let mut deadline = Some(first_deadline);
    let mut server = 0;
    let ending = loop {
        let established = match dial::dial(link, &mut server, deadline.take()) {
            Ok(established) => established,
            Err(error) => break error,
        };
        let socket = established.socket.clone();
        let why = read_until_closed(link, established);
        socket.interrupt();

        let mut state = link.lock();
        state.socket = None;
        if state.phase >= Phase::Leaving {
            break Error::closed("client");
        }
        if dial::is_final(why.code) {
            break Error::Closed { code: why.code, text: why.text };
        }
        if why.code != Code::LinkLost {
            server = (server + 1) % link.options.servers.len();
        }
        state.session.disconnected(why);
        link.changed.notify_all();
    };
    link.stop(&mut link.lock(), ending);
}

fn read_until_closed(link: &Link, established: Established) -> Close {
    let Established { socket, mut decoder, early_input, silence_max } = established;
    let mut filled = Vec::new();
    let mut buffer = vec![0; BUFFER_BYTES_MIN];
    let mut outcome = take_input(link, &mut decoder, &early_input, &mut filled);
    loop {
        if let Err(why) = outcome {
            return why;
        }
        let input = match socket.read(&mut buffer) {
            Ok(input) => input,
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                return close(Code::HeartbeatTimeout, format!("nothing heard for {silence_max:?}"));
            }
            Err(error) => return close(Code::LinkLost, error),
        };
        let bytes = input.len();
        outcome = take_input(link, &mut decoder, input, &mut filled);
        if bytes == buffer.len() && bytes < BUFFER_BYTES_MAX {
            buffer = vec![0; 2 * bytes];
        }
    }
}

/// Handles one read's worth of input, and then wakes those who wait on it.
fn take_input(
    link: &Link,
    decoder: &mut Decoder,
    mut input: &[u8],
    filled: &mut Vec<Arc<Inbox>>,
) -> Result<(), Close> {
    let now = Instant::now();
    let outcome = loop {
        match decoder.next(&mut input, |body| link.lock().session.handle(body, filled, now)) {
            Ok(None) => break Ok(()),
            Ok(Some(Ok(None))) => {}
            Ok(Some(Ok(Some(why)))) => break Err(why),
            Ok(Some(Err(malformed))) => break Err(close(Code::ProtocolViolation, malformed)),
            Err(error) => break Err(close(error.code(), error)),
        }
    };
    filled.drain(..).for_each(|inbox| inbox.wake());
    link.changed.notify_all();
    link.send(&mut link.lock(), Haste::Now);
    outcome
}

fn close(code: Code, text: impl ToString) -> Close {
    Close { code, text: text.to_string() }
}
