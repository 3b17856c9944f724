//! A blocking TCP socket that one thread reads while another writes.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use bytes::{Buf, Bytes};
use socket2::{Domain, SockRef, Type};

#[cfg(feature = "tls")]
use super::tls::Tls;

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
    #[cfg(feature = "tls")]
    pub(super) tls: Option<Tls>,
}

impl Socket {
    /// Whether one write can be made without blocking.
    pub(super) const CAN_TRY_WRITE: bool = DONT_WAIT != 0;

    /// A socket that is not connected yet, so that a close can interrupt the connect too.
    pub(super) fn new(address: SocketAddr) -> io::Result<Socket> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_tcp_nodelay(true)?;
        Ok(Socket {
            stream: socket.into(),
            #[cfg(feature = "tls")]
            tls: None,
        })
    }

    #[cfg(feature = "tls")]
    pub(super) fn with_tls(self, tls: Option<Tls>) -> Socket {
        Socket { tls, ..self }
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

    /// What bytes from [`Socket::read`] say. With TLS that is put in `plain`, and may be nothing.
    #[cfg_attr(not(feature = "tls"), expect(unused_variables, clippy::ptr_arg))]
    pub(super) fn open<'a>(&self, raw: &'a [u8], plain: &'a mut Vec<u8>) -> io::Result<&'a [u8]> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            plain.clear();
            return tls.open(raw, plain).map(|()| plain.as_slice());
        }
        Ok(raw)
    }

    /// Makes one write, and leaves in `chunks` what it did not take. The next write must start
    /// with that.
    pub(super) fn write(&self, chunks: &mut Vec<Bytes>, may_block: bool) -> io::Result<()> {
        let mut written = self.write_some(chunks, may_block)?;
        chunks.retain_mut(|chunk| {
            let taken = written.min(chunk.len());
            written -= taken;
            chunk.advance(taken);
            !chunk.is_empty()
        });
        Ok(())
    }

    fn write_some(&self, chunks: &[Bytes], may_block: bool) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return tls.write(chunks, |records| self.send(&[records], may_block));
        }
        self.send(chunks, may_block)
    }

    /// Makes one write of bytes as they are, and returns how many it took.
    pub(super) fn send(&self, chunks: &[impl AsRef<[u8]>], may_block: bool) -> io::Result<usize> {
        let flags = NO_SIGNAL | if may_block { 0 } else { DONT_WAIT };
        let socket = SockRef::from(&self.stream);
        let result = match chunks {
            [only] => socket.send_with_flags(only.as_ref(), flags),
            several => {
                let slices: Vec<_> =
                    several.iter().map(|chunk| IoSlice::new(chunk.as_ref())).collect();
                socket.send_vectored_with_flags(&slices, flags)
            }
        };
        result.or_else(|error| match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(0),
            _ => Err(error),
        })
    }

    /// Makes every call on the socket return, now and later.
    pub(super) fn interrupt(&self) {
        if let Err(error) = self.stream.shutdown(Shutdown::Both) {
            log::trace!("the socket was not connected: {error}");
        }
    }
}
