//! Mutual TLS between nodes.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::crypto::ring;
use rustls::pki_types::ServerName;
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::wire::invalid;
use crate::transport::tls::pem;

/// PEM files. The certificate serves both ends, and names the host that others dial.
#[derive(Clone, Debug)]
pub(crate) struct Tls {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
    pub(crate) ca: PathBuf,
}

impl Tls {
    pub(crate) fn check(&self) -> Result<(), String> {
        self.load().map(drop)
    }

    pub(super) fn load(&self) -> Result<(TlsConnector, TlsAcceptor), String> {
        let chain = pem::chain("cluster_tls_cert", &self.cert).map_err(|e| e.to_string())?;
        let key = pem::private_key("cluster_tls_key", &self.key).map_err(|e| e.to_string())?;
        let roots = pem::authorities("cluster_tls_ca", &self.ca).map_err(|e| e.to_string())?;
        let roots = Arc::new(roots);
        #[expect(deprecated, reason = "no post-quantum key exchange, but it builds without cmake")]
        let provider = Arc::new(ring::default_provider());
        let unusable = |error: rustls::Error| {
            let (cert, key) = (self.cert.display(), self.key.display());
            format!("`cluster_tls_cert`: {cert} cannot be used with the key in {key}: {error}")
        };
        let dialers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|e| format!("`cluster_tls_ca`: {} is unusable: {e}", self.ca.display()))?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unusable)?
            .with_client_cert_verifier(dialers)
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(unusable)?;
        // Without resumption, every connection has its certificates verified.
        server.send_tls13_tickets = 0;
        let client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unusable)?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)
            .map_err(unusable)?;
        Ok((Arc::new(client).into(), Arc::new(server).into()))
    }
}

pub(super) fn server_name(address: &str) -> io::Result<ServerName<'static>> {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
    ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
        .map_err(|_| invalid(format!("no certificate can name the host `{host}`")))
}
