//! One connection's TLS state. Its socket never blocks, so neither does its lock for long.

use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::sync::Arc;

use bytes::Bytes;
use mio::net::TcpStream;
use niobus_codec::Code;
use niobus_codec::datagram::{Close, Datagram};
use parking_lot::Mutex;
use rustls::ServerConnection;

use super::Certificates;
use crate::transport::vectored::{advance, send_vectored};

/// What a client may send for its TLS handshake. Past it, the connection is ended.
const HANDSHAKE_BYTES_MAX: usize = 32 * 1024;
/// What is encrypted ahead of the socket. The rest waits in the connection's queue.
const SEALED_BYTES_MAX: usize = 64 * 1024;
const HANDSHAKE_RECORD: u8 = 0x16;

pub(crate) struct Stream(Mutex<State>);

/// Gives the certificates that are in force.
pub(crate) type Current<'a> = &'a dyn Fn() -> Option<Arc<Certificates>>;

/// What input leaves for the connection to do.
pub(crate) enum Sequel {
    Nothing,
    /// Write, even if nothing is queued.
    Flush,
    /// Send this, and end the output.
    Refuse(Bytes),
    Finish,
}

enum State {
    /// Nothing has come yet, and nothing is held.
    Silent,
    Running(Box<Running>),
    /// Turned away before TLS began. The reason goes out in the clear, and input is discarded.
    Refused,
    /// The handshake failed. Input is discarded, since a reset would destroy the alert.
    Failed,
}

struct Running {
    tls: ServerConnection,
    certificates: Arc<Certificates>,
    handshake_bytes: usize,
}

impl Stream {
    pub(crate) fn new() -> Stream {
        Stream(Mutex::new(State::Silent))
    }

    /// Decrypts all of `input` into `plain`, so that nothing is left to wait for further traffic.
    pub(crate) fn open(
        &self,
        socket: &TcpStream,
        input: &[u8],
        plain: &mut Vec<u8>,
        is_ending: impl FnOnce() -> bool,
        current: Current<'_>,
    ) -> io::Result<Sequel> {
        let mut state = self.0.lock();
        if matches!(*state, State::Silent) {
            if is_ending() {
                *state = State::Refused;
            } else if input.first() == Some(&HANDSHAKE_RECORD) {
                *state = State::Running(Running::new(current)?);
            } else {
                *state = State::Refused;
                return Ok(Sequel::Refuse(tls_required()));
            }
        }
        let State::Running(running) = &mut *state else { return Ok(Sequel::Nothing) };
        match running.open(input, plain) {
            Ok(()) => {
                running.follow_reload(current)?;
                Ok(if running.tls.wants_write() { Sequel::Flush } else { Sequel::Nothing })
            }
            Err(error) if running.tls.is_handshaking() => {
                log::debug!("a TLS handshake failed: {error}");
                running.say_last_words(socket);
                *state = State::Failed;
                Ok(Sequel::Finish)
            }
            Err(error) => Err(error),
        }
    }

    /// Leaves in `chunks` what was not encrypted. Succeeds only if all that was has been written.
    pub(crate) fn write(&self, socket: &TcpStream, chunks: &mut Vec<Bytes>) -> io::Result<()> {
        let slices: Vec<_> = chunks.iter().map(|chunk| IoSlice::new(chunk)).collect();
        let mut state = self.0.lock();
        match &mut *state {
            State::Running(running) if chunks.is_empty() => running.flush(socket),
            State::Running(running) if !running.tls.is_handshaking() => {
                running.flush(socket)?;
                let taken = running.tls.writer().write_vectored(&slices)?;
                advance(chunks, taken);
                running.flush(socket)
            }
            _ if chunks.is_empty() => Ok(()),
            // All that the broker says before Hello is why it hangs up.
            State::Silent | State::Refused => {
                *state = State::Refused;
                let written = send_vectored(socket, &slices)?;
                advance(chunks, written);
                Ok(())
            }
            State::Running(_) | State::Failed => {
                *state = State::Failed;
                Err(io::Error::other("the TLS handshake is not done"))
            }
        }
    }

    pub(crate) fn close(&self, socket: &TcpStream) {
        if let State::Running(running) = &mut *self.0.lock() {
            running.tls.send_close_notify();
            running.say_last_words(socket);
        }
    }
}

impl Running {
    fn new(current: Current<'_>) -> io::Result<Box<Running>> {
        let certificates = current().ok_or(ErrorKind::Unsupported)?;
        let mut tls =
            ServerConnection::new(certificates.server.clone()).map_err(io::Error::other)?;
        tls.set_buffer_limit(Some(SEALED_BYTES_MAX));
        Ok(Box::new(Running { tls, certificates, handshake_bytes: 0 }))
    }

    fn open(&mut self, mut input: &[u8], plain: &mut Vec<u8>) -> io::Result<()> {
        while !input.is_empty() {
            let taken = self.tls.read_tls(&mut input)?;
            if taken == 0 {
                // The peer has closed its side of TLS.
                break;
            }
            let state = self.tls.process_new_packets().map_err(io::Error::other)?;
            if self.tls.is_handshaking() {
                self.handshake_bytes += taken;
                if self.handshake_bytes > HANDSHAKE_BYTES_MAX {
                    return Err(io::Error::other("it is too large"));
                }
            }
            let (mut reader, end) =
                (self.tls.reader(), plain.len() + state.plaintext_bytes_to_read());
            while plain.len() < end {
                let start = plain.len();
                plain.extend_from_slice(reader.fill_buf()?);
                reader.consume(plain.len() - start);
            }
        }
        Ok(())
    }

    /// Checking on the next input spreads the work of a reload, and heartbeats bound the wait.
    fn follow_reload(&mut self, current: Current<'_>) -> io::Result<()> {
        if !self.certificates.is_superseded() || self.tls.is_handshaking() {
            return Ok(());
        }
        self.certificates = current().ok_or(ErrorKind::Unsupported)?;
        self.certificates.admit(self.tls.peer_certificates().unwrap_or_default()).map_err(|error| {
            io::Error::other(format!("its certificate is no longer trusted: {error}"))
        })
    }

    fn flush(&mut self, socket: &TcpStream) -> io::Result<()> {
        while self.tls.wants_write() {
            self.tls.write_tls(&mut WithoutSignal(socket))?;
        }
        Ok(())
    }

    fn say_last_words(&mut self, socket: &TcpStream) {
        if let Err(error) = self.flush(socket) {
            log::trace!("a TLS alert was not sent: {error}");
        }
    }
}

fn tls_required() -> Bytes {
    let text = "this broker takes only TLS: use a niobus+tls:// address, or set `tls`".into();
    Datagram::Close(Close { code: Code::ProtocolViolation, text, discarded: false }).encode().into()
}

struct WithoutSignal<'a>(&'a TcpStream);

impl Write for WithoutSignal<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        send_vectored(self.0, slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
