//! Certificates, keys and pins.

use std::path::Path;
use std::sync::Arc;

use jcoupling_core::transport::read_text_file;
use jcoupling_core::{Error, ErrorKind, Result};
use ring::digest::{Context, SHA256};
use ring::rand::{SecureRandom, SystemRandom};
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::net::invalid;

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is the provider that the whole workspace uses"
)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let mut context = Context::new(&SHA256);
    parts.iter().for_each(|part| context.update(part));
    let mut digest = [0; 32];
    digest.copy_from_slice(context.finish().as_ref());
    digest
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    let filled = SystemRandom::new().fill(&mut bytes);
    filled.map(|()| bytes).map_err(|_| Error::new(ErrorKind::Unsupported, "the system has no random numbers"))
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(crate) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = read_text_file(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(invalid(format_args!("{}: it holds no whole certificate in PEM form", path.display()))),
    }
}

pub(crate) fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(read_text_file(path)?.as_bytes())
        .map_err(|_| invalid(format_args!("{}: it holds no unencrypted private key in PEM form", path.display())))
}

pub(crate) fn read_authorities(path: &Path) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(read_certificates(path)?) {
        (0, _) => Err(invalid(format_args!("{}: none of its certificates can be read", path.display()))),
        _ => Ok(Arc::new(roots)),
    }
}
