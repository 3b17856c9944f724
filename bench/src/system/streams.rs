//! Confirmed appends to a peer's stored stream, pipelined over plain sockets.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::PATIENCE;
use super::raw::{split_body, split_line};
use crate::threads::join;

const READ_BYTES: usize = 64 * 1024;

/// A peer's protocol for storing.
pub(crate) trait Stream {
    /// Prepares a connection and the stream, and asks for one answer.
    fn opening(connection: usize) -> Vec<u8>;

    /// Appends one message, and asks for one answer.
    fn append(connection: usize, body: &str) -> Vec<u8>;

    /// Whether the first whole item of `input` is an answer, and the rest. A refusal is an error.
    fn parse(input: &[u8]) -> Result<Option<(bool, &[u8])>>;
}

/// Keeps `in_flight` appends on their way, spread over `connections`. Returns answers per second.
pub(crate) fn append<S: Stream>(
    address: SocketAddr,
    connections: usize,
    in_flight: usize,
    body_bytes: usize,
    duration: Duration,
) -> Result<f64> {
    let (body, window) = ("x".repeat(body_bytes), in_flight / connections);
    let open = |index| Pipeline::open::<S>(address, index, &body, window);
    let pipelines = (0..connections).map(open).collect::<Result<Vec<_>>>()?;
    let start = Instant::now();
    let confirmed = thread::scope(|scope| {
        let run = |mut pipeline: Pipeline| scope.spawn(move || pipeline.run::<S>(start + duration));
        let threads: Vec<_> = pipelines.into_iter().map(run).collect();
        let counts = threads.into_iter().map(|t| join(t)?);
        counts.sum::<Result<usize>>()
    })?;
    Ok(confirmed as f64 / start.elapsed().as_secs_f64())
}

struct Pipeline {
    socket: TcpStream,
    window: usize,
    /// A whole window of appends.
    requests: Vec<u8>,
    chunk: Vec<u8>,
    unparsed: Vec<u8>,
}

impl Pipeline {
    fn open<S: Stream>(
        address: SocketAddr,
        index: usize,
        body: &str,
        window: usize,
    ) -> Result<Pipeline> {
        let mut socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        socket.write_all(&S::opening(index))?;
        let requests = S::append(index, body).repeat(window);
        let mut pipeline =
            Pipeline { socket, window, requests, chunk: vec![0; READ_BYTES], unparsed: Vec::new() };
        pipeline.answers::<S>()?;
        Ok(pipeline)
    }

    fn run<S: Stream>(&mut self, end: Instant) -> Result<usize> {
        let request_bytes = self.requests.len() / self.window;
        let (mut confirmed, mut waiting) = (0, 0);
        loop {
            if Instant::now() < end {
                self.socket.write_all(&self.requests[waiting * request_bytes..])?;
                waiting = self.window;
            } else if waiting == 0 {
                return Ok(confirmed);
            }
            let answers = self.answers::<S>()?;
            ensure!(answers <= waiting, "the server answered more than it was asked");
            (confirmed, waiting) = (confirmed + answers, waiting - answers);
        }
    }

    /// Waits for at least one.
    fn answers<S: Stream>(&mut self) -> Result<usize> {
        let mut answers = 0;
        while answers == 0 {
            let bytes = self.socket.read(&mut self.chunk)?;
            ensure!(bytes > 0, "the server closed a connection");
            self.unparsed.extend_from_slice(&self.chunk[..bytes]);
            let mut input = &self.unparsed[..];
            while let Some((is_answer, rest)) = S::parse(input)? {
                answers += usize::from(is_answer);
                input = rest;
            }
            let parsed = self.unparsed.len() - input.len();
            self.unparsed.drain(..parsed);
        }
        Ok(answers)
    }
}

pub(crate) struct RedisStream;

impl Stream for RedisStream {
    fn opening(_connection: usize) -> Vec<u8> {
        b"ECHO ready\r\n".into()
    }

    fn append(_connection: usize, body: &str) -> Vec<u8> {
        let bytes = body.len();
        format!("*5\r\n$4\r\nXADD\r\n$1\r\ns\r\n$1\r\n*\r\n$1\r\nb\r\n${bytes}\r\n{body}\r\n")
            .into()
    }

    fn parse(input: &[u8]) -> Result<Option<(bool, &[u8])>> {
        let Some((line, rest)) = split_line(input) else { return Ok(None) };
        ensure!(line.starts_with(b"$"), "Redis says {}", String::from_utf8_lossy(line));
        Ok(split_body(line, rest).map(|(_, rest)| (true, rest)))
    }
}

pub(crate) struct JetStream;

impl Stream for JetStream {
    /// Creating a stream again, with the same settings, succeeds.
    fn opening(connection: usize) -> Vec<u8> {
        let stream = r#"{"name":"s","subjects":["s"],"storage":"file"}"#;
        format!(
            "CONNECT {{\"verbose\":false,\"pedantic\":false}}\r\nSUB r{connection} 1\r\n\
             PUB $JS.API.STREAM.CREATE.s r{connection} {}\r\n{stream}\r\n",
            stream.len()
        )
        .into()
    }

    fn append(connection: usize, body: &str) -> Vec<u8> {
        format!("PUB s r{connection} {}\r\n{body}\r\n", body.len()).into()
    }

    fn parse(input: &[u8]) -> Result<Option<(bool, &[u8])>> {
        let Some((line, rest)) = split_line(input) else { return Ok(None) };
        match line {
            [b'M', ..] => {}
            [b'-', ..] => bail!("NATS says {}", String::from_utf8_lossy(line)),
            _ => return Ok(Some((false, rest))),
        }
        let Some((answer, rest)) = split_body(line, rest) else { return Ok(None) };
        let accepted = answer.starts_with(br#"{"stream":"#)
            || memchr::memmem::find(answer, br#""error""#).is_none();
        ensure!(accepted, "JetStream says {}", String::from_utf8_lossy(answer));
        Ok(Some((true, rest)))
    }
}
