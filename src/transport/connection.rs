//! One socket, with its decoder and its outbound queue.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use mio::net::TcpStream;
use niobus_codec::frame::Decoder;
use parking_lot::Mutex;

use super::vectored::{advance, send_vectored};
use crate::connection_id::ConnectionId;

const WRITE_SLICES_MAX: usize = 128;
/// Sessions bound the bytes that they queue. This bounds heartbeats to a peer that never reads:
/// at the limit its connection is closed.
const CHUNKS_MAX: usize = 1 << 20;
/// An emptied queue keeps at most this many slots, so that an idle connection stays small.
const IDLE_CHUNKS_MAX: usize = 4;
/// After [`Connection::keep_short`], the kernel takes no more while it has this much to send.
#[cfg(target_os = "linux")]
const UNSENT_BYTES_MAX: u32 = 16 * 1024;

pub(crate) struct Connection {
    pub(crate) id: ConnectionId,
    pub(super) reader: usize,
    pub(super) writer: usize,
    /// Set while the connection is in its reader's list.
    pub(super) read_scheduled: AtomicBool,
    /// The peer has closed, so a short read does not mean that all has been seen.
    pub(super) hung_up: AtomicBool,
    /// Only the connection's reader locks this.
    pub(super) inbound: Mutex<Inbound>,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<super::tls::Stream>,
    aborted: AtomicBool,
    outbound: Mutex<Outbound>,
    socket: TcpStream,
}

pub(super) enum Inbound {
    Accepted(SocketAddr),
    Decoding(Decoder),
    Discarding,
    Closed,
}

#[derive(Default)]
struct Outbound {
    chunks: VecDeque<Bytes>,
    duty: Duty,
    report_drained: bool,
    finish: bool,
    /// TLS has made records of its own since the last write began.
    flush: bool,
}

/// Who writes next. One thread at a time owes the writing, and writes without holding the lock.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Duty {
    #[default]
    Idle,
    Owed,
    /// Owed, and the socket turned writable since the write in progress began.
    OwedAndWritable,
    Blocked,
    Ended,
}

/// What one write left to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Written {
    Settled,
    /// Settled, and the service asked to hear of it.
    Drained,
    /// The caller still owes a write.
    Partly,
}

impl Connection {
    pub(super) fn new(
        id: ConnectionId,
        socket: TcpStream,
        peer: SocketAddr,
        (reader, writer): (usize, usize),
    ) -> Connection {
        Connection {
            id,
            reader,
            writer,
            read_scheduled: AtomicBool::new(false),
            hung_up: AtomicBool::new(false),
            inbound: Mutex::new(Inbound::Accepted(peer)),
            #[cfg(feature = "tls")]
            tls: None,
            aborted: AtomicBool::new(false),
            outbound: Mutex::default(),
            socket,
        }
    }

    /// Queues bytes. Like the next two, it returns whether the caller now owes the writing.
    #[must_use]
    pub(crate) fn send(&self, chunk: Bytes) -> bool {
        self.change(|outbound| outbound.chunks.push_back(chunk))
    }

    /// Asks for [`super::Service::drained`] once the queue is empty.
    #[must_use]
    pub(crate) fn report_drained(&self) -> bool {
        self.change(|outbound| outbound.report_drained = true)
    }

    /// Ends the output after what is queued. Input is still read, since closing a socket with
    /// unread input would reset it and destroy those last words.
    #[must_use]
    pub(crate) fn finish(&self) -> bool {
        self.change(|outbound| outbound.finish = true)
    }

    /// Keeps the kernel from holding much that it has not sent, where the system allows that.
    pub(crate) fn keep_short(&self) {
        #[cfg(target_os = "linux")]
        if let Err(error) =
            socket2::SockRef::from(&self.socket).set_tcp_notsent_lowat(UNSENT_BYTES_MAX)
        {
            log::debug!("latency levels will do less on this connection: {error}");
        }
    }

    fn change(&self, change: impl FnOnce(&mut Outbound)) -> bool {
        let mut outbound = self.outbound.lock();
        if outbound.duty == Duty::Ended {
            return false;
        }
        change(&mut outbound);
        if outbound.chunks.len() > CHUNKS_MAX {
            drop(outbound);
            self.abort();
            return false;
        }
        let idle = outbound.duty == Duty::Idle;
        if idle {
            outbound.duty = Duty::Owed;
        }
        idle
    }

    /// Drops what is queued and makes the next read report the end.
    pub(super) fn abort(&self) {
        self.aborted.store(true, SeqCst);
        self.end_output(&mut self.outbound.lock(), Shutdown::Both);
    }

