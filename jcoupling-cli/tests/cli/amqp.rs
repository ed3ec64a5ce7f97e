//! The commands on RabbitMQ, and hubs in front of it.

use std::process::Command;

use jcoupling::MessageId;
use jcoupling_conformance::Suite;
use serde_json::json;

use crate::support::{Finished, PATIENCE, Running, eventually, jcoupling, run};

/// A name that nobody else uses on the broker; what has that name is removed when this is dropped.
struct Scene {
    url: String,
    name: String,
}

impl Scene {
    fn new() -> Self {
        let url = std::env::var("JCOUPLING_AMQP_URL").expect("JCOUPLING_AMQP_URL names a broker: run scripts/test");
        Self { url, name: format!("cli.{}", MessageId::generate()) }
    }

    /// The words of `line`, with the name in place of NAME.
    fn command(&self, line: &str) -> Command {
        let mut command = jcoupling(&line.replace("NAME", &self.name).split(' ').collect::<Vec<_>>());
        command.env("JCOUPLING_URL", &self.url);
        command
    }

    fn run(&self, line: &str) -> Finished {
        run(&mut self.command(line), "")
    }

    fn await_depth(&self, depth: u64) {
        let is_so = |info: &serde_json::Value| info["depth"] == depth;
        eventually("the queue has its depth", || {
            self.run("inspect channel:NAME --json").json_lines().iter().any(is_so)
        });
    }

    fn hub(&self, data: &std::path::Path) -> (Running, String) {
        let mut command = jcoupling(&["hub", "--listen", "127.0.0.1:0", "--backend", &self.url, "--data"]);
        let mut hub = Running::start(command.arg(data));
        hub.await_complaint("listening on ");
        (hub, std::fs::read_to_string(data.join("url")).unwrap())
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        for kind in ["channel", "topic"] {
            self.run(&format!("remove {kind}:NAME --force"));
        }
    }
}

#[test]
#[ignore = "needs RabbitMQ: run scripts/test"]
fn two_hubs_on_one_broker_keep_the_contract() {
    let (scene, folder) = (Scene::new(), tempfile::tempdir().unwrap());
    let hubs = ["east", "west"].map(|name| scene.hub(&folder.path().join(name)));
    let [east, west] = hubs.each_ref().map(|(_, url)| jcoupling::connect(url).wait().unwrap());
    Suite::new(&east).receiving_on(&west).patience(PATIENCE / 2).wait().assert_ok();
}

#[test]
#[ignore = "needs RabbitMQ: run scripts/test"]
fn a_ticket_is_answered_and_collected_by_later_processes() {
    let scene = Scene::new();
    let ticket = scene.run("send channel:NAME hammer --ticket").ok().to_owned();
    scene.run("serve channel:NAME --count 1 -- tr a-z A-Z").ok();
    assert_eq!(run(&mut scene.command("collect --timeout 2m"), ticket).ok(), "HAMMER\n");
}

#[test]
#[ignore = "needs RabbitMQ: run scripts/test"]
fn subscriptions_are_inspected_and_removed() {
    let scene = Scene::new();
    scene.run("receive topic:NAME --subscription dear --selector price>10 --count 0").ok();
    for price in [1, 20] {
        scene.run(&format!("send topic:NAME {price} --header price:={price}")).ok();
    }
    let subscriptions = || scene.run("inspect topic:NAME --json").json_lines()[0]["subscriptions"].clone();
    assert_eq!([&subscriptions()[0]["name"], &subscriptions()[0]["depth"]], [&json!("dear"), &json!(1)]);
    scene.run("remove topic:NAME --subscription dear --force").ok();
    assert_eq!(subscriptions(), json!([]));
    scene.run("receive channel:NAME --selector price>10").failed(1, "does not support selectors");
}

#[test]
#[cfg(unix)]
#[ignore = "needs RabbitMQ: run scripts/test"]
fn a_killed_senders_offer_blocks_nobody() {
    let scene = Scene::new();
    let doomed = Running::start(&mut scene.command("send channel:NAME never --coupled --timeout 1h"));
    scene.await_depth(1);
    drop(doomed);
    scene.run("send channel:NAME behind").ok();
    assert_eq!(scene.run("receive channel:NAME --count 1 --timeout 2m").ok(), "behind\n");
    scene.await_depth(0);
}

#[test]
#[cfg(unix)]
#[ignore = "needs RabbitMQ: run scripts/test"]
fn a_message_that_kills_its_process_runs_out_of_attempts_and_those_beside_it_do_not() {
    let mut scene = Scene::new();
    scene.url += if scene.url.contains('?') { "&max_attempts=2" } else { "?max_attempts=2" };
    run(&mut scene.command("send channel:NAME --lines"), "poison\na\nb\n").ok();
    let handler =
        r#"read -r body; [ "$body" != poison ] || { kill -9 $PPID; exit; }; echo "$body $JCOUPLING_ATTEMPT" >&2"#;
    let serve = || run(scene.command("serve channel:NAME --count 2 --timeout 2m -- sh -c").arg(handler), "");
    // The broker cannot say whether the first to die had taken the message, so that death does not count.
    for _ in 0..3 {
        assert_eq!(serve().status, None);
    }
    let survivor = serve();
    assert!(survivor.status == Some(0) && survivor.stderr.contains("a 1\nb 1\n"), "{survivor:?}");
    let mut letters = Vec::new();
    eventually("it is a dead letter", || {
        letters = scene.run("dead list --origin channel:NAME --json").json_lines();
        !letters.is_empty()
    });
    let described = ["body", "reason", "attempts"].map(|field| letters[0][field].clone());
    assert_eq!(described, [json!("poison"), json!("exhausted"), json!(2)]);
    eventually("it is replayed", || scene.run("dead replay --origin channel:NAME").ok().contains('1'));
    assert_eq!(scene.run("receive channel:NAME --count 1 --timeout 2m").ok(), "poison\n");
}
