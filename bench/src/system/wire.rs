//! A socket to a peer, plain or with TLS. Either way a batch takes few system calls.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use anyhow::Result;
use rustls::{ClientConfig, ClientConnection};

/// Left to itself, rustls reads a few KiB at a time.
const READ_AHEAD_BYTES: usize = 256 * 1024;

pub(super) enum Wire {
    Plain(TcpStream),
    Tls(BufReader<TcpStream>, Box<ClientConnection>),
}

impl Wire {
    pub(super) fn open(mut socket: TcpStream, tls: Option<Arc<ClientConfig>>) -> Result<Wire> {
        let Some(config) = tls else { return Ok(Wire::Plain(socket)) };
        let mut session = ClientConnection::new(config, socket.peer_addr()?.ip().into())?;
        session.set_buffer_limit(None);
        session.complete_io(&mut socket)?;
        Ok(Wire::Tls(BufReader::with_capacity(READ_AHEAD_BYTES, socket), Box::new(session)))
    }

    pub(super) fn socket(&self) -> &TcpStream {
        match self {
            Wire::Plain(socket) => socket,
            Wire::Tls(input, _) => input.get_ref(),
        }
    }

    pub(super) fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Wire::Plain(socket) => socket.write_all(bytes),
            Wire::Tls(input, session) => {
                session.writer().write_all(bytes)?;
                while session.wants_write() {
                    session.write_tls(input.get_mut())?;
                }
                Ok(())
            }
        }
    }
}

impl Read for Wire {
    /// Returns all that is at hand, and waits only if that is nothing.
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        let (input, session) = match self {
            Wire::Plain(socket) => return socket.read(output),
            Wire::Tls(input, session) => (input, session),
        };
        let mut filled = 0;
        while filled < output.len() {
            match session.reader().read(&mut output[filled..]) {
                Ok(0) => break,
                Ok(bytes) => filled += bytes,
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if filled > 0 && input.buffer().is_empty() => break,
                Err(_) => {
                    session.read_tls(input)?;
                    session.process_new_packets().map_err(io::Error::other)?;
                }
            }
        }
        Ok(filled)
    }
}
