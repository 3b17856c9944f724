//! Whom a client trusts, what it shows, and what to do when either fails.
//!
//! Errors are `InvalidData`, which trying again with the same files would not mend.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{AlertDescription, CertificateError, ClientConfig, ClientConnection, RootCertStore};

use crate::options::Options;

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let (found, mut roots) = (rustls_native_certs::load_native_certs(), RootCertStore::empty());
    found.errors.iter().for_each(|error| log::warn!("skipped system certificates: {error}"));
    roots.add_parsable_certificates(found.certs);
    Arc::new(roots)
});

/// Reads the files anew, so that a reconnect uses a renewed certificate.
pub(super) fn connection(options: &Options, server: &str) -> io::Result<ClientConnection> {
    let host = server.rsplit_once(':').map_or(server, |(host, _)| host).trim_matches(['[', ']']);
    let name = options.tls_name.as_deref().unwrap_or(host);
    let name = ServerName::try_from(name.to_owned())
        .map_err(|_| invalid(format!("{name:?} cannot be on a certificate: set `tls_name`")))?;
    let roots = match &options.tls_ca {
        Some(path) => Arc::new(authorities(path)?),
        None => SYSTEM_ROOTS.clone(),
    };
    #[expect(deprecated, reason = "no post-quantum key exchange, but it builds without cmake")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(explain)?
        .with_root_certificates(roots);
    let mut config = match (&options.tls_cert, &options.tls_key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(cert), Some(key)) => builder
            .with_client_auth_cert(chain("tls_cert", cert)?, private_key(key)?)
            .map_err(|error| fault("tls_cert", cert, format!("does not fit `tls_key`: {error}")))?,
        _ => return Err(invalid("set both `tls_cert` and `tls_key`, or neither")),
    };
    config.resumption = Resumption::disabled();
    ClientConnection::new(Arc::new(config), name).map_err(explain)
}

pub(super) fn explain(error: rustls::Error) -> io::Error {
    use AlertDescription as Alert;
    use CertificateError as Bad;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};

    let advice = match &error {
        InvalidCertificate(Bad::UnknownIssuer | Bad::BadSignature) => {
            "the broker's certificate is not from a trusted authority: set `tls_ca` to its issuer's"
        }
        InvalidCertificate(Bad::NotValidForName | Bad::NotValidForNameContext { .. }) => {
            "the broker's certificate is for another name: connect by that, or set `tls_name`"
        }
        InvalidCertificate(Bad::Expired | Bad::ExpiredContext { .. }) => {
            "the broker's certificate has expired: renew it, or check this machine's clock"
        }
        InvalidCertificate(Bad::NotValidYet | Bad::NotValidYetContext { .. }) => {
            "the broker's certificate is not valid yet: check this machine's clock"
        }
        InvalidCertificate(_) => {
            "the broker's certificate is unusable: give it one for a server, not an authority's own"
        }
        AlertReceived(Alert::CertificateRequired) => {
            "the broker requires a client certificate: set `tls_cert` and `tls_key`"
        }
        AlertReceived(
            Alert::UnknownCA
            | Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::UnsupportedCertificate
            | Alert::DecryptError,
        ) => "the broker refused `tls_cert`: use a current one from its `tls_client_ca`",
        InvalidMessage(_) => "the answer is not TLS: check the address",
        _ => "TLS failed",
    };
    invalid(format!("{advice} ({error})"))
}

fn authorities(path: &Path) -> io::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in chain("tls_ca", path)? {
        let unusable = |error| fault("tls_ca", path, format!("is unusable: {error}"));
        roots.add(certificate).map_err(unusable)?;
    }
    Ok(roots)
}

fn chain(key: &str, path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(&read(key, path)?).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(fault(key, path, "is not a PEM file of certificates")),
    }
}

fn private_key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    // The parser's own error may quote the file.
    PrivateKeyDer::from_pem_slice(&read("tls_key", path)?)
        .map_err(|_| fault("tls_key", path, "is not a PEM file with an unencrypted private key"))
}

fn read(key: &str, path: &Path) -> io::Result<Vec<u8>> {
    std::fs::read(path).map_err(|error| fault(key, path, format!("cannot be read: {error}")))
}

fn fault(key: &str, path: &Path, cause: impl Display) -> io::Error {
    invalid(format!("`{key}`: {} {cause}", path.display()))
}

fn invalid(text: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, text.into())
}
