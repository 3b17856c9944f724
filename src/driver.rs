//! Connects the engine to the transport and the clock.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use niobus_codec::admin::{Answer, Channel};
use niobus_codec::datagram::Call;
use niobus_codec::fields::Secret;
use niobus_codec::frame::FrameError;
use niobus_codec::{AdminError, Code};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::access::{Doorman, Gate};
use crate::config::Config;
use crate::connection_id::ConnectionId;
use crate::engine::{Action, Caller, Engine, Entropy, Relay, Step};
use crate::stats::Stats;
use crate::store::{Backend, Event, Recovered};
use crate::transport::{self, Connection, Pools, Service};

/// Timers may fire this late, so that those of many connections share a wake-up.
const TIMER_SLACK: Duration = Duration::from_millis(2);

pub(crate) struct Driver {
    state: Mutex<State>,
    pools: Arc<Pools>,
    store: Option<Arc<dyn Backend>>,
    /// Set in a cluster. It is called under the engine's lock, and only queues.
    relay: OnceLock<RelayOutput>,
    pub(crate) gate: Gate,
    doorman: Doorman,
    /// Wakes the timer thread.
    deadline_moved: Condvar,
    connection_closed: Condvar,
}

type RelayOutput = Box<dyn Fn(Relay) + Send + Sync>;
type LocalOutput = Box<dyn Fn(Option<Bytes>) + Send>;

struct State {
    engine: Engine,
    connections: HashMap<ConnectionId, Arc<Connection>>,
    /// Connections from inside the process.
    locals: HashMap<ConnectionId, LocalOutput>,
    /// Their ids count down from here, clear of the acceptor's.
    #[cfg(feature = "console")]
    last_local: u64,
    /// What the timer thread is sleeping until, if anything.
    alarm: Option<Instant>,
    stopped: bool,
}

impl Driver {
    pub(crate) fn new(
        config: Config,
        pools: Arc<Pools>,
        store: Option<(Arc<dyn Backend>, Recovered)>,
    ) -> io::Result<Driver> {
        let mut engine = Engine::new(config, Instant::now());
        let store = store.map(|(store, recovered)| {
            engine.attach_store(recovered);
            store
        });
        let state = State {
            engine,
            connections: HashMap::default(),
            locals: HashMap::default(),
            #[cfg(feature = "console")]
            last_local: u64::MAX,
            alarm: None,
            stopped: false,
        };
        Ok(Driver {
            gate: Gate::new(Arc::default(), entropy()?.token),
            doorman: Doorman::default(),
            state: Mutex::new(state),
            pools,
            store,
            relay: OnceLock::new(),
            deadline_moved: Condvar::new(),
            connection_closed: Condvar::new(),
        })
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn federate(&self, me: u64, relay: RelayOutput) {
        self.relay.get_or_init(|| relay);
        self.lock().engine.federate(me);
    }

    pub(crate) fn start_store(self: &Arc<Driver>) -> io::Result<()> {
        let driver = Arc::downgrade(self);
        let sink = move |events: Vec<Event>| {
            let Some(driver) = driver.upgrade() else { return };
            let mut state = driver.lock();
            events.into_iter().for_each(|event| state.engine.store_event(event));
            drop(state);
            // A receipt should not wait for one more thread.
            transport::write_through(&driver.pools, &*driver);
        };
        self.store.as_ref().map_or(Ok(()), |store| store.start(Arc::new(sink)))
    }

    pub(crate) fn stop_store(&self) -> Result<(), String> {
        // The last acks may still be with the engine.
        self.with_engine(|_| ());
        self.store.as_ref().map_or(Ok(()), |store| store.stop())
    }

    #[cfg(feature = "tls")]
    pub(crate) fn pools(&self) -> &Pools {
        &self.pools
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            store_bytes: self.store.as_ref().map_or(0, |store| store.disk_bytes()),
            ..self.lock().engine.stats()
        }
    }

    /// Runs `change` from a thread that is not a worker, and sees to its output.
    pub(crate) fn with_engine<T>(&self, change: impl FnOnce(&mut Engine) -> T) -> T {
        let mut state = self.lock();
        let result = change(&mut state.engine);
        self.settle(&mut state);
        result
    }

    pub(crate) fn run_timers(&self) {
        let mut state = self.lock();
        while !state.stopped {
            state.engine.at(Instant::now()).fire_timers();
            self.settle(&mut state);
            state.alarm = state.engine.next_deadline();
            match state.alarm {
                None => self.deadline_moved.wait(&mut state),
                Some(at) if at <= Instant::now() => MutexGuard::bump(&mut state),
                Some(at) => drop(self.deadline_moved.wait_until(&mut state, at + TIMER_SLACK)),
            }
        }
    }

    pub(crate) fn run_logins(&self) {
        while let Some(login) = self.doorman.next() {
            let outcome = self.gate.check(&login.user, &login.password.0, login.from);
            self.with_engine(|engine| engine.checked(login.link, outcome));
        }
    }

    #[cfg(feature = "console")]
    pub(crate) fn open_local(
        &self,
        principal: Arc<crate::access::Principal>,
        peer: SocketAddr,
        output: LocalOutput,
    ) -> io::Result<ConnectionId> {
        let (entropy, mut state) = (entropy()?, self.lock());
        state.last_local -= 1;
        let id = ConnectionId(state.last_local);
        state.locals.insert(id, output);
        state.engine.opened(id, peer, entropy);
        state.engine.vouch_for(id, principal);
        self.settle(&mut state);
        Ok(id)
    }

