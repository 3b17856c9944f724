//! Starting and stopping a broker.

use std::fmt;
use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use niobus_codec::Admin;

use crate::builder::Builder;
#[cfg(feature = "cluster")]
use crate::cluster::Node;
use crate::config::Config;
#[cfg(feature = "console")]
use crate::console::Console;
use crate::driver::Driver;
use crate::error::Error;
use crate::reload::Reloadable;
use crate::stats::Stats;
use crate::store::{Backend, Recovered, Settings, Store};
use crate::transport::{self, Acceptor};

/// What a shutdown allows past its timeout, for clients to read the last words and hang up.
const FAREWELL_TIME: Duration = Duration::from_secs(2);
const ADMIN_TIMEOUT: Duration = Duration::from_secs(30);

/// A running broker. Dropping it shuts it down.
///
/// ```
/// # use niobus::Broker;
/// # use niobus_client::{Client, Message, Subscribe};
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let data = tempfile::tempdir()?;
/// let broker = Broker::builder().listen("127.0.0.1:0").data_dir(data.path()).start()?;
///
/// let client = Client::connect(broker.local_addr())?;
/// let orders = client.subscribe(Subscribe::to("orders.>").durable("billing"))?;
/// client.publish_confirmed(Message::new("orders.new", "2 lamps"))?;
/// assert_eq!(broker.stats().stored, 1);
///
/// orders.recv()?.ack()?;
/// client.flush()?;
/// assert_eq!(broker.admin().durables()?[0].backlog, 0);
///
/// client.close()?;
/// broker.shutdown()?;
/// # Ok(())
/// # }
/// ```
pub struct Broker {
    local_addr: SocketAddr,
    http_addr: Option<SocketAddr>,
    cluster_addr: Option<SocketAddr>,
    #[cfg(feature = "console")]
    console: Option<Console>,
    #[cfg(feature = "cluster")]
    node: Option<Node>,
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

    /// The address of the console and the metrics, if [`Builder::http`] has turned them on.
    pub fn http_addr(&self) -> Option<SocketAddr> {
        self.http_addr
    }

    /// That address as a URL. The console speaks HTTPS if the broker requires TLS.
    pub fn http_url(&self) -> Option<String> {
        #[cfg(feature = "tls")]
        if self.driver.pools().tls().is_some() {
            return self.http_addr.map(|address| format!("https://{address}"));
        }
        self.http_addr.map(|address| format!("http://{address}"))
    }

    /// The address that other nodes dial, if [`Builder::cluster_listen`] has made this a node.
    pub fn cluster_addr(&self) -> Option<SocketAddr> {
        self.cluster_addr
    }

    /// The counters and gauges as they stand.
    pub fn stats(&self) -> Stats {
        self.driver.stats()
    }

    /// An operator's calls: listings, drain, kick and so on.
    pub fn admin(&self) -> Admin {
        Admin::new(self.driver.clone(), ADMIN_TIMEOUT)
    }

