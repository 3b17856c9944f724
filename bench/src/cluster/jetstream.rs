//! A JetStream cluster with one stream of three replicas, over plain sockets.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::nodes::{ANSWER_TIME_MAX, IN_FLIGHT, Link, NODES, RECOVERY_TIME_MAX, View};
use crate::server::Product;
use crate::stored::{self, BODY_BYTES, PEER_CONNECTIONS};
use crate::system::{self, JetStream, Stream, split_body, split_line};

/// With no leader a publish is dropped, so it is sent again this often. Any answer counts.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
const CONNECT: &str = "CONNECT {\"verbose\":false,\"pedantic\":false}\r\n";

pub(super) struct JetStreamLink {
    socket: TcpStream,
    unparsed: Vec<u8>,
    /// Where the current call's answers go. A late answer to an earlier call goes elsewhere.
    inbox: String,
}

impl Link for JetStreamLink {
    const PRODUCT: Product = Product::Nats;

    fn configuration(name: u16, names: [u16; NODES]) -> String {
        let routes = names.map(|port| format!("\"nats://127.0.0.1:{port}\"")).join(", ");
        format!(
            "server_name: n{name}\njetstream {{ store_dir: data }}\n\
             cluster {{ name: bench, listen: \"127.0.0.1:{name}\", routes: [{routes}] }}\n"
        )
    }

    fn load(address: SocketAddr, duration: Duration) -> Result<f64> {
        PEER_CONNECTIONS.into_iter().try_fold(0.0, |best, connections| {
            let rate = stored::warmed(duration, |time| {
                system::append::<Replicated>(address, connections, IN_FLIGHT, BODY_BYTES, time)
            })?;
            Ok(rate.max(best))
        })
    }

    fn connect(address: SocketAddr) -> Result<JetStreamLink> {
        let mut socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(RECOVERY_TIME_MAX))?;
        write!(socket, "{CONNECT}SUB answers.* 1\r\n")?;
        Ok(JetStreamLink { socket, unparsed: Vec::new(), inbox: String::new() })
    }

    fn prepare(&mut self) -> Result<()> {
        let stream =
            json!({ "name": "s", "subjects": ["s"], "storage": "file", "num_replicas": NODES });
        let answer = self.ask("$JS.API.STREAM.CREATE.s", &stream.to_string())?;
        ensure!(answer["error"].is_null(), "JetStream says {answer}");
        Ok(())
    }

    fn view(&mut self) -> Result<View> {
        let cluster = self.ask("$JS.API.STREAM.INFO.s", "")?["cluster"].take();
        let leader = cluster["leader"].as_str().and_then(|name| name.strip_prefix('n'));
        let is_current = |replica: &&Value| {
            replica["current"] == true && replica["lag"].as_u64().unwrap_or(0) == 0
        };
        let replicas = cluster["replicas"].as_array().into_iter().flatten();
        Ok(View {
            leader: leader.map(str::parse).transpose()?,
            current_followers: replicas.filter(is_current).count(),
        })
    }

    fn publish(&mut self) -> Result<()> {
        self.open_inbox();
        let (start, body) = (Instant::now(), "x".repeat(BODY_BYTES));
        while start.elapsed() < RECOVERY_TIME_MAX {
            self.send("s", &body)?;
            let retry_at = Instant::now() + RETRY_INTERVAL;
            while let Some(answer) = self.answer(retry_at)? {
                if answer["error"].is_null() && answer["seq"].as_u64() > Some(0) {
                    return Ok(());
                }
            }
        }
        bail!("no publish was confirmed in {RECOVERY_TIME_MAX:?}")
    }
}

impl JetStreamLink {
    fn ask(&mut self, subject: &str, body: &str) -> Result<Value> {
        self.open_inbox();
        self.send(subject, body)?;
        let answer = self.answer(Instant::now() + ANSWER_TIME_MAX)?;
        answer.with_context(|| format!("no answer to {subject}"))
    }

    fn open_inbox(&mut self) {
        self.inbox = format!("answers.{}", fastrand::u64(..));
    }

    fn send(&mut self, subject: &str, body: &str) -> Result<()> {
        let request = format!("PUB {subject} {} {}\r\n{body}\r\n", self.inbox, body.len());
        Ok(self.socket.write_all(request.as_bytes())?)
    }

    fn answer(&mut self, deadline: Instant) -> Result<Option<Value>> {
        let mut chunk = [0; 4096];
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let answer = self.parse()?;
            if answer.is_some() || left.is_zero() {
                return Ok(answer);
            }
            self.socket.set_read_timeout(Some(left))?;
            match self.socket.read(&mut chunk) {
                Ok(0) => bail!("the server closed a connection"),
                Ok(bytes) => self.unparsed.extend_from_slice(&chunk[..bytes]),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Consumes input up to the first answer in the current inbox.
    fn parse(&mut self) -> Result<Option<Value>> {
        let (mut input, mut answer) = (&self.unparsed[..], None);
        let heading = format!("MSG {} ", self.inbox);
        while let (None, Some((line, rest))) = (&answer, split_line(input)) {
            input = match line {
                [b'M', ..] => {
                    let Some((body, rest)) = split_body(line, rest) else { break };
                    if line.starts_with(heading.as_bytes()) {
                        answer = Some(serde_json::from_slice(body)?);
                    }
                    rest
                }
                [b'-', ..] => bail!("NATS says {}", String::from_utf8_lossy(line)),
                b"PING" => self.socket.write_all(b"PONG\r\n").map(|()| rest)?,
                _ => rest,
            };
        }
        let parsed = self.unparsed.len() - input.len();
        self.unparsed.drain(..parsed);
        Ok(answer)
    }
}

/// Appends to the stream that `prepare` has made.
struct Replicated;

impl Stream for Replicated {
    fn opening(connection: usize) -> Vec<u8> {
        let inbox = format!("r{connection}");
        format!("{CONNECT}SUB {inbox} 1\r\nPUB $JS.API.STREAM.INFO.s {inbox} 0\r\n\r\n").into()
    }

    fn append(connection: usize, body: &str) -> Vec<u8> {
        JetStream::append(connection, body)
    }

    fn parse(input: &[u8]) -> Result<Option<(bool, &[u8])>> {
        JetStream::parse(input)
    }
}