    fn end_output(&self, outbound: &mut Outbound, how: Shutdown) {
        *outbound = Outbound { duty: Duty::Ended, ..Outbound::default() };
        if let Err(error) = self.socket.shutdown(how) {
            log::trace!("the peer closed first: {error}");
        }
    }

    /// Notes that the socket takes bytes again. Returns whether the caller now owes the writing.
    pub(super) fn turned_writable(&self) -> bool {
        let mut outbound = self.outbound.lock();
        let before = outbound.duty;
        outbound.duty = match before {
            Duty::Blocked => Duty::Owed,
            Duty::Owed => Duty::OwedAndWritable,
            unchanged => unchanged,
        };
        before == Duty::Blocked
    }

    pub(super) fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.aborted.load(SeqCst) {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        (&self.socket).read(buffer)
    }

    /// Makes one non-blocking write, through the worker's empty `scratch`.
    pub(super) fn write(&self, scratch: &mut Vec<Bytes>) -> Written {
        {
            let mut outbound = self.outbound.lock();
            if outbound.duty == Duty::Ended {
                return Written::Settled;
            }
            (outbound.duty, outbound.flush) = (Duty::Owed, false);
            let count = outbound.chunks.len().min(WRITE_SLICES_MAX);
            scratch.extend(outbound.chunks.drain(..count));
        }
        let result = self.write_chunks(scratch);

        let mut outbound = self.outbound.lock();
        let unwritten = scratch.drain(..).rev();
        if outbound.duty == Duty::Ended {
            return Written::Settled;
        }
        unwritten.for_each(|chunk| outbound.chunks.push_front(chunk));
        match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                if outbound.duty == Duty::OwedAndWritable {
                    return Written::Partly;
                }
                outbound.duty = Duty::Blocked;
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => return Written::Partly,
            Err(error) => {
                // The reader meets the same failure, after whatever input is left, and reports it.
                log::debug!("a write failed: {error}");
                self.end_output(&mut outbound, Shutdown::Write);
            }
            Ok(()) if !outbound.chunks.is_empty() => return Written::Partly,
            Ok(()) if outbound.finish => {
                #[cfg(feature = "tls")]
                if let Some(tls) = &self.tls {
                    // The TLS lock is taken first wherever both are held.
                    parking_lot::MutexGuard::unlocked(&mut outbound, || tls.close(&self.socket));
                }
                self.end_output(&mut outbound, Shutdown::Write);
            }
            Ok(()) if outbound.flush => return Written::Partly,
            Ok(()) => {
                outbound.duty = Duty::Idle;
                outbound.chunks.shrink_to(IDLE_CHUNKS_MAX);
                if std::mem::take(&mut outbound.report_drained) {
                    return Written::Drained;
                }
            }
        }
        Written::Settled
    }

    /// Leaves in `chunks` what the socket did not take.
    fn write_chunks(&self, chunks: &mut Vec<Bytes>) -> io::Result<()> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return tls.write(&self.socket, chunks);
        }
        let written = match chunks.as_slice() {
            [] => 0,
            [only] => (&self.socket).write(only)?,
            several => {
                let mut slices = [IoSlice::new(&[]); WRITE_SLICES_MAX];
                for (slice, chunk) in slices.iter_mut().zip(several) {
                    *slice = IoSlice::new(chunk);
                }
                send_vectored(&self.socket, &slices[..several.len()])?
            }
        };
        advance(chunks, written);
        Ok(())
    }
}

#[cfg(feature = "tls")]
impl Connection {
    pub(super) fn with_tls(self, on: bool) -> Connection {
        Connection { tls: on.then(super::tls::Stream::new), ..self }
    }

    /// Decrypts `input` into `plain`. Returns whether the caller now owes the writing.
    pub(super) fn decrypt(
        &self,
        tls: &super::tls::Stream,
        input: &[u8],
        plain: &mut Vec<u8>,
        certificates: super::tls::Current<'_>,
    ) -> io::Result<bool> {
        use super::tls::Sequel;
        Ok(match tls.open(&self.socket, input, plain, || self.is_ending(), certificates)? {
            Sequel::Nothing => false,
            Sequel::Flush => self.change(|outbound| outbound.flush = true),
            Sequel::Refuse(reason) => self.send(reason) | self.finish(),
            Sequel::Finish => self.finish(),
        })
    }

    fn is_ending(&self) -> bool {
        let outbound = self.outbound.lock();
        outbound.finish || outbound.duty == Duty::Ended
    }
}
