//! What a `quic://` URL says, and the TLS settings that follow from it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::Result;
use jcoupling_core::transport::{Url, read_text_file};
use quinn::crypto::rustls::QuicClientConfig;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, SignatureScheme};

use crate::net::{self, DEFAULT_PORT, Host, invalid};
use crate::tls;
use crate::wire::ALPN;

const MAX_TOKEN: usize = 1024;

pub(crate) struct Settings {
    pub hosts: Vec<Host>,
    pub server_name: Option<String>,
    pub token: String,
    pub connect_timeout: Duration,
    pub quic: quinn::ClientConfig,
}

impl Settings {
    pub fn from_url(mut url: Url) -> Result<Self> {
        if url.location().contains('@') {
            return Err(invalid("quic:// takes no user or password: write quic://HOST:PORT?token=…"));
        }
        let hosts = url.location().trim_end_matches('/').split(',').map(|host| Host::parse(host, DEFAULT_PORT));
        let hosts = hosts.collect::<Result<_, _>>().map_err(|flaw| invalid(format_args!("in the URL, {flaw}")))?;
        let token = match (url.take::<String>("token")?, url.take::<PathBuf>("token_file")?) {
            (Some(_), Some(_)) => return Err(invalid("the URL has both token and token_file")),
            (None, Some(file)) => read_text_file(&file)?.trim().to_owned(),
            (token, None) => token.unwrap_or_default(),
        };
        if token.len() > MAX_TOKEN {
            return Err(invalid(format_args!("a token has at most {MAX_TOKEN} bytes")));
        }
        let server_name = url.take::<String>("server_name")?;
        if server_name.as_deref().is_some_and(|name| ServerName::try_from(name).is_err()) {
            return Err(invalid("the URL's setting server_name is not a host name"));
        }
        let connect_timeout = url.take_duration("connect_timeout")?.unwrap_or(Duration::from_secs(5));
        // The shorter of the two ends' time-outs holds, so by default the hub decides.
        let idle_timeout = url.take_duration("idle_timeout")?.unwrap_or(Duration::from_secs(3600));
        let idle_timeout = net::check_idle_timeout(idle_timeout).map_err(invalid)?;
        let mut quic = quinn::ClientConfig::new(Arc::new(crypto(url)?));
        let keep_alive = (idle_timeout / 4).min(Duration::from_secs(2));
        quic.transport_config(Arc::new(net::transport(idle_timeout, keep_alive)));
        Ok(Self { hosts, server_name, token, connect_timeout, quic })
    }
}

/// Takes the last of the URL's settings.
fn crypto(mut url: Url) -> Result<QuicClientConfig> {
    let (pins, ca) = (url.take::<String>("pin")?, url.take::<PathBuf>("ca_file")?);
    let (certificate, key) = (url.take::<PathBuf>("certificate_file")?, url.take::<PathBuf>("key_file")?);
    url.finish()?;
    let provider = tls::provider();
    let verifier: Arc<dyn ServerCertVerifier> = match (pins, ca) {
        (Some(pins), None) => Arc::new(Pinned::new(&pins, provider.signature_verification_algorithms)?),
        (None, Some(ca)) => WebPkiServerVerifier::builder_with_provider(tls::read_authorities(&ca)?, provider.clone())
            .build()
            .map_err(invalid)?,
        _ => {
            let cause = "quic:// needs either pin or ca_file, to know its hub by; the hub writes a URL that has a pin";
            return Err(invalid(cause));
        }
    };
    let builder = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(invalid)?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let mut config = match (certificate, key) {
        (None, None) => builder.with_no_client_auth(),
        (None, Some(_)) => return Err(invalid("the URL has key_file without certificate_file")),
        (Some(certificate), key) => {
            let key = tls::read_key(key.as_ref().unwrap_or(&certificate))?;
            let config = builder.with_client_auth_cert(tls::read_certificates(&certificate)?, key);
            config.map_err(|cause| invalid(format_args!("{}: {cause}", certificate.display())))?
        }
    };
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.resumption = rustls::client::Resumption::disabled();
    config.try_into().map_err(invalid)
}

/// Accepts the certificates with these SHA-256 digests, from a peer that has the key, and no other.
#[derive(Debug)]
struct Pinned {
    pins: Vec<String>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Pinned {
    fn new(pins: &str, algorithms: WebPkiSupportedAlgorithms) -> Result<Self> {
        let pins: Vec<_> = pins.split(',').map(|pin| pin.replace(':', "").to_ascii_lowercase()).collect();
        if !pins.iter().all(|pin| pin.len() == 64 && pin.bytes().all(|byte| byte.is_ascii_hexdigit())) {
            return Err(invalid("the URL's setting pin is wrong: a pin has 64 hexadecimal digits"));
        }
        Ok(Self { pins, algorithms })
    }
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.pins.contains(&tls::hex(&tls::sha256(&[certificate]))) {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(rustls::Error::General("the hub's certificate does not match the pin".into()))
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
