//! The settings that a running broker can change.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::access::Access;
use crate::config::Config;
use crate::driver::Driver;
use crate::error::Error;
#[cfg(feature = "tls")]
use crate::transport::tls::Certificates;

/// All of them, read and checked, so that applying them cannot fail half way.
pub(crate) struct Reloadable {
    access: Arc<Access>,
    #[cfg(feature = "tls")]
    certificates: Option<Arc<Certificates>>,
}

impl Reloadable {
    /// `addresses` are those that the broker listens on, or would.
    pub(crate) fn load(config: &Config, addresses: &[SocketAddr]) -> Result<Reloadable, Error> {
        config.check()?;
        let access =
            Access { users: config.users.clone(), authenticator: config.authenticator.clone() };
        let exposed = addresses.iter().find(|address| !address.ip().to_canonical().is_loopback());
        match (access.is_open(), config.allow_anonymous, exposed) {
            (true, false, Some(address)) => Err(Error::config(format!(
                "anyone who can reach {address} would have full access: add users, listen on \
                 127.0.0.1, or set `allow_anonymous`"
            ))),
            (false, true, _) => {
                Err(Error::config("`allow_anonymous` contradicts having users: remove one".into()))
            }
            _ => Ok(Reloadable {
                access: Arc::new(access),
                #[cfg(feature = "tls")]
                certificates: Certificates::load(config)?,
            }),
        }
    }

    /// As [`Reloadable::load`], for a broker that is running.
    pub(crate) fn load_again(
        config: &Config,
        addresses: &[SocketAddr],
        driver: &Driver,
    ) -> Result<Reloadable, Error> {
        let loaded = Reloadable::load(config, addresses)?;
        if loaded.access.is_open() && !config.allow_anonymous && !driver.gate.access().is_open() {
            return Err(Error::config(
                "that leaves no user: set `allow_anonymous` to let anyone in".into(),
            ));
        }
        #[cfg(feature = "tls")]
        if loaded.certificates.is_some() != driver.pools().tls().is_some() {
            return Err(Error::config(
                "a reload cannot turn TLS on or off: restart the broker".into(),
            ));
        }
        Ok(loaded)
    }

    pub(crate) fn apply(self, driver: &Driver) {
        driver.with_engine(|engine| {
            #[cfg(feature = "tls")]
            if let Some(certificates) = self.certificates {
                driver.pools().set_certificates(certificates);
            }
            driver.gate.set_access(self.access.clone());
            engine.set_access(self.access);
        });
    }
}
