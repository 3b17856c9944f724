//! niobus, through the client library with its default settings.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use niobus_client::{Client, Error, Message, Options, Subscription};
use niobus_codec::datagram::{self, Datagram};
use niobus_codec::frame::{Decoder, HANDSHAKE_BYTES_MAX};

use super::{PATIENCE, Publisher, RECEIVE_TIME, Receiver, Sink, System};
use crate::stamp::STAMP_BYTES;
use crate::workload::Topics;

/// A receiver returns after this many bytes, so that publishers hear of its progress.
const BATCH_BYTES_MAX: usize = 256 * 1024;

pub(crate) struct Niobus {
    options: Options,
}

impl Niobus {
    pub(crate) fn new(options: Options) -> Niobus {
        Niobus { options }
    }
}

impl System for Niobus {
    fn subscribe(&self, patterns: &[Vec<String>]) -> Result<Vec<Box<dyn Receiver>>> {
        let subscribe = |patterns| -> Result<Box<dyn Receiver>> {
            Ok(Box::new(Client::connect(self.options.clone())?.subscribe_all(patterns)?))
        };
        patterns.iter().map(subscribe).collect()
    }

    fn publisher(&self, topics: &Arc<Topics>, size: usize) -> Result<Box<dyn Publisher>> {
        let client = Client::connect(self.options.clone())?;
        let message = Message::new(&topics.names[0], vec![b'x'; size]);
        Ok(Box::new(Sender { client, message, topic: 0, topics: topics.clone() }))
    }
}

struct Sender {
    client: Client,
    message: Message,
    topic: usize,
    topics: Arc<Topics>,
}

impl Publisher for Sender {
    fn publish(&mut self, topic: usize, stamp: [u8; STAMP_BYTES]) -> Result<()> {
        if std::mem::replace(&mut self.topic, topic) != topic {
            self.message.set_topic(&self.topics.names[topic]);
        }
        self.message.body_mut()[..STAMP_BYTES].copy_from_slice(&stamp);
        Ok(self.client.publish(&self.message)?)
    }

    /// The library sends without being asked.
    fn push(&mut self) -> Result<()> {
        Ok(())
    }
}

impl Receiver for Subscription {
    fn subscribers(&self) -> usize {
        1
    }

    fn receive(&mut self, sink: Sink<'_>) -> Result<()> {
        let (mut wait, mut bytes) = (RECEIVE_TIME, 0);
        while bytes < BATCH_BYTES_MAX {
            match self.recv_timeout(std::mem::take(&mut wait)) {
                Ok(message) => {
                    let body = message.body();
                    bytes += body.len();
                    sink(0, body)?;
                }
                Err(Error::Timeout { .. }) => break,
                Err(gap @ Error::Gap { .. }) => bail!("messages were lost: {gap}"),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

/// Subscribers on bare sockets, since the library's two threads for each of thousands would
/// exceed what a process may have. They last a few seconds after this returns.
pub(crate) fn idle_subscribers(
    address: SocketAddr,
    patterns: &[Vec<String>],
) -> Result<Vec<TcpStream>> {
    let hello = datagram::Hello { version: datagram::VERSION, ..Default::default() };
    let heartbeat =
        Datagram::Heartbeat(datagram::Heartbeat { received: 2, answer: false }).encode();
    let (mut sockets, mut beat_at) = (Vec::new(), Instant::now());
    for pattern in patterns.iter().flatten() {
        let subscribe = datagram::Subscribe {
            id: 1,
            pattern: pattern.clone(),
            window_bytes: 1 << 21,
            window_messages: 1 << 16,
            ..Default::default()
        };
        let mut socket = TcpStream::connect(address)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        for datagram in [Datagram::Hello(hello.clone()), Datagram::Subscribe(subscribe)] {
            socket.set_nodelay(true)?;
            socket.write_all(&datagram.encode())?;
        }
        await_sequenced(&mut socket, 2)?;
        socket.write_all(&heartbeat)?;
        sockets.push(socket);
        if beat_at.elapsed() > Duration::from_secs(1) {
            sockets.iter_mut().try_for_each(|socket| socket.write_all(&heartbeat))?;
            beat_at = Instant::now();
        }
    }
    Ok(sockets)
}

/// Reads the first credit and the subscription's confirmation.
fn await_sequenced(socket: &mut TcpStream, mut count: usize) -> Result<()> {
    let (mut decoder, mut buffer) = (Decoder::new(HANDSHAKE_BYTES_MAX), [0; 512]);
    while count > 0 {
        let bytes = socket.read(&mut buffer)?;
        ensure!(bytes > 0, "the broker closed an idle subscriber");
        let mut input = &buffer[..bytes];
        while let Some(kind) = decoder.next(&mut input, |body| body.first().copied())? {
            count = count.saturating_sub(kind.is_some_and(datagram::is_sequenced).into());
        }
    }
    Ok(())
}
