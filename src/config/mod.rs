//! Every setting, its default and its bounds.

mod cluster;
mod units;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use niobus_codec::text;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::access::{Authenticator, User};
use crate::error::Error;
pub(crate) use cluster::Hidden;

const MIB: usize = 1 << 20;
/// Keeps positions under 2^53, which every reader of JSON holds exactly.
const SHARDS_MAX: usize = 32;
const WORKERS_MAX: usize = 256;
const MESSAGE_BYTES_CEILING: usize = 128 * MIB;
/// Room in a datagram beside the largest body, for its topic, properties and headers.
const DATAGRAM_SLACK_BYTES: usize = 128 * 1024;
/// Times that the handshake states, in 32 bits of milliseconds, stay under this.
const INTERVAL_MAX: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) listen: String,
    #[serde(deserialize_with = "units::count")]
    pub(crate) read_workers: usize,
    #[serde(deserialize_with = "units::count")]
    pub(crate) write_workers: usize,
    #[serde(deserialize_with = "units::size")]
    pub(crate) memory_max: usize,
    #[serde(deserialize_with = "units::size")]
    pub(crate) message_max: usize,
    #[serde(deserialize_with = "units::size")]
    pub(crate) queue_max: usize,
    #[serde(deserialize_with = "units::count")]
    pub(crate) connections_max: usize,
    #[serde(deserialize_with = "units::count")]
    pub(crate) subscriptions_max: usize,
    #[serde(deserialize_with = "units::count")]
    pub(crate) keys_max: usize,
    #[serde(deserialize_with = "units::time")]
    pub(crate) key_idle: Duration,
    pub(crate) force_drop: bool,
    #[serde(deserialize_with = "units::time")]
    pub(crate) heartbeat: Duration,
    #[serde(deserialize_with = "units::count")]
    pub(crate) heartbeat_misses: u32,
    #[serde(deserialize_with = "units::time")]
    pub(crate) stall_limit: Duration,
    #[serde(deserialize_with = "units::time")]
    pub(crate) grace: Duration,
    #[serde(deserialize_with = "units::time")]
    pub(crate) handshake_timeout: Duration,
    #[serde(deserialize_with = "units::time")]
    pub(crate) shutdown_timeout: Duration,
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) in_memory: bool,
    pub(crate) sync: bool,
    #[serde(deserialize_with = "units::time")]
    pub(crate) retention_age: Duration,
    #[serde(deserialize_with = "units::size")]
    pub(crate) retention_size: u64,
    #[serde(deserialize_with = "units::size")]
    pub(crate) store_max: u64,
    #[serde(deserialize_with = "units::size")]
    pub(crate) retained_max: usize,
    #[serde(deserialize_with = "units::count")]
    pub(crate) durables_max: usize,
    #[serde(deserialize_with = "units::time")]
    pub(crate) ack_wait: Duration,
    #[serde(deserialize_with = "units::count")]
    pub(crate) attempts_max: u32,
    #[serde(deserialize_with = "units::count")]
    pub(crate) handshakes_max: usize,
    pub(crate) allow_anonymous: bool,
    pub(crate) tls_cert: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) tls_client_ca: Option<PathBuf>,
    /// The console's address, or `"off"`.
    pub(crate) http: Option<String>,
    /// Further Host names that the console answers to.
    pub(crate) http_hosts: Vec<String>,
    pub(crate) cluster_listen: Option<String>,
    pub(crate) cluster_advertise: Option<String>,
    /// The address that a cluster gives its clients for this node.
    pub(crate) advertise: Option<String>,
    pub(crate) bootstrap: bool,
    pub(crate) join: Option<String>,
    #[serde(deserialize_with = "units::count")]
    pub(crate) shards: u16,
    #[serde(deserialize_with = "units::time")]
    pub(crate) rebuild_after: Duration,
    pub(crate) cluster_secret: Option<Hidden>,
    pub(crate) cluster_tls_cert: Option<PathBuf>,
    pub(crate) cluster_tls_key: Option<PathBuf>,
    pub(crate) cluster_tls_ca: Option<PathBuf>,
    #[serde(rename = "user")]
    pub(crate) users: BTreeMap<String, User>,
    #[serde(skip)]
    pub(crate) authenticator: Option<Authenticator>,
    /// Clients' profiles may share the file.
    #[serde(rename = "profile")]
    _profiles: IgnoredAny,
}

