//! Where to connect, and how to behave.

mod profile;
mod url;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use niobus_codec::fields::{Password, Secret};
use niobus_codec::{text, topic};

use crate::error::{Error, Result};

/// Leaves room for the rest of a Hello.
const LOGIN_BYTES_MAX: usize = 3500;

/// Where a client connects and how it behaves.
///
/// Options come from code, from a URL, or from a profile in a configuration file. The keys of the
/// last two are the names of the methods here.
///
/// ```
/// # use niobus_client::Options;
/// # use std::time::Duration;
/// # fn main() -> niobus_client::Result<()> {
/// let in_code = Options::new().servers("a:7411,b:7411")?.name("billing");
/// let from_url: Options = "niobus://a:7411,b:7411?name=billing".parse()?;
/// assert_eq!(in_code, from_url);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Options {
    /// Each is `host:port`.
    pub(crate) servers: Vec<String>,
    pub(crate) name: Option<String>,
    pub(crate) user: String,
    pub(crate) password: Password,
    pub(crate) timeout: Duration,
    pub(crate) buffer_max: usize,
    pub(crate) backoff_max: Duration,
    pub(crate) wait_for_broker: bool,
    /// `None` leaves it to the four options below.
    pub(crate) tls: Option<bool>,
    pub(crate) tls_ca: Option<PathBuf>,
    pub(crate) tls_cert: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) tls_name: Option<String>,
    /// An outbox's, in place of a random one.
    pub(crate) producer: Option<Secret>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            servers: vec![format!("127.0.0.1:{}", url::DEFAULT_PORT)],
            name: None,
            user: String::new(),
            password: Password::default(),
            timeout: Duration::from_secs(10),
            buffer_max: 8 << 20,
            backoff_max: Duration::from_secs(1),
            wait_for_broker: false,
            tls: None,
            tls_ca: None,
            tls_cert: None,
            tls_key: None,
            tls_name: None,
            producer: None,
        }
    }
}

impl Options {
    /// The defaults, for a broker at `127.0.0.1:7411`.
    pub fn new() -> Options {
        Options::default()
    }

    /// The options in the table `[profile.NAME]` of a TOML file.
    pub fn from_profile(path: impl AsRef<Path>, name: &str) -> Result<Options> {
        let path = path.as_ref();
        let mut options = Options::new();
        profile::read(path, name, |key, value| options.set(key, value))
            .map_err(|cause| Error::Options(format!("{}: {cause}", path.display())))?;
        Ok(options)
    }

    /// Replaces the brokers' addresses with a list such as `a:7411,b:7411`, which is tried in
    /// order. A URL such as `niobus://a,b?timeout=2s` sets the options in its query too.
    pub fn servers(mut self, list_or_url: &str) -> Result<Options> {
        self.set("servers", list_or_url).map_err(Error::Options)?;
        Ok(self)
    }

    /// The name that operators see. A client that takes a name in use stops the older client.
    /// Default: one that the broker makes up.
    pub fn name(mut self, name: impl Into<String>) -> Options {
        self.name = Some(name.into());
        self
    }

    /// The user to log in as, if the broker has users.
    pub fn user(mut self, user: impl Into<String>) -> Options {
        self.user = user.into();
        self
    }

    /// That user's password. `Debug` does not show it.
    pub fn password(mut self, password: impl Into<String>) -> Options {
        self.password = Password(password.into());
        self
    }

