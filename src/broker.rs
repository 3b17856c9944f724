//! Starting and stopping a broker.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use niobus_codec::Admin;

use crate::config::Config;
use crate::driver::Driver;
use crate::error::Error;
use crate::stats::Stats;
use crate::store::{Recovered, Settings, Store};
use crate::transport::{self, Acceptor};

/// What a shutdown allows past its timeout, for clients to read the last words and hang up.
const FAREWELL_TIME: Duration = Duration::from_secs(2);
const ADMIN_TIMEOUT: Duration = Duration::from_secs(30);

/// A running broker. Dropping it shuts it down.
pub struct Broker {
    local_addr: SocketAddr,
    shutdown_timeout: Duration,
    driver: Arc<Driver>,
    threads: Vec<JoinHandle<io::Result<()>>>,
    stopped: bool,
}

impl Broker {
    /// The default settings, to be changed and then started.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The address that the broker listens on, with the port that it got.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// The counters and gauges as they stand.
    pub fn stats(&self) -> Stats {
        self.driver.stats()
    }

    /// An operator's calls: listings, drain, kick and so on.
    pub fn admin(&self) -> Admin {
        Admin::new(self.driver.clone(), ADMIN_TIMEOUT)
    }

    /// Takes no further messages, sends subscribers what is queued for them, tells every client,
    /// and joins every thread. A subscriber that has stalled, or takes longer than the shutdown
    /// timeout, is told how many messages it missed.
    pub fn shutdown(mut self) -> Result<(), Error> {
        self.stop()
    }

    fn stop(&mut self) -> Result<(), Error> {
        if std::mem::replace(&mut self.stopped, true) {
            return Ok(());
        }
        self.driver.shut_down(Instant::now() + self.shutdown_timeout + FAREWELL_TIME);
        let mut outcome = Ok(());
        for thread in self.threads.drain(..) {
            let name = thread.thread().name().unwrap_or_default().to_owned();
            let joined = thread.join().map_err(|_| Error::Thread(name));
            outcome = outcome.and(joined.and_then(|result| Ok(result?)));
        }
        outcome.and(self.driver.stop_store().map_err(Error::Store))
    }

    fn spawn(
        &mut self,
        name: String,
        work: impl FnOnce(&Driver) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let driver = self.driver.clone();
        let run =
            move || work(&driver).inspect_err(|error| log::error!("a thread failed: {error}"));
        self.threads.push(thread::Builder::new().name(name).spawn(run)?);
        Ok(())
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            log::error!("{error}");
        }
    }
}

impl fmt::Debug for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Broker").field("local_addr", &self.local_addr).finish_non_exhaustive()
    }
}

/// A broker's settings. Each method is named after its key in the configuration file, and
/// [`Builder::start`] checks them all.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    config: Config,
}

