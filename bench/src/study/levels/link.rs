//! A slow link on loopback, for one client.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use niobus_client::Client;
use socket2::{Domain, Socket, Type};

/// From the broker to the client. The other direction has no limit.
pub(super) const BYTES_PER_SECOND: u32 = 10_000_000;
/// Small, so that the queue forms at the broker as it does before a real bottleneck.
const BUFFER_BYTES: usize = 32 * 1024;
const CHUNK_BYTES: usize = 8 * 1024;
/// How much lost time the link makes up for, since sleeps overshoot.
const BURST_TIME_MAX: Duration = Duration::from_millis(2);

pub(super) struct SlowLink {
    pub(super) client: Client,
    relay: JoinHandle<io::Result<()>>,
}

impl SlowLink {
    pub(super) fn connect(broker: SocketAddr) -> Result<SlowLink> {
        let far = Socket::new(Domain::for_address(broker), Type::STREAM, None)?;
        far.set_recv_buffer_size(BUFFER_BYTES)?;
        far.connect(&broker.into())?;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let address = listener.local_addr()?;
        let relay = thread::spawn(move || relay(&listener.accept()?.0, &far.into()));
        Ok(SlowLink { client: Client::connect(address)?, relay })
    }

    pub(super) fn close(self) -> Result<()> {
        self.client.close()?;
        match self.relay.join().map_err(|_| anyhow!("a thread panicked"))? {
            // The session has ended in good order, so either side may have hung up first.
            Err(error) if is_hang_up(&error) => Ok(()),
            outcome => Ok(outcome?),
        }
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, NotConnected};
    matches!(error.kind(), BrokenPipe | ConnectionReset | NotConnected)
}

fn relay(near: &TcpStream, far: &TcpStream) -> io::Result<()> {
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    thread::scope(|scope| {
        let up =
            scope.spawn(|| io::copy(&mut &*near, &mut &*far).and(far.shutdown(Shutdown::Write)));
        let down = throttle(far, near).and(near.shutdown(Shutdown::Both));
        down.and(up.join().map_err(|_| io::Error::other("a thread panicked"))?)
    })
}

fn throttle(mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
    let (mut chunk, mut free_at) = ([0; CHUNK_BYTES], Instant::now());
    loop {
        let bytes = from.read(&mut chunk)?;
        if bytes == 0 {
            return Ok(());
        }
        let now = Instant::now();
        free_at = free_at.max(now - BURST_TIME_MAX)
            + Duration::from_secs(bytes as u64) / BYTES_PER_SECOND;
        thread::sleep(free_at.saturating_duration_since(now));
        to.write_all(&chunk[..bytes])?;
    }
}
