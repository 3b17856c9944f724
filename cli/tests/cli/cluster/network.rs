//! Loopback proxies that can hold up what one node sends to another.
//!
//! A cut is silent, as a pulled cable is: bytes and closes wait until it heals.

use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

/// The addresses of a sender and a receiver.
type Direction = (String, String);

#[derive(Default)]
pub(super) struct Network {
    cuts: Mutex<HashSet<Direction>>,
    /// Receivers that get about 1 MB/s on each link.
    slow: Mutex<HashSet<String>>,
    healed: Condvar,
}

impl Network {
    pub(super) fn cut(&self, from: &str, to: &str) {
        self.cuts.lock().unwrap().insert((from.into(), to.into()));
    }

    pub(super) fn throttle(&self, to: &str) {
        self.slow.lock().unwrap().insert(to.into());
    }

    pub(super) fn heal(&self) {
        self.slow.lock().unwrap().clear();
        self.cuts.lock().unwrap().clear();
        self.healed.notify_all();
    }

    fn pump(&self, mut from: &TcpStream, mut to: &TcpStream, direction: &Direction) {
        let mut chunk = vec![0; 64 * 1024];
        loop {
            let length = from.read(&mut chunk).unwrap_or(0);
            if self.slow.lock().unwrap().contains(&direction.1) {
                thread::sleep(Duration::from_micros(length as u64));
            }
            let cuts = self.cuts.lock().unwrap();
            drop(self.healed.wait_while(cuts, |cuts| cuts.contains(direction)).unwrap());
            if length == 0 || to.write_all(&chunk[..length]).is_err() {
                // It fails only if that end is gone already.
                return drop(to.shutdown(Shutdown::Both));
            }
        }
    }
}

/// An address that outlives the process behind it, so that no other test can take it meanwhile.
pub(super) struct Proxy {
    pub(super) address: String,
    target: Arc<Mutex<Option<String>>>,
}

impl Proxy {
    pub(super) fn for_clients() -> Proxy {
        Proxy::start(Arc::default(), |_| Ok(Vec::new()))
    }

    pub(super) fn for_nodes(network: &Arc<Network>) -> Proxy {
        Proxy::start(Arc::clone(network), first_line)
    }

    /// With no target, each connection is closed at once.
    pub(super) fn point_at(&self, target: Option<&str>) {
        *self.target.lock().unwrap() = target.map(String::from);
    }

    fn start(network: Arc<Network>, greeting: fn(&TcpStream) -> io::Result<Vec<u8>>) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let proxy = Proxy { address: address.clone(), target: Arc::default() };
        let target = Arc::downgrade(&proxy.target);
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(target) = target.upgrade() else { return };
                let Some(target) = target.lock().unwrap().clone() else { continue };
                let (network, address) = (Arc::clone(&network), address.clone());
                thread::spawn(move || carry(&network, &greeting(&near)?, &near, &address, &target));
            }
        });
        proxy
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // The accepting thread wakes, and finds its target gone.
        self.target = Arc::default();
        drop(TcpStream::connect(&self.address));
    }
}

/// A node's first line ends with its address.
fn first_line(mut socket: &TcpStream) -> io::Result<Vec<u8>> {
    let (mut line, mut byte) = (Vec::new(), [0]);
    while byte != *b"\n" {
        socket.read_exact(&mut byte)?;
        line.extend(byte);
    }
    Ok(line)
}

fn carry(
    network: &Network,
    greeting: &[u8],
    near: &TcpStream,
    address: &str,
    target: &str,
) -> io::Result<()> {
    let dialer =
        String::from_utf8_lossy(greeting).split_whitespace().last().unwrap_or("").to_owned();
    let mut far = TcpStream::connect(target)?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    far.write_all(greeting)?;
    thread::scope(|scope| {
        scope.spawn(|| network.pump(near, &far, &(dialer.clone(), address.into())));
        network.pump(&far, near, &(address.into(), dialer.clone()));
    });
    Ok(())
}
