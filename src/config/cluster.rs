//! Which of the cluster's settings go together.

use std::fmt;

use serde::Deserialize;

use super::Config;

/// A shorter secret could be guessed from one overheard handshake.
const SECRET_BYTES_MIN: usize = 16;

/// Text that is never printed.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub(crate) struct Hidden(pub(crate) String);

impl fmt::Debug for Hidden {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

impl Config {
    /// Bounds that one key decides.
    pub(super) fn check_cluster_keys(&self) -> Result<(), (&'static str, String)> {
        if self.cluster_secret.as_ref().is_some_and(|secret| secret.0.len() < SECRET_BYTES_MIN) {
            return Err((
                "cluster_secret",
                format!("it is too short: use at least {SECRET_BYTES_MIN} random characters"),
            ));
        }
        let addresses = [
            ("join", &self.join),
            ("advertise", &self.advertise),
            ("cluster_advertise", &self.cluster_advertise),
        ];
        for (key, address) in addresses {
            let Some(address) = address else { continue };
            let has_port = |(host, port): (&str, &str)| {
                !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port != 0)
            };
            if !address.rsplit_once(':').is_some_and(has_port) || address.contains([',', ' ', '\n'])
            {
                return Err((key, format!("{address:?} is no address: write HOST:PORT")));
            }
        }
        Ok(())
    }

    /// Checked only at the start, as a file and flags may each give a part.
    pub(super) fn check_cluster(&self) -> Result<(), (&'static str, String)> {
        let fail = |key, cause: &str| Err((key, cause.into()));
        let founds = self.bootstrap || self.join.is_some();
        let files = [&self.cluster_tls_cert, &self.cluster_tls_key, &self.cluster_tls_ca];
        if self.cluster_listen.is_none() {
            return if founds {
                fail("cluster_listen", "set it, to bootstrap or join a cluster")
            } else {
                Ok(())
            };
        }
        if !cfg!(feature = "cluster") {
            fail("cluster_listen", "this build lacks it: build with the feature `cluster`")
        } else if !founds {
            fail("cluster_listen", "set `bootstrap` on the first node, and `join` on the others")
        } else if self.bootstrap && self.join.is_some() {
            fail("join", "it contradicts `bootstrap`: remove one of the two")
        } else if self.data_dir.is_none() {
            fail("cluster_listen", "a node needs a disk: set `data_dir`")
        } else if !self.sync {
            fail("sync", "a node must keep what it has promised the others: leave it on")
        } else if files.iter().any(|file| file.is_some() != files[0].is_some()) {
            fail("cluster_tls_cert", "set it, `cluster_tls_key` and `cluster_tls_ca` together")
        } else {
            Ok(())
        }
    }
}
