//! The broker's certificate, and whom it trusts.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustls::ServerConfig;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};

use super::pem;
use crate::config::Config;
use crate::error::Error;

pub(crate) struct Certificates {
    pub(crate) server: Arc<ServerConfig>,
    clients: Arc<dyn ClientCertVerifier>,
    superseded: AtomicBool,
}

impl Certificates {
    /// `None` if the settings ask for no TLS.
    pub(crate) fn load(config: &Config) -> Result<Option<Arc<Certificates>>, Error> {
        let (Some(cert), Some(key)) = (&config.tls_cert, &config.tls_key) else { return Ok(None) };
        #[expect(deprecated, reason = "no post-quantum key exchange, but it builds without cmake")]
        let provider = Arc::new(ring::default_provider());
        let clients = match &config.tls_client_ca {
            Some(path) => client_verifier(path, provider.clone())?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let unusable = |error| {
            let cause = format!("cannot be used with the key in {}: {error}", key.display());
            pem::fault("tls_cert", cert, cause)
        };
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_client_cert_verifier(clients.clone())
            .with_single_cert(pem::chain("tls_cert", cert)?, pem::private_key("tls_key", key)?)
            .map_err(unusable)?;
        // Without resumption, every connection has its certificates verified.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        let superseded = AtomicBool::new(false);
        Ok(Some(Arc::new(Certificates { server: Arc::new(server), clients, superseded })))
    }

    /// Makes the connections that were admitted under these be verified again.
    pub(crate) fn supersede(&self) {
        self.superseded.store(true, SeqCst);
    }

    pub(super) fn is_superseded(&self) -> bool {
        self.superseded.load(SeqCst)
    }

    pub(super) fn admit(&self, chain: &[CertificateDer<'_>]) -> Result<(), rustls::Error> {
        if !self.clients.client_auth_mandatory() {
            return Ok(());
        }
        let (own, rest) = chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        self.clients.verify_client_cert(own, rest, UnixTime::now()).map(drop)
    }
}

fn client_verifier(
    path: &Path,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, Error> {
    let roots = Arc::new(pem::authorities("tls_client_ca", path)?);
    WebPkiClientVerifier::builder_with_provider(roots, provider)
        .build()
        .map_err(|error| pem::fault("tls_client_ca", path, format!("is unusable: {error}")))
}
