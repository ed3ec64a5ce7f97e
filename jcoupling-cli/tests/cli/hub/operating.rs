//! Starting, configuring and watching a hub.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::{Hub, client, send_numbers, word_after};
use crate::support::{Running, eventually, jcoupling, run};

#[test]
fn the_walk_through_works() {
    let data = tempfile::tempdir().unwrap();
    let hub = Hub::start(data.path(), "127.0.0.1:0", &[]);
    run(&mut client(&hub.url, &["send", "channel:orders", "two hammers"]), "").ok();
    assert_eq!(run(&mut client(&hub.url, &["receive", "channel:orders", "--count", "1"]), "").ok(), "two hammers\n");
    let early = ["send", "address:shout", "hello", "--coupled", "--timeout", "100ms"];
    run(&mut client(&hub.url, &early), "").failed(3, "not delivered");
    if cfg!(unix) {
        let _service = Running::start(&mut client(&hub.url, &["serve", "address:shout", "--", "tr", "a-z", "A-Z"]));
        let request = ["send", "address:shout", "hello", "--coupled", "--until", "response"];
        assert_eq!(run(&mut client(&hub.url, &request), "").ok(), "HELLO\n");
    }
}

#[test]
fn without_a_folder_the_hub_is_in_memory_and_prints_its_url() {
    let mut hub = Running::start(&mut jcoupling(&["hub", "--listen", "localhost:0"]));
    let url = hub.read_line();
    assert!(!jcoupling::connect(&url).wait().unwrap().capabilities().durable);
    run(&mut client(&url.replace("token=", "token=0"), &["inspect"]), "").failed(1, "does not accept this token");
}

#[test]
fn a_hub_serves_another_backend_and_stores_nothing_itself() {
    let (inner_data, outer_data) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let inner = Hub::start(inner_data.path(), "127.0.0.1:0", &[]);
    let outer = Hub::start(outer_data.path(), "127.0.0.1:0", &["--backend", &inner.url]);
    send_numbers(&outer.url, "channel:a", 3);
    assert_eq!(inner.depth("channel:a"), 3);
    assert!(inner_data.path().join("store").exists() && !outer_data.path().join("store").exists());
}

#[test]
fn a_hub_that_cannot_start_says_why() {
    let folder = tempfile::tempdir().unwrap();
    let (file, data) = (folder.path().join("hub.toml"), folder.path().join("data"));
    std::fs::write(&file, "# ours\r\nidle_timout = \"5s\"\r\n").unwrap();
    run(jcoupling(&["hub", "--config"]).arg(&file), "").failed(2, "hub.toml, line 2, key idle_timout: unknown field");
    run(&mut jcoupling(&["hub", "--listen", "127.0.0.1:http"]), "").failed(2, "listen: a port is a number");
    let hub = Hub::start(&data, "127.0.0.1:0", &[]);
    run(jcoupling(&["hub", "--listen", "127.0.0.1:0", "--data"]).arg(&data), "").failed(1, "is locked");
    run(&mut jcoupling(&["hub", "--listen", &hub.address]), "").failed(1, "cannot listen on");
    assert_eq!(std::fs::read_to_string(data.join("url")).unwrap(), hub.url);
}

fn http(address: &str, request: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn metrics_count_and_health_follows_the_backend() {
    let data = tempfile::tempdir().unwrap();
    let backend = Hub::start(data.path(), "127.0.0.1:0", &[]);
    let mut command = jcoupling(&["hub", "--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0"]);
    let mut hub = Running::start(command.env("JCOUPLING_BACKEND", &backend.url));
    let (address, url) = (word_after(&hub.await_complaint("metrics are at"), "http://"), hub.read_line());
    let _idle = TcpStream::connect(&address).unwrap();
    send_numbers(&url, r#"channel:a"b\c"#, 3);
    run(&mut client(&url, &["receive", r#"channel:a"b\c"#, "--count", "1"]), "").ok();

    let metrics = http(&address, "GET /metrics");
    for line in [
        "HTTP/1.1 200 OK",
        "# TYPE jcoupling_hub_sends_total counter",
        "jcoupling_hub_sends_total 3",
        "jcoupling_hub_settlements_total 1",
        "jcoupling_hub_connections_accepted_total 2",
        r#"jcoupling_hub_depth{destination="channel:a\"b\\c"} 2"#,
    ] {
        assert!(metrics.lines().any(|own| own == line), "no {line:?} in {metrics}");
    }
    assert!(http(&address, "GET /health?x").ends_with("\r\n\r\nok\n"));
    assert!(
        http(&address, "GET /").starts_with("HTTP/1.1 404")
            && http(&address, "PUT /health").starts_with("HTTP/1.1 405")
    );
    drop(backend);
    eventually("the hub is unhealthy", || http(&address, "GET /health").starts_with("HTTP/1.1 503"));
    assert!(http(&address, "GET /metrics").contains("\njcoupling_hub_backend_up 0\n"));
}