    /// The deadline of each blocking call. Default: 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Options {
        self.timeout = timeout;
        self
    }

    /// How many bytes of messages may wait for the broker's confirmation, as during an outage.
    /// At the limit, publishing blocks. Default: 8 MiB.
    pub fn buffer_max(mut self, bytes: usize) -> Options {
        self.buffer_max = bytes;
        self
    }

    /// The longest pause between attempts to reconnect. Default: 1 s.
    pub fn backoff_max(mut self, pause: Duration) -> Options {
        self.backoff_max = pause;
        self
    }

    /// Makes the first connect keep trying until the timeout, rather than fail once every address
    /// has. Default: off.
    pub fn wait_for_broker(mut self, on: bool) -> Options {
        self.wait_for_broker = on;
        self
    }

    /// Encrypts the connection, and verifies the broker's certificate and name. Each `tls_` option
    /// implies it, as does a `niobus+tls://` URL. Needs the feature `tls`. Default: off.
    pub fn tls(mut self, on: bool) -> Options {
        self.tls = Some(on);
        self
    }

    /// A PEM file of the authorities to trust. Default: the system's.
    pub fn tls_ca(mut self, path: impl Into<PathBuf>) -> Options {
        self.tls_ca = Some(path.into());
        self
    }

    /// A PEM file with the client's certificate, for a broker that asks for one.
    pub fn tls_cert(mut self, path: impl Into<PathBuf>) -> Options {
        self.tls_cert = Some(path.into());
        self
    }

    /// A PEM file with that certificate's private key.
    pub fn tls_key(mut self, path: impl Into<PathBuf>) -> Options {
        self.tls_key = Some(path.into());
        self
    }

    /// The name that the broker's certificate must bear. Default: the host of its address.
    pub fn tls_name(mut self, name: impl Into<String>) -> Options {
        self.tls_name = Some(name.into());
        self
    }

    pub(crate) fn uses_tls(&self) -> bool {
        let paths = [&self.tls_ca, &self.tls_cert, &self.tls_key];
        self.tls == Some(true) || self.tls_name.is_some() || paths.iter().any(|path| path.is_some())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        match key {
            "servers" => {
                let url = url::parse(value)?;
                self.servers = url.servers;
                for (key, value) in &url.settings {
                    if key == "servers" {
                        return Err("`servers` in the URL: list them before the ?".into());
                    }
                    self.set(key, value).map_err(|cause| format!("`{key}` in the URL: {cause}"))?;
                }
                if url.tls && self.tls.replace(true) == Some(false) {
                    return Err("`tls` is false, but the URL is niobus+tls://: change one".into());
                }
            }
            "name" => self.name = Some(value.into()),
            "user" => self.user = value.into(),
            "password" => self.password = Password(value.into()),
            "timeout" => self.timeout = text::parse_duration(value)?,
            "buffer_max" => {
                self.buffer_max = text::parse_size(value)?.try_into().unwrap_or(usize::MAX);
            }
            "backoff_max" => self.backoff_max = text::parse_duration(value)?,
            "wait_for_broker" => self.wait_for_broker = switch(value)?,
            "tls" => self.tls = Some(switch(value)?),
            "tls_ca" => self.tls_ca = Some(value.into()),
            "tls_cert" => self.tls_cert = Some(value.into()),
            "tls_key" => self.tls_key = Some(value.into()),
            "tls_name" => self.tls_name = Some(value.into()),
            _ => {
                let known = "servers, name, user, password, timeout, buffer_max, backoff_max, \
                             wait_for_broker, tls, tls_ca, tls_cert, tls_key, tls_name";
                return Err(format!("there is no such option: use one of {known}"));
            }
        }
        self.check()
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if let Some(name) = &self.name {
            topic::check_name(name)
                .map_err(|error| format!("the name {name:?} is bad: {error}"))?;
        }
        if self.user.len() + self.password.0.len() > LOGIN_BYTES_MAX {
            return Err(format!("the user and password have over {LOGIN_BYTES_MAX} bytes"));
        }
        if self.uses_tls() && self.tls == Some(false) {
            return Err("`tls` is false, but a `tls_` option is set: remove one".into());
        }
        if self.uses_tls() && !cfg!(feature = "tls") {
            return Err("this build has no TLS: build with the feature `tls`".into());
        }
        let zeros = [
            ("timeout", self.timeout.is_zero()),
            ("buffer_max", self.buffer_max == 0),
            ("backoff_max", self.backoff_max.is_zero()),
        ];
        match zeros.into_iter().find(|(_, zero)| *zero) {
            Some((key, _)) => Err(format!("{key} must be above 0")),
            None => Ok(()),
        }
    }
}

fn switch(value: &str) -> Result<bool, String> {
    value.parse().map_err(|_| format!("{value:?} is neither true nor false"))
}

impl FromStr for Options {
    type Err = Error;

    fn from_str(list_or_url: &str) -> Result<Options> {
        Options::new().servers(list_or_url)
    }
}

macro_rules! options_from_text {
    ($($text:ty),*) => {$(
        impl TryFrom<$text> for Options {
            type Error = Error;

            fn try_from(list_or_url: $text) -> Result<Options> {
                list_or_url.parse()
            }
        }
    )*};
}

options_from_text!(&str, &String, String);

impl From<SocketAddr> for Options {
    fn from(address: SocketAddr) -> Options {
        Options { servers: vec![address.to_string()], ..Options::default() }
    }
}
