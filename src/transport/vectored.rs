//! Writing many chunks in one call.

use std::io::{self, IoSlice};

use bytes::{Buf, Bytes};
use mio::net::TcpStream;

/// Removes from `chunks` what has been written.
pub(super) fn advance(chunks: &mut Vec<Bytes>, mut written: usize) {
    chunks.retain_mut(|chunk| {
        let taken = written.min(chunk.len());
        written -= taken;
        chunk.advance(taken);
        !chunk.is_empty()
    });
}

/// A plain `writev` raises SIGPIPE, which would kill a host program that does not ignore it.
#[cfg(target_os = "linux")]
pub(super) fn send_vectored(socket: &TcpStream, slices: &[IoSlice<'_>]) -> io::Result<usize> {
    socket2::SockRef::from(socket).send_vectored_with_flags(slices, libc::MSG_NOSIGNAL)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn send_vectored(mut socket: &TcpStream, slices: &[IoSlice<'_>]) -> io::Result<usize> {
    io::Write::write_vectored(&mut socket, slices)
}
