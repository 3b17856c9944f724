//! Certificates and keys from PEM files. Each error names the setting, `key`, and its file.

use std::fmt::Display;
use std::path::Path;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::error::Error;

/// At least one certificate, in the file's order.
pub(crate) fn chain(key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    match CertificateDer::pem_slice_iter(&read(key, path)?).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(fault(key, path, "is not a PEM file of certificates")),
    }
}

pub(crate) fn private_key(key: &str, path: &Path) -> Result<PrivateKeyDer<'static>, Error> {
    // The parser's own error may quote the file.
    PrivateKeyDer::from_pem_slice(&read(key, path)?)
        .map_err(|_| fault(key, path, "is not a PEM file with an unencrypted private key"))
}

pub(crate) fn authorities(key: &str, path: &Path) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    for certificate in chain(key, path)? {
        roots
            .add(certificate)
            .map_err(|error| fault(key, path, format!("is unusable: {error}")))?;
    }
    Ok(roots)
}

pub(super) fn fault(key: &str, path: &Path, cause: impl Display) -> Error {
    Error::config(format!("`{key}`: {} {cause}", path.display()))
}

fn read(key: &str, path: &Path) -> Result<Vec<u8>, Error> {
    std::fs::read(path).map_err(|error| fault(key, path, format!("cannot be read: {error}")))
}
