//! The loops of the read and write workers.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use niobus_codec::frame::{Decoder, FrameError, HANDSHAKE_BYTES_MAX};

use super::Service;
use super::connection::{Connection, Inbound, Written};
use super::pools::Pools;
use crate::connection_id::ConnectionId;

/// What one connection may read in one turn.
const TURN_BYTES: usize = 256 * 1024;
/// Output is collected at least after this much input, however many connections are ready.
const BATCH_BYTES: usize = 1024 * 1024;
/// How many connections a reader writes to itself after a batch. Wider fan-out goes to writers.
const WRITE_THROUGH_MAX: usize = 4;

pub(crate) fn run_reader(index: usize, pools: &Pools, service: &dyn Service) {
    let mut input = Input::new();
    let mut output = Output::new(pools, service);
    let (mut turns, mut unfinished) = (Vec::new(), Vec::new());
    while pools.readers[index].take(&mut turns, &mut unfinished) {
        pools.note_batch_taken();
        let mut batch_bytes = 0;
        for connection in turns.drain(..) {
            connection.read_scheduled.store(false, SeqCst);
            let turn = read_turn(&connection, &mut input, pools, service);
            if turn.more && !connection.read_scheduled.swap(true, SeqCst) {
                unfinished.push(connection);
            }
            batch_bytes += turn.bytes;
            if batch_bytes >= BATCH_BYTES {
                batch_bytes = 0;
                output.write_through();
            }
        }
        output.write_through();
    }
}

pub(crate) fn run_writer(index: usize, pools: &Pools, service: &dyn Service) {
    let mut output = Output::new(pools, service);
    let mut turns = Vec::new();
    while pools.writers[index].take(&mut turns, &mut Vec::new()) {
        output.write_each(&mut turns);
    }
}

/// Does what a reader does at the end of a batch, for another thread that has caused output.
pub(crate) fn write_through(pools: &Pools, service: &dyn Service) {
    Output::new(pools, service).write_through();
}

#[derive(Default)]
struct Turn {
    bytes: usize,
    /// Readiness is edge-triggered, so no event will come for input that is left.
    more: bool,
}

fn read_turn(
    connection: &Arc<Connection>,
    input: &mut Input,
    pools: &Pools,
    service: &dyn Service,
) -> Turn {
    let mut inbound = connection.inbound.lock();
    match *inbound {
        Inbound::Closed => return Turn::default(),
        Inbound::Accepted(peer) => {
            service.opened(connection, peer);
            *inbound = Inbound::Decoding(Decoder::new(HANDSHAKE_BYTES_MAX));
            // If the service turns it away, that is known by the next turn, and costs no handshake.
            #[cfg(feature = "tls")]
            if connection.tls.is_some() {
                return Turn { bytes: 0, more: true };
            }
        }
        Inbound::Decoding(_) | Inbound::Discarding => {}
    }
    let cause = match input.read(connection, pools) {
        Ok((0, _)) => "closed by the peer".to_owned(),
        Ok((bytes, plain)) => {
            if let Inbound::Decoding(decoder) = &mut *inbound
                && let Err(error) = decode(decoder, plain, connection.id, service)
            {
                service.garbled(connection.id, error);
                *inbound = Inbound::Discarding;
            }
            // With epoll and kqueue a short read proves the socket empty, which saves a call.
            let emptied = cfg!(unix) && bytes < TURN_BYTES && !connection.hung_up.load(SeqCst);
            return Turn { bytes, more: !emptied };
        }
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Turn::default(),
        Err(error) if error.kind() == ErrorKind::Interrupted => {
            return Turn { bytes: 0, more: true };
        }
        Err(error) => error.to_string(),
    };
    *inbound = Inbound::Closed;
    connection.abort();
    service.closed(connection.id, &cause);
    pools.retire(connection.id);
    Turn::default()
}

fn decode(
    decoder: &mut Decoder,
    mut input: &[u8],
    id: ConnectionId,
    service: &dyn Service,
) -> Result<(), FrameError> {
    while let Some(limit) = decoder.next(&mut input, |body| service.received(id, body))? {
        decoder.set_limit(limit);
    }
    if decoder.partial_bytes() > 0 {
        service.receiving(id, decoder.partial_bytes());
    }
    Ok(())
}

/// A reader's buffers, which all its connections share.
struct Input {
    raw: Vec<u8>,
    #[cfg(feature = "tls")]
    plain: Vec<u8>,
}

impl Input {
    fn new() -> Input {
        Input {
            raw: vec![0; TURN_BYTES],
            #[cfg(feature = "tls")]
            plain: Vec::new(),
        }
    }

    /// Reads once. Returns how many bytes the socket gave, and what they say.
    #[cfg_attr(not(feature = "tls"), expect(unused_variables))]
    fn read(&mut self, connection: &Arc<Connection>, pools: &Pools) -> io::Result<(usize, &[u8])> {
        let bytes = connection.read(&mut self.raw)?;
        #[cfg(feature = "tls")]
        if let Some(tls) = connection.tls.as_ref().filter(|_| bytes > 0) {
            self.plain.clear();
            let certificates = || pools.certificates();
            if connection.decrypt(tls, &self.raw[..bytes], &mut self.plain, &certificates)? {
                pools.hand_to_writers(&mut vec![connection.clone()]);
            }
            return Ok((bytes, &self.plain));
        }
        Ok((bytes, &self.raw[..bytes]))
    }
}

/// A worker's means of writing, with its scratch lists.
struct Output<'a> {
    pools: &'a Pools,
    service: &'a dyn Service,
    chunks: Vec<Bytes>,
    owed: Vec<Arc<Connection>>,
    few: Vec<Arc<Connection>>,
}

impl<'a> Output<'a> {
    fn new(pools: &'a Pools, service: &'a dyn Service) -> Output<'a> {
        Output { pools, service, chunks: Vec::new(), owed: Vec::new(), few: Vec::new() }
    }

    fn write_through(&mut self) {
        self.service.collect(&mut self.owed);
        let mut few = std::mem::take(&mut self.few);
        few.extend(self.owed.drain(..self.owed.len().min(WRITE_THROUGH_MAX)));
        self.pools.hand_to_writers(&mut self.owed);
        self.write_each(&mut few);
        self.few = few;
    }

    /// Gives each connection one write. What is left, or follows from it, goes to the writers.
    fn write_each(&mut self, connections: &mut Vec<Arc<Connection>>) {
        let mut any_drained = false;
        for connection in connections.drain(..) {
            match connection.write(&mut self.chunks) {
                Written::Settled => {}
                Written::Partly => self.owed.push(connection),
                Written::Drained => {
                    self.service.drained(connection.id);
                    any_drained = true;
                }
            }
        }
        if any_drained {
            self.service.collect(&mut self.owed);
        }
        self.pools.hand_to_writers(&mut self.owed);
    }
}
