//! What a hub proves itself with: made at the first start, and kept in its data folder.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::{Error, ErrorKind, Result};
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{EndpointConfig, ServerConfig};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};

use super::config::{HubConfig, read_token};
use crate::net::{self, invalid};
use crate::tls;
use crate::wire::{ALPN, MAX_HELLO};

pub(super) struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    /// The owner's.
    pub token: String,
}

impl Identity {
    pub fn load(config: &HubConfig) -> Result<Self> {
        let new_token = || tls::random::<32>().map(|bytes| tls::hex(&bytes));
        let token = match &config.data {
            Some(folder) => read_token(&create_once(folder, "token", || Ok(new_token()? + "\n"))?)?.0,
            None => new_token()?,
        };
        let certificate = match (&config.certificate_file, &config.data) {
            (Some(file), _) => file.clone(),
            (None, Some(folder)) => create_once(folder, "identity.pem", || {
                generate().map(|made| made.cert.pem() + &made.signing_key.serialize_pem())
            })?,
            (None, None) => {
                let made = generate()?;
                let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
                return Ok(Self { chain: vec![made.cert.der().clone()], key, token });
            }
        };
        let chain = tls::read_certificates(&certificate)?;
        Ok(Self { chain, key: tls::read_key(config.key_file.as_ref().unwrap_or(&certificate))?, token })
    }

    pub fn pin(&self) -> String {
        tls::hex(&tls::sha256(&[&self.chain[0]]))
    }

    /// With the same keys after a restart, the hub can tell its old clients at once that it has forgotten them.
    pub fn endpoint_config(&self) -> EndpointConfig {
        let derive = |purpose: &str| tls::sha256(&[purpose.as_bytes(), self.key.secret_der(), self.token.as_bytes()]);
        let id_key = derive("connection ids")[..8].iter().fold(0, |key, byte| key << 8 | u64::from(*byte));
        let mut config = EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &derive("resets"))));
        config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
        config.min_reset_interval(Duration::from_micros(100));
        config
    }

    pub fn server_config(&self, config: &HubConfig) -> Result<ServerConfig> {
        let builder = rustls::ServerConfig::builder_with_provider(tls::provider());
        let builder = builder.with_protocol_versions(&[&rustls::version::TLS13]).map_err(invalid)?;
        let builder = match &config.client_ca_file {
            Some(file) => {
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(tls::read_authorities(file)?, tls::provider());
                // Whether a client needs a certificate depends on the user.
                builder.with_client_cert_verifier(verifier.allow_unauthenticated().build().map_err(invalid)?)
            }
            None => builder.with_no_client_auth(),
        };
        let mut crypto = builder.with_single_cert(self.chain.clone(), self.key.clone_key()).map_err(|cause| {
            let file = config.certificate_file.as_ref().or(config.data.as_ref()).cloned().unwrap_or_default();
            invalid(format_args!("{}: the certificate and key cannot be used together: {cause}", file.display()))
        })?;
        crypto.alpn_protocols = vec![ALPN.to_vec()];
        (crypto.session_storage, crypto.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);

        let mut transport = net::transport(config.idle_timeout, config.idle_timeout / 3);
        // Until it has shown its token, a client has room for its greeting and little more.
        transport.max_concurrent_bidi_streams(2u8.into()).receive_window((2 * MAX_HELLO as u32).into());
        let mut server = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(crypto).map_err(invalid)?));
        server.transport_config(Arc::new(transport));
        server.max_incoming(4096).incoming_buffer_size(16 << 10).incoming_buffer_size_total(4 << 20);
        Ok(server)
    }
}

fn generate() -> Result<rcgen::CertifiedKey<rcgen::KeyPair>> {
    rcgen::generate_simple_self_signed(["localhost".into()])
        .map_err(|cause| Error::new(ErrorKind::Transport, format!("no certificate can be made: {cause}")))
}

fn create_once(folder: &Path, name: &str, make: impl FnOnce() -> Result<String>) -> Result<std::path::PathBuf> {
    let path = folder.join(name);
    if !path.exists() {
        write_secret(folder, name, &make()?)?;
    }
    Ok(path)
}

/// Writes a file that only this user can read, and that is never seen half written.
pub(super) fn write_secret(folder: &Path, name: &str, text: &str) -> Result<()> {
    let (path, draft) = (folder.join(name), folder.join(format!("{name}.new")));
    let write = || -> io::Result<()> {
        let (mut folders, mut options) = (DirBuilder::new(), OpenOptions::new());
        #[cfg(unix)]
        {
            std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        }
        folders.recursive(true).create(folder)?;
        // One that a crash left behind may have other permissions.
        let _ = fs::remove_file(&draft);
        let mut file = options.write(true).create_new(true).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        // Not every system can sync a folder.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(())
    };
    write().map_err(|cause| Error::new(ErrorKind::Storage, format!("{} cannot be written: {cause}", path.display())))
}