macro_rules! setters {
    ($($(#[$doc:meta])* $key:ident($argument:ident: $kind:ty);)*) => {$(
        $(#[$doc])*
        pub fn $key(mut self, $argument: $kind) -> Builder {
            self.config.$key = $argument;
            self
        }
    )*};
}

impl Builder {
    /// The settings of a TOML file. A key that is misspelt or out of bounds is an error.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Builder, Error> {
        Config::from_file(path.as_ref()).map(|config| Builder { config })
    }

    /// The address for clients. Port 0 picks a free port. Default: `127.0.0.1:7411`.
    pub fn listen(mut self, address: impl ToString) -> Builder {
        self.config.listen = address.to_string();
        self
    }

    /// Where stored messages are kept. It is created if need be, and one broker at a time can use
    /// it. Default: none, and then whatever needs storage is refused.
    pub fn data_dir(mut self, path: impl Into<PathBuf>) -> Builder {
        (self.config.data_dir, self.config.in_memory) = (Some(path.into()), false);
        self
    }

    /// Uses no data directory. Retained values are then kept in memory.
    pub fn in_memory(mut self) -> Builder {
        (self.config.data_dir, self.config.in_memory) = (None, true);
        self
    }

    /// The data directory to use if neither the file nor a call has decided.
    pub fn default_data_dir(self, path: impl Into<PathBuf>) -> Builder {
        if self.config.in_memory || self.config.data_dir.is_some() {
            self
        } else {
            self.data_dir(path)
        }
    }

    setters! {
        /// Threads that read and route. Default: half the cores, from 1 to 4.
        read_workers(count: usize);
        /// Threads that write backlogs and wide fan-out. Default: half the cores, from 1 to 4.
        write_workers(count: usize);
        /// Memory for all messages together. At the limit, publishers wait. Default: 256 MiB.
        memory_max(bytes: usize);
        /// The largest body of a message. Default: 1 MiB.
        message_max(bytes: usize);
        /// The size at which a subscription's queue is full. Default: 8 MiB.
        queue_max(bytes: usize);
        /// Further connections are told to try again later. Default: 65,536.
        connections_max(count: usize);
        /// Further subscriptions, of any client, are refused. Default: 2,000,000.
        subscriptions_max(count: usize);
        /// Keys that may be open in all groups together. New ones are then refused. Default: 2,000,000.
        keys_max(count: usize);
        /// How long a key stays with its member after its last use. Default: 60 s.
        key_idle(time: Duration);
        /// Makes every full queue drop, so that no subscriber holds back a publisher. Default: off.
        force_drop(on: bool);
        /// The time between heartbeats, in both directions. Default: 2 s.
        heartbeat(interval: Duration);
        /// A link is lost after this many heartbeats' time of silence. Default: 3.
        heartbeat_misses(count: u32);
        /// How long a full queue may hold back publishers without moving. Default: 2 s.
        stall_limit(time: Duration);
        /// How long a session outlives its link. Default: 10 s.
        grace(time: Duration);
        /// How long a new connection may take over its handshake. Default: 5 s.
        handshake_timeout(time: Duration);
        /// How long a shutdown waits for subscribers to take what is queued. Default: 5 s.
        shutdown_timeout(time: Duration);
        /// Whether a receipt waits for the disk. Without, a power loss can take confirmed messages.
        /// Default: on.
        sync(on: bool);
        /// Acknowledged messages can be replayed until they are this old. Default: 7 days.
        retention_age(time: Duration);
        /// Likewise, until the store is this large. Default: 1 GiB.
        retention_size(bytes: u64);
        /// With this much unacknowledged on disk, publishers are refused. Default: 16 GiB.
        store_max(bytes: u64);
        /// For all retained values together. Further ones are refused. Default: 16 MiB.
        retained_max(bytes: usize);
        /// Further durables are refused. Default: 1,024.
        durables_max(count: usize);
        /// How long a durable waits for an ack, unless it says otherwise. Default: 30 s.
        ack_wait(time: Duration);
        /// The attempts before a message is a dead letter, unless its durable says otherwise. Default: 10.
        attempts_max(count: u32);
    }

    /// Starts the broker's threads, and returns once it is listening.
    pub fn start(self) -> Result<Broker, Error> {
        let config = self.config;
        config.check()?;
        let store = open_store(&config)?;
        let listener = Acceptor::listen(&config.listen)
            .map_err(|cause| Error::Listen { address: config.listen.clone(), cause })?;
        let local_addr = listener.local_addr()?;
        let (readers, writers) = (config.read_workers, config.write_workers);
        let acceptor = Acceptor::new(listener, readers, writers)?;
        let pools = acceptor.pools();
        let mut broker = Broker {
            local_addr,
            shutdown_timeout: config.shutdown_timeout,
            driver: Arc::new(Driver::new(config, pools.clone(), store)),
            threads: Vec::new(),
            stopped: false,
        };
        broker.driver.start_store()?;
        for index in 0..readers {
            let pools = pools.clone();
            broker.spawn(format!("niobus-read-{index}"), move |driver| {
                transport::run_reader(index, &pools, driver);
                Ok(())
            })?;
        }
        for index in 0..writers {
            let pools = pools.clone();
            broker.spawn(format!("niobus-write-{index}"), move |driver| {
                transport::run_writer(index, &pools, driver);
                Ok(())
            })?;
        }
        broker.spawn("niobus-timers".into(), |driver| {
            driver.run_timers();
            Ok(())
        })?;
        broker.spawn("niobus-accept".into(), |_| acceptor.run())?;
        Ok(broker)
    }
}

fn open_store(config: &Config) -> Result<Option<(Store, Recovered)>, Error> {
    let settings = Settings {
        retention_age: config.retention_age,
        retention_bytes: config.retention_size,
        store_bytes_max: config.store_max,
        sync: config.sync,
        ..Settings::default()
    };
    config.data_dir.as_ref().map(|dir| Store::open(dir, settings).map_err(Error::Store)).transpose()
}
