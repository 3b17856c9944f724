//! A broker's settings, as calls.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::access::{Authenticator, Permissions, User};
use crate::config::{Config, Hidden};
use crate::error::Error;

/// A broker's settings. Each method is named after its key in the configuration file, and
/// [`Builder::start`] checks them all.
///
/// ```
/// # use niobus::{Broker, Permissions, hash_password};
/// # use niobus_client::{Client, Options};
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let broker = Broker::builder()
///     .listen("127.0.0.1:0")
///     .memory_max(64 << 20)
///     .user("station", hash_password("gusty")?, Permissions::none().publish("weather.>"))
///     .start()?;
///
/// let anonymous = Options::from(broker.local_addr());
/// assert!(Client::connect(anonymous.clone()).is_err());
/// Client::connect(anonymous.user("station").password("gusty"))?.close()?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    pub(crate) config: Config,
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

    /// For the `niobus` binary: the data directory if neither the file nor a call has decided.
    #[doc(hidden)]
    pub fn default_data_dir(self, path: impl Into<PathBuf>) -> Builder {
        if self.config.in_memory || self.config.data_dir.is_some() {
            self
        } else {
            self.data_dir(path)
        }
    }

    /// Adds a user, with a hash from [`hash_password`](crate::hash_password). Once there is one,
    /// every client must log in.
    pub fn user(
        mut self,
        name: impl Into<String>,
        password_hash: impl Into<String>,
        permissions: Permissions,
    ) -> Builder {
        self.config.users.insert(name.into(), User::new(password_hash.into(), permissions));
        self
    }

    /// Makes every client log in, and checks a name that is no [`user`](Builder::user) with this
    /// function of user and password. It runs off the network threads, one call at a time.
    pub fn authenticator(
        mut self,
        check: impl Fn(&str, &str) -> Option<Permissions> + Send + Sync + 'static,
    ) -> Builder {
        self.config.authenticator = Some(Authenticator(Arc::new(check)));
        self
    }

    /// A PEM file with the broker's certificate, and then any intermediate ones. With it, every
    /// client must use TLS. Needs the feature `tls`.
    pub fn tls_cert(mut self, path: impl Into<PathBuf>) -> Builder {
        self.config.tls_cert = Some(path.into());
        self
    }

    /// A PEM file with that certificate's private key.
    pub fn tls_key(mut self, path: impl Into<PathBuf>) -> Builder {
        self.config.tls_key = Some(path.into());
        self
    }

    /// A PEM file of authorities. Every client must then show a certificate from one of them.
    pub fn tls_client_ca(mut self, path: impl Into<PathBuf>) -> Builder {
        self.config.tls_client_ca = Some(path.into());
        self
    }

    /// The address for the console and metrics, or `"off"`. Needs the feature `console`.
    /// Default: none.
    pub fn http(mut self, address: impl ToString) -> Builder {
        self.config.http = Some(address.to_string());
        self
    }

    /// For the `niobus` binary: the console's address if neither the file nor a call has decided.
    #[doc(hidden)]
    pub fn default_http(self, address: impl ToString) -> Builder {
        if self.config.http.is_some() { self } else { self.http(address) }
    }

    /// Further Host names that the console answers to.
    pub fn http_hosts(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Builder {
        self.config.http_hosts = names.into_iter().map(Into::into).collect();
        self
    }

    /// Makes the broker a node, which others dial here. Needs the feature `cluster`, a data
    /// directory, and [`Builder::bootstrap`] or [`Builder::join`].
    pub fn cluster_listen(mut self, address: impl ToString) -> Builder {
        self.config.cluster_listen = Some(address.to_string());
        self
    }

    /// The address that other nodes are to dial, if not the one listened on.
    pub fn cluster_advertise(mut self, address: impl ToString) -> Builder {
        self.config.cluster_advertise = Some(address.to_string());
        self
    }

    /// The address that a cluster gives its clients for this node, if not the one listened on.
    pub fn advertise(mut self, address: impl ToString) -> Builder {
        self.config.advertise = Some(address.to_string());
        self
    }

    /// Starts a cluster, unless the data directory is a member's. It takes the place of
    /// [`Builder::join`]. Default: off.
    pub fn bootstrap(mut self, on: bool) -> Builder {
        (self.config.bootstrap, self.config.join) = (on, self.config.join.filter(|_| !on));
        self
    }

    /// Joins the cluster of the node at this address, unless the data directory is a member's. It
    /// takes the place of [`Builder::bootstrap`].
    pub fn join(mut self, address: impl ToString) -> Builder {
        (self.config.bootstrap, self.config.join) = (false, Some(address.to_string()));
        self
    }

    /// What every node must prove that it knows. Needed beyond loopback; at least 16 bytes.
    pub fn cluster_secret(mut self, secret: impl Into<String>) -> Builder {
        self.config.cluster_secret = Some(Hidden(secret.into()));
        self
    }

    /// A PEM file with this node's certificate. With it, the links between nodes are encrypted.
    pub fn cluster_tls_cert(mut self, path: impl Into<PathBuf>) -> Builder {
        self.config.cluster_tls_cert = Some(path.into());
        self
    }

    /// A PEM file with that certificate's private key.
    pub fn cluster_tls_key(mut self, path: impl Into<PathBuf>) -> Builder {
        self.config.cluster_tls_key = Some(path.into());
        self
    }

    /// A PEM file with the authority of all nodes' certificates.
    pub fn cluster_tls_ca(mut self, path: impl Into<PathBuf>) -> Builder {
        self.config.cluster_tls_ca = Some(path.into());
        self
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
        /// Likewise, for connections that are still in their handshake. Default: 4,096.
        handshakes_max(count: usize);
        /// Lets a broker with no users listen beyond loopback. Default: off.
        allow_anonymous(on: bool);
        /// Further subscriptions, of any client, are refused. Default: 2,000,000.
        subscriptions_max(count: usize);
        /// Keys that may be open in all groups together. New ones are then refused. Default: 2,000,000.
        keys_max(count: usize);
        /// How long a key stays with its member after its last use. Default: 60 s.
        key_idle(time: Duration);
        /// How many shards a cluster has, for good. Counts only at its bootstrap. Default: 8.
        shards(count: u16);
        /// How long a node may be missing before its replicas are rebuilt on others. Default: 10 min.
        rebuild_after(time: Duration);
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
}
