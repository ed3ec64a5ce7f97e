//! `dead`, `inspect` and `remove`.

use serde_json::json;

use super::{Broker, column};
use crate::support::eventually;

#[test]
fn dead_letters_are_listed_replayed_and_purged() {
    let broker = Broker::directory();
    for (destination, body) in [("channel:a", "1"), ("channel:b", "2"), ("channel:a", "\x1b[2J\n3")] {
        broker.run(&format!("send {destination} `{body}` --ttl 1ms --header k=v")).ok();
        eventually("it has expired", || {
            broker.run(&format!("receive {destination} --timeout 20ms")).failed(3, "no message");
            broker.depth(destination) == 0
        });
    }
    let listed = broker.run("dead list --json");
    assert_eq!(column(&listed, "origin"), json!(["channel:a", "channel:b", "channel:a"]));
    let first = &listed.json_lines()[0];
    assert_eq!(
        json!([first["body"], first["headers"], first["reason"], first["attempts"]]),
        json!(["1", {"k": "v"}, "expired", 0])
    );
    let table = broker.run("dead list");
    assert!(table.ok().lines().count() == 4 && table.ok().contains(r"\u{1b}[2J\n3"), "{}", table.ok());

    assert_eq!(broker.run("dead purge --reason Rejected").ok(), "0\n");
    assert_eq!(broker.run("dead replay --origin channel:b").ok(), "1\n");
    assert_eq!(broker.run("receive channel:b --count 1").ok(), "2\n");
    assert_eq!(column(&broker.run("dead list --limit 1 --json"), "body"), json!(["1"]));
    assert_eq!(broker.run(&format!("dead purge --id {}", first["id"].as_str().unwrap())).ok(), "1\n");
    assert_eq!(broker.run("dead purge").ok(), "1\n");
    assert_eq!(broker.run("dead list --json").ok(), "");
}

#[test]
fn inspect_shows_depths_and_subscriptions_and_creates_nothing() {
    let broker = Broker::directory();
    broker.run("inspect channel:typo").failed(1, "channel:typo");
    broker.run("receive topic:t --subscription audit --count 0 --selector `k <> '\x1b'`").ok();
    broker.feed("send topic:t --lines --header k=v", "1\n2\n").ok();
    broker.run("send address:a x").ok();

    let audit = json!({"name": "audit", "durable": true, "depth": 2, "receivers": 0, "selector": "k <> '\x1b'"});
    let topic = json!({"destination": "topic:t", "depth": 2, "receivers": 0, "subscriptions": [audit]});
    assert_eq!(broker.run("inspect topic:t --json").json_lines(), [topic]);
    let table = broker.run("inspect");
    assert_eq!(
        table.ok().lines().filter(|row| !row.contains("jc.dead")).map(super::words).collect::<Vec<_>>(),
        [
            vec!["DESTINATION", "DEPTH", "RECEIVERS", "SUBSCRIPTION", "SELECTOR"],
            vec!["address:a", "1", "0"],
            vec!["topic:t", "2", "0"],
            vec!["topic:t", "2", "0", "audit", "k", "<>", r"'\u{1b}'"],
        ]
    );
}

#[test]
fn remove_loses_messages_only_when_forced() {
    let broker = Broker::directory();
    broker.run("receive topic:t --subscription full --count 0").ok();
    broker.run("send topic:t x").ok();
    broker.run("receive topic:t --subscription empty --count 0").ok();

    broker.run("remove topic:t --subscription empty").ok();
    broker.run("remove topic:t --subscription empty").failed(1, "empty");
    broker.run("remove topic:t --subscription full").failed(1, "depth 1");
    broker.run("remove topic:t").failed(1, "--force");
    broker.run("remove topic:t --subscription full --force").ok();
    assert_eq!(column(&broker.run("inspect topic:t --json"), "subscriptions"), json!([[]]));
    broker.run("remove topic:t").ok();
    broker.run("inspect topic:t").failed(1, "topic:t");
}