    #[cfg(feature = "console")]
    pub(crate) fn close_local(&self, id: ConnectionId) {
        let mut state = self.lock();
        state.locals.remove(&id);
        state.engine.closed(id, "closed");
        self.settle(&mut state);
        self.connection_closed.notify_all();
    }

    /// Begins a shutdown of all that clients see. Returns whether they have all gone.
    #[cfg(feature = "cluster")]
    pub(crate) fn turn_clients_away(&self) -> bool {
        self.pools.stop_listening();
        self.with_engine(|engine| {
            if !engine.is_closing() {
                engine.shut_down();
            }
            engine.is_shut_down()
        })
    }

    /// Waits until clients have been served and told, but not past `deadline`.
    pub(crate) fn shut_down(&self, deadline: Instant) {
        self.pools.stop_listening();
        self.with_engine(Engine::shut_down);
        let mut state = self.state.lock();
        let busy = |state: &mut State| !state.engine.is_shut_down();
        if self.connection_closed.wait_while_until(&mut state, busy, deadline).timed_out() {
            log::warn!("{} connections did not close in time", state.connections.len());
        }
        state.stopped = true;
        self.deadline_moved.notify_one();
        self.doorman.stop();
        self.pools.stop();
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        state.engine.at(Instant::now());
        state
    }

    fn settle(&self, state: &mut State) {
        let mut owed = Vec::new();
        self.carry_out(state, &mut owed);
        self.pools.hand_to_writers(&mut owed);
    }

    /// Bytes are queued under the engine's lock, which keeps them in order.
    fn carry_out(&self, state: &mut State, owed: &mut Vec<Arc<Connection>>) {
        loop {
            let mut for_locals = Vec::new();
            for action in state.engine.actions() {
                match action {
                    Action::Relay(message) => {
                        if let Some(relay) = self.relay.get() {
                            relay(*message);
                        }
                    }
                    Action::Check(login) => self.doorman.add(*login),
                    Action::Link(id, step) => match state.connections.get(&id) {
                        Some(connection) => owed
                            .extend(self.take_step(connection, step).then(|| connection.clone())),
                        None => for_locals.push((id, step)),
                    },
                }
            }
            if for_locals.is_empty() {
                break;
            }
            for_locals.into_iter().for_each(|(id, step)| self.take_local_step(state, id, step));
        }
        if let (Some(store), Some(mut requests)) = (&self.store, state.engine.store_requests()) {
            store.submit(&mut requests);
        }
        if let Some(next) = state.engine.next_deadline()
            && state.alarm.is_none_or(|alarm| next < alarm)
        {
            state.alarm = Some(next);
            self.deadline_moved.notify_one();
        }
    }

    /// Returns whether the caller now owes the connection its writing.
    fn take_step(&self, connection: &Arc<Connection>, step: Step) -> bool {
        match step {
            Step::Send(bytes) => return connection.send(bytes),
            Step::ReportDrained => return connection.report_drained(),
            Step::Finish => return connection.finish(),
            Step::KeepShort => connection.keep_short(),
            Step::Abort => self.pools.abort(connection),
        }
        false
    }

    fn take_local_step(&self, state: &mut State, id: ConnectionId, step: Step) {
        let Some(output) = state.locals.get(&id) else { return };
        match step {
            Step::Send(bytes) => output(Some(bytes)),
            Step::ReportDrained => state.engine.drained(id),
            Step::KeepShort => {}
            Step::Finish | Step::Abort => {
                output(None);
                state.locals.remove(&id);
                state.engine.closed(id, "closed");
                self.connection_closed.notify_all();
            }
        }
    }
}

impl Service for Driver {
    fn opened(&self, connection: &Arc<Connection>, peer: SocketAddr) {
        match entropy() {
            Ok(entropy) => {
                let mut state = self.lock();
                state.connections.insert(connection.id, connection.clone());
                state.engine.opened(connection.id, peer, entropy);
            }
            Err(error) => {
                log::error!("closed the connection from {peer}: no random numbers: {error}");
                self.pools.abort(connection);
            }
        }
    }

    fn received(&self, id: ConnectionId, body: &[u8]) -> usize {
        self.lock().engine.received(id, body)
    }

    fn receiving(&self, id: ConnectionId, partial_bytes: usize) {
        self.lock().engine.receiving(id, partial_bytes);
    }

    fn garbled(&self, id: ConnectionId, error: FrameError) {
        self.lock().engine.garbled(id, error);
    }

    fn drained(&self, id: ConnectionId) {
        self.lock().engine.drained(id);
    }

    fn closed(&self, id: ConnectionId, cause: &str) {
        let mut state = self.lock();
        state.connections.remove(&id);
        state.engine.closed(id, cause);
        self.connection_closed.notify_all();
    }

    fn collect(&self, owed: &mut Vec<Arc<Connection>>) {
        self.carry_out(&mut self.lock(), owed);
    }
}

impl Channel for Driver {
    fn call(&self, call: Call, timeout: Duration) -> Result<Answer, AdminError> {
        let (sender, receiver) = mpsc::channel();
        self.with_engine(|engine| engine.call(Caller::Local(sender), &call));
        match receiver.recv_timeout(timeout) {
            Ok(outcome) => outcome.map_err(|why| AdminError::new(why.code, why.text)),
            Err(_) => Err(AdminError::new(Code::TimedOut, format!("no answer within {timeout:?}"))),
        }
    }
}

fn entropy() -> io::Result<Entropy> {
    let [mut token, mut producer] = [Secret::default(); 2];
    getrandom::fill(&mut token.0)?;
    getrandom::fill(&mut producer.0)?;
    Ok(Entropy { session: getrandom::u64()?, token, producer })
}
