//! Drives a peer as cheaply as it can be driven: prepared headers, pipelined writes, no Nagle,
//! parsing in place, and one thread for all subscribers.

use std::io::{ErrorKind, Read};
use std::marker::PhantomData;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::{Arc, OnceLock};

use anyhow::{Result, ensure};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustls::ClientConfig;

use super::wire::Wire;
use super::{PATIENCE, Publisher, RECEIVE_TIME, Receiver, Sink, System};
use crate::stamp::STAMP_BYTES;
use crate::workload::Topics;

const READ_BYTES: usize = 256 * 1024;

/// A peer's protocol.
pub(crate) trait Dialect: Send + 'static {
    /// What follows a published body.
    const TRAILER: &[u8];
    /// What a publisher sends once it has been answered.
    const QUIET: &[u8] = b"";

    /// Connects, subscribes, and asks for one [`Item::Pong`].
    fn opening(patterns: &[String]) -> Vec<u8>;

    /// What precedes a published body.
    fn header(topic: &str, body_bytes: usize) -> Vec<u8>;

    /// The first whole item of `input`, and the rest.
    fn parse(input: &[u8]) -> Result<Option<(Item<'_>, &[u8])>>;
}

pub(crate) enum Item<'a> {
    Message(&'a [u8]),
    Pong,
    Other,
}

/// For one run.
pub(crate) struct Raw<D> {
    address: SocketAddr,
    tls: Option<Arc<ClientConfig>>,
    headers: OnceLock<Arc<[Vec<u8>]>>,
    dialect: PhantomData<D>,
}

impl<D: Dialect> Raw<D> {
    pub(crate) fn new(address: SocketAddr) -> Raw<D> {
        Raw { address, tls: None, headers: OnceLock::new(), dialect: PhantomData }
    }

    pub(crate) fn with_tls(self, tls: Arc<ClientConfig>) -> Raw<D> {
        Raw { tls: Some(tls), ..self }
    }

    fn connect(&self, patterns: &[String], buffer: &mut Buffer) -> Result<(Wire, Vec<u8>)> {
        let socket = TcpStream::connect(self.address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        let mut wire = Wire::open(socket, self.tls.clone())?;
        wire.send(&D::opening(patterns))?;
        let (mut partial, mut answered) = (Vec::new(), false);
        while !answered {
            let read = buffer.read::<D>(&mut wire, &mut partial, |item| {
                answered |= matches!(item, Item::Pong);
                Ok(())
            })?;
            ensure!(read > 0, "the server did not answer");
        }
        wire.socket().set_read_timeout(Some(RECEIVE_TIME))?;
        Ok((wire, partial))
    }
}

impl<D: Dialect> System for Raw<D> {
    fn subscribe(&self, patterns: &[Vec<String>]) -> Result<Vec<Box<dyn Receiver>>> {
        // A short read of plain text does not show that the socket is empty, as polling needs.
        ensure!(self.tls.is_none() || patterns.len() == 1, "with TLS there is one subscriber");
        let (mut buffer, poll) = (Buffer::default(), Poll::new()?);
        let mut sockets = Vec::new();
        for (index, own) in patterns.iter().enumerate() {
            let (wire, partial) = self.connect(own, &mut buffer)?;
            // A lone subscriber blocks in its read, which saves a call for each batch.
            wire.socket().set_nonblocking(patterns.len() > 1)?;
            if patterns.len() > 1 {
                let mut source = SourceFd(&wire.socket().as_raw_fd());
                poll.registry().register(&mut source, Token(index), Interest::READABLE)?;
            }
            sockets.push((wire, partial));
        }
        let events = Events::with_capacity(1024);
        Ok(vec![Box::new(Subscribers::<D> { sockets, buffer, poll, events, dialect: PhantomData })])
    }

