//! A blocking TCP socket that one thread reads while another writes.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use bytes::{Buf, Bytes};
use socket2::{Domain, SockRef, Type};

pub(super) const WRITE_SLICES_MAX: usize = 128;

#[cfg(unix)]
const DONT_WAIT: i32 = libc::MSG_DONTWAIT;
#[cfg(not(unix))]
const DONT_WAIT: i32 = 0;
/// Keeps SIGPIPE from killing a host program that does not ignore it.
#[cfg(target_os = "linux")]
const NO_SIGNAL: i32 = libc::MSG_NOSIGNAL;
#[cfg(not(target_os = "linux"))]
const NO_SIGNAL: i32 = 0;

pub(super) struct Socket {
    stream: TcpStream,
}

impl Socket {
    /// Whether one write can be made without blocking.
    pub(super) const CAN_TRY_WRITE: bool = DONT_WAIT != 0;

    /// A socket that is not connected yet, so that a close can interrupt the connect too.
    pub(super) fn new(address: SocketAddr) -> io::Result<Socket> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_tcp_nodelay(true)?;
        Ok(Socket { stream: socket.into() })
    }

    pub(super) fn connect(&self, address: SocketAddr, timeout: Duration) -> io::Result<()> {
        SockRef::from(&self.stream).connect_timeout(&address.into(), timeout)?;
        // With nothing listening on loopback, TCP can connect a socket to itself.
        if self.stream.local_addr()? == address {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        Ok(())
    }

    pub(super) fn set_read_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.stream.set_read_timeout(Some(timeout.max(Duration::from_millis(1))))
    }

    /// Reads some bytes. The end of the stream is an error, and a timeout is `TimedOut`.
    pub(super) fn read<'a>(&self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        loop {
            return match (&self.stream).read(buffer) {
                Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "closed by the peer")),
                Ok(bytes) => Ok(&buffer[..bytes]),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    Err(ErrorKind::TimedOut.into())
                }
                Err(error) => Err(error),
            };
        }
    }

    /// Makes one write, and leaves in `chunks` what it did not take.
    pub(super) fn write(&self, chunks: &mut Vec<Bytes>, may_block: bool) -> io::Result<()> {
        let flags = NO_SIGNAL | if may_block { 0 } else { DONT_WAIT };
        let socket = SockRef::from(&self.stream);
        let result = match chunks.as_slice() {
            [only] => socket.send_with_flags(only, flags),
            several => {
                let slices: Vec<_> = several.iter().map(|chunk| IoSlice::new(chunk)).collect();
                socket.send_vectored_with_flags(&slices, flags)
            }
        };
        let mut written = result.or_else(|error| match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(0),
            _ => Err(error),
        })?;
        chunks.retain_mut(|chunk| {
            let taken = written.min(chunk.len());
            written -= taken;
            chunk.advance(taken);
            !chunk.is_empty()
        });
        Ok(())
    }

    /// Makes every call on the socket return, now and later.
    pub(super) fn interrupt(&self) {
        if let Err(error) = self.stream.shutdown(Shutdown::Both) {
            log::trace!("the socket was not connected: {error}");
        }
    }
}