    /// Takes over the users, permissions and `tls_` files of `settings`, and applies them to open
    /// sessions. Its other keys are only checked. After an error the old settings stay in force.
    pub fn reload(&self, settings: Builder) -> Result<(), Error> {
        let addresses: Vec<_> = [self.local_addr].into_iter().chain(self.http_addr).collect();
        Reloadable::load_again(&settings.config, &addresses, &self.driver)?.apply(&self.driver);
        Ok(())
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
        #[cfg(feature = "console")]
        if let Some(console) = &self.console {
            console.report_shutdown();
        }
        #[cfg(feature = "cluster")]
        self.node.iter().for_each(Node::hand_over);
        self.driver.shut_down(Instant::now() + self.shutdown_timeout + FAREWELL_TIME);
        let mut outcome = Ok(());
        for thread in self.threads.drain(..) {
            let name = thread.thread().name().unwrap_or_default().to_owned();
            let joined = thread.join().map_err(|_| Error::Thread(name));
            outcome = outcome.and(joined.and_then(|result| Ok(result?)));
        }
        #[cfg(feature = "console")]
        let outcome = outcome.and(self.console.take().map_or(Ok(()), Console::stop));
        let outcome = outcome.and(self.driver.stop_store().map_err(Error::store));
        #[cfg(feature = "cluster")]
        drop(self.node.take());
        outcome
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

impl Builder {
    /// Checks the settings as [`Builder::start`] would, without listening or opening the store.
    pub fn check(&self) -> Result<(), Error> {
        self.load().map(drop)
    }

    fn load(&self) -> Result<Reloadable, Error> {
        let mut addresses = Vec::new();
        for address in [&self.config.listen].into_iter().chain(http_address(&self.config)) {
            addresses.extend(address.to_socket_addrs().map_err(cannot_listen(address))?);
        }
        let reloadable = Reloadable::load(&self.config, &addresses)?;
        #[cfg(feature = "cluster")]
        if let Some(address) = &self.config.cluster_listen {
            let mut resolved = address.to_socket_addrs().map_err(cannot_listen(address))?;
            resolved.try_for_each(|bound| Node::check(&self.config, bound))?;
        }
        Ok(reloadable)
    }

    /// Starts the broker's threads, and returns once it is listening.
    pub fn start(self) -> Result<Broker, Error> {
        let (reloadable, config) = (self.load()?, self.config);
        let listener = Acceptor::listen(&config.listen).map_err(cannot_listen(&config.listen))?;
        let http = http_address(&config)
            .map(|address| TcpListener::bind(address).map_err(cannot_listen(address)))
            .transpose()?;
        #[cfg(feature = "console")]
        let http_hosts = config.http_hosts.clone();
        let local_addr = listener.local_addr()?;
        let storage = Storage::open(&config, local_addr)?;
        let (readers, writers) = (config.read_workers, config.write_workers);
        let acceptor = Acceptor::new(listener, readers, writers)?;
        let pools = acceptor.pools();
        let mut broker = Broker {
            local_addr,
            http_addr: http.as_ref().map(TcpListener::local_addr).transpose()?,
            cluster_addr: storage.cluster_addr,
            #[cfg(feature = "console")]
            console: None,
            #[cfg(feature = "cluster")]
            node: storage.node,
            shutdown_timeout: config.shutdown_timeout,
            driver: Arc::new(Driver::new(config, pools.clone(), storage.store)?),
            threads: Vec::new(),
            stopped: false,
        };
        reloadable.apply(&broker.driver);
        #[cfg(feature = "cluster")]
        if let Some(node) = &mut broker.node {
            node.start(&broker.driver)?;
        }
        broker.driver.start_store()?;
        broker.spawn("niobus-logins".into(), |driver| {
            driver.run_logins();
            Ok(())
        })?;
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
        #[cfg(feature = "console")]
        if let Some(listener) = http {
            broker.console = Some(Console::start(listener, http_hosts, broker.driver.clone())?);
        }
        Ok(broker)
    }
}

fn http_address(config: &Config) -> Option<&String> {
    config.http.as_ref().filter(|address| *address != "off")
}

fn cannot_listen(address: &str) -> impl FnOnce(io::Error) -> Error {
    |cause| Error::Listen { address: address.into(), cause }
}

/// No store, the store of a broker that is alone, or a node's.
#[derive(Default)]
struct Storage {
    store: Option<(Arc<dyn Backend>, Recovered)>,
    cluster_addr: Option<SocketAddr>,
    #[cfg(feature = "cluster")]
    node: Option<Node>,
}

impl Storage {
    /// `clients` is where the broker listens, which a node tells the others.
    #[cfg_attr(not(feature = "cluster"), expect(unused_variables))]
    fn open(config: &Config, clients: SocketAddr) -> Result<Storage, Error> {
        let Some(dir) = &config.data_dir else { return Ok(Storage::default()) };
        let settings = store_settings(config);
        #[cfg(feature = "cluster")]
        if let Some(listen) = &config.cluster_listen {
            let (node, found) = Node::open(config, listen, clients, (dir, settings))?;
            let (store, cluster_addr) = (Some((node.store(), found)), Some(node.local_addr()));
            return Ok(Storage { store, cluster_addr, node: Some(node) });
        }
        let (store, found) = Store::open(dir, settings).map_err(Error::store)?;
        Ok(Storage { store: Some((Arc::new(store), found)), ..Storage::default() })
    }
}

fn store_settings(config: &Config) -> Settings {
    Settings {
        retention_age: config.retention_age,
        retention_bytes: config.retention_size,
        store_bytes_max: config.store_max,
        sync: config.sync,
        ..Settings::default()
    }
}
