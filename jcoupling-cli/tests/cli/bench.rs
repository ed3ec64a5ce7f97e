//! `bench`.

use jcoupling::quic::{Hub, HubConfig};
use jcoupling::{Bus, Pattern};
use serde_json::Value;

use crate::support::{Finished, Running, eventually, jcoupling, run};

fn bench(arguments: &[&str]) -> Finished {
    run(jcoupling(&["bench", "--duration", "10ms"]).args(arguments), "")
}

fn results(finished: &Finished) -> Vec<Value> {
    finished.json_lines()[0]["results"].as_array().unwrap().clone()
}

fn hub() -> (Bus, Hub) {
    let (bus, mut config) = (jcoupling::connect("local://").wait().unwrap(), HubConfig::default());
    config.listen = "127.0.0.1:0".into();
    let hub = Hub::start(&bus, config).wait().unwrap();
    (bus, hub)
}

/// The destinations that are not the library's own or hold a message.
fn leftovers(bus: &Bus) -> Vec<String> {
    let all = bus.destinations().wait().unwrap();
    let left = all.iter().filter(|info| !info.destination.is_reserved() || info.depth > 0);
    left.map(|info| info.destination.to_string()).collect()
}

#[track_caller]
fn assert_every_pattern_is_measured(finished: &Finished) {
    finished.ok();
    let results = results(finished);
    assert_eq!(results.len(), 24);
    for (result, pattern) in results.iter().zip(Pattern::ALL) {
        assert_eq!((&result["id"], &result["ok"]), (&pattern.to_string().into(), &true.into()));
        assert!(result["sent"].as_u64() > Some(2) && result["sent"] == result["received"], "{result}");
        assert!(result["throughput"].is_number(), "{result}");
        let latency = &result["latency_us"];
        let percentiles = ["p50", "p99", "p999", "max"].map(|name| latency[name].as_f64().unwrap());
        assert!(percentiles[0] > 0.0 && percentiles.is_sorted() && latency["samples"] == 10, "{result}");
    }
}

#[test]
fn by_default_every_pattern_is_measured_in_memory() {
    let finished = bench(&["--json"]);
    assert_every_pattern_is_measured(&finished);
    assert_eq!(finished.json_lines()[0]["transports"], serde_json::json!(["local://"]));
    assert_eq!(finished.stderr, "");
}

#[test]
#[ignore = "needs RabbitMQ: run scripts/test"]
fn every_pattern_is_measured_on_rabbitmq_and_the_login_is_not_shown() {
    let url = std::env::var("JCOUPLING_AMQP_URL").expect("JCOUPLING_AMQP_URL names a broker");
    let finished = bench(&["--json", "--url", &url]);
    assert_every_pattern_is_measured(&finished);
    assert!(!finished.text().contains('@'));
}

#[test]
fn transports_stand_side_by_side_without_their_secrets_and_are_left_clean() {
    let ((bus, hub), folder) = (hub(), tempfile::tempdir().unwrap());
    let (page, token) = (folder.path().join("report.html"), hub.url().split_once("token=").unwrap().1);
    let both = ["--url", "local://", "--url", hub.url(), "--pattern", "c1,C14,C20,C23"];
    let table = bench(&[&both[..], &["--html", page.to_str().unwrap()]].concat());
    let json = bench(&[&both[..], &["--json"]].concat());
    let (page, name) = (std::fs::read_to_string(page).unwrap(), format!("quic://{}", hub.local_addr()));

    for text in [table.ok(), json.ok(), &page] {
        assert!(text.contains(&name) && !text.contains(token) && !text.contains("pin="), "{text}");
    }
    let lines: Vec<Vec<_>> = table.text().lines().map(|line| line.split('|').map(str::trim).collect()).collect();
    assert_eq!(lines[0], ["", "local://", &name]);
    assert_eq!((lines[3][0], lines[3].len()), ("C14 start await   decoupled channel", 3));
    assert!(table.text().contains("messages arrived."));
    assert_eq!((page.matches("<svg").count(), page.matches("<circle").count()), (2, 16));
    assert_eq!(leftovers(&bus), [""; 0]);
}

#[cfg(unix)]
#[test]
fn ctrl_c_removes_the_destination_and_says_that_the_results_are_incomplete() {
    let (bus, hub) = hub();
    for pattern in ["C10", "C22"] {
        let mut command = jcoupling(&["bench", "--duration", "1h", "--json", "--pattern", pattern]);
        let running = Running::start(command.env("JCOUPLING_URL", hub.url()));
        eventually("it has a receiver", || bus.destinations().wait().unwrap().iter().any(|info| info.receivers > 0));
        running.signal("INT");
        assert_eq!(running.finish().failed(1, "interrupted").json_lines()[0]["interrupted"], true);
        assert_eq!(leftovers(&bus), [""; 0]);
    }
}

#[test]
fn a_rate_that_cannot_be_carried_is_marked_and_unsent_messages_count() {
    let finished = bench(&["--json", "--pattern", "C9", "--rate", "10000000", "--size", "100000"]);
    let result = &results(&finished)[0];
    assert_eq!((&result["overloaded"], &result["latency_us"]["samples"]), (&true.into(), &100_000.into()));
}

#[test]
fn a_transport_that_refuses_the_messages_fails_the_command_and_not_the_others() {
    let (bus, mut config) = (jcoupling::connect("local://").wait().unwrap(), HubConfig::default());
    (config.listen, config.max_body) = ("127.0.0.1:0".into(), 32);
    let hub = Hub::start(&bus, config).wait().unwrap();
    let finished = bench(&["--json", "--pattern", "C13", "--url", hub.url(), "--url", "local://"]);
    let results = results(finished.failed(1, "1 of 2 measurements failed"));
    assert!(results[0]["error"].as_str().unwrap().contains("max_body"), "{}", results[0]);
    assert_eq!((&results[0]["ok"], &results[1]["ok"]), (&false.into(), &true.into()));
    assert_eq!(leftovers(&bus), [""; 0]);
}

#[test]
fn the_page_loads_nothing_and_keeps_a_name_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("transports.toml");
    std::fs::write(&file, "[transports.\"<script>&\"]\nurl = \"local://\"\n").unwrap();
    let file = file.to_str().unwrap();
    let finished = bench(&["--pattern", "C13", "--transport-file", file, "--transport", "<script>&", "--html"]);
    let page = finished.ok();
    assert!(page.starts_with("<!DOCTYPE html>") && page.contains("&#60;script&#62;&#38;"));
    assert!(["<script", "src=", "href=", "url("].iter().all(|part| !page.contains(part)));
}

#[test]
fn bad_usage_is_refused_before_anything_is_measured() {
    bench(&["--pattern", "C25"]).failed(2, "use C1 to C24");
    bench(&["--size", "7"]).failed(2, "--size");
    bench(&["--size", "20000000"]).failed(2, "max_body");
    bench(&["--timeout", "0s"]).failed(2, "from 1ms to 24h");
    bench(&["--json", "--html"]).failed(2, "--html needs a file");
    bench(&["--html", "no/such/folder/report.html"]).failed(1, "cannot write no/such/folder/report.html");
    let finished = bench(&["--url", "local://", "--url", "user:secret@host"]);
    assert!(!finished.failed(2, "transport 2 of 2").stderr.contains("secret"));
}
