//! URLs, addresses and first contact.

use std::net::UdpSocket;

use jcoupling_core::ErrorKind;
use jcoupling_quic::{Hub, HubConfig};

use crate::support::*;

async fn works(url: &str) {
    connect(url).await.sender().send(&to("channel:a"), "hello").await.unwrap();
}

fn setting<'a>(url: &'a str, name: &str) -> &'a str {
    url.split(['?', '&']).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hub_is_reached_by_name_and_over_ipv6() {
    let hub = start(&memory()).await;
    works(&hub.url().replace("127.0.0.1", "localhost")).await;
    let mut config = config();
    config.listen = "[::1]:0".into();
    let hub = Hub::start(&memory(), config).await.unwrap();
    assert!(hub.url().starts_with("quic://[::1]:"));
    works(hub.url()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_host_in_the_list_is_passed_over_and_a_lone_one_is_named() {
    let (hub, silent) = (start(&memory()).await, UdpSocket::bind("127.0.0.1:0").unwrap());
    let silent = silent.local_addr().unwrap().to_string();
    works(&hub.url().replace("quic://", &format!("quic://{silent},"))).await;
    let url = hub.url().replace(&hub.local_addr().to_string(), &silent) + "&connect_timeout=50ms";
    let error = try_connect(&url).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Disconnected);
    assert!(error.to_string().contains(&silent), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_token_or_pin_fails_at_the_first_attempt() {
    let hub = start(&memory()).await;
    let (token, pin) = (setting(hub.url(), "token"), setting(hub.url(), "pin"));
    let url = format!("{}&connect_timeout=10m", hub.url());
    for (attempts, (wrong, cause)) in (1..).zip([
        (url.replace(token, &token[1..]), "token"),
        (url.replace(&format!("&token={token}"), ""), "token"),
        (url.replace(pin, &"0".repeat(64)), "does not match the pin"),
    ]) {
        let error = try_connect(&wrong).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied);
        assert!(error.to_string().contains(cause) && !error.to_string().contains(&token[1..]), "{error}");
        eventually("the hub has counted it", async || hub.metrics().connections_refused == attempts).await;
    }
    assert_eq!(hub.metrics().connections_accepted, 0);
    assert!(!format!("{hub:?}").contains(token));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_can_come_from_a_file_and_a_pin_can_be_one_of_several() {
    let (hub, folder) = (start(&memory()).await, tempfile::tempdir().unwrap());
    let (file, pin) = (folder.path().join("token"), setting(hub.url(), "pin").to_uppercase());
    std::fs::write(&file, format!("\u{feff}{}\r\n", setting(hub.url(), "token"))).unwrap();
    works(&format!("quic://{}/?pin={},{pin}&token_file={}", hub.local_addr(), "0".repeat(64), file.display())).await;
}

#[tokio::test]
async fn a_url_that_cannot_be_right_is_refused_with_its_flaw() {
    let pin = "0".repeat(64);
    for (url, flaw) in [
        ("quic://localhost?token=secret".into(), "needs either pin or ca_file"),
        (format!("quic://localhost?pin={pin}&insecure=true"), "no setting \"insecure\""),
        ("quic://localhost?pin=secret".into(), "64 hexadecimal digits"),
        (format!("quic://me:secret@localhost?pin={pin}"), "no user or password"),
        (format!("quic://::1?pin={pin}"), "in brackets"),
        (format!("quic://localhost:secret?pin={pin}"), "a port is a number"),
        (format!("quic://?pin={pin}"), "expected a host name"),
        (format!("quic://localhost?pin={pin}&idle_timeout=0s"), "idle_timeout"),
        (format!("quic://localhost?pin={pin}&token_file=/no/such/file"), "/no/such/file"),
    ] {
        let error = try_connect(&url).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(error.to_string().contains(flaw) && !error.to_string().contains("secret"), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_start_makes_the_secrets_and_later_starts_keep_them() {
    assert_eq!(HubConfig::default().listen, "127.0.0.1:4747");
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("new/hub");
    let (hub, config) = start_in(&data, &memory()).await;
    let url = std::fs::read_to_string(data.join("url")).unwrap();
    works(&url).await;
    #[cfg(unix)]
    for (name, mode) in [("", 0o700), ("url", 0o600), ("token", 0o600), ("identity.pem", 0o600)] {
        let permissions = std::fs::metadata(data.join(name)).unwrap().permissions();
        assert_eq!(std::os::unix::fs::PermissionsExt::mode(&permissions) & 0o777, mode, "{name}");
    }
    assert_eq!(Hub::start(&memory(), config.clone()).await.unwrap_err().kind(), ErrorKind::InUse);
    hub.shutdown().await.unwrap();
    assert_eq!(Hub::start(&memory(), config).await.unwrap().url(), url.trim());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_hub_turns_clients_away_until_one_leaves() {
    let mut config = config();
    config.max_connections = 1;
    let hub = Hub::start(&memory(), config).await.unwrap();
    let first = connect(hub.url()).await;
    let error = try_connect(&format!("{}&connect_timeout=3s", hub.url())).await.unwrap_err();
    assert!(error.to_string().contains("max_connections"), "{error}");
    first.close().await.unwrap();
    works(hub.url()).await;
}
