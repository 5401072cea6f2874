//! TLS, with rustls on ring.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fleetkey_core::Time;
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::config::{DAY, since_1970};
use crate::{Error, Tls};

/// Certificates that renew themselves do so earlier than this before their end.
const WARNING: Duration = DAY.saturating_mul(14);

/// The relay's certificate, which can be replaced while it serves.
pub struct Identity {
    files: Tls,
    loaded: RwLock<(TlsAcceptor, Option<Time>)>,
}

impl Identity {
    pub fn load(files: &Tls) -> Result<Self, Error> {
        Ok(Self { files: files.clone(), loaded: RwLock::new(read(files)?) })
    }

    /// On failure the certificate in use stays.
    pub fn reload(&self) -> Result<(), Error> {
        read(&self.files).map(|new| *self.loaded.write() = new)
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.loaded.read().0.clone()
    }

    pub fn ends(&self) -> Option<Time> {
        self.loaded.read().1
    }

    pub fn warn_of_end(&self) {
        let (Some(ends), now) = (self.ends(), Time(since_1970().as_secs())) else { return };
        let state = if ends <= now { "has expired" } else { "expires soon" };
        if ends < now.plus(WARNING) {
            tracing::warn!(%ends, "the TLS certificate {state}; renew it, and send SIGHUP");
        }
    }
}

fn read(tls: &Tls) -> Result<(TlsAcceptor, Option<Time>), Error> {
    let (chain, key) = (certificates(&tls.certificate)?, private_key(&tls.key)?);
    let ends = chain.first().and_then(ends);
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| unusable(&tls.key, cause))?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok((TlsAcceptor::from(Arc::new(config)), ends))
}

pub fn ends(certificate: &CertificateDer<'_>) -> Option<Time> {
    let parsed = Certificate::from_der(certificate).ok()?;
    Some(Time(parsed.tbs_certificate().validity().not_after.to_unix_duration().as_secs()))
}

pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, Error> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| unreadable(path, error, "private key"))
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but no key depends on TLS")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) })
        .map_err(|error| unreadable(path, error, "certificate"))
}

/// The parser's own messages can quote the file, which may be a key.
fn unreadable(path: &Path, error: pem::Error, what: &str) -> Error {
    match error {
        pem::Error::Io(cause) => unusable(path, cause),
        _ => unusable(path, format!("it holds no {what} in PEM form")),
    }
}

pub fn unusable(path: &Path, cause: impl Display) -> Error {
    Error::Tls { path: path.into(), cause: cause.to_string() }
}