    fn publisher(&self, topics: &Arc<Topics>, size: usize) -> Result<Box<dyn Publisher>> {
        let (mut wire, _) = self.connect(&[], &mut Buffer::default())?;
        wire.send(D::QUIET)?;
        let header = |topic: &String| D::header(topic, size);
        let headers =
            self.headers.get_or_init(|| topics.names.iter().map(header).collect()).clone();
        let rest = [&vec![b'x'; size - STAMP_BYTES], D::TRAILER].concat();
        Ok(Box::new(Sender { wire, headers, rest, pending: Vec::new() }))
    }
}

struct Sender {
    wire: Wire,
    headers: Arc<[Vec<u8>]>,
    /// What follows the stamp.
    rest: Vec<u8>,
    pending: Vec<u8>,
}

impl Publisher for Sender {
    fn publish(&mut self, topic: usize, stamp: [u8; STAMP_BYTES]) -> Result<()> {
        for part in [&self.headers[topic][..], &stamp, &self.rest] {
            self.pending.extend_from_slice(part);
        }
        Ok(())
    }

    fn push(&mut self) -> Result<()> {
        self.wire.send(&self.pending)?;
        self.pending.clear();
        Ok(())
    }
}

struct Subscribers<D> {
    /// Each with the start of an item that is not whole yet.
    sockets: Vec<(Wire, Vec<u8>)>,
    buffer: Buffer,
    poll: Poll,
    events: Events,
    dialect: PhantomData<D>,
}

impl<D: Dialect> Receiver for Subscribers<D> {
    fn subscribers(&self) -> usize {
        self.sockets.len()
    }

    fn receive(&mut self, sink: Sink<'_>) -> Result<()> {
        let alone = self.sockets.len() == 1;
        let mut read = |index: usize| {
            let (wire, partial) = &mut self.sockets[index];
            self.buffer.read::<D>(wire, partial, |item| match item {
                Item::Message(body) => sink(index, body),
                Item::Pong | Item::Other => Ok(()),
            })
        };
        if alone {
            return read(0).map(drop);
        }
        match self.poll.poll(&mut self.events, Some(RECEIVE_TIME)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        for event in &self.events {
            while read(event.token().0)? == READ_BYTES {}
        }
        Ok(())
    }
}

#[derive(Default)]
struct Buffer(Vec<u8>);

impl Buffer {
    /// Reads once, and passes on each whole item. Returns 0 if nothing came in time.
    fn read<D: Dialect>(
        &mut self,
        mut socket: impl Read,
        partial: &mut Vec<u8>,
        mut take: impl FnMut(Item<'_>) -> Result<()>,
    ) -> Result<usize> {
        let (kept, end) = (partial.len(), partial.len() + READ_BYTES);
        self.0.resize(end.max(self.0.len()), 0);
        let bytes = match socket.read(&mut self.0[kept..end]) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return Ok(0);
            }
            result => result?,
        };
        ensure!(bytes > 0, "the server closed a connection");
        self.0[..kept].copy_from_slice(partial);
        let mut input = &self.0[..kept + bytes];
        while let Some((item, rest)) = D::parse(input)? {
            take(item)?;
            input = rest;
        }
        input.clone_into(partial);
        Ok(bytes)
    }
}

/// A line without its CRLF, and the rest.
#[inline]
pub(crate) fn split_line(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = memchr::memchr(b'\n', input)?;
    Some((&input[..end.saturating_sub(1)], &input[end + 1..]))
}

/// The number at the end of a line.
#[inline]
pub(super) fn last_number(line: &[u8]) -> usize {
    let digits = line.iter().rev().take_while(|byte| byte.is_ascii_digit()).take(9).count();
    line[line.len() - digits..].iter().fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0'))
}

/// A body of the size that ends `line`, and what follows its CRLF.
#[inline]
pub(crate) fn split_body<'a>(line: &[u8], input: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (body, rest) = input.split_at_checked(last_number(line))?;
    Some((body, rest.get(2..)?))
}
