//! The reading end of a connection. One thread at a time has it.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use niobus_codec::Code;
use niobus_codec::datagram::Close;
use niobus_codec::frame::Decoder;

use super::Link;
use super::socket::Socket;
use crate::inbox::Inbox;

/// The buffer starts small, for the sake of quiet clients, and grows whenever a read fills it.
const BUFFER_BYTES_MIN: usize = 4 * 1024;
const BUFFER_BYTES_MAX: usize = 256 * 1024;

pub(super) struct Input {
    pub(super) socket: Arc<Socket>,
    pub(super) silence_max: Duration,
    pub(super) heard_at: Instant,
    /// Why the connection is over, once it is.
    pub(super) ended: Option<Close>,
    decoder: Decoder,
    buffer: Vec<u8>,
    /// What TLS makes of the buffer.
    plain: Vec<u8>,
    /// What the socket is set to.
    timeout: Option<Duration>,
    /// Inboxes whose receivers have yet to be woken.
    pub(super) filled: Vec<Arc<Inbox>>,
}

impl Input {
    pub(super) fn new(socket: Arc<Socket>, decoder: Decoder, silence_max: Duration) -> Box<Input> {
        Box::new(Input {
            socket,
            silence_max,
            heard_at: Instant::now(),
            ended: None,
            decoder,
            buffer: vec![0; BUFFER_BYTES_MIN],
            plain: Vec::new(),
            timeout: None,
            filled: Vec::new(),
        })
    }

    /// Reads once, and handles what came. False if nothing did within `timeout`.
    pub(super) fn read(&mut self, link: &Link, timeout: Duration) -> bool {
        let mut buffer = std::mem::take(&mut self.buffer);
        let timeout_set = match self.timeout.replace(timeout) == Some(timeout) {
            true => Ok(()),
            false => self.socket.set_read_timeout(timeout),
        };
        let result = timeout_set.and_then(|()| self.socket.read(&mut buffer));
        let (mut heard, mut full) = (true, false);
        match result {
            Ok(bytes) => {
                let mut plain = std::mem::take(&mut self.plain);
                match self.socket.open(bytes, &mut plain) {
                    Ok(bytes) => self.take(link, bytes),
                    Err(error) => self.end(Code::LinkLost, error),
                }
                self.plain = plain;
                full = bytes.len() == buffer.len();
            }
            Err(error) if error.kind() == ErrorKind::TimedOut => heard = false,
            Err(error) => self.end(Code::LinkLost, error),
        }
        let grows = full && buffer.len() < BUFFER_BYTES_MAX;
        self.buffer = if grows { vec![0; 4 * buffer.len()] } else { buffer };
        heard
    }

    pub(super) fn take(&mut self, link: &Link, mut bytes: &[u8]) {
        self.heard_at = Instant::now();
        while self.ended.is_none() {
            let handle =
                |body: &[u8]| link.lock().session.handle(body, &mut self.filled, self.heard_at);
            match self.decoder.next(&mut bytes, handle) {
                Ok(None) => return,
                Ok(Some(Ok(close))) => self.ended = close,
                Ok(Some(Err(malformed))) => self.end(Code::ProtocolViolation, malformed),
                Err(error) => self.end(error.code(), error),
            }
        }
    }

    pub(super) fn end(&mut self, code: Code, text: impl ToString) {
        self.ended = Some(Close { code, text: text.to_string(), discarded: false });
    }
}