impl Default for Config {
    fn default() -> Config {
        // Half the cores for each pool. Past four, workers only wait for each other.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = (cores / 2).clamp(1, 4);
        Config {
            listen: "127.0.0.1:7411".into(),
            read_workers: workers,
            write_workers: workers,
            memory_max: 256 * MIB,
            message_max: MIB,
            queue_max: 8 * MIB,
            connections_max: 65_536,
            subscriptions_max: 2_000_000,
            keys_max: 2_000_000,
            key_idle: Duration::from_secs(60),
            force_drop: false,
            heartbeat: Duration::from_secs(2),
            heartbeat_misses: 3,
            stall_limit: Duration::from_secs(2),
            grace: Duration::from_secs(10),
            handshake_timeout: Duration::from_secs(5),
            shutdown_timeout: Duration::from_secs(5),
            data_dir: None,
            in_memory: false,
            sync: true,
            retention_age: Duration::from_secs(7 * 86_400),
            retention_size: 1 << 30,
            store_max: 16 << 30,
            retained_max: 16 * MIB,
            durables_max: 1024,
            ack_wait: Duration::from_secs(30),
            attempts_max: 10,
            handshakes_max: 4096,
            allow_anonymous: false,
            tls_cert: None,
            tls_key: None,
            tls_client_ca: None,
            http: None,
            http_hosts: Vec::new(),
            cluster_listen: None,
            cluster_advertise: None,
            advertise: None,
            join: None,
            shards: 8,
            rebuild_after: Duration::from_secs(600),
            cluster_secret: None,
            cluster_tls_cert: None,
            cluster_tls_key: None,
            cluster_tls_ca: None,
            bootstrap: false,
            users: BTreeMap::new(),
            authenticator: None,
            _profiles: IgnoredAny,
        }
    }
}

impl Config {
    pub(crate) fn from_file(path: &Path) -> Result<Config, Error> {
        let fail = |cause: String| Error::config(format!("{}: {cause}", path.display()));
        let bytes =
            std::fs::read(path).map_err(|error| fail(format!("cannot be read: {error}")))?;
        Config::parse(&text::decode_file(&bytes).map_err(fail)?).map_err(fail)
    }

    fn parse(source: &str) -> Result<Config, String> {
        let config: Config = toml::from_str(source).map_err(|error| {
            text::locate(source, error.span().map_or(0, |span| span.start), error.message())
        })?;
        config.check_bounds().map_err(|(key, cause)| {
            let sets_key = |line: &str| line.split('=').next().map(str::trim) == Some(key);
            match source.lines().position(sets_key) {
                Some(index) => format!("line {}, key `{key}`: {cause}", index + 1),
                None => format!("key `{key}`: {cause}"),
            }
        })?;
        Ok(config)
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        self.check_bounds()
            .and_then(|()| self.check_tls())
            .and_then(|()| self.check_cluster())
            .map_err(|(key, cause)| Error::config(format!("`{key}`: {cause}")))
    }

