//! The thread that owns the `Poll`: it accepts, and passes readiness on.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use mio::event::Event;
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};
use slab::Slab;
use socket2::{Domain, Socket, Type};

use super::connection::Connection;
use super::pools::Pools;
use crate::connection_id::ConnectionId;

const LISTENER: Token = Token(usize::MAX);
const WAKER: Token = Token(usize::MAX - 1);
/// The low bits of an id are its slab key, and the rest its generation.
const KEY_BITS: u32 = 26;
const EVENTS_MAX: usize = 1024;
const ACCEPTS_PER_TURN_MAX: usize = 128;
/// The system lowers this to its own limit.
const LISTEN_BACKLOG: i32 = 4096;
/// The pause after a failed accept, such as for want of descriptors.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const ACCEPT_WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Acceptor {
    poll: Poll,
    listener: Option<TcpListener>,
    pools: Arc<Pools>,
    connections: Slab<Arc<Connection>>,
    generation: u64,
    reader_loads: Vec<usize>,
    writer_loads: Vec<usize>,
    /// When to accept next. `None` while the listener is known to be empty.
    accept_at: Option<Instant>,
    warned_at: Option<Instant>,
    readable: Vec<Arc<Connection>>,
    writable: Vec<Arc<Connection>>,
}

impl Acceptor {
    /// Listens on the first address of `address` that works.
    pub(crate) fn listen(address: &str) -> io::Result<std::net::TcpListener> {
        let mut result = Err(io::Error::new(ErrorKind::NotFound, "the name has no address"));
        for address in address.to_socket_addrs()? {
            result = result.or_else(|_| listen_on(address));
        }
        result
    }

    pub(crate) fn new(
        listener: std::net::TcpListener,
        readers: usize,
        writers: usize,
    ) -> io::Result<Acceptor> {
        let poll = Poll::new()?;
        let mut listener = TcpListener::from_std(listener);
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        let pools = Pools::new(readers, writers, Waker::new(poll.registry(), WAKER)?);
        Ok(Acceptor {
            poll,
            listener: Some(listener),
            pools: Arc::new(pools),
            connections: Slab::new(),
            generation: 0,
            reader_loads: vec![0; readers],
            writer_loads: vec![0; writers],
            accept_at: None,
            warned_at: None,
            readable: Vec::new(),
            writable: Vec::new(),
        })
    }

    pub(crate) fn pools(&self) -> Arc<Pools> {
        self.pools.clone()
    }

    pub(crate) fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(EVENTS_MAX);
        while self.pools.running.load(SeqCst) {
            let timeout = self.accept_at.map(|at| at.saturating_duration_since(Instant::now()));
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            }
            for event in &events {
                match event.token() {
                    LISTENER => self.accept_at = self.accept_at.or(Some(Instant::now())),
                    WAKER => self.tidy(),
                    _ => self.note_readiness(event),
                }
            }
            if self.accept_at.is_some_and(|at| at <= Instant::now()) {
                self.accept_at = self.accept_some();
            }
            self.pools.hand_to_readers(&mut self.readable);
            self.pools.hand_to_writers(&mut self.writable);
            self.pools.await_a_reader();
        }
        Ok(())
    }

    fn note_readiness(&mut self, event: &Event) {
        let Token(token) = event.token();
        let found = self.connections.get(key_of(token as u64));
        let Some(connection) = found.filter(|found| found.id.0 as usize == token) else { return };
        let ended = event.is_read_closed() || event.is_error();
        if ended {
            connection.hung_up.store(true, SeqCst);
        }
        if (ended || event.is_readable()) && !connection.read_scheduled.swap(true, SeqCst) {
            self.readable.push(connection.clone());
        }
        if event.is_writable() && connection.turned_writable() {
            self.writable.push(connection.clone());
        }
    }

    /// Frees closed connections. Dropping the last reference closes the socket, and with that
    /// its registration.
    fn tidy(&mut self) {
        for id in std::mem::take(&mut *self.pools.retired.lock()) {
            if let Some(connection) = self.connections.try_remove(key_of(id.0)) {
                self.reader_loads[connection.reader] -= 1;
                self.writer_loads[connection.writer] -= 1;
            }
        }
        if !self.pools.listening.load(SeqCst) {
            self.listener = None;
        }
    }

    /// Returns when to accept again, if no event will say so.
    fn accept_some(&mut self) -> Option<Instant> {
        for _ in 0..ACCEPTS_PER_TURN_MAX {
            match self.listener.as_ref()?.accept() {
                Ok((socket, peer)) => {
                    if let Err(error) = self.admit(socket, peer) {
                        self.warn(&error);
                    }
                }
                Err(error) => match error.kind() {
                    ErrorKind::WouldBlock => return None,
                    ErrorKind::Interrupted | ErrorKind::ConnectionAborted => {}
                    _ => {
                        self.warn(&error);
                        return Some(Instant::now() + ACCEPT_RETRY);
                    }
                },
            }
        }
        Some(Instant::now())
    }

    fn admit(&mut self, mut socket: TcpStream, peer: SocketAddr) -> io::Result<()> {
        socket.set_nodelay(true)?;
        self.generation += 1;
        let slot = self.connections.vacant_entry();
        let id = ConnectionId(self.generation << KEY_BITS | slot.key() as u64);
        let interest = Interest::READABLE | Interest::WRITABLE;
        self.poll.registry().register(&mut socket, Token(id.0 as usize), interest)?;
        let workers = (bind_least(&mut self.reader_loads), bind_least(&mut self.writer_loads));
        let connection = Connection::new(id, socket, peer, workers);
        #[cfg(feature = "tls")]
        let connection = connection.with_tls(self.pools.tls().is_some());
        let connection = slot.insert(Arc::new(connection));
        connection.read_scheduled.store(true, SeqCst);
        self.readable.push(connection.clone());
        Ok(())
    }

    fn warn(&mut self, error: &io::Error) {
        if self.warned_at.is_none_or(|at| at.elapsed() >= ACCEPT_WARNING_INTERVAL) {
            self.warned_at = Some(Instant::now());
            log::warn!("cannot accept a connection: {error}; new clients wait until this passes");
        }
    }
}

fn listen_on(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // Lets a restart bind at once. On Windows it would let two brokers share the port.
    socket.set_reuse_address(cfg!(unix))?;
    socket.bind(&address.into())?;
    socket.listen(LISTEN_BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

fn key_of(id: u64) -> usize {
    (id & ((1 << KEY_BITS) - 1)) as usize
}

/// Adds a connection to the least loaded worker, and returns which that is.
fn bind_least(loads: &mut [usize]) -> usize {
    let least = loads.iter_mut().enumerate().min_by_key(|(_, load)| **load);
    least.map_or(0, |(worker, load)| {
        *load += 1;
        worker
    })
}
