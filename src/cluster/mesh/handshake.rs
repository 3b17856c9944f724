//! Opening a link. Errors of kind `InvalidData` are refusals.
//!
//! 1. In the clear, the dialer sends `niobus-node 1 <its address>`, and the acceptor answers
//!    `niobus-node 1 tls` or `niobus-node 1 plain`. TLS follows if both use it.
//! 2. The acceptor sends its hello, and the dialer its hello and its proof.
//! 3. The acceptor sends its proof, or an empty frame if the dialer's was wrong.
//!
//! A proof is an HMAC-SHA256, keyed with the secret, of the prover's role and both hellos.

use std::io;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::routes::LinkId;
use super::tls::server_name;
use super::topology::NodeId;
use super::wire::{self, invalid};

pub(super) const ADDRESS_BYTES_MAX: usize = 300;
const PROTOCOL: &str = "niobus-node";
const VERSION: &str = "1";
const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(2);
const LINE_BYTES_MAX: u64 = 512;
const HELLO_BYTES_MAX: usize = 4096;
const WRONG_SECRET: &str = "the cluster secrets differ; give every node the same one";

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// What this node shows to others.
pub(super) struct Credentials {
    pub(super) node: NodeId,
    pub(super) address: String,
    pub(super) secret: String,
    pub(super) tls: Option<(TlsConnector, TlsAcceptor)>,
}

/// A connection to a node that has proved the secret.
pub(super) struct Connection {
    pub(super) id: LinkId,
    pub(super) node: NodeId,
    pub(super) address: String,
    pub(super) stream: Box<dyn Stream>,
    /// What has been read beyond the handshake.
    pub(super) input: BytesMut,
}

#[derive(Serialize, Deserialize)]
struct Hello {
    node: NodeId,
    address: String,
    nonce: [u64; 4],
}

struct Exchange {
    stream: Box<dyn Stream>,
    input: BytesMut,
}

impl Credentials {
    pub(super) async fn dial(&self, address: &str) -> io::Result<Connection> {
        timeout(HANDSHAKE_TIME_MAX, self.dial_untimed(address)).await?
    }

    pub(super) async fn accept(&self, socket: TcpStream) -> io::Result<Connection> {
        timeout(HANDSHAKE_TIME_MAX, self.accept_untimed(socket)).await?
    }

    async fn dial_untimed(&self, address: &str) -> io::Result<Connection> {
        let mut socket = prepare(TcpStream::connect(address).await?)?;
        write_line(&mut socket, &self.address).await?;
        if parse_line(&read_line(&mut socket).await?)? != self.mode() {
            return Err(invalid("only one of the two nodes uses TLS; set it on all or on none"));
        }
        let mut exchange = match &self.tls {
            Some((tls, _)) => Exchange::new(tls.connect(server_name(address)?, socket).await?),
            None => Exchange::new(socket),
        };
        let theirs = exchange.read().await?;
        let (nonce, mine) = self.hello()?;
        let proof = self.proof("dialer", &mine, &theirs)?.finalize().into_bytes();
        exchange.write(&[&mine, &proof]).await?;
        let answer = exchange.read().await?;
        let expected = self.proof("acceptor", &mine, &theirs)?;
        expected.verify_slice(&answer).map_err(|_| invalid(WRONG_SECRET))?;
        self.conclude(exchange, nonce, &theirs)
    }

    async fn accept_untimed(&self, socket: TcpStream) -> io::Result<Connection> {
        let mut socket = prepare(socket)?;
        let line = read_line(&mut socket).await?;
        // Answered before it is judged, so that a dialer of another version can say so.
        write_line(&mut socket, self.mode()).await?;
        parse_line(&line)?;
        let mut exchange = match &self.tls {
            Some((_, tls)) => Exchange::new(tls.accept(socket).await?),
            None => Exchange::new(socket),
        };
        let (nonce, mine) = self.hello()?;
        exchange.write(&[&mine]).await?;
        let (theirs, proof) = (exchange.read().await?, exchange.read().await?);
        if self.proof("dialer", &theirs, &mine)?.verify_slice(&proof).is_err() {
            exchange.write(&[&[]]).await?;
            return Err(invalid(WRONG_SECRET));
        }
        let answer = self.proof("acceptor", &theirs, &mine)?.finalize().into_bytes();
        exchange.write(&[&answer]).await?;
        self.conclude(exchange, nonce, &theirs)
    }

    fn mode(&self) -> &'static str {
        if self.tls.is_some() { "tls" } else { "plain" }
    }

    /// This end's share of the link's id, and its hello.
    fn hello(&self) -> io::Result<(u64, Vec<u8>)> {
        let random = getrandom::u64;
        let nonce = [random()?, random()?, random()?, random()?];
        let hello = Hello { node: self.node, address: self.address.clone(), nonce };
        Ok((nonce[0], serde_json::to_vec(&hello)?))
    }

    fn proof(&self, role: &str, dialer: &[u8], acceptor: &[u8]) -> io::Result<Hmac<Sha256>> {
        let mut mac = Hmac::<Sha256>::new_from_slice(self.secret.as_bytes())
            .map_err(|_| invalid("the cluster secret is unusable as a key"))?;
        for part in [PROTOCOL.as_bytes(), VERSION.as_bytes(), role.as_bytes(), dialer, acceptor] {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part);
        }
        Ok(mac)
    }

    fn conclude(&self, exchange: Exchange, nonce: u64, theirs: &[u8]) -> io::Result<Connection> {
        let Hello { node, address, nonce: [their_nonce, ..] } = serde_json::from_slice(theirs)?;
        if node == self.node {
            return Err(invalid("it is this node, or runs on a copy of its data directory"));
        }
        let Exchange { stream, input } = exchange;
        Ok(Connection { id: nonce ^ their_nonce, node, address, stream, input })
    }
}

impl Exchange {
    fn new(stream: impl Stream + 'static) -> Exchange {
        Exchange { stream: Box::new(stream), input: BytesMut::new() }
    }

    async fn read(&mut self) -> io::Result<Bytes> {
        loop {
            if let Some(body) = wire::take_body(&mut self.input, HELLO_BYTES_MAX)? {
                return Ok(body);
            }
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    async fn write(&mut self, bodies: &[&[u8]]) -> io::Result<()> {
        let mut out = Vec::new();
        for body in bodies {
            wire::enclose(&mut out, |out| io::Write::write_all(out, body))?;
        }
        self.stream.write_all(&out).await?;
        self.stream.flush().await
    }
}

fn prepare(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    Ok(BufReader::with_capacity(LINE_BYTES_MAX as usize, socket))
}

async fn write_line(socket: &mut BufReader<TcpStream>, last_word: &str) -> io::Result<()> {
    socket.write_all(format!("{PROTOCOL} {VERSION} {last_word}\n").as_bytes()).await
}

async fn read_line(socket: &mut BufReader<TcpStream>) -> io::Result<String> {
    let mut line = Vec::new();
    if socket.take(LINE_BYTES_MAX).read_until(b'\n', &mut line).await? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(String::from_utf8_lossy(&line).into_owned())
}

/// The line's last word.
fn parse_line(line: &str) -> io::Result<&str> {
    match line.trim_end().splitn(3, ' ').collect::<Vec<_>>()[..] {
        [PROTOCOL, VERSION, last_word] => Ok(last_word),
        [PROTOCOL, version, _] => Err(invalid(format!(
            "it speaks version {version:?} between nodes, not {VERSION}; run matching releases"
        ))),
        _ => Err(invalid("it is not a cluster port; use the address of `--cluster-listen`")),
    }
}
