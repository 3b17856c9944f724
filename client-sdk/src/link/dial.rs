//! Getting a connection and a session: the list of addresses, the back-off and the handshake.

use std::io::ErrorKind;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use niobus_codec::Code;
use niobus_codec::datagram::{Close, Datagram, VERSION, Welcome};
use niobus_codec::frame::{Decoder, HANDSHAKE_BYTES_MAX};

use super::input::Input;
use super::socket::Socket;
#[cfg(feature = "tls")]
use super::tls::Tls;
use super::{Haste, Link, Phase, State};
use crate::error::{Error, Result};

const BACKOFF_MIN: Duration = Duration::from_millis(20);
/// What an address gets in the first round when there are others to try. It doubles each round.
const PATIENCE_MIN: Duration = Duration::from_millis(300);
/// How long one attempt may take at most, so that a black hole does not use up the grace time.
const PATIENCE_MAX: Duration = Duration::from_secs(5);

/// Why one attempt failed.
struct Failure {
    why: Close,
    /// The broker may be there, only slow or busy.
    promising: bool,
    /// TLS failed in a way that takes a person to mend.
    misconfigured: bool,
}

/// Whether a client that is told this should stop, since trying again would end the same way or
/// do harm.
pub(super) fn is_final(code: Code) -> bool {
    code.ends_session() && !matches!(code, Code::ShuttingDown | Code::Expired | Code::NotReading)
}

/// Connects, in rounds over all addresses. With a `deadline` this is the first connect, which
/// gives up. Without, it ends only with the client. `first` is the address to start from.
pub(super) fn dial(
    link: &Link,
    first: &mut usize,
    deadline: Option<Instant>,
) -> Result<Box<Input>> {
    let servers = &link.servers();
    let mut round: u32 = 0;
    loop {
        if round > 0 || deadline.is_none() {
            pause(link, round, deadline)?;
        }
        let mut causes = Vec::new();
        let mut promising = link.options.wait_for_broker;
        let mut misconfigured = 0;
        for index in (0..servers.len()).map(|step| (*first + step) % servers.len()) {
            match try_server(link, &servers[index], round, deadline) {
                Ok(input) => {
                    *first = index;
                    return Ok(input);
                }
                Err(Failure { why: Close { code, text, .. }, .. }) if is_final(code) => {
                    return Err(Error::Closed { code, text });
                }
                Err(failure) => {
                    let is_news =
                        failure.misconfigured && deadline.is_none() && round.is_power_of_two();
                    let level = if is_news { log::Level::Warn } else { log::Level::Debug };
                    misconfigured += usize::from(failure.misconfigured);
                    log::log!(level, "cannot connect to {}: {}", servers[index], failure.why.text);
                    causes.push(format!("{}: {}", servers[index], failure.why.text));
                    promising |= failure.promising;
                }
            }
        }
        // A client that has had a session keeps trying, since a reload may mend a certificate.
        if deadline.is_some() && misconfigured == servers.len() {
            return Err(Error::Options(format!("cannot connect to {}", causes.join(", "))));
        }
        if deadline.is_some_and(|deadline| !promising || deadline <= Instant::now() + BACKOFF_MIN) {
            return Err(Error::connect(causes.join(", ")));
        }
        round = round.saturating_add(1);
    }
}

/// Waits a random part of the round's back-off, so that clients do not return all at once.
fn pause(link: &Link, round: u32, deadline: Option<Instant>) -> Result<()> {
    let backoff = doubled(BACKOFF_MIN, round).min(link.options.backoff_max);
    let until = Instant::now() + backoff.mul_f64(fastrand::f64());
    let until = deadline.map_or(until, |deadline| until.min(deadline - BACKOFF_MIN));
    let running = |state: &mut State| state.phase < Phase::Leaving;
    match link.changed.wait_while_until(&mut link.lock(), running, until).timed_out() {
        true => Ok(()),
        false => Err(Error::closed("client")),
    }
}

fn doubled(time: Duration, round: u32) -> Duration {
    time * (1 << round.min(16))
}

fn try_server(
    link: &Link,
    server: &str,
    round: u32,
    deadline: Option<Instant>,
) -> Result<Box<Input>, Failure> {
    let addresses: Vec<_> = server.to_socket_addrs()?.collect();
    let alone = addresses.len() == 1 && link.servers().len() == 1;
    let patience =
        if alone { PATIENCE_MAX } else { doubled(PATIENCE_MIN, round).min(PATIENCE_MAX) };
    let mut failure = Failure::from(std::io::Error::other("the name has no address"));
    for address in addresses {
        let until = Instant::now() + patience;
        let until = deadline.map_or(until, |deadline| deadline.min(until));
        let socket = Socket::new(address);
        #[cfg(feature = "tls")]
        let socket = {
            let tls =
                link.options.uses_tls().then(|| Tls::new(&link.options, server)).transpose()?;
            socket.map(|socket| socket.with_tls(tls))
        };
        match socket
            .map_err(Failure::from)
            .and_then(|socket| handshake(link, socket, address, until))
        {
            Ok(input) => return Ok(input),
            Err(next) => {
                link.lock().socket = None;
                if is_final(next.why.code) {
                    return Err(next);
                } else if !failure.promising && (next.promising || !failure.misconfigured) {
                    failure = next;
                }
            }
        }
    }
    Err(failure)
}