    fn check_bounds(&self) -> Result<(), (&'static str, String)> {
        // The reserve, an eighth of the memory, must hold the largest message.
        let memory_min = self.datagram_bytes_max().saturating_mul(8);
        let counts = [
            ("read_workers", self.read_workers, 1, WORKERS_MAX),
            ("write_workers", self.write_workers, 1, WORKERS_MAX),
            ("message_max", self.message_max, 1, MESSAGE_BYTES_CEILING),
            ("memory_max", self.memory_max, memory_min, usize::MAX),
            ("queue_max", self.queue_max, 1, usize::MAX),
            ("connections_max", self.connections_max, 1, 1 << 24),
            ("subscriptions_max", self.subscriptions_max, 1, 1 << 30),
            ("keys_max", self.keys_max, 1, 1 << 30),
            ("durables_max", self.durables_max, 1, 1 << 16),
            ("attempts_max", self.attempts_max as usize, 1, usize::MAX),
            ("retained_max", self.retained_max, 1, 128 * MIB),
            ("retention_size", self.retention_size.try_into().unwrap_or(usize::MAX), 1, usize::MAX),
            ("store_max", self.store_max.try_into().unwrap_or(usize::MAX), MIB, usize::MAX),
            ("handshakes_max", self.handshakes_max, 1, 1 << 24),
            ("shards", self.shards.into(), 1, SHARDS_MAX),
            ("heartbeat_misses", self.heartbeat_misses as usize, 2, 1000),
        ];
        for (key, value, min, max) in counts {
            if value < min {
                return Err((key, format!("{value} is too small: set at least {min}")));
            } else if value > max {
                return Err((key, format!("{value} is too large: set at most {max}")));
            }
        }
        self.users
            .iter()
            .try_for_each(|(name, user)| user.check(name))
            .map_err(|cause| ("user", cause))?;
        self.check_features()?;
        self.check_cluster_keys()?;
        if self.in_memory && self.data_dir.is_some() {
            return Err(("in_memory", "it contradicts `data_dir`: remove one of the two".into()));
        }
        if self.retention_age.is_zero() || self.retention_age > text::DURATION_MAX {
            return Err(("retention_age", "set a time above 0, of up to 100 years".into()));
        }
        let times = [
            ("heartbeat", self.heartbeat),
            ("stall_limit", self.stall_limit),
            ("grace", self.grace),
            ("ack_wait", self.ack_wait),
            ("key_idle", self.key_idle),
            ("handshake_timeout", self.handshake_timeout),
            ("shutdown_timeout", self.shutdown_timeout),
            ("rebuild_after", self.rebuild_after),
        ];
        let allowed = Duration::from_millis(10)..=INTERVAL_MAX;
        match times.into_iter().find(|(_, time)| !allowed.contains(time)) {
            Some((key, time)) => Err((key, format!("{time:?} is not between 10ms and 30d"))),
            None => Ok(()),
        }
    }

    fn check_features(&self) -> Result<(), (&'static str, String)> {
        let lacks = |feature| format!("this build lacks it: build with the feature `{feature}`");
        if !cfg!(feature = "console") && self.http.as_ref().is_some_and(|http| http != "off") {
            return Err(("http", lacks("console")));
        }
        if !cfg!(feature = "tls") && self.tls_cert.is_some() {
            return Err(("tls_cert", lacks("tls")));
        }
        Ok(())
    }

    /// Checked only at the start, as a file and flags may each give a part.
    fn check_tls(&self) -> Result<(), (&'static str, String)> {
        match (&self.tls_cert, &self.tls_key, &self.tls_client_ca) {
            (Some(_), Some(_), _) | (None, None, None) => Ok(()),
            (Some(_), None, _) => Err(("tls_cert", "set `tls_key` too".into())),
            (None, Some(_), _) => Err(("tls_key", "set `tls_cert` too".into())),
            (None, None, _) => Err(("tls_client_ca", "set `tls_cert` and `tls_key` too".into())),
        }
    }

    pub(crate) fn datagram_bytes_max(&self) -> usize {
        self.message_max
            .max(niobus_codec::datagram::CONTROL_BYTES_MAX)
            .saturating_add(DATAGRAM_SLACK_BYTES)
    }

    /// The silence after which a link counts as lost.
    pub(crate) fn silence_max(&self) -> Duration {
        self.heartbeat * self.heartbeat_misses
    }
}
