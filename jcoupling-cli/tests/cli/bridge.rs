//! `bridge`, between two hubs.

use std::process::Command;

use tempfile::TempDir;

use crate::support::{Running, eventually, jcoupling, run};

/// A hub that is killed, before its folder is removed, when this is dropped.
struct Side {
    _hub: Running,
    url: String,
    _folder: TempDir,
}

impl Side {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let hub = Running::start(jcoupling(&["hub", "--listen", "127.0.0.1:0", "--data"]).arg(folder.path()));
        let url = || std::fs::read_to_string(folder.path().join("url")).unwrap_or_default().trim().to_owned();
        eventually("the hub listens", || !url().is_empty());
        Self { _hub: hub, url: url(), _folder: folder }
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = jcoupling(arguments);
        command.env("JCOUPLING_URL", &self.url).env_remove("JCOUPLING_TO_URL");
        command
    }

    fn bridge(&self, far: &Self, arguments: &[&str]) -> Running {
        let mut bridge = Running::start(self.command(&["bridge"]).args(arguments).env("JCOUPLING_TO_URL", &far.url));
        bridge.await_complaint("bridging");
        bridge
    }
}

#[test]
fn responses_and_faults_cross_the_bridge_and_ctrl_c_ends_it() {
    let (near, far) = (Side::start(), Side::start());
    let bridge = near.bridge(&far, &["channel:ask", "channel:shout"]);
    let script = "read word; test $word != bad || { echo refused >&2; exit 1; }; printf %s! $word";
    let _service = Running::start(&mut far.command(&["serve", "channel:shout", "--", "sh", "-c", script]));
    for coupling in [&["--coupled"][..], &[]] {
        let ask = |word| run(near.command(&["send", "channel:ask", word, "--until", "response"]).args(coupling), "");
        assert_eq!(ask("hello").ok(), "hello!\n");
        ask("bad").failed(4, "refused");
    }
    bridge.signal("INT");
    bridge.finish().ok();
}

#[test]
fn a_coupled_message_is_not_stored_on_the_far_side() {
    let (near, far) = (Side::start(), Side::start());
    let _bridge = near.bridge(&far, &["channel:calls", "--timeout", "200ms"]);
    let call = run(&mut near.command(&["send", "channel:calls", "now", "--coupled", "--until", "processed"]), "");
    call.failed(4, "jc.route.not-delivered");
    run(&mut far.command(&["receive", "channel:calls", "--count", "1", "--timeout", "200ms"]), "").failed(3, "");
}

#[test]
fn a_killed_bridge_loses_nothing() {
    let (near, far) = (Side::start(), Side::start());
    let lines: String = (0..2000).map(|number| format!("{number}\n")).collect();
    run(&mut near.command(&["send", "channel:orders", "--lines"]), lines).ok();
    let mut receiver = Running::start(&mut far.command(&["receive", "channel:orders"]));
    let mut missing: std::collections::BTreeSet<u32> = (0..2000).collect();
    // What a killed bridge holds comes back once the hub has missed its keep-alives.
    for until_missing in [1900, 0] {
        let _bridge = near.bridge(&far, &["channel:orders", "--in-flight", "16"]);
        while missing.len() > until_missing {
            missing.remove(&receiver.read_line().parse().unwrap());
        }
    }
}

#[test]
fn what_cannot_work_is_refused_and_no_secret_is_shown() {
    let bridge = |arguments: &[&str]| {
        run(jcoupling(&["bridge", "--url", "local://"]).args(arguments).env_remove("JCOUPLING_TO_URL"), "")
    };
    bridge(&["channel:a"]).failed(2, "--to-url");
    bridge(&["channel:jc.dead", "--to-url", "local://"]).failed(2, "another target");
    bridge(&["channel:a", "channel:b", "--subscription", "s"]).failed(2, "not a topic");
    bridge(&["channel:a", "channel:b", "--selector", "a ="]).failed(2, "selector");
    let unknown = bridge(&["channel:a", "--to-url", "smoke://me:secret@127.0.0.1"]);
    assert!(unknown.status != Some(0) && unknown.stderr.contains("--to-url") && !unknown.stderr.contains("secret"));
}
