//! TLS settings from PEM files.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jcoupling_core::transport::read_text_file;
use jcoupling_core::{Error, ErrorKind, Result};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

/// Trusts the authorities in one file, or else the system's. `identity` is a certificate and its key.
pub fn configure(authority: Option<PathBuf>, identity: Option<(PathBuf, PathBuf)>) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    match &authority {
        Some(path) => {
            let mut certificates = read_certificates(path)?.into_iter();
            certificates.try_for_each(|certificate| roots.add(certificate)).map_err(|cause| flawed(path, cause))?;
        }
        None => drop(roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs)),
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is the workspace's one provider")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|cause| Error::new(ErrorKind::Unsupported, format!("TLS is not available: {cause}")))?
        .with_root_certificates(roots);
    let Some((certificate, key_path)) = identity else { return Ok(Arc::new(builder.with_no_client_auth())) };
    let key = PrivateKeyDer::from_pem_slice(read_text_file(&key_path)?.as_bytes())
        .map_err(|_| flawed(&key_path, "it holds no unencrypted private key in PEM form"))?;
    let config = builder.with_client_auth_cert(read_certificates(&certificate)?, key);
    config.map(Arc::new).map_err(|cause| flawed(&key_path, cause))
}

/// Says what to do about the usual failures of a handshake.
pub fn explain(error: io::Error) -> io::Error {
    let advice = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer)) => {
            "; name a private CA with ?cacertfile=FILE"
        }
        Some(rustls::Error::InvalidMessage(_)) => "; this port may be for amqp://, without TLS",
        _ => "",
    };
    io::Error::other(format!("TLS failed: {error}{advice}"))
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = read_text_file(path).map_err(|error| {
        let is_der = std::fs::read(path).is_ok_and(|bytes| bytes.starts_with(&[0x30, 0x82]));
        if is_der { flawed(path, "it is in DER form: convert it to PEM") } else { error }
    })?;
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    certificates.ok().filter(|all| !all.is_empty()).ok_or_else(|| flawed(path, "it holds no certificate in PEM form"))
}

fn flawed(path: &Path, cause: impl Display) -> Error {
    Error::new(ErrorKind::Invalid, format!("{}: {cause}", path.display()))
}