fn handshake(
    link: &Link,
    socket: Socket,
    address: SocketAddr,
    deadline: Instant,
) -> Result<Box<Input>, Failure> {
    let socket = Arc::new(socket);
    let hello = {
        let mut state = link.lock();
        if state.phase >= Phase::Leaving {
            return Err(Failure::new(Code::Closed, "the client has been closed"));
        }
        state.socket = Some(socket.clone());
        state.session.hello()
    };
    socket.connect(address, time_left(deadline)?)?;
    #[cfg(feature = "tls")]
    if let Some(tls) = &socket.tls {
        secure(&socket, tls, deadline)?;
    }
    let mut chunks = vec![Datagram::Hello(hello).encode().into()];
    while !chunks.is_empty() {
        socket.write(&mut chunks, true)?;
    }
    let (welcome, early_input) = read_welcome(&socket, deadline)?;
    if welcome.version != VERSION {
        let text = format!("the broker speaks version {}, not {VERSION}", welcome.version);
        return Err(Failure::new(Code::UnsupportedVersion, text));
    }
    let silence_max = Duration::from_millis(
        u64::from(welcome.heartbeat_ms) * u64::from(welcome.heartbeat_misses),
    );

    let decoder = Decoder::new(welcome.datagram_bytes_max as usize);

    let mut state = link.lock();
    if state.phase >= Phase::Leaving {
        return Err(Failure::new(Code::Closed, "the client has been closed"));
    }
    let welcomed = state.session.welcome(welcome, address, Instant::now());
    welcomed.map_err(|error| Failure::new(Code::ProtocolViolation, error))?;
    state.phase = Phase::Running;
    link.changed.notify_all();
    link.send(&mut state, Haste::ByWriter);
    drop(state);
    let mut input = Input::new(socket, decoder, silence_max);
    input.take(link, &early_input);
    Ok(input)
}

/// The TLS handshake. Its last records go out with the Hello.
#[cfg(feature = "tls")]
fn secure(socket: &Socket, tls: &Tls, deadline: Instant) -> Result<(), Failure> {
    let mut buffer = [0; 4096];
    let mut first = true;
    while tls.is_handshaking() {
        let (records, mut sent) = (tls.take_records()?, 0);
        while sent < records.len() {
            sent += socket.send(&[&records[sent..]], true)?;
        }
        socket.set_read_timeout(time_left(deadline)?)?;
        let input = socket.read(&mut buffer)?;
        if std::mem::take(&mut first) && input.first() == niobus_codec::frame::MAGIC.first() {
            return Err(answered_in_the_clear(input));
        }
        // The broker says nothing before Hello.
        tls.open(input, &mut Vec::new())?;
    }
    Ok(())
}

/// Anyone could have written such an answer, so it never ends a session and its text is not shown.
#[cfg(feature = "tls")]
fn answered_in_the_clear(mut input: &[u8]) -> Failure {
    let code =
        Decoder::new(HANDSHAKE_BYTES_MAX).next(&mut input, |body| match Datagram::decode(body) {
            Ok(Datagram::Close(why)) => why.code,
            _ => Code::BadMagic,
        });
    match code {
        Ok(Some(code)) if code != Code::BadMagic => Failure {
            promising: code == Code::Overloaded,
            ..Failure::new(Code::LinkLost, format!("turned away before TLS: {code}"))
        },
        _ => {
            let text = "this broker does not use TLS: give it a certificate, or connect without";
            Failure { misconfigured: true, ..Failure::new(Code::LinkLost, text) }
        }
    }
}

fn read_welcome(socket: &Socket, deadline: Instant) -> Result<(Welcome, Vec<u8>), Failure> {
    let mut decoder = Decoder::new(HANDSHAKE_BYTES_MAX);
    let (mut buffer, mut plain) = ([0; 512], Vec::new());
    loop {
        socket.set_read_timeout(time_left(deadline)?)?;
        let mut input = socket.open(socket.read(&mut buffer)?, &mut plain)?;
        let answer = decoder.next(&mut input, |body| match Datagram::decode(body) {
            Ok(Datagram::Welcome(welcome)) if welcome.session != 0 => Ok(welcome),
            Ok(Datagram::Close(why)) => {
                Err(Failure { promising: why.code == Code::Overloaded, misconfigured: false, why })
            }
            _ => Err(Failure::new(Code::ProtocolViolation, "the answer to Hello is not Welcome")),
        });
        if let Some(answer) = answer.map_err(|error| Failure::new(error.code(), error))? {
            return Ok((answer?, input.to_vec()));
        }
    }
}

fn time_left(deadline: Instant) -> std::io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
}

impl Failure {
    fn new(code: Code, text: impl ToString) -> Failure {
        Failure {
            why: Close { code, text: text.to_string(), discarded: false },
            promising: false,
            misconfigured: false,
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Failure {
        let promising = error.kind() == ErrorKind::TimedOut;
        let misconfigured = error.kind() == ErrorKind::InvalidData;
        Failure { promising, misconfigured, ..Failure::new(Code::LinkLost, error) }
    }
}
