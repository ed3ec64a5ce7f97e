//! Processes that are killed, frozen and stopped, and networks that lose packets.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::mpsc;
use std::thread;

use serde_json::Value;

use super::relay::Relay;
use super::{Hub, client, numbers, send_numbers};
use crate::support::{Running, eventually, run};

#[test]
fn twenty_kills_under_load_lose_no_confirmed_message_and_store_none_twice() {
    let data = tempfile::tempdir().unwrap();
    let mut hub = Hub::start(data.path(), "127.0.0.1:0", &[]);
    let (url, address, topic) = (hub.url.clone(), hub.address.clone(), "topic:load");
    for name in ["kept", "live"] {
        run(&mut client(&url, &["receive", topic, "--subscription", name, "--timeout", "1ms"]), "");
    }
    let mut receiver = Running::start(&mut client(&url, &["receive", topic, "--subscription", "live"]));
    let lines = ["send", topic, "--lines", "--json", "--in-flight", "200", "--timeout", "10m"];
    let mut sender = Running::start(&mut client(&url, &lines));

    // The input stays a thousand lines ahead of the confirmations, so every kill finds sends under way.
    let (mut input, (more, wanted)) = (sender.stdin.take().unwrap(), mpsc::channel());
    let writer = thread::spawn(move || (0..).zip(wanted).for_each(|(n, ())| writeln!(input, "{n}").unwrap()));
    let (mut random, mut total) = (fastrand::Rng::with_seed(9), 1000);
    (0..total).for_each(|_| more.send(()).unwrap());
    for _ in 0..20 {
        for _ in 0..random.usize(450..600) {
            let outcome: Value = serde_json::from_str(&sender.read_line()).unwrap();
            assert_eq!(outcome["ok"], true, "{outcome}");
            more.send(()).unwrap();
            total += 1;
        }
        drop(hub);
        hub = Hub::start(data.path(), &address, &[]);
    }
    drop(more);
    writer.join().unwrap();
    assert_eq!(sender.finish().ok().matches(r#""ok":true"#).count(), 1000);

    let mut unseen: BTreeSet<_> = (0..total).collect();
    while !unseen.is_empty() {
        unseen.remove(&receiver.read_line().parse().unwrap());
    }
    let kept = ["receive", topic, "--subscription", "kept", "--count", &total.to_string(), "--timeout", "1m"];
    assert!(run(&mut client(&url, &kept), "").ok() == numbers(total), "each once, and in order");
    eventually("nothing is left", || hub.depth(topic) == 0);
}

/// Streams numbers from one process to another, both behind the relay, and calls `meanwhile` now and then.
fn stream_through(relay: &Relay, meanwhile: impl Fn()) {
    const COUNT: usize = 3000;
    let body = |n: usize| format!("{n:0size$}", size = if n == COUNT / 2 { 65_535 } else { 200 }).repeat(2);
    let mut receiver =
        Running::start(&mut client(relay.url(), &["receive", "channel:a", "--count", &COUNT.to_string()]));
    let mut sender = Running::start(&mut client(relay.url(), &["send", "channel:a", "--lines"]));
    let (mut input, (more, wanted)) = (sender.stdin.take().unwrap(), mpsc::channel());
    thread::spawn(move || (0..COUNT).zip(wanted).for_each(|(n, ())| writeln!(input, "{}", body(n)).unwrap()));
    (0..300).for_each(|_| more.send(()).unwrap());
    for n in 0..COUNT {
        assert!(receiver.read_line() == body(n), "message {n} is out of place");
        let _ = more.send(());
        if n % 1000 == 500 {
            meanwhile();
        }
    }
    sender.finish().ok();
    assert_eq!(receiver.finish().ok(), "");
}

/// A hub that would take ten minutes to give up on a client, so that only an unbroken connection passes.
fn patient_hub(folder: &std::path::Path) -> Hub {
    let file = folder.join("hub.toml");
    std::fs::write(&file, "idle_timeout = \"10m\"").unwrap();
    Hub::start(&folder.join("data"), "127.0.0.1:0", &["--config", file.to_str().unwrap()])
}

#[test]
fn five_percent_loss_with_reordering_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let hub = patient_hub(folder.path());
    let relay = Relay::to(&format!("{}&connect_timeout=30s", hub.url.trim()));
    relay.damage(0.05);
    stream_through(&relay, || ());
    let (lost, overtaken) = relay.damaged();
    assert!(lost > 50 && overtaken > 50, "{lost} lost, {overtaken} overtaken");
    assert_eq!(hub.depth("channel:a"), 0);
}

#[test]
fn clients_that_change_their_address_in_mid_stream_keep_their_connections() {
    let folder = tempfile::tempdir().unwrap();
    let hub = patient_hub(folder.path());
    let relay = Relay::to(&hub.url);
    stream_through(&relay, || relay.rebind());
    assert_eq!(hub.depth("channel:a"), 0);
}

/// A service that says when it has a message, and answers once it is told to.
fn slow_service(url: &str, folder: &std::path::Path) -> Running {
    let script = "touch \"$0/begun\"; while [ -d \"$0\" ] && [ ! -e \"$0/go\" ]; do sleep 0.05; done; cat";
    Running::start(client(url, &["serve", "channel:work", "--", "sh", "-c", script]).arg(folder))
}

#[test]
fn a_frozen_receivers_stored_messages_move_to_another() {
    let folder = tempfile::tempdir().unwrap();
    let hub = Hub::start(&folder.path().join("data"), "127.0.0.1:0", &[]);
    send_numbers(&hub.url, "channel:work", 5);
    let frozen = slow_service(&hub.url, folder.path());
    eventually("the service has a message", || folder.path().join("begun").exists());
    frozen.signal("STOP");

    let other =
        run(&mut client(&hub.url, &["receive", "channel:work", "--count", "5", "--json", "--timeout", "1m"]), "");
    other.ok();
    let mut moved = other.json_lines();
    moved.sort_by_key(|message| message["body"].to_string());
    assert_eq!(
        moved.iter().map(|message| format!("{}\n", message["body"].as_str().unwrap())).collect::<String>(),
        numbers(5)
    );
    assert_eq!(moved[0]["redelivered"], true);

    // Thawed, it finds its way back.
    std::fs::write(folder.path().join("go"), "").unwrap();
    frozen.signal("CONT");
    let request = ["send", "channel:work", "again", "--coupled", "--until", "response", "--timeout", "2m"];
    assert_eq!(run(&mut client(&hub.url, &request), "").ok(), "again\n");
}

#[test]
fn sigterm_lets_a_request_finish_and_keeps_what_is_stored() {
    let folder = tempfile::tempdir().unwrap();
    let (data, file) = (folder.path().join("data"), folder.path().join("hub.toml"));
    std::fs::write(&file, "drain_timeout = \"2m\"").unwrap();
    let mut hub = Hub::start(&data, "127.0.0.1:0", &["--config", file.to_str().unwrap()]);
    send_numbers(&hub.url, "channel:kept", 3);
    let _service = slow_service(&hub.url, folder.path());
    let request = ["send", "channel:work", "done", "--coupled", "--until", "response", "--timeout", "2m"];
    let request = Running::start(&mut client(&hub.url, &request));
    eventually("the service has the request", || folder.path().join("begun").exists());

    hub.process.signal("TERM");
    hub.process.await_complaint("draining");
    std::fs::write(folder.path().join("go"), "").unwrap();
    assert_eq!(request.finish().ok(), "done\n");
    let stopped = hub.process.finish();
    assert_eq!(stopped.ok(), "");
    assert!(!stopped.stderr.contains("token"), "{}", stopped.stderr);
    assert_eq!(Hub::start(&data, "127.0.0.1:0", &[]).depth("channel:kept"), 3);
}
