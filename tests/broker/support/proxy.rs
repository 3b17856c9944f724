//! A loopback proxy that can cut, stall, throttle and discard.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

/// What happens to the bytes of one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Flow {
    #[default]
    Pass,
    /// They wait, and so does a close.
    Stall,
    /// They vanish, and so does a close.
    Discard,
    BytesPerSecond(usize),
}

pub(crate) struct Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    target: SocketAddr,
    /// To the broker, and from it.
    flows: [Flow; 2],
    refusing: bool,
    stopped: bool,
    sockets: Vec<TcpStream>,
    /// Draws each direction's bytes before its cut, up to the given number.
    cutter: Option<(fastrand::Rng, usize)>,
    accepted: usize,
    refused: usize,
}

impl Proxy {
    pub(crate) fn to(target: SocketAddr) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = State {
            target,
            flows: Default::default(),
            refusing: false,
            stopped: false,
            sockets: Vec::new(),
            cutter: None,
            accepted: 0,
            refused: 0,
        };
        let shared = Arc::new(Shared { state: Mutex::new(state), changed: Condvar::new() });
        let proxy = Proxy { address: listener.local_addr().unwrap(), shared: shared.clone() };
        thread::spawn(move || accept(&listener, &shared));
        proxy
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// How many connections have been passed on.
    pub(crate) fn accepted(&self) -> usize {
        self.shared.state.lock().unwrap().accepted
    }

    /// How many have been closed while it was down.
    pub(crate) fn refused(&self) -> usize {
        self.shared.state.lock().unwrap().refused
    }

    pub(crate) fn set_flows(&self, to_broker: Flow, from_broker: Flow) {
        self.change(|state| state.flows = [to_broker, from_broker]);
    }

    /// Sends later connections elsewhere, as if the broker had restarted on its old port.
    pub(crate) fn retarget(&self, target: SocketAddr) {
        self.change(|state| state.target = target);
    }

    /// Closes the connections there are.
    pub(crate) fn cut(&self) {
        self.change(|state| state.sockets.drain(..).for_each(|socket| hang_up(&socket)));
    }

    /// Cuts, and closes new connections until [`Proxy::heal`].
    pub(crate) fn go_down(&self) {
        self.change(|state| state.refusing = true);
        self.cut();
    }

    pub(crate) fn heal(&self) {
        self.change(|state| (state.refusing, state.flows) = (false, Default::default()));
    }

    /// Cuts each later connection after a random number of bytes in either direction.
    pub(crate) fn cut_at_random(&self, seed: u64, bytes_max: usize) {
        self.change(|state| state.cutter = Some((fastrand::Rng::with_seed(seed), bytes_max)));
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.state.lock().unwrap());
        self.shared.changed.notify_all();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.change(|state| (state.stopped, state.flows) = (true, Default::default()));
        self.cut();
        // Wakes the accepting thread.
        TcpStream::connect(self.address).ok();
    }
}

fn accept(listener: &TcpListener, shared: &Arc<Shared>) {
    for near in listener.incoming().flatten() {
        let mut state = shared.state.lock().unwrap();
        if state.stopped {
            return;
        }
        state.refused += usize::from(state.refusing);
        let far = (!state.refusing).then(|| TcpStream::connect(state.target).ok());
        let Some(far) = far.flatten() else { continue };
        state.accepted += 1;
        for (direction, (from, to)) in [(&near, &far), (&far, &near)].into_iter().enumerate() {
            to.set_nodelay(true).ok();
            state.sockets.push(from.try_clone().unwrap());
            // Small lengths are as likely as large ones, so that handshakes get cut too.
            let bytes_left = state.cutter.as_mut().map_or(usize::MAX, |(random, bytes_max)| {
                random.usize(..=*bytes_max) >> if random.bool() { random.u32(..16) } else { 0 }
            });
            let (from, to, shared) =
                (from.try_clone().unwrap(), to.try_clone().unwrap(), shared.clone());
            thread::spawn(move || pump(from, to, direction, bytes_left, &shared));
        }
    }
}

fn pump(
    mut from: TcpStream,
    mut to: TcpStream,
    direction: usize,
    mut left: usize,
    shared: &Shared,
) {
    let mut buffer = vec![0; 16 * 1024];
    loop {
        let bytes = from.read(&mut buffer).unwrap_or(0);
        let state = shared.state.lock().unwrap();
        let stalled = |state: &mut State| state.flows[direction] == Flow::Stall;
        let flow = shared.changed.wait_while(state, stalled).unwrap().flows[direction];
        match flow {
            Flow::Discard if bytes == 0 => return,
            Flow::Discard => continue,
            _ if bytes == 0 => return drop(to.shutdown(Shutdown::Write)),
            Flow::BytesPerSecond(rate) => {
                thread::sleep(Duration::from_secs_f64(bytes as f64 / rate as f64));
            }
            Flow::Pass | Flow::Stall => {}
        }
        let passed = bytes.min(left);
        left -= passed;
        if to.write_all(&buffer[..passed]).is_err() || passed < bytes {
            hang_up(&from);
            return hang_up(&to);
        }
    }
}

fn hang_up(socket: &TcpStream) {
    socket.shutdown(Shutdown::Both).ok();
}
