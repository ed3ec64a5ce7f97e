//! A hub with a certificate from an authority, and clients that have one too.

use std::path::Path;

use jcoupling_core::ErrorKind;
use jcoupling_quic::{Hub, HubConfig};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::support::*;

const CONFIG: &str = r#"
listen = "127.0.0.1:0"
certificate_file = "hub.example.pem"
key_file = "hub.example.key"
client_ca_file = "ours.pem"
owner = false

[[users]]
name = "till"
certificate_name = "till.example"
send = ["channel:sales"]

[[users]]
name = "safe"
certificate_name = "safe.example"
token = "safe-0123456789abcdef"
send = ["*"]
"#;

/// Writes `AUTHORITY.pem`, and `NAME.pem` and `NAME.key` for each name that it vouches for.
fn issue(folder: &Path, authority: &str, names: &[&str]) {
    let write = |name: String, text: String| std::fs::write(folder.join(name), text.replace('\n', "\r\n")).unwrap();
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(DnType::CommonName, authority);
    let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    write(format!("{authority}.pem"), format!("\u{feff}{}", issuer.pem()));
    for name in names {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name.to_string()]).unwrap().signed_by(&key, &issuer).unwrap();
        write(format!("{name}.pem"), certificate.pem());
        write(format!("{name}.key"), key.serialize_pem());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn both_ends_check_the_authority_and_the_name() {
    let folder = tempfile::tempdir().unwrap();
    let (foreign, at) = (folder.path().join("foreign"), folder.path().display());
    std::fs::create_dir(&foreign).unwrap();
    issue(folder.path(), "ours", &["hub.example", "till.example", "safe.example", "nobody.example"]);
    issue(&foreign, "theirs", &["till.example"]);
    std::fs::write(folder.path().join("hub.toml"), CONFIG).unwrap();
    let mut config = HubConfig::from_file(folder.path().join("hub.toml")).unwrap();
    let hub = Hub::start(&memory(), config.clone()).await.unwrap();
    assert!(!hub.url().contains("token"));
    let url = |ca: &str, server: &str, client: &str| {
        let files = format!("certificate_file={at}/{client}.pem&key_file={at}/{client}.key");
        format!("quic://{}?ca_file={at}/{ca}.pem&server_name={server}&{files}", hub.local_addr())
    };

    let till = connect(&url("ours", "hub.example", "till.example")).await;
    till.sender().send(&to("channel:sales"), "1").await.unwrap();
    assert_eq!(till.sender().send(&to("channel:b"), "1").await.unwrap_err().kind(), ErrorKind::PermissionDenied);
    connect(&(url("ours", "hub.example", "safe.example") + "&token=safe-0123456789abcdef")).await;

    for (wrong, cause) in [
        (url("foreign/theirs", "hub.example", "till.example"), "the hub is not trusted"),
        (url("ours", "other.example", "till.example"), "the hub is not trusted"),
        (url("ours", "hub.example", "foreign/till.example"), "certificate"),
        (url("ours", "hub.example", "nobody.example"), "does not accept"),
        (url("ours", "hub.example", "safe.example"), "does not accept"),
        (format!("{}&token=safe-0123456789abcdef", hub.url()), "does not accept"),
        (hub.url().into(), "does not accept"),
    ] {
        let error = try_connect(&wrong).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{wrong}: {error}");
        assert!(error.to_string().contains(cause), "{wrong}: {error}");
    }

    config.key_file = Some(folder.path().join("till.example.key"));
    let error = Hub::start(&memory(), config).await.unwrap_err();
    assert!(error.to_string().contains("hub.example.pem: the certificate and key"), "{error}");
}
