//! A client that does only what a test tells it to, right or wrong.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

use niobus_codec::Code;
use niobus_codec::datagram::{
    self, Datagram, Flush, Heartbeat, Hello, Publish, Subscribe, VERSION, Want,
};
use niobus_codec::frame::Decoder;
use niobus_codec::record::Record;

use super::PATIENCE;

pub(crate) struct Raw {
    socket: TcpStream,
    decoder: Decoder,
    bodies: VecDeque<Vec<u8>>,
    received: u64,
    credit_bytes: u64,
    published: u64,
    /// The number and code of each refused message seen so far.
    pub(crate) refused: Vec<(u64, Code)>,
}

pub(crate) fn hello() -> Vec<u8> {
    Datagram::Hello(Hello { version: VERSION, ..Hello::default() }).encode()
}

pub(crate) fn record(topic: &str, body: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    Record { topic: topic.as_bytes(), fields: &[], body }.put(&mut out);
    out
}

impl Raw {
    /// Connects and says nothing.
    pub(crate) fn open(address: SocketAddr) -> Raw {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Raw {
            socket,
            decoder: Decoder::new(usize::MAX),
            bodies: VecDeque::new(),
            received: 0,
            credit_bytes: 0,
            published: 0,
            refused: Vec::new(),
        }
    }

    pub(crate) fn greeted(address: SocketAddr) -> Raw {
        let mut raw = Raw::open(address);
        raw.write(&hello()).unwrap();
        raw.await_welcome();
        raw
    }

    /// Subscribes with the widest window there is.
    pub(crate) fn subscribed(address: SocketAddr, pattern: &str) -> Raw {
        let mut raw = Raw::greeted(address);
        raw.send(&Datagram::Subscribe(Subscribe {
            id: 1,
            pattern: pattern.into(),
            window_bytes: u32::MAX,
            window_messages: u32::MAX,
            ..Subscribe::default()
        }));
        raw.until(|datagram| matches!(datagram, Datagram::Done(done) if done.code.is_none()));
        raw
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket.write_all(bytes)
    }

    pub(crate) fn send(&mut self, datagram: &Datagram<'_>) {
        self.write(&datagram.encode()).unwrap();
    }

    /// Shows life and acknowledges what has been read. False once the broker has hung up.
    pub(crate) fn beat(&mut self) -> bool {
        self.write(
            &Datagram::Heartbeat(Heartbeat { received: self.received, answer: false }).encode(),
        )
        .is_ok()
    }

    pub(crate) fn await_welcome(&mut self) {
        self.until(|datagram| matches!(datagram, Datagram::Welcome(_)));
    }

    /// Gets the credit for `records`, and returns the datagram that publishes them.
    pub(crate) fn prepare(&mut self, records: &[Vec<u8>]) -> Vec<u8> {
        let joined = records.concat();
        let bytes = joined.len() as u64;
        while self.credit_bytes < bytes {
            self.send(&Datagram::Want(Want { bytes, for_reply: false }));
            self.until(|datagram| matches!(datagram, Datagram::Credit(_)));
        }
        self.credit_bytes -= bytes;
        let first = self.published + 1;
        self.published += records.len() as u64;
        Datagram::Publish(Publish { first, fields: &[], records: &joined }).encode()
    }

    /// Keeps to its credit, but pays no heed to holds.
    pub(crate) fn publish(&mut self, records: &[Vec<u8>]) {
        let datagram = self.prepare(records);
        self.write(&datagram).unwrap();
    }

    /// Waits until everything published is accepted or refused.
    pub(crate) fn flush(&mut self) {
        let through = self.published;
        self.send(&Datagram::Flush(Flush { through }));
        self.until(|datagram| matches!(datagram, Datagram::Receipt(got) if got.through == through));
    }

    /// Reads to the end of the connection, and returns the reason that the broker gave.
    pub(crate) fn close_code(&mut self) -> Code {
        let mut code = Code::LinkLost;
        self.until(|datagram| match datagram {
            Datagram::Close(close) => {
                code = close.code;
                true
            }
            _ => false,
        });
        assert_eq!(self.next_body(), None, "something followed Close");
        code
    }

    /// Reads up to the first datagram that is `wanted`.
    pub(crate) fn until(&mut self, mut wanted: impl FnMut(&Datagram<'_>) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            assert!(Instant::now() < deadline, "the datagram never came");
            let body = self.next_body().expect("the broker hung up");
            let datagram = Datagram::decode(&body).unwrap();
            self.received += u64::from(datagram::is_sequenced(datagram.kind()));
            match &datagram {
                Datagram::Credit(credit) => self.credit_bytes += credit.bytes,
                Datagram::Refused(refused) => self.refused.push((refused.first, refused.code)),
                _ => {}
            }
            if wanted(&datagram) {
                return;
            }
            assert!(!matches!(datagram, Datagram::Close(_)), "{datagram:?}");
        }
    }

    fn next_body(&mut self) -> Option<Vec<u8>> {
        let mut buffer = [0; 4096];
        while self.bodies.is_empty() {
            let bytes = self.socket.read(&mut buffer).unwrap();
            if bytes == 0 {
                return None;
            }
            let mut input = &buffer[..bytes];
            while let Some(body) = self.decoder.next(&mut input, <[u8]>::to_vec).unwrap() {
                self.bodies.push_back(body);
            }
        }
        self.bodies.pop_front()
    }
}
