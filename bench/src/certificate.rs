//! A certificate for one run.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore, version};
use tempfile::TempDir;

/// Self-signed, in PEM files that last as long as this does.
pub(crate) struct Certificate {
    der: CertificateDer<'static>,
    folder: TempDir,
}

impl Certificate {
    pub(crate) fn for_loopback() -> Result<Certificate> {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
        let certificate = Certificate { der: made.cert.der().clone(), folder: TempDir::new()? };
        fs::write(certificate.path(), made.cert.pem())?;
        fs::write(certificate.key_path(), made.signing_key.serialize_pem())?;
        Ok(certificate)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.folder.path().join("certificate.pem")
    }

    pub(crate) fn key_path(&self) -> PathBuf {
        self.folder.path().join("key.pem")
    }

    /// The settings of a TLS 1.3 client that trusts this certificate alone.
    pub(crate) fn trust(&self) -> Result<Arc<ClientConfig>> {
        let mut roots = RootCertStore::empty();
        roots.add(self.der.clone())?;
        #[expect(deprecated, reason = "it is the provider that niobus uses")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&version::TLS13])?;
        Ok(builder.with_root_certificates(roots).with_no_client_auth().into())
    }
}
